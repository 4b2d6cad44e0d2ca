"""The likelihood of windows, against brute force, finite differences and the unrolled model."""

import itertools

import numpy as np
import pytest
import stim
from lab import events, memory

import stim_insitu
from stim_insitu._counts.from_shots import count_shots, plan_for
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import CLASS_WINDOWS
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.likelihood.windows import WindowLikelihood
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.problem import Problem
from stim_insitu._model.model import Model


def prior_weights(plan):
    return plan.model.class_weights(plan.model.faults.prior)


@pytest.mark.parametrize("first", [0.1, 0.9])
def test_one_window_gives_the_exact_log_likelihood(first):
    errors = {(0,): first, (0, 1): 0.05, (1, 2): 0.2, (0, 1, 2): 0.02, (2,): 0.07}
    dem = stim.DetectorErrorModel(
        "\n".join(f"error({p}) {' '.join(f'D{d}' for d in ds)}" for ds, p in errors.items())
    )
    exact = np.zeros(8)
    for fired in itertools.product([0, 1], repeat=len(errors)):
        pattern, chance = 0, 1.0
        for on, (detectors, p) in zip(fired, errors.items(), strict=True):
            pattern ^= on * sum(1 << d for d in detectors)
            chance *= p if on else 1 - p
        exact[pattern] += chance
    shots, plan = dem.compile_sampler(seed=1).sample(500)[0], Plan(Model(dem))
    likelihood = WindowLikelihood.of(plan, count_shots(plan, shots)[0])
    expected = np.log(exact[shots @ [1, 2, 4]]).mean()
    assert likelihood.per_shot(prior_weights(plan)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_every_class_lies_within_a_window(code):
    circuit = stim.Circuit.generated(code, distance=5, rounds=3, after_clifford_depolarization=0.01)
    plan = Plan(Model(circuit))
    windows = [set(each) for each in plan.class_windows.detectors.to_lists()]
    assert all(any(set(each) <= window for window in windows) for each in plan.classes.to_lists())
    assert len(windows) < len(plan.classes) / 2


@pytest.mark.parametrize("scale", [1, 30])
def test_the_gradient_by_the_log_rates_is_that_of_finite_differences(scale):
    circuit, rng = memory(3, 2, p=0.01), np.random.default_rng(1)
    plan = Plan(Model(circuit))
    counts = count_shots(plan, events(circuit, 2000))[0]
    problem = Problem([Moments(plan, counts)], Constraints.of([plan.model]))
    likelihood = WindowLikelihood.of(plan, counts)
    start, direction = rng.normal(0, 0.3, (2, len(problem.seen)))
    # At the larger scale, the channels of one fault lie past the knee.
    start += (
        np.log(scale) * (np.bincount(plan.model.faults.channel) == 1)[plan.model.faults.channel]
    )

    def at(length):
        return likelihood.at(problem.at(start + length * direction).class_weights[0])

    slope = problem.gradient(problem.at(start), [at(0).score]) @ direction
    assert slope == pytest.approx((at(-1e-5).divergence - at(1e-5).divergence) / 2e-5, rel=1e-4)


def test_the_information_is_the_slope_of_the_score():
    circuit = memory(3, 2, p=0.01)
    plan = Plan(Model(circuit))
    likelihood = WindowLikelihood.of(plan, stim_insitu.expected_counts(circuit, shots=10**12))
    weights = prior_weights(plan)
    change = 1e-4 * weights * np.random.default_rng(1).normal(size=len(weights))
    fall = (likelihood.at(weights - change).score - likelihood.at(weights + change).score) / 2
    assert likelihood.at(weights).information_times(change) == pytest.approx(
        fall, abs=1e-3 * np.abs(fall).max()
    )


@pytest.mark.parametrize("of", [WindowLikelihood.of, WindowLikelihood.of_detectors])
@pytest.mark.parametrize(("factor", "is_right"), [(1.0, True), (1.1, False)])
def test_the_true_weights_of_a_folded_model_miss_by_shot_noise_alone(of, factor, is_right):
    circuit = stim_insitu.simulate_device(memory(3, 40, p=0.005), seed=1)
    plan = plan_for(circuit, fold="on")
    counts = count_shots(plan, events(circuit, 50_000))[0]
    assert counts.patterns[CLASS_WINDOWS].windows.copies.max() > 20
    assert (of(plan, counts).at(factor * prior_weights(plan)).dispersion < 1.8) == is_right
