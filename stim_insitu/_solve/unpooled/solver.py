"""The solvers that fit each class by itself, with their error bars."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.progress import progress
from stim_insitu._counts.counting import Counter
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import TOLERANCE, Ending, Estimate
from stim_insitu._estimate.moments import Moments, exact_means, own_variance
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._estimate.solution import Experiment, Solution
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._solve.options import Options
from stim_insitu._solve.unpooled.split import Split

# A replica draws at most this many shots, and its noise is scaled down to the real number.
_REPLICA_SHOTS = 20_000
_ROUNDING = 1e-7  # Exact counts have no noise, and a step of a weight this small is none.
_FOLDED_REPLICAS = 32


@dataclass(frozen=True, eq=False)
class _ClosedForm:
    """The rates by inclusion-exclusion, from which every solver here starts.

    Attributes:
        coincidence: The variance that coincidences give each class's moment.
    """

    moments: Moments
    groups: Split
    point: Point
    coincidence: Floats

    def noise(self, rng: np.random.Generator, draws: int) -> Array:
        """Draws of the shot noise of the measured class weights."""
        own = rng.standard_normal((len(self.moments), draws))
        chance = rng.standard_normal((len(self.coincidence), draws))
        # A class that came out empty may well have half an event's worth of weight.
        shots = self.moments.row_shots
        poisson = (own_variance(self.point.expected) + 0.5 / shots) / shots
        noise = own * np.sqrt(poisson)[:, None]
        noise += self.moments.unmix @ (chance * np.sqrt(self.coincidence)[:, None])
        return np.asarray(noise)

    def ending(self, point: Point, next_weights: Floats | None) -> Ending:
        moments = self.moments
        own = own_variance(self.point.expected) / moments.row_shots
        noise = np.sqrt(own + moments.spread(self.coincidence))
        # Held above zero, a weight gains at most 0.4 of its noise on average.
        clipping = 0.4 * float((noise * moments.row_shots) @ moments.sizes) / moments.shots
        if next_weights is None:
            return Ending(clipping=clipping)
        steps = (next_weights - point.expected) / (noise + 1 / moments.row_shots + _ROUNDING)
        length = float(np.abs(steps).max())
        return Ending(last_step=length, converged=length < TOLERANCE, clipping=clipping)


class _Solved(NamedTuple):
    """The rates, draws of each class's error, and the weights after one more step, if it steps."""

    point: Point
    errors: Array
    next_weights: Floats | None = None


@dataclass(frozen=True)
class _ClassSolver:
    """A `Solver` made from a rule that gives the rates and draws of each class's error."""

    rule: Callable[[_ClosedForm, Options, np.random.Generator], _Solved]

    def __call__(
        self,
        experiments: Sequence[Experiment],
        constraints: Constraints,
        options: Options,
        warm_start: object,
    ) -> Solution:
        ((plan, counts, rounds, _),) = experiments
        moments = Moments(plan, counts, rounds)
        groups = Split(Problem([moments], constraints), options.split)
        _, point = groups.match(moments.weights)
        # Clipping at zero inflates the rates, and the noise with them, so that is taken unclipped.
        unclipped = point.class_weights[0].copy()
        unclipped[: len(moments)] += moments.weights - point.expected
        coincidence = moments.coincidence(unclipped) / moments.shots
        agreement = Agreement.of(moments, point.class_weights[0], coincidence)

        rng = np.random.default_rng(options.fixed_seed)
        start = _ClosedForm(moments, groups, point, coincidence)
        point, noise, next_weights = self.rule(start, options, rng)
        deviations, from_prior = groups.deviations(point, noise, rng)
        saturated = moments.spread(1.0 * moments.saturated) > 0
        estimate = Estimate(
            plan.model,
            point.probabilities,
            deviations,
            from_prior,
            saturated,
            constraints.fixed,
            ending=start.ending(point, next_weights),
        )
        return Solution([(estimate, agreement)])


@_ClassSolver
def solve_analytic(start: _ClosedForm, _: Options, rng: np.random.Generator) -> _Solved:
    """The closed form itself, with its shot noise in closed form too."""
    point, draws = start.point, int(np.clip(400_000 // len(start.moments), 32, 512))
    noise = start.noise(rng, draws)
    # No rate falls below zero. Random signs keep the bias of that in the draws' size.
    noise = np.maximum(noise, -start.groups.problem.by_row(point.slope)[:, None])
    return _Solved(point, noise * rng.choice([-1, 1], draws))


@_ClassSolver
def solve_likelihood(start: _ClosedForm, _: Options, rng: np.random.Generator) -> _Solved:
    """Each class by the likelihood of the patterns in its window."""
    from stim_insitu._solve.unpooled.likelihood import Likelihood

    moments, solver = start.moments, Likelihood(start.groups.problem)
    means = moments.unsigned(1 - 2 * (moments.counts.window_odd / moments.counts.shots))
    point = start.groups.match(solver.weights(means, start.point))[1]
    errors = _replicas(moments, point, lambda m: solver.weights(m, point, steps=15), rng, True)
    return _Solved(
        point, errors, solver.weights(means, point, steps=1) if start.groups.is_plain else None
    )


@_ClassSolver
def solve_linear(start: _ClosedForm, options: Options, rng: np.random.Generator) -> _Solved:
    """Least squares in the class weights."""
    from stim_insitu._solve.unpooled.least_squares import LeastSquares

    if start.moments.model.fold:
        # It has as many equations as classes, and the folded ones are the closed form's.
        return solve_analytic.rule(start, options, rng)
    moments, solver = start.moments, LeastSquares(start.groups)
    means = moments.unsigned(moments.signed_means)
    point = start.groups.match(solver.linear(means, start.point))[1]
    return _Solved(point, _replicas(moments, point, lambda m: solver.linear(m, point), rng))


@_ClassSolver
def solve_nonlinear(start: _ClosedForm, options: Options, rng: np.random.Generator) -> _Solved:
    """Least squares in the faults' probabilities."""
    from stim_insitu._solve.unpooled.least_squares import LeastSquares

    moments, groups = start.moments, start.groups
    solver = LeastSquares(groups)
    candidates = np.flatnonzero(groups.problem.constraints.free & groups.problem.seen)
    if options.uniformity > len(candidates):
        raise InputError(
            f"uniformity is {options.uniformity}, but only {len(candidates)} faults are fitted. "
            "Ask for at most that many constraints."
        )
    if not groups.measured.any():
        return solve_analytic.rule(start, options, rng)
    uniform = rng.choice(candidates, options.uniformity, replace=False)
    if moments.model.fold:
        scales, point = solver.nonlinear(moments.weights, uniform)
        step, noise = solver.stepper(scales, point, uniform), start.noise(rng, _FOLDED_REPLICAS)
        drawn = [groups.at(step(point.expected + draw)).expected for draw in noise.T]
        signs = rng.choice([-1, 1], _FOLDED_REPLICAS)
        next_weights = groups.at(step(moments.weights)).expected
        return _Solved(point, (np.transpose(drawn) - point.expected[:, None]) * signs, next_weights)
    means = moments.unsigned(moments.signed_means)
    scales, point = solver.nonlinear(means, uniform)
    step = solver.stepper(scales, point, uniform)
    # Without constraints it is the linear solver in other variables, and that one is cheaper.
    if not options.uniformity and groups.is_plain:
        errors = _replicas(moments, point, lambda m: solver.linear(m, point), rng)
    else:
        errors = _replicas(moments, point, lambda m: groups.at(step(m)).expected, rng)
    return _Solved(point, errors, groups.at(step(means)).expected)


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
