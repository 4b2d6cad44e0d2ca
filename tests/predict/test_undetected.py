"""Full error detection, where only whole logical errors count."""

import numpy as np
import pytest

from stim_insitu import InsituWarning, generate, logical_classes, predict, simulate_device
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rare.cores import _undetected_triples
from stim_insitu._predict.rare.poisson import PoissonNoise


def detecting(circuit, decoder="vacuous", **options):
    mask = np.ones(circuit.num_detectors, bool)
    return predict(circuit, decoder=decoder, postselection_mask=mask, **options)


@pytest.mark.parametrize(("name", "logicals"), [("steane", 21), ("five_qubit", 30)])
def test_every_logical_of_weight_three_is_listed(name, logicals):
    circuit = generate(name, p=1e-4)
    rates = PoissonNoise.of(NoiseSampler.of(circuit), np.ones(circuit.num_detectors, bool))
    assert len(_undetected_triples(rates)) == logicals


def test_undetected_errors_agree_with_the_exact_sum():
    prior = generate("steane", p=1e-3)
    device = simulate_device(prior, scale=2, seed=1)
    found = detecting(device, "bposd", seed=1)
    true, wrong = (logical_classes(c).undetected_error_rate.value for c in (device, prior))
    margin = 5 * np.log(found.high / found.low) / 3.92
    errors = np.abs(np.log(found.logical_error_rate / np.array([true, wrong])))
    assert found.method == "rare" and errors[0] < margin < errors[1]


@pytest.mark.parametrize("seed", [1, 2])
def test_chains_that_seldom_complete_a_logical_are_not_trusted(seed):
    # Chains this short find a failure in about one replica of five.
    with pytest.warns(InsituWarning, match="has not converged"):
        found = detecting(generate("ghz"), precision=0.5, max_decodes=200_000, seed=seed)
    assert found.low == 0
