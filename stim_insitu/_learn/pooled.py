"""The default solver: rates pooled over kinds, sites and rounds, fitted to the moments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, label, sum_by
from stim_insitu._base.errors import warn
from stim_insitu._base.progress import progress
from stim_insitu._learn.agreement import Agreement
from stim_insitu._learn.constraints import Constraints
from stim_insitu._learn.estimate import Estimate, summing
from stim_insitu._learn.gaussian import Gaussian
from stim_insitu._learn.levels import LEVELS, Effects
from stim_insitu._learn.moments import Moments, own_variance
from stim_insitu._learn.problem import Point, Problem
from stim_insitu._learn.split import prior_draws
from stim_insitu._learn.spreads import TYPICAL, improved_spreads
from stim_insitu._learn.unusual import UNUSUAL_VARIANCE, find_unusual

_MOST_ITERATIONS = 40
_LONGEST_STEP = 2.0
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
            self._converge(settled_after=0 if start else 2)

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

    def _agreements(self, point: Point, coincidence: Floats) -> list[Agreement]:
        problem = self._problem
        parts = zip(
            problem.moments, point.class_weights, problem.split_rows(coincidence), strict=True
        )
        return [Agreement.of(*part) for part in parts]

    def _allow_for_misfit(self, point: Point, coincidence: Floats) -> None:
        """Where the shots refute the model, widens the rows' noise, and gives up the spare rows.

        Their misfit has one sign throughout, so no variance would keep it from bending the rates.
        """
        problem, agreements = self._problem, self._agreements(point, coincidence)
        for agreement, misfit, spare in zip(
            agreements,
            problem.split_rows(self._misfit),
            problem.split_rows(problem.spare),
            strict=True,
        ):
            if misfit.any() or not agreement.consistent:
                misfit[:] = np.where(spare, 1.0, agreement.misfit)

    def _draw(self, gaussian: Gaussian, rng: np.random.Generator, draws: int) -> Array:
        truth = rng.standard_normal((len(self._effects), draws))
        truth *= np.sqrt(gaussian.variances)[:, None]
        return truth

    def _converge(self, *, settled_after: int) -> None:
        with progress("fitting", total=None, unit="steps") as advance:
            for self.iterations in range(1, _MOST_ITERATIONS + 1):
                moved = self._step(settled=self.iterations > settled_after)
                advance(1)
                if moved < 1 and self.iterations > settled_after:
                    return
        if moved > 5:
            warn(
                f"The fit had not settled after {_MOST_ITERATIONS} steps, so its rates and error "
                "bars are rough. `stim-insitu check` may say what the model lacks."
            )

    def _step(self, *, settled: bool) -> float:
        """Improves everything once. Returns how far it moved, where below one means hardly."""
        problem, effects, effort = self._problem, self._effects, self._effort
        point, coincidence = self._point()
        had_misfit = self._misfit.any()
        if settled and self.iterations < 6:
            self._allow_for_misfit(point, coincidence)
        gaussian = self._gaussian(point, coincidence)
        data = problem.measured - point.expected + gaussian.push(self._values)
        # The same draws at every step, so that the steps have a fixed point.
        rng = np.random.default_rng([self._seed, 0])
        probes = gaussian.push(self._draw(gaussian, rng, effort.probes))
        probes += gaussian.noise(rng, effort.probes)
        tolerance = 0.04 if settled else 0.15
        solved = gaussian.solve(np.c_[data, probes], steps=effort.steps, tolerance=tolerance)
        pulls = gaussian.pull(solved)

        ordinary = (gaussian.variances > 0) & ~self._unusual
        found = []
        if settled and self.iterations < _MOST_ITERATIONS // 2:
            found = find_unusual(
                gaussian, effects, pulls, ordinary, most=effort.candidates, steps=effort.steps
            )
        self._unusual[found] = True
        before = self._spreads
        self._spreads = improved_spreads(
            gaussian, effects, before, pulls, ordinary & ~self._unusual
        )
        step = gaussian.variances * pulls[:, 0] - self._values
        change = effects.log_factors(step)
        # A rate that should rise r-fold asks for a step of r - 1, where log(r) is right.
        rise, fall = max(change.max(), 1e-9), max(-change.min(), 1e-9)
        length = min(1.0, _LONGEST_STEP / fall, np.log1p(rise) / rise if rise > 1 else 1.0)
        self._values += step * length * (1.0 if self.iterations < 10 else 0.6)
        # Once the classes stand still, what moves within them is far inside the error bars.
        classes = np.abs(problem.by_row(point.slope * change)) / np.sqrt(gaussian.diagonal)
        return max(
            change.std() / 0.03,
            np.abs(self._spreads**2 - before**2).max() / (0.01 + 0.05 * before[1:].max() ** 2),
            np.abs(problem.by_row(point.slope * change**2) / np.sqrt(gaussian.diagonal)).max()
            / 0.5,
            float(np.sqrt(np.mean(classes**2))) / 0.25,
            2.0 * (bool(found) or had_misfit != self._misfit.any()),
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
            self._agreements(point, coincidence),
            strict=True,
        )
        return [
            (Estimate(m.model, p, d, lean, m.saturated[: m.model.num_classes], fixed, spreads), a)
            for m, p, d, lean, fixed, a in parts
        ]
