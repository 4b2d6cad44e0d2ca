"""The solvers that fit each class by itself, with their error bars."""

from collections.abc import Callable

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.progress import progress
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Moments, exact_means, own_variance
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._solve.unpooled.split import Split

# A replica draws at most this many shots, and its noise is scaled down to the real number.
_REPLICA_SHOTS = 20_000


def solve_unpooled(
    plan: Plan,
    counts: Counts,
    constraints: Constraints,
    *,
    solver: str,
    split: str,
    uniformity: int,
    seed: int,
) -> tuple[Estimate, Agreement]:
    moments = Moments(plan, counts)
    problem = Problem([moments], constraints)
    groups, rng = Split(problem, split), np.random.default_rng(seed)
    _, point = groups.match(moments.weights)
    # Clipping at zero inflates the rates, and the noise with them, so that is taken unclipped.
    unclipped = point.class_weights[0].copy()
    unclipped[: len(moments)] += moments.weights - point.expected
    coincidence = moments.coincidence(unclipped) / moments.shots
    agreement = Agreement.of(moments, point.class_weights[0], coincidence)

    if solver == "analytic":
        draws = int(np.clip(400_000 // len(moments), 32, 512))
        own, chance = rng.standard_normal((2, len(moments), draws))
        # A class that came out empty may well have half an event's worth of weight.
        poisson = (own_variance(point.expected) + 0.5 / moments.shots) / moments.shots
        noise = own * np.sqrt(poisson)[:, None]
        noise += moments.unmix @ (chance * np.sqrt(coincidence)[:, None])
        # No rate falls below zero. Random signs keep the bias of that in the draws' size.
        noise = np.maximum(noise, -problem.by_row(point.slope)[:, None]) * rng.choice(
            [-1, 1], draws
        )
    elif solver == "likelihood":
        point, noise = _likelihood(groups, counts, point, rng)
    else:
        point, noise = _least_squares(groups, solver, uniformity, point, rng)
    deviations, leaning = groups.deviations(point, noise, rng)
    saturated = moments.spread(1.0 * moments.saturated) > 0
    estimate = Estimate(
        plan.model, point.probabilities, deviations, leaning, saturated, constraints.fixed
    )
    return estimate, agreement


def _likelihood(
    groups: Split, counts: Counts, near: Point, rng: np.random.Generator
) -> tuple[Point, Array]:
    from stim_insitu._solve.unpooled.likelihood import Likelihood

    moments = groups.problem.moments[0]
    if len(counts.window_odd) != len(moments.plan.windows):
        raise InputError(
            f"The likelihood solver needs windows, and there are none in {counts.name}. Count the "
            "shots again with --windows (windows=True), or use another solver."
        )
    solver = Likelihood(groups.problem)
    means = moments.unsigned(1 - 2 * (counts.window_odd / counts.shots))
    _, point = groups.match(solver.weights(means, near))
    return point, _replicas(moments, point, lambda m: solver.weights(m, point, steps=15), rng, True)


def _least_squares(
    groups: Split, name: str, uniformity: int, near: Point, rng: np.random.Generator
) -> tuple[Point, Array]:
    from stim_insitu._solve.unpooled.least_squares import LeastSquares

    problem, solver = groups.problem, LeastSquares(groups)
    moments = problem.moments[0]
    means = moments.unsigned(moments.signed_means)
    if name == "linear":
        _, point = groups.match(solver.linear(means, near))
    else:
        candidates = np.flatnonzero(problem.constraints.free & problem.seen)
        if uniformity > len(candidates):
            raise InputError(
                f"uniformity is {uniformity}, but only {len(candidates)} faults are fitted. "
                "Ask for at most that many constraints."
            )
        uniform = rng.choice(candidates, uniformity, replace=False)
        scales, point = solver.nonlinear(means, uniform)
        # Without constraints it is the linear solver in other variables, and that one is cheaper.
        if uniformity or not groups.is_plain:
            step = solver.stepper(scales, point, uniform)
            return point, _replicas(moments, point, lambda m: groups.at(step(m)).expected, rng)
    return point, _replicas(moments, point, lambda m: solver.linear(m, point), rng)


def _replicas(
    moments: Moments,
    point: Point,
    solve: Callable[[Floats], Floats],
    rng: np.random.Generator,
    windows: bool = False,
) -> Array:
    """A parametric bootstrap: the errors of the class weights when Stim's samples are solved."""
    plan, model = moments.plan, moments.model
    family = plan.windows if windows else plan.parities
    # A class that came out empty may well have half an event's worth of weight.
    sampled = np.maximum(point.expected, 0.5 / moments.shots)
    lines = zip(
        probability_of(sampled).tolist(),
        target_texts(plan.classes, model.num_detectors),
        strict=True,
    )
    text = "".join(f"error({chance!r}) {targets}\n" for chance, targets in lines)
    dem = stim.DetectorErrorModel(f"{text}detector D{model.num_detectors - 1}")
    sampler = dem.compile_sampler(seed=int(rng.integers(2**62)))
    shots = int(min(moments.shots, _REPLICA_SHOTS))
    counter, centre = Counter.of(plan, windows=windows), exact_means(family, plan.classes, sampled)
    fitted = exact_means(family, model.classes, point.class_weights[0])
    draws = int(np.clip((10_000 if windows else 80_000) // len(moments), 24, 100))
    errors = np.empty((len(moments), draws))
    with progress("error bars", total=draws, unit="replicas") as advance:
        for draw in range(draws):
            counts = counter.count(iter([sampler.sample(shots, bit_packed=True)[0]]))
            means = 1 - 2 * (counts.window_odd if windows else counts.odd) / shots
            noisy = fitted + (means - centre) * np.sqrt(shots / moments.shots)
            errors[:, draw] = solve(noisy) - point.expected
            advance(1)
    # Random signs make the draws zero-mean and keep the solver's bias in their size. The second
    # term is one event, which a replica of a rare class seldom shows.
    errors *= rng.choice([-1, 1], draws)
    return np.asarray(errors + rng.standard_normal(errors.shape) / moments.shots)
