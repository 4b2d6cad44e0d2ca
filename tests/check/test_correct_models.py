"""A correct model passes, whatever its kind. The files beside this one hold the wrong twins."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import stim
from check_devices import assert_quiet, device, failed, override, sample, surface
from outside_data import outside

import stim_insitu
from stim_insitu import InputError, check
from stim_insitu._check.correlations import unmodelled as check_unmodelled

AWKWARD = sorted((Path(__file__).parents[1] / "awkward").iterdir())
TESTS = {"residuals", "worst_residual", "event_variance", "detectors"}
TESTS |= {"outliers", "drift", "pairs", "triples"}


@cache
def checked():
    """Some shots, and their check."""
    shots = sample(device(), 10_000)
    return shots, check(surface(), shots)


@pytest.mark.long
def test_false_alarms_are_rare():
    results = []
    for seed, prior in enumerate([surface(rounds=2)] * 12 + [surface(2, 3)] * 68):
        truth = stim_insitu.simulate_device(prior, seed=seed)
        results.append(check(prior, sample(truth, (300, 20_000)[seed % 2], seed)))
    assert all(set(result.p_values) == TESTS and not result.skipped for result in results)
    # At the promised rate this fails once in 27,000 times. At a rate of 20% it passes once in 540.
    assert sum(bool(result.findings) or not result.consistent for result in results) <= 6
    # Alarms are too rare to show a smaller fault, but the bulk of the p-values does: one in ten
    # may be below 0.1, and more than 22 of 80 come less than once in 100,000 times.
    for test in TESTS:
        assert sum(result.p_values[test] < 0.1 for result in results) <= 22, test


@pytest.mark.parametrize("path", AWKWARD, ids=lambda path: path.name)
def test_awkward_models_are_consistent(path):
    source = (stim.Circuit if path.suffix == ".stim" else stim.DetectorErrorModel).from_file(path)
    result = check(source, sample(source, 200_000))
    assert_quiet(result)
    json.dumps(result.to_json(), allow_nan=False)


@pytest.mark.parametrize("shots", [1, 2, 50, 1000])
@pytest.mark.parametrize("eventless", [False, True])
def test_few_or_eventless_shots_are_consistent(shots, eventless):
    result = check(surface(), sample(device(), shots) & (not eventless))
    assert_quiet(result)
    assert set(result.p_values) | set(result.skipped) == TESTS
    assert ("drift" in result.skipped, "outliers" in result.skipped) == (shots < 100, shots < 30)
    assert result.blocks["shots"].sum() == shots
    json.dumps(result.to_json(), allow_nan=False)


@pytest.mark.parametrize(("p", "scale"), [(1e-5, 1), (0.02, 1), (0.0003, 10), (0.03, 0.02)])
def test_rare_counts_loud_noise_and_poor_priors_are_consistent(p, scale):
    prior = surface(p=p)
    truth = stim_insitu.simulate_device(prior, scale=scale, seed=3)
    assert_quiet(check(prior, sample(truth, 30_000)))


def test_exclusive_faults_are_no_unmodelled_correlation_even_if_the_prior_splits_them_wrongly():
    text = "E({}) X0\nELSE_CORRELATED_ERROR(0.1) X1\nX_ERROR({}) 0\nM 0 1\n"
    text += "DETECTOR rec[-1]\nDETECTOR rec[-2]"
    prior, truth = stim.Circuit(text.format(0.1, 0.001)), stim.Circuit(text.format(0.001, 0.1))
    assert check(prior, sample(truth, 100_000)).p_values["pairs"] > 1e-5


def test_a_rare_large_error_of_the_model_is_no_burst():
    large = "error(0.002) " + " ".join(f"D{d}" for d in range(30))
    singles = "\n".join(f"error(0.005) D{d}" for d in range(40))
    dem = stim.DetectorErrorModel(f"{singles}\n{large}")
    shots = sample(dem, 50_000)
    result = check(dem, shots)
    assert_quiet(result)
    assert result.skipped == {"event_variance": "a class has more than 10 detectors"}
    assert "outliers" in failed(check(stim.DetectorErrorModel(singles), shots))


@pytest.mark.parametrize(
    "name", ["superdense_color_d5", pytest.param("bivariate_bicycle_72", marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_colour_and_bicycle_codes_are_consistent(name, monkeypatch):
    if "bicycle" in name:
        override(monkeypatch, check_unmodelled, most_triangles=200_000)  # For speed.
    prior = stim.Circuit.from_file(outside("circuits", f"{name}.stim"))
    shots = sample(stim_insitu.simulate_device(prior, seed=1), 4000)
    # The pooled fit of the bicycle code would take several seconds.
    source = stim_insitu.fit(prior, shots, solver="analytic") if "bicycle" in name else prior
    assert_quiet(check(source, shots, blocks=2))


def test_a_fit_is_not_made_again_and_gives_the_same_result_on_its_own_shots():
    shots, first = checked()
    again = check(first.fit, np.packbits(shots, axis=1, bitorder="little"), bit_packed=True)
    assert again.fit is first.fit
    assert again.to_json() == first.to_json()
    assert check(first, shots).fit is first.fit  # A result that holds a fit stands for it.


def test_a_fit_agrees_with_unseen_shots_of_its_device_but_not_of_another():
    fit = checked()[1].fit
    assert_quiet(check(fit, sample(device(), 200_000, 1)))
    assert_quiet(check(fit, sample(device(), 100, 2)))
    other = check(fit, sample(device(seed=2), 200_000))
    assert "worst_residual" in failed(other)
    assert "fitted to other shots" in other.findings[0]


def test_counts_run_what_they_can_and_say_what_they_cannot():
    shots, on_shots = checked()
    result = check(surface(), stim_insitu.count(surface(), shots))
    assert set(result.skipped) == {"drift", "pairs", "triples"}
    assert result.p_values.items() <= on_shots.p_values.items()
    assert result.findings[-1].endswith("counts do not keep the shots: drift, pairs, triples.")
    expected = check(surface(), stim_insitu.expected_counts(device(), shots=10_000))
    assert expected.consistent
    assert set(expected.p_values) == {"residuals", "worst_residual", "detectors"}


@pytest.mark.parametrize(
    "options",
    [
        {"blocks": 1},
        {"blocks": 2.5},
        {"blocks": 10**6},
        {"threads": 0},
        {"threads": True},
        {"seed": -1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} is .* must be a whole number"):
        check(surface(), sample(device(), 10), **options)


def test_counts_of_another_circuit_and_blocks_of_counts_are_refused():
    counts = stim_insitu.count(surface(), sample(device(), 10))
    with pytest.raises(InputError, match="another circuit"):
        check(surface(rounds=4), counts)
    with pytest.raises(InputError, match=r"Blocks need the shots.*leave out blocks and fit_blocks"):
        check(surface(), counts, fit_blocks=True)


def test_blocks_too_small_to_compare_are_refused():
    with pytest.raises(InputError, match="3 blocks need 150 shots, 50 each, but there are 149"):
        check(surface(), sample(device(), 149), blocks=3)
