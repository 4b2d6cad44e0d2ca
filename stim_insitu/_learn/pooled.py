"""The default solver: rates pooled over kinds, sites and rounds, fitted to the moments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, label, sum_by
from stim_insitu._base.errors import warn
from stim_insitu._base.progress import progress
from stim_insitu._learn.agreement import FALSE_ALARMS_PER_TEST, Agreement
from stim_insitu._learn.constraints import Constraints
from stim_insitu._learn.estimate import Estimate, summing
from stim_insitu._learn.gaussian import Gaussian
from stim_insitu._learn.levels import LEVELS, Effects
from stim_insitu._learn.moments import Moments, own_variance
from stim_insitu._learn.pace import Pace
from stim_insitu._learn.problem import Point, Problem
from stim_insitu._learn.skew import chance_pulls
from stim_insitu._learn.split import prior_draws
from stim_insitu._learn.spreads import TYPICAL, improved_spreads
from stim_insitu._learn.unusual import UNUSUAL_VARIANCE, find_unusual

_MOST_ITERATIONS = 40
_SEARCH_STEPS = 8
# Beyond this many shots the effects outweigh the noise by more than double precision can hold.
MOST_SHOTS = 1e10


@dataclass(frozen=True)
class _Effort:
    """How much random work a model gets. A large one averages over more effects, and needs less."""

    probes: int
    draws: int
    candidates: int
    steps: int = 30

    @staticmethod
    def of(rows: int) -> "_Effort":
        probes = int(np.clip(50_000 // rows, 3, 63))
        draws = int(np.clip(400_000 // rows // 8 * 8, 24 if rows > 100_000 else 32, 512))
        return _Effort(probes, draws, candidates=max(8, min(32, probes)))


@dataclass(frozen=True, eq=False)
class Start:
    """Where an earlier fit of the same models ended."""

    values: Floats
    spreads: Floats
    unusual: Bools


class PooledFit:
    """Gauss-Newton on the effects, with the spreads and the heavy tails updated at each step."""

    def __init__(
        self,
        moments: Sequence[Moments],
        constraints: Constraints,
        *,
        seed: int,
        start: Start | None = None,
    ) -> None:
        self._problem = Problem(moments, constraints)
        self._effects = Effects(self._problem.models, constraints)
        self._effort, self._seed = _Effort.of(len(self._problem)), seed
        self._misfit = np.zeros(len(self._problem))
        self._values = start.values.copy() if start else np.zeros(len(self._effects))
        self._spreads = start.spreads if start else TYPICAL
        self._unusual = start.unusual.copy() if start else np.zeros(len(self._effects), bool)
        self.iterations = 0
        if constraints.free.any():
            if not start:
                self._values[0] = self._rough_scale()
            self._converge(rough_steps=0 if start else 2)

    @property
    def end(self) -> Start:
        return Start(self._values, self._spreads, self._unusual)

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
        point = self._problem.at(self._effects.log_factors(self._values))
        return point, self._problem.coincidence(point)

    def _gaussian(self, point: Point, coincidence: Floats) -> Gaussian:
        problem = self._problem
        own = own_variance(point.expected) / problem.shots + self._misfit
        variances = self._effects.variances(self._spreads)
        variances[self._unusual] = UNUSUAL_VARIANCE
        return Gaussian(problem, self._effects, point.slope, variances, own, coincidence)

    def _agreements(self, point: Point, coincidence: Floats, shift: Floats) -> list[Agreement]:
        """Tests each model, with its rows' weights moved by `shift`."""
        problem, agreements = self._problem, []
        rows = map(problem.split_rows, (coincidence, shift))
        for part, weights, variance, moved in zip(
            problem.moments, point.class_weights, *rows, strict=True
        ):
            real = part.model.num_classes
            weights = np.append(weights[:real] + moved[:real], weights[real:])
            agreements.append(Agreement.of(part, weights, variance))
        return agreements

    def _allow_for_misfit(self, agreements: list[Agreement], *, near: bool) -> bool:
        """Where the shots refute the model, widens the rows' noise, and gives up the spare rows.

        Their misfit has one sign throughout, so no variance would keep it from bending the rates.
        Residuals count only once the fit is `near` its end. Returns whether misfit is new.
        """
        is_new = False
        rows = map(self._problem.split_rows, (self._misfit, self._problem.spare))
        for agreement, misfit, spare in zip(agreements, *rows, strict=True):
            varies = agreement.p_values["event_variance"] < FALSE_ALARMS_PER_TEST
            if misfit.any() or varies or (near and not agreement.consistent):
                was_clean = not misfit.any()
                misfit[:] = np.where(spare, 1.0, agreement.misfit)
                is_new |= was_clean and bool(misfit.any())
        return is_new

    def _draw(self, gaussian: Gaussian, rng: np.random.Generator, draws: int) -> Array:
        truth = rng.standard_normal((len(self._effects), draws))
        truth *= np.sqrt(gaussian.variances)[:, None]
        return truth

    def _converge(self, *, rough_steps: int) -> None:
        pace = Pace()
        with progress("fitting", total=None, unit="steps") as advance:
            for self.iterations in range(1, _MOST_ITERATIONS + 1):
                moved = self._step(pace, self.iterations - rough_steps)
                advance(1)
                if moved < 1 and self.iterations > rough_steps:
                    return
        if moved > 5:
            warn(
                f"The fit had not settled after {_MOST_ITERATIONS} steps, so its rates and error "
                "bars are rough. `stim-insitu check` may say what the model lacks."
            )

    def _step(self, pace: Pace, age: int) -> float:
        """Improves everything once. Returns how far it moved, where below one means hardly.

        `age` counts the steps since the rates came near enough to judge the model by them.
        """
        problem, effects, effort = self._problem, self._effects, self._effort
        point, coincidence = self._point()
        gaussian = self._gaussian(point, coincidence)
        noise, residual = np.sqrt(gaussian.diagonal), problem.measured - point.expected
        if age < 0:
            # Far from the fit, a rate that is well measured should move by its log ratio.
            unit = np.abs(point.expected) + 2 * noise
            residual = unit * np.log1p(np.maximum(residual / unit, -0.9))
        data = residual + gaussian.push(self._values)
        # The same draws at every step, so that the steps have a fixed point.
        rng = np.random.default_rng([self._seed, 0])
        probes = gaussian.push(self._draw(gaussian, rng, effort.probes))
        probes += gaussian.noise(rng, effort.probes)
        tolerance = 0.05 if age > 0 else 0.2
        solved = gaussian.solve(np.c_[data, probes], steps=effort.steps, tolerance=tolerance)
        pulls = gaussian.pull(solved)
        skew = chance_pulls(problem, effects, point.slope, gaussian.variances, pulls[:, 1:])
        image = gaussian.push(gaussian.variances * skew)[:, None]
        pulls[:, 0] += gaussian.pull(gaussian.roughly_solve(image))[:, 0] - skew
        step = gaussian.variances * pulls[:, 0] - self._values
        change = effects.log_factors(step)
        shift = problem.by_row(point.slope * change)

        found = []
        distance = float(np.sqrt(np.mean((shift / noise) ** 2)))
        if age < _SEARCH_STEPS or not self._misfit.any():
            agreements = self._agreements(point, coincidence, shift)
            if self._allow_for_misfit(agreements, near=age > 0 and distance < 1):
                return np.inf
        ordinary = (gaussian.variances > 0) & ~self._unusual
        if age > 0 and distance < 3 and (age < _SEARCH_STEPS or distance > 1):
            found = find_unusual(
                gaussian, effects, pulls, ordinary, most=effort.candidates, steps=effort.steps
            )
            self._unusual[found], ordinary[found] = True, False
        before = self._spreads
        wanted = improved_spreads(gaussian, effects, before, pulls, ordinary)
        self._spreads = pace.spreads(before, wanted)
        self._values += step * pace.length(change) if age >= 0 else np.clip(step, -3, 3)

        curvature = problem.by_row(point.slope * change**2) / 2
        scale = 0.01 + 0.05 * before[1:].max() ** 2
        return max(
            change.std() / (0.04 + 0.005 * max(age, 0)),
            np.abs(self._spreads**2 - before**2).max() / scale,
            np.abs(curvature / noise).max() / 0.25,
            distance / 0.25,
            2.0 * bool(found),
        )

    def _assumed(self, point: Point, rng: np.random.Generator) -> Iterator[tuple[Ints, Array]]:
        """Error draws for what no effect describes: blind sites, and a DEM's ratios in a class."""
        problem, draws = self._problem, self._effort.draws
        blind, lumped = np.flatnonzero(problem.constraints.blind), self._effects.lumped
        if len(blind):
            yield blind, prior_draws(problem, rng, draws, blind) * point.probabilities[blind, None]
        if len(lumped):
            stray, slope = prior_draws(problem, rng, draws, lumped), point.slope[lumped]
            row = label(problem.row_of_fault[lumped])
            shares = summing(row, row.max() + 1, slope / sum_by(row, slope, 0)[row])
            yield lumped, (stray - (shares @ stray)[row]) * point.gain[lumped, None]

    def results(self) -> list[tuple[Estimate, Agreement]]:
        """The fit of each model. The error draws are fits of data drawn from the model itself."""
        problem, effects, draws = self._problem, self._effects, self._effort.draws
        constraints = problem.constraints
        point, coincidence = self._point()
        rng = np.random.default_rng([self._seed, 1])
        total, leaning = np.zeros((2, len(point.gain), draws), np.float32)
        if constraints.free.any():
            gaussian = self._gaussian(point, coincidence)
            variances, gain = gaussian.variances[:, None], point.gain[:, None]
            width = 8 if len(problem) > 2000 else draws
            for start in range(0, draws, width):
                truth = self._draw(gaussian, rng, width)
                signal = gaussian.push(truth)
                data = signal + gaussian.noise(rng, width)
                solved = gaussian.solve(data, steps=self._effort.steps, tolerance=0.12)
                for result, x in ((total, solved), (leaning, gaussian.roughly_solve(signal))):
                    error = truth - variances * gaussian.pull(x)
                    result[:, start : start + width] = effects.log_factors(error) * gain
        for faults, guess in self._assumed(point, rng):
            total[faults] += guess
            leaning[faults] += guess
        spreads = {level.name: float(s) for level, s in zip(LEVELS, self._spreads, strict=True)}
        del spreads["scale"]
        parts = zip(
            problem.moments,
            *map(problem.split, (point.probabilities, total, leaning, constraints.fixed)),
            self._agreements(point, coincidence, np.zeros(len(problem))),
            strict=True,
        )
        return [
            (Estimate(m.model, p, d, lean, m.saturated[: m.model.num_classes], fixed, spreads), a)
            for m, p, d, lean, fixed, a in parts
        ]
