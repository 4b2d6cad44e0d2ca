"""The default solver where its model or its pooling is wrong."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import stim
from lab import events, memory, rates

import stim_insitu
from stim_insitu import InsituWarning
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._solve.pooled import learning, likelihood, solver
from stim_insitu._solve.pooled.settings import SETTINGS

PRIOR = memory(3, 3, p=0.003)
MODEL = Model(PRIOR)


def with_rates(probabilities):
    return stim.Circuit(circuit_text_with(MODEL, probabilities))


def class_sigmas(result, device):
    truth = stim_insitu.fit(device, stim_insitu.expected_counts(device), solver="analytic").classes
    return np.abs(result.classes["probability"] - truth["probability"]) / result.classes["stderr"]


@pytest.fixture(scope="module")
def swamped():
    """Shots of which a fifth have ten times the noise, which no Pauli model can give."""
    loud = with_rates(10 * MODEL.faults.prior)
    shots = np.concatenate([events(PRIOR, 32_000), events(loud, 8000)])
    return np.random.default_rng(0).permutation(shots)


@pytest.fixture(scope="module")
def refuted(swamped):
    with pytest.warns(InsituWarning, match="nats a shot.*likeliest"):
        return stim_insitu.fit(PRIOR, swamped[::2])


def test_a_refuted_model_still_fires_as_many_detectors_as_the_shots(refuted, swamped):
    assert not refuted.consistent and refuted.converged
    assert events(refuted.circuit, 200_000).mean() == pytest.approx(swamped[::2].mean(), rel=0.02)
    health = refuted.to_json()["health"]
    assert health["objective"] == "windows" and health["event_ratio"] == pytest.approx(1, abs=0.01)


def test_counts_without_windows_say_so_and_are_less_likely(refuted, swamped):
    counts = replace(stim_insitu.count(PRIOR, swamped[::2]), patterns={})
    with pytest.warns(InsituWarning, match="lack windows"):
        moments = stim_insitu.fit(PRIOR, counts, leakage="off")
    assert (moments.health.objective, moments.health.misfit) == ("moments", None)
    assert moments.log_likelihood(swamped[1::2]) < refuted.log_likelihood(swamped[1::2])


def test_error_bars_allow_for_the_misfit(refuted):
    mean = with_rates(2.8 * MODEL.faults.prior)
    right = stim_insitu.fit(PRIOR, events(mean, 20_000))
    assert right.health.misfit is None and refuted.health.misfit > 0.01
    assert (refuted.kinds["stderr"] > 1.5 * right.kinds["stderr"]).all()


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    limits = "most_learning_steps", "most_gauss_newton_steps", "steps_to_start"
    short = replace(SETTINGS, **dict.fromkeys(limits, 1), most_likelihood_steps=1, restart_steps=1)
    for module in (learning, solver, likelihood):
        monkeypatch.setattr(module, "SETTINGS", short)
    shots = events(stim_insitu.simulate_device(PRIOR, spread=1.0, seed=1), 1_000_000)
    with pytest.warns(InsituWarning, match="did not converge"):
        result = stim_insitu.fit(PRIOR, shots)
    assert result.to_json()["converged"] is False and "NOT converge" in str(result)


@pytest.mark.parametrize("seed", range(4))
def test_no_class_collapses_under_biased_noise(seed):
    faults = MODEL.faults
    is_z = np.array([set(pauli) <= set("IZ") for pauli in faults.paulis])[faults.pauli]
    extra = MODEL.sum_by_channel(faults.prior) / np.maximum(MODEL.sum_by_channel(is_z), 1)
    biased = with_rates(faults.prior + 8 * is_z * extra[faults.channel])
    device = stim_insitu.simulate_device(biased, spread=0.3, seed=seed)
    with pytest.warns(InsituWarning, match="biased noise|do not agree"):
        result = stim_insitu.fit(PRIOR, events(device, 3000))
    assert class_sigmas(result, device).max() < 7


def test_a_prior_with_far_too_much_measurement_noise_is_overruled():
    names = np.array([kind.instruction for kind in MODEL.channels.kinds])[MODEL.channels.kind]
    factors = np.where(names == "X_ERROR", 10, 0.1)[MODEL.faults.channel]
    held = []
    for seed in range(3):
        device = stim_insitu.simulate_device(PRIOR, spread=0.3, seed=seed)
        result = stim_insitu.fit(with_rates(factors * MODEL.faults.prior), events(device, 4000))
        channels = result.channels
        held.append(np.abs(channels["probability"] - rates(device)) < 1.96 * channels["stderr"])
    assert np.mean(held) > 0.85


@pytest.mark.parametrize("fired", [0, 3])
def test_a_handful_of_events_decides_no_rate(fired):
    shots = np.zeros((1000, PRIOR.num_detectors), bool)
    shots[np.arange(fired), 5 + np.arange(fired)] = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InsituWarning)
        result = stim_insitu.fit(PRIOR, shots)
    assert (result.classes["stderr"] > 0.5 / 1000).all()
    assert (result.kinds["stderr"] > result.kinds["probability"] / 2).all()
    for table in (result.classes, result.sites, result.kinds):
        assert set(table["decided_by"]) == {"prior"}


@pytest.mark.parametrize("solver", ["pooled", "analytic"])
def test_coin_tosses_do_not_agree(solver):
    shots = np.random.default_rng(0).random((4000, PRIOR.num_detectors)) < 0.5
    with pytest.warns(InsituWarning):
        result = stim_insitu.fit(PRIOR, shots, solver=solver)
    assert not result.consistent and result.health.saturated_share > 0.9
    assert "do NOT agree" in str(result)


def test_a_smooth_drift_over_the_layers_is_followed():
    prior = memory(3, 12, p=0.003)
    model = Model(prior)
    time = model.channels.layer / model.channels.layer.max()
    factors = np.exp(0.4 * np.cos(2 * np.pi * time))[model.faults.channel]
    device = stim.Circuit(circuit_text_with(model, model.faults.prior * factors))
    channels = stim_insitu.fit(prior, events(device, 5000), fold="off").channels
    assert np.mean(np.abs(channels["probability"] / rates(device) - 1)) < 0.15
    assert np.mean(np.abs(channels["prior"] / rates(device) - 1)) > 0.24
