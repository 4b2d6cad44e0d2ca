"""The default solver: rates pooled over kinds, sites and rounds, fitted to the moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints
from stim_insitu._base.errors import command, warn
from stim_insitu._base.progress import progress
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST, Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._estimate.solution import Experiment, Solution
from stim_insitu._solve.options import Options
from stim_insitu._solve.pooled.error_draws import (
    add_curvature_errors,
    assumed_errors,
    linear_errors,
    rival_errors,
)
from stim_insitu._solve.pooled.gaussian import Gaussian
from stim_insitu._solve.pooled.levels import LEVELS, Effects
from stim_insitu._solve.pooled.preconditioner import Factor
from stim_insitu._solve.pooled.skew import curvature_terms
from stim_insitu._solve.pooled.spreads import NARROWEST, TYPICAL, improved_spreads
from stim_insitu._solve.pooled.step_control import StepControl
from stim_insitu._solve.pooled.unusual import UNUSUAL_VARIANCE, find_unusual

_MOST_ITERATIONS = 40
_SEARCH_STEPS = 8
_POLISH_STEPS = 6
# Beyond this many shots the effects outweigh the noise by more than double precision can hold.
MOST_SHOTS = 1e10


@dataclass(frozen=True)
class _Workload:
    """How much random work a model gets. A large one averages over more effects, and needs less."""

    probes: int
    draws: int
    candidates: int
    tolerance_factor: (
        float  # On the solves, and on the last steps, which lie well within the error bars.
    )

    @staticmethod
    def of(rows: int) -> "_Workload":
        probes = int(np.clip(50_000 // rows, 3, 63))
        draws = int(np.clip(400_000 // rows // 8 * 8, 24 if rows > 100_000 else 32, 512))
        return _Workload(probes, draws, max(8, min(32, probes)), 2 if rows > 10_000 else 1)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Where an earlier fit of the same models ended."""

    values: Floats
    offsets: Floats
    spreads: Floats
    unusual: Bools


def solve_pooled(
    experiments: Sequence[Experiment],
    constraints: Constraints,
    options: Options,
    warm_start: object,
) -> Solution:
    """The `pooled` solver."""
    moments = [Moments(*pair, spare=True, most_shots=MOST_SHOTS) for pair in experiments]
    start = warm_start if isinstance(warm_start, WarmStart) else None
    fit = PooledFit(moments, constraints, seed=options.fixed_seed, start=start)
    return Solution(fit.results(), fit.end)


class PooledFit:
    """Gauss-Newton on the effects, with the spreads and the heavy tails updated at each step."""

    def __init__(
        self,
        moments: Sequence[Moments],
        constraints: Constraints,
        *,
        seed: int,
        start: WarmStart | None = None,
    ) -> None:
        self._problem = Problem(moments, constraints)
        self._effects = Effects(self._problem.models, constraints)
        self._workload, self._seed = _Workload.of(len(self._problem)), seed
        self._misfit = np.zeros(len(self._problem))
        self._values = start.values.copy() if start else np.zeros(len(self._effects))
        self._offsets = start.offsets.copy() if start else np.zeros(len(self._problem.seen))
        self._skew = np.zeros(len(self._effects))
        self._factor: Factor | None = None
        self._tested: dict[int, float] = {}
        self._spreads = start.spreads if start else TYPICAL
        self._unusual = start.unusual.copy() if start else np.zeros(len(self._effects), bool)
        self.iterations = 0
        if constraints.free.any():
            if not start:
                self._values[0] = self._rough_scale()
            self._converge(rough_steps=0 if start else 2)

    @property
    def end(self) -> WarmStart:
        return WarmStart(self._values, self._offsets, self._spreads, self._unusual)

    def _rough_scale(self) -> float:
        """The log factor on all rates that gives the measured number of detection events."""
        problem = self._problem
        single = (problem.sizes == 1) & ~problem.saturated

        def events(weights: Floats) -> float:
            parts = zip(problem.moments, problem.split_rows(weights), strict=True)
            moments = np.concatenate([part.mix @ w for part, w in parts])
            return float(moments[single] @ problem.shots[single])

        point = problem.at(np.zeros(len(problem.seen)))
        free = events(problem.by_row(point.slope))
        left = events(problem.measured) - events(point.expected) + free
        return float(np.log(max(left, 1.0, np.sqrt(abs(left - free)) / 10) / free)) if free else 0.0

    def _point(self) -> tuple[Point, Floats]:
        point = self._problem.at(self._effects.log_factors(self._values) + self._offsets)
        return point, self._problem.coincidence(point)

    def _own_noise(self, point: Point) -> Floats:
        problem = self._problem
        # Tied faults have no effects of their own to do what `NARROWEST` does for the others.
        tied = NARROWEST / 2 * problem.by_row(point.slope * problem.constraints.tied)
        return np.asarray(own_variance(point.expected) / problem.shots + self._misfit + tied**2)

    def _gaussian(self, point: Point, coincidence: Floats, slack: Floats | float = 0) -> Gaussian:
        problem, own = self._problem, self._own_noise(point) + slack**2
        variances = self._effects.variances(self._spreads)
        variances[self._unusual] = UNUSUAL_VARIANCE
        gaussian = Gaussian(
            problem, self._effects, point.slope, variances, own, coincidence, self._factor
        )
        self._factor = gaussian.factor
        return gaussian

    def _agreements(self, point: Point, coincidence: Floats, shift: Floats) -> list[Agreement]:
        """Tests each model, with its rows' weights moved by `shift`."""
        problem, agreements = self._problem, []
        rows = problem.split_sources(coincidence), problem.split_rows(shift)
        for part, weights, variance, moved in zip(
            problem.moments, point.class_weights, *rows, strict=True
        ):
            real = part.model.num_classes
            weights = np.append(weights[:real] + moved[:real], weights[real:])
            agreements.append(Agreement.of(part, weights, variance))
        return agreements

    def _allow_for_misfit(self, agreements: list[Agreement], *, near: bool) -> bool:
        """Where the shots refute the model, widens the rows' noise, and drops the null moments.

        Their misfit has one sign throughout, so no variance would keep it from bending the rates.
        Residuals count only once the fit is `near` its end. Returns whether misfit is new.
        """
        is_new = False
        rows = map(self._problem.split_rows, (self._misfit, self._problem.is_null))
        for agreement, misfit, is_null in zip(agreements, *rows, strict=True):
            varies = agreement.p_values["event_variance"] < FALSE_ALARMS_PER_TEST
            if misfit.any() or varies or (near and not agreement.consistent):
                was_clean = not misfit.any()
                misfit[:] = np.where(is_null, 1.0, agreement.misfit)
                is_new |= was_clean and bool(misfit.any())
        return is_new

    def _converge(self, *, rough_steps: int) -> None:
        control = StepControl()
        with progress("fitting", total=None, unit="steps") as advance:
            for self.iterations in range(1, _MOST_ITERATIONS + 1):
                moved, aim = self._step(control, self.iterations - rough_steps)
                advance(1)
                if moved < 1 and self.iterations > rough_steps:
                    break
        if moved > 5:
            warn(
                f"The fit had not settled after {_MOST_ITERATIONS} steps, so its rates and error "
                f"bars are rough. {command('check')} may say what the model lacks."
            )
        else:
            self._polish(aim)

    def _polish(self, aim: Floats) -> None:
        """Brings the rows to where the last step aimed, to within their shot noise."""
        for _ in range(_POLISH_STEPS):
            point, coincidence = self._point()
            noise = self._own_noise(point) + self._problem.unmix_squared @ coincidence
            miss = aim - point.expected
            if (miss**2 / noise).max() < 1 + len(miss) / 50_000 and (miss**2 / noise).mean() < 0.01:
                return
            gaussian = self._gaussian(point, coincidence)
            step = gaussian.variances * gaussian.scores_of(miss, tolerance=0.03)
            self._values += np.clip(step, -0.3, 0.3)

    def _step(self, control: StepControl, age: int) -> tuple[float, Floats]:
        """Improves everything once.

        `age` counts the steps since the rates came near enough to judge the model by them. Returns
        how far the fit moved, where below one means hardly, and the rows' weights that it aims at.
        """
        problem, effects = self._problem, self._effects
        point, coincidence = self._point()
        # The linear model is only so good while the rates move, however many the shots.
        slack = 0.03 * max(control.distance - 0.1, 0) * point.expected
        gaussian = self._gaussian(point, coincidence, slack)
        noise = np.sqrt(gaussian.diagonal)
        scores = self._scores(gaussian, point, age)

        local = gaussian.variances * ~(effects.broad | self._unusual)
        skew, gained = curvature_terms(problem, effects, point.slope, local, scores[:, 1:])
        # The curvature shows only as the local effects move away from the prior.
        self._skew = skew * (0.0 if age < 0 else 0.75 if age == 0 else 1.0)
        lift = -gained * (age >= 0) - self._offsets
        scores[:, 0] += self._correction(gaussian, point, lift)
        step = gaussian.variances * scores[:, 0] - self._values
        change = effects.log_factors(step) + lift
        shift = problem.by_row(point.slope * change)

        found = []
        distance = float(np.sqrt(np.mean((shift / noise) ** 2)))
        if age < _SEARCH_STEPS or not self._misfit.any():
            agreements = self._agreements(point, coincidence, shift)
            if self._allow_for_misfit(agreements, near=age > 0 and distance < 0.5):
                return np.inf, point.expected
        ordinary = (gaussian.variances > 0) & ~self._unusual
        if age > 0 and distance < 3 and (age < _SEARCH_STEPS or distance > 1):
            most = self._workload.candidates
            found = find_unusual(gaussian, effects, scores, ordinary, self._tested, most=most)
            self._unusual[found], ordinary[found] = True, False
        before = self._spreads
        wanted = improved_spreads(gaussian, effects, before, scores, ordinary)
        self._spreads = control.spreads(before, wanted)
        if age < 0:
            self._values += np.clip(step, -3, 3)
        else:
            length = control.length(change)
            # Rates are convex in the effects, so every step overshoots by its second-order term.
            excess = problem.by_row(point.slope * np.minimum((length * change) ** 2, 0.25)) / 2
            back = gaussian.scores_of(excess, tolerance=0.1)
            self._values += length * step - gaussian.variances * back
            self._offsets += length * lift

        left = problem.by_row(point.slope * change**2 * np.minimum(np.abs(change), 1)) / 2
        moved = max(
            change.std() / (0.04 + 0.005 * max(age, 0)) / self._workload.tolerance_factor,
            np.abs(self._spreads**2 - before**2).max()
            / (0.01 + 0.05 * before[1:].max() ** 2)
            / self._workload.tolerance_factor,
            np.abs(left / noise).max() / (0.25 + len(left) / 100_000),
            distance / 0.25,
            (slack**2 / gaussian.noise_variance).max() / 0.1,
            2.0 * bool(found),
        )
        return moved, point.expected + shift

    def _scores(self, gaussian: Gaussian, point: Point, age: int) -> Array:
        """The score of each effect: for the data in the first column, for draws in the others."""
        residual = self._problem.measured - point.expected
        if age < 0:
            # Far from the fit, a rate that is well measured should move by its log ratio.
            unit = np.abs(point.expected) + 2 * np.sqrt(gaussian.diagonal)
            residual = unit * np.log1p(np.maximum(residual / unit, -0.9))
        # The same draws at every step, so that the steps have a fixed point.
        rng, count = np.random.default_rng([self._seed, 0]), self._workload.probes
        probes = gaussian.matvec(gaussian.draw(rng, count)) + gaussian.noise(rng, count)
        data = np.c_[residual + gaussian.matvec(self._values), probes]
        return gaussian.rmatvec(
            gaussian.solve(
                data, tolerance=0.05 * self._workload.tolerance_factor if age > 0 else 0.3
            )
        )

    def _correction(self, gaussian: Gaussian, point: Point, lift: Floats) -> Floats:
        """The scores that take the skew off, and make room for log rates raised by `lift`."""
        image = gaussian.matvec(gaussian.variances * self._skew)
        image -= self._problem.by_row(point.slope * lift)
        return gaussian.scores_of(image, tolerance=0.1) - self._skew

    def results(self) -> list[tuple[Estimate, Agreement]]:
        """The fit of each model."""
        problem, effects, draws = self._problem, self._effects, self._workload.draws
        constraints = problem.constraints
        point, coincidence = self._point()
        rng = np.random.default_rng([self._seed, 1])
        guesses: list[tuple[Ints, Array]] = []
        if constraints.free.any():
            gaussian = self._gaussian(point, coincidence)
            total, from_prior = linear_errors(gaussian, effects, point.gain, rng, draws)
            moved = gaussian.variances * self._correction(gaussian, point, self._offsets)
            correction = effects.log_factors(moved) + self._offsets
            add_curvature_errors(total, problem, point, correction, rng)
            large = ~effects.broad & (self._values > np.where(self._unusual, 0.5, 1.5))
            rises = self._values * large
            guesses += rival_errors(problem, gaussian, effects, point, rises, rng, draws)
        else:
            total, from_prior = np.zeros((2, len(point.gain), draws), np.float32)
        for faults, guess in (*guesses, *assumed_errors(problem, effects, point, rng, draws)):
            total[faults] += guess
            from_prior[faults] += guess
        spreads = {level.name: float(s) for level, s in zip(LEVELS, self._spreads, strict=True)}
        del spreads["scale"]
        parts = zip(
            problem.moments,
            *map(problem.split, (point.probabilities, total, from_prior, constraints.fixed)),
            self._agreements(point, coincidence, np.zeros(len(problem))),
            strict=True,
        )
        return [
            (Estimate(m.model, p, d, lean, m.saturated[: m.model.num_classes], fixed, spreads), a)
            for m, p, d, lean, fixed, a in parts
        ]
