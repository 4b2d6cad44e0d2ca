"""Predictions with leakage, against a frame simulation, closed forms and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pymatching
import pytest
import stim
from leaky_frames import leaky_shots

import stim_insitu
from stim_insitu import InsituWarning, Leakage, predict, with_leakage
from stim_insitu._base.arrays import Ragged
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._leakage.episodes import EpisodeSampler
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.rates import GATE, NAMES
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._predict.noise import NoiseSampler


def memory(p=0.002, rounds=4, code="surface_code:rotated_memory_z"):
    return stim.Circuit.generated(
        code,
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def leaky(circuit, **rates):
    rates = {"gate": 0.002, "seepage": 0.06, "partner_flip": 0.5} | rates
    return with_leakage(circuit, Leakage.of(circuit.num_qubits, **rates))


def sigmas(one, other):
    """How far apart two intervals' values are."""
    errors = (math.log(each.high / each.low) / 4 for each in (one, other))
    return abs(math.log(one.value / other.value)) / math.hypot(*errors)


def counted(failures, shots):
    rate, width = failures / shots, math.exp(2 / math.sqrt(failures))
    return stim_insitu.Interval(rate, rate / width, rate * width)


@pytest.mark.parametrize("partners", ["depolarized", "dephased"])
def test_direct_agrees_with_a_frame_simulation_and_the_stand_ins_do_not(partners):
    circuit, shots = memory(0.0005, rounds=6), 200_000
    rates = {"gate": 0.003, "seepage": 0.02}
    kick = {"partner_flip": 0.5 * (partners == "depolarized"), "partner_phase": 0.5}
    source = leaky(circuit, **rates, **kick)
    dem = NoiseSampler.of(source).dem()
    drawn = leaky_shots(circuit, shots, partners=partners, **rates)
    wrong = pymatching.Matching(dem).decode_batch(drawn.events) != drawn.flips
    truth = counted(wrong.sum(), shots)
    assert sigmas(predict(source, method="direct", precision=0.03, seed=1).estimator, truth) < 5
    assert sigmas(predict(dem, method="direct", precision=0.03, seed=1).estimator, truth) > 5


@pytest.mark.parametrize(
    ("p", "rates", "selects"),
    [
        (0.001, {"gate": 0.0003}, False),
        (0, {"gate": 0.0003, "partner_flip": 0, "partner_phase": 0.5, "spread": 0.05}, False),
        (0.002, {"gate": 0.002, "start": 0.01}, True),
    ],
)
def test_rare_agrees_with_direct_in_the_rate_and_in_the_budget(p, rates, selects):
    circuit = memory(p, rounds=3)
    mask = np.arange(circuit.num_detectors) % 3 == 0 if selects else None
    direct, rare, weaker = (
        predict(source, method=method, postselection_mask=mask, seed=2)
        for source, method in (
            (leaky(circuit, **rates), "direct"),
            (leaky(circuit, **rates), "rare"),
            (leaky(circuit, **rates | {"gate": rates["gate"] / 4, "start": 0}), "direct"),
        )
    )
    assert rare.converged
    assert sigmas(rare.estimator, direct.estimator) < 5 < sigmas(rare.estimator, weaker.estimator)
    a, b = (next(s for s in r.budget.kinds if s.name == "leakage") for r in (direct, rare))
    assert abs(a.sensitivity - b.sensitivity) < 5 * math.hypot(a.stderr, b.stderr) < b.sensitivity


def test_rare_reaches_a_closed_form_that_no_sampling_would():
    """Majority of three results, each of which is a coin toss if its qubit starts leaked."""
    circuit = stim.Circuit("""
        M(1e-7) 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    found = predict(with_leakage(circuit, Leakage.of(3, start=6e-7)), seed=1)
    exact = 3 * (1e-7 + 6e-7 / 2) ** 2
    assert found.method == "rare"
    assert sigmas(found.estimator, stim_insitu.Interval(exact, exact, exact)) < 5
    share = found.budget.kinds[0]
    assert share.name == "leakage"
    assert abs(share.sensitivity - 1.5) < 5 * share.stderr < 0.5
    for shares in (found.budget.kinds, found.budget.sites, found.budget.qubits):
        assert sum(s.sensitivity for s in shares) == pytest.approx(found.budget.total.sensitivity)


def test_the_score_is_the_derivative_of_the_exact_mean_by_every_rate():
    circuit = memory(0, rounds=3, code="repetition_code:memory")
    rates = dict(zip(NAMES, (0.1, 0.05, 0.05, 0.2, 0.7, 0.3, 0.3, 0.2, 0.15, 0.2), strict=True))
    line, leakage = Timeline(circuit), Leakage.of(circuit.num_qubits, **rates)
    means = LeakageMeans.of_windows(line, Ragged.from_lists([[4]]), spreading=leakage["spread"] > 0)
    sampler, rng, scores = EpisodeSampler(line, leakage), np.random.default_rng(1), []
    for _ in range(40):
        episodes, events = sampler.draw(25_000, rng), np.zeros((25_000, 1), np.uint8)
        sampler.apply(episodes, events, events.copy())
        fired = (events[:, 0] >> 4 & 1) / 25_000
        scores.append(sampler.score(episodes, fired).reshape(-1, len(NAMES)).sum(axis=0))

    def fraction(name, factor):
        moved = leakage.replace(**{name: factor * rates[name]})
        return -math.expm1(means.at(moved).log_means[1]) / 2

    exact = np.array([(fraction(name, 1.001) - fraction(name, 0.999)) / 0.002 for name in NAMES])
    error = np.std(scores, axis=0) / math.sqrt(len(scores))
    assert (np.abs(np.mean(scores, axis=0) - exact) < 5 * error).all()
    assert (np.abs(exact) > 5 * error).sum() >= 7


def test_a_long_leaky_experiment_is_extrapolated_to_its_whole_rate():
    circuit = memory(0.002, rounds=150, code="repetition_code:memory")
    source = leaky(circuit, gate=0.0005, seepage=0.15)
    short, whole = (predict(source, fold=fold, precision=0.05, seed=1) for fold in ("on", "off"))
    plain = predict(circuit, fold="on", seed=1)
    assert short.extrapolated_from[0] > plain.extrapolated_from[0]
    assert sigmas(short.estimator, whole.estimator) < 5 < sigmas(plain.estimator, whole.estimator)
    assert short.budget.kinds[0].name == "leakage"


def test_lost_atoms_pile_up_and_so_are_not_extrapolated():
    source = leaky(memory(rounds=100, code="repetition_code:memory"), gate=1e-4, seepage=0)
    assert predict(source, fold="on", seed=1).extrapolated_from is None


def test_the_draws_of_a_fit_move_leakage_and_pauli_noise_together():
    circuit = memory(0.004, rounds=3)
    fit = stim_insitu.fit(circuit, circuit.compile_detector_sampler(seed=1).sample(2000))
    rates = Leakage.of(circuit.num_qubits, gate=0.001, seepage=0.06, partner_flip=0.5)
    signs = np.resize([1.0, -1.0], 32)

    def predicted(of_paulis, of_leakage):
        draws = np.zeros((*rates.table.shape, len(signs)))
        draws[:, GATE] = of_leakage * signs
        estimate = replace(
            fit.estimate,
            deviations=np.outer(of_paulis * fit.estimate.probabilities, signs),
            leakage=LeakageEstimate(rates, draws, draws),
        )
        return predict(replace(fit, _solved=estimate), precision=0.05, seed=1)

    alone, together, opposed = predicted(0, 0.1), predicted(0.1, 0.1), predicted(-0.1, 0.1)
    share = next(s.sensitivity for s in alone.budget.kinds if s.name == "leakage")
    total = alone.budget.total.sensitivity
    assert alone.fit_error == pytest.approx(0.1 * share, rel=0.02)
    assert together.fit_error == pytest.approx(0.1 * total, rel=0.02)
    assert opposed.fit_error == pytest.approx(0.1 * abs(total - 2 * share), abs=0.01)


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_a_refuted_fit_allows_for_the_clumps_that_its_shots_show():
    """A DEM has no qubits, so its fit cannot take up the leakage."""
    circuit = memory(0.001, rounds=8)
    dem, shots = circuit.detector_error_model(decompose_errors=True), 30_000
    drawn = stim_insitu.sample(leaky(circuit, gate=0.001, seepage=0.03), shots, seed=1)
    refuted = stim_insitu.fit(dem, drawn.detection_events, seed=1)
    found = predict(
        refuted,
        detection_events=drawn.detection_events,
        observable_flips=drawn.observable_flips,
        seed=1,
    )
    assert found.model_allowance > 1.2
    assert found.low < found.counted.rate.value < found.high
    right = stim_insitu.fit(dem, circuit.compile_detector_sampler(seed=1).sample(shots), seed=1)
    assert (predict(right, seed=1).model_allowance is None) == right.consistent


def test_the_studies_sample_leakage_or_say_that_they_do_not():
    circuit = memory(0.002, rounds=3, code="repetition_code:memory")
    source = leaky(circuit, gate=0.01, seepage=0.01)
    expected = predict(source, precision=0.03, seed=1).estimator
    assert sigmas(stim_insitu.sliding_scale(source, seed=1)[-1].error_rate, expected) < 5
    assert sigmas(stim_insitu.logical_fidelity(source, seed=1).infidelity, expected) < 5
    with pytest.warns(InsituWarning, match="leakage is left out"):
        ending = stim_insitu.logical_fidelity(source, perfect_ending=source, seed=1)
    assert sigmas(ending.infidelity, expected) > 5
    with pytest.warns(InsituWarning, match="stand in for the leakage"):
        classes = stim_insitu.logical_classes(source)
    as_stim_sees_it = stim_insitu.logical_classes(NoiseSampler.of(source).dem())
    assert classes.probabilities == pytest.approx(as_stim_sees_it.probabilities, rel=1e-3)
