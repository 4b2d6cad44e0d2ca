"""Full error detection, where only whole logical errors count."""

from dataclasses import replace

import numpy as np
import pytest
import stim

from stim_insitu import InsituWarning, generate, logical_classes, predict, simulate_device
from stim_insitu._leakage.episodes import draw_hits
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.postselection import PostSelection
from stim_insitu._predict.rare.chains import Chains, ragged
from stim_insitu._predict.rare.cores import _undetected_triples
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.settings import SETTINGS
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Work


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


def test_chains_that_seldom_complete_a_logical_are_not_trusted(monkeypatch):
    # Chains that are hobbled like this find a failure in about one replica of five.
    hobbled = replace(SETTINGS, ready_share=0, rewrites_per_hit=0, penalty_steps=1)
    for module in ("anneal", "chains"):
        monkeypatch.setattr(f"stim_insitu._predict.rare.{module}.SETTINGS", hobbled)
    with pytest.warns(InsituWarning, match="has not converged: (independent replicas|a search)"):
        found = detecting(generate("ghz"), precision=0.5, max_decodes=250_000, seed=1)
    assert found.low == 0


def test_chains_pass_between_logical_errors_of_any_weight():
    # No change of a single hit leads from one of its logical errors to another.
    dem = stim.DetectorErrorModel("""
        error(0.2) D0 L0
        error(0.1) D0 D1
        error(0.15) D1 D2
        error(0.25) D2
        error(0.03) D0 D2
        error(0.05) D1
        error(0.1) D0 D1 D2
    """)
    noise, rng, size, every = NoiseSampler.of(dem), np.random.default_rng(1), 4000, np.ones(3, bool)
    shot_decoder = ShotDecoder(noise, "vacuous", None, PostSelection.of(dem, every))
    poisson = PoissonNoise.of(noise, every)

    def rejection(rates):
        hits = draw_hits(rates, 600_000, rng)
        return hits.take(np.flatnonzero(shot_decoder.outcomes(poisson.rows(hits))[0]))

    def sigmas(*samples):
        tables = [np.zeros((len(hits), len(poisson.rates))) for hits in samples]
        for table, hits in zip(tables, samples, strict=True):
            np.add.at(table, (hits.rows, hits.values), 1)
        one, other = (np.column_stack([table, table.sum(axis=1)]) for table in tables)
        error = np.sqrt(one.var(0) / len(one) + other.var(0) / len(other))
        return abs(one.mean(0) - other.mean(0)) / error

    wanted = rejection(poisson.rates)
    hits = np.zeros((size, 24), np.int32)
    hits[:, : wanted.sizes[0]] = wanted[0]
    states = hits, np.full(size, wanted.sizes[0]), np.zeros(size, int), poisson.seeds(size, rng)
    chains = Chains(poisson, shot_decoder, size, 24, Work())
    hits, counts, *_ = chains.run(states, poisson.rates, np.inf, 100, rng)
    reached = ragged(hits[-size:], counts[-size:])
    assert sigmas(reached, wanted).max() < 5 < sigmas(reached, rejection(1.3 * poisson.rates)).max()


def test_logical_errors_of_more_faults_than_the_search_lists_are_counted():
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=3,
        rounds=2,
        after_clifford_depolarization=0.02,
    )
    noise = PoissonNoise.of(NoiseSampler.of(circuit), np.ones(circuit.num_detectors, bool))
    triples = sum(noise.rates[list(each)].prod() for each in _undetected_triples(noise))
    found = detecting(circuit, method="rare", max_decodes=400_000, seed=1)
    exact = logical_classes(circuit).undetected_error_rate.value
    margin = 5 * np.log(found.high / found.low) / 3.92
    errors = np.abs(np.log(found.logical_error_rate / np.array([exact, triples])))
    assert found.converged and errors[0] < margin < errors[1]
