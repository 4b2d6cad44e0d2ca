"""Rates that are extrapolated from fewer rounds, against closed forms and Stim's sampler."""

import math

import lab
import numpy as np
import pymatching
import pytest
import stim
from long_devices import device

from stim_insitu import InputError, InsituWarning, fit, predict, tune
from stim_insitu._model.fold.fold import Fold


def voting(rounds, p=0.02, observables=1):
    """Each round is a fresh vote of three bits for each observable, which fails if two flip."""
    bits = " ".join(map(str, range(3 * observables)))
    body = f"X_ERROR({p}) {bits}\nMR {bits}\n"
    for k in range(observables):
        a, b, c = (f"rec[-{3 * k + i}]" for i in (1, 2, 3))
        body += f"DETECTOR {a} {b}\nDETECTOR {b} {c}\nOBSERVABLE_INCLUDE({k}) {a}\n"
    return stim.Circuit(f"REPEAT {rounds} {{\n{body}}}")


def vote_fails(p):
    return 3 * p**2 - 2 * p**3


def sigmas(interval, truth):
    return abs(interval.value - truth) / ((interval.high - interval.low) / 3.92)


@pytest.fixture
def never_unrolled(monkeypatch):
    monkeypatch.setattr(Fold, "unrolled", lambda _: pytest.fail("The model was unrolled."))


@pytest.mark.parametrize(("p", "method"), [(0.02, "direct"), (1e-5, "rare")])
def test_a_million_rounds_have_the_rate_of_the_closed_form(p, method):
    found = predict(voting(10**6, p), seed=1)
    assert (found.method, found.converged) == (method, True)
    assert found.extrapolated_from[1] < 100
    assert sigmas(found.per_round, vote_fails(p)) < 5 < sigmas(found.per_round, 2 * vote_fails(p))
    whole = (1 - (1 - 2 * found.per_round.value) ** 10**6) / 2
    assert found.logical_error_rate == pytest.approx(whole, rel=1e-5)
    total = found.budget.total
    assert abs(total.sensitivity - 2) < 5 * total.stderr + 0.05


def test_each_of_several_observables_is_extrapolated():
    prior = voting(200, observables=2)
    result = fit(prior, lab.events(prior, 300))
    found = predict(result, fold="on", precision=0.05, seed=1)
    each = (1 - (1 - 2 * vote_fails(0.02)) ** 200) / 2
    assert found.extrapolated_from
    assert [sigmas(interval, each) < 5 for interval in found.observables] == [True, True]
    assert sigmas(found.observables[0], 2 * each) > 5
    assert sigmas(found.per_round, 1 - (1 - vote_fails(0.02)) ** 2) < 5


def test_the_fits_error_is_that_of_all_rounds_together():
    prior = voting(200)
    found = predict(fit(prior, lab.events(prior, 100)), fold="on", precision=0.03, seed=1)
    # The rate goes with the square of p, which 3 * 200 * 100 bits measure.
    assert found.fit_error == pytest.approx(2 / math.sqrt(0.02 * 60_000), rel=0.4)


@pytest.mark.slow
def test_the_extrapolated_rate_of_a_fit_is_that_of_its_device(never_unrolled):
    made = device(np.linspace(0.4, 1.6, 200), p=0.001)
    result = fit(lab.memory(3, 200, p=0.001), lab.events(made, 3000))
    events, flips = made.compile_detector_sampler(seed=2).sample(20_000, separate_observables=True)
    shots = {"detection_events": events, "observable_flips": flips}
    found = predict(result, fold="on", precision=0.04, seed=1, **shots)
    matching = pymatching.Matching.from_detector_error_model(result.dem)
    assert found.counted.failures == (matching.decode_batch(events) != flips).sum()
    counted = found.counted.rate
    error = math.hypot(found.high - found.low, counted.high - counted.low) / 3.92
    assert abs(found.logical_error_rate - counted.value) < 5 * error < counted.value / 2


def test_a_drift_raises_the_rate_as_the_closed_form_says():
    rates = 0.01 * np.linspace(0.1, 1.9, 200)
    made = sum((voting(1, p) for p in rates), stim.Circuit())
    found = predict(fit(voting(200), lab.events(made, 5000)), fold="on", precision=0.02, seed=1)
    assert sigmas(found.per_round, vote_fails(rates).mean()) < 5
    assert sigmas(found.per_round, vote_fails(rates.mean())) > 5


def test_a_looped_dem_and_its_fit_are_extrapolated_too(never_unrolled):
    dem = voting(2000).detector_error_model()
    for source in (dem, fit(dem, lab.events(voting(2000), 50))):
        found = predict(source, fold="on", seed=1)
        assert found.extrapolated_from
        assert sigmas(found.per_round, vote_fails(0.02)) < 5


@pytest.mark.parametrize(("second", "is_even"), [(0.02, True), (0.002, False)])
def test_a_loop_of_two_rounds_is_extrapolated_only_if_they_are_equal(second, is_even):
    body = (voting(1) + voting(1, second)).detector_error_model(flatten_loops=True)
    dem = (body + stim.DetectorErrorModel("shift_detectors 4")) * 50
    assert bool(predict(dem, fold="on", seed=1).extrapolated_from) == is_even


def test_known_rounds_that_differ_are_not_averaged():
    assert not predict(voting(60) + voting(40, 0.001), fold="on", seed=1).extrapolated_from
    assert not predict(voting(100), seed=1).extrapolated_from
    assert predict(voting(100), fold="on", seed=1).extrapolated_from


def test_post_selection_is_sampled_whole_or_refused(monkeypatch):
    mask = np.arange(200) == 0
    with pytest.warns(InsituWarning, match="post-selection holds for one length"):
        found = predict(voting(100), fold="on", postselection_mask=mask, seed=1)
    assert found.extrapolated_from is None
    assert found.acceptance.value < 1
    monkeypatch.setattr("stim_insitu._model.limits.machine_memory", lambda: 300_000)
    with pytest.raises(InputError, match="Predict for a circuit with fewer rounds"):
        predict(voting(100), fold="on", postselection_mask=mask)


def test_tune_takes_a_folded_fit_without_unrolling_it(never_unrolled):
    prior = voting(100, 0.002)
    result = fit(prior, prior.compile_detector_sampler(seed=1).sample(100))
    assert result.folded
    assert tune(result, from_syndromes=True, draws=2000).dem.num_detectors == 200


def test_flips_correct_the_tuning_of_a_folded_fit_unless_it_is_too_long(monkeypatch):
    prior = voting(100, 0.002)
    shots = prior.compile_detector_sampler(seed=1).sample(100, separate_observables=True)
    result = fit(prior, shots[0])
    assert tune(result, *shots, draws=2000).dem.num_detectors == 200
    monkeypatch.setattr("stim_insitu._model.limits.machine_memory", lambda: 300_000)
    with pytest.raises(InputError, match="Tune on an experiment with fewer rounds"):
        tune(result, *shots)
