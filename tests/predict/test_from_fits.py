"""From shots to logical rates, end to end. Margins are five standard errors."""

import math

import numpy as np
import pytest

from stim_insitu._base.errors import InputError
from stim_insitu._codes.generate import generate
from stim_insitu._fit.fit import fit, fit_jointly
from stim_insitu._predict.predict import predict
from stim_insitu._predict.studies.classes import logical_classes
from stim_insitu._predict.studies.fidelity import logical_fidelity


def sigmas(value, low, high, truth):
    return abs(np.log(value / truth)) / (np.log(high / low) / 3.92)


@pytest.mark.long
def test_shots_without_a_failure_predict_the_rate():
    prior, device = (generate("surface", distance=7, basis="Z", p=p) for p in (1e-3, 3e-3))
    result = fit(prior, device.compile_detector_sampler().sample(10_000), seed=1)
    found = predict(result, precision=0.2, seed=1)
    ends = found.logical_error_rate, found.low, found.high
    true_rate, prior_rate = (
        predict(noise, decoder_dem=result, precision=0.2, seed=2).logical_error_rate
        for noise in (device, prior)
    )
    assert found.method == "rare" and found.high < 1e-6
    assert sigmas(*ends, true_rate) < 5 < sigmas(*ends, prior_rate)


def test_five_qubit_classes_from_shots():
    prior, device = (generate("five_qubit", p=p) for p in (3e-3, 2e-2))
    found = logical_classes(fit(prior, device.compile_detector_sampler().sample(8000), seed=1))
    ends = found.probabilities, found.low, found.high
    assert found.probabilities.size == 64
    assert sigmas(*ends, logical_classes(device).probabilities).max() < 5
    assert sigmas(*ends, logical_classes(prior).probabilities).max() > 5


def test_fidelity_from_a_joint_fit():
    # The fidelity of a logical Bell pair; any three circuits with one observable stand for it.
    prior, device = (generate("repetition", basis="Z", p=p) for p in (0.01, 0.05))
    sampler = device.compile_detector_sampler()
    results = fit_jointly([(prior, sampler.sample(5000)) for _ in range(3)], seed=1)
    state = logical_fidelity(results, stabilizers=[["XX"], ["YY"], ["ZZ"]], seed=1)
    ends = state.infidelity.value, state.infidelity.low, state.infidelity.high
    true_rate, prior_rate = (logical_classes(c).optimal_error_rate.value for c in (device, prior))
    assert sigmas(*ends, 1.5 * true_rate) < 5 < sigmas(*ends, 1.5 * prior_rate)
    assert 0 < state.fit_error < math.log(ends[2] / ends[1]) / 3.92


def test_errors_of_separate_fits_add_in_quadrature():
    prior = generate("repetition", basis="Z", p=0.05)
    events, bases = prior.compile_detector_sampler().sample(2000), [["XX"], ["YY"], ["ZZ"]]
    # These solvers keep different numbers of draws.
    solvers = ("analytic", "linear", "nonlinear")
    results = [fit(prior, events, solver=name, seed=k) for k, name in enumerate(solvers)]
    apart, same = (
        logical_fidelity(sources, stabilizers=bases, seed=1).fit_error
        for sources in (results, results[:1] * 3)
    )
    assert 0.35 < apart / same < 0.85  # One over the root of three is 0.58.
    with pytest.raises(InputError, match="2 of the 3 sources are fits"):
        logical_fidelity([*results[:2], prior], stabilizers=bases)
