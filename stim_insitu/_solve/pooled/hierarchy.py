"""The pooled model: its unknowns, the data that it is fitted to, and its linearisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.leakage.problem import LeakyProblem
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._solve.pooled.levels import TYPICAL, Effects
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.linear.preconditioner import Factor
from stim_insitu._solve.pooled.settings import SETTINGS, Workload


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns. A later fit of the same models can start from them.

    Attributes:
        values: Of the effects.
        spreads: Of the levels: the likeliest.
        mean_spreads: Their root mean square, which allows for their uncertainty.
        unusual: The effects that have left their level for a wide prior.
        offsets, skew: The terms of `skew.py`: one on each log rate, and one on its score.
        skew_rates: The probabilities at which those terms were found.
        stiffness: For each effect, the curvature that goes with the skew.
        anchor: During steps that keep one skew, the values where they began. The objective then
            gains `stiffness @ (values - anchor)**2 / 2`, which is taken into the prior.
    """

    values: Floats
    spreads: Floats
    mean_spreads: Floats
    unusual: Bools
    offsets: Floats
    skew: Floats
    skew_rates: Floats
    stiffness: Floats
    anchor: Floats | None = None


@dataclass(frozen=True, eq=False)
class Data:
    """A measured weight for each row, and how noisy it is beside a moment of a correct model.

    Attributes:
        coincidence_factors: For each experiment, a factor on the variance of its coincidences.
        own_factors: The same for the Poisson variance.
    """

    weights: Floats
    coincidence_factors: Floats
    own_factors: Floats


class Hierarchy:
    """The experiments' rows as a function of the effects.

    Attributes:
        moments: The data as the moments give them.
        leaky: For each experiment its leakage, or nothing if none is fitted.
    """

    def __init__(
        self,
        moments: Sequence[Moments],
        constraints: Constraints,
        seed: int,
        leaky: Sequence[LeakyPart] = (),
    ) -> None:
        self.problem = (
            LeakyProblem(moments, constraints, leaky) if leaky else Problem(moments, constraints)
        )
        self.effects = Effects(self.problem.models, constraints, [part.chains for part in leaky])
        self.leaky = list(leaky)
        self.workload, self.seed = Workload.of(len(self.problem)), seed
        ones = np.ones(len(moments))
        self.moments = Data(self.problem.measured, ones, ones)
        self._factor: Factor | None = None
        self._last: tuple[State, Point] | None = None

    def first_state(self) -> State:
        """The prior, scaled so that it gives the measured number of detection events."""
        problem, size = self.problem, len(self.effects)
        single = (problem.sizes == 1) & ~problem.saturated

        def events(weights: Floats) -> float:
            parts = zip(problem.moments, problem.split_rows(weights), strict=True)
            moments = np.concatenate([part.mix @ w for part, w in parts])
            return float(moments @ (single * problem.shots)[: len(moments)])

        values, offsets = np.zeros(size), np.zeros(len(problem.seen))
        point = problem.at(offsets)
        if free := events(problem.by_row(point.slope)):
            fixed = events(point.expected) - free
            # Less than one event, or than the shot noise of the fixed ones, cannot be seen.
            left = max(events(problem.measured) - fixed, 1.0, np.sqrt(abs(fixed)) / 10)
            values[0] = np.log(left / free)
        unusual, rates = np.zeros(size, bool), point.probabilities
        return State(values, TYPICAL, TYPICAL, unusual, offsets, offsets, rates, np.zeros(size))

    def point(self, state: State) -> Point:
        if self._last is None or self._last[0] is not state:
            log_factors = self.effects.log_factors(state.values) + state.offsets
            self._last = state, self.problem.at(log_factors, self.effects.chains(state.values))
        return self._last[1]

    def chains(self, values: Floats) -> list[Floats]:
        """The unknowns of each experiment's leakage, at these values of the effects."""
        if not isinstance(self.problem, LeakyProblem):
            return [np.zeros(0)] * len(self.problem.moments)
        return self.problem.split_chains(self.effects.chains(values))

    def variances(self, state: State, *, mean: bool = False) -> Floats:
        """The prior variance of each effect: the likeliest, or the `mean`."""
        variances = self.effects.variances(state.mean_spreads if mean else state.spreads)
        variances[state.unusual] = SETTINGS.unusual_variance
        return variances if state.anchor is None else variances / (1 + variances * state.stiffness)

    def means(self, state: State) -> Floats:
        """The prior mean of each effect, which is zero without an anchor."""
        if state.anchor is None:
            return np.zeros(len(state.values))
        return self.variances(state) * state.stiffness * state.anchor

    def skew(self, state: State, point: Point) -> tuple[float, Floats]:
        """The skew's term of the objective, and its gradient by the effects.

        It is `state.skew @ log(rates)`, but like the curvature it fades as a rate falls to zero.
        """
        ratio = (point.probabilities + 1e-300) / (
            state.skew_rates * SETTINGS.skew_fades_below + 1e-300
        )
        value = state.skew @ np.where(ratio < 1, ratio - 1, np.log(ratio))
        slopes = state.skew * np.minimum(ratio, 1) * point.gain / (point.probabilities + 1e-300)
        return float(value), self.effects.sums(slopes)

    def gaussian(
        self, state: State, point: Point, coincidence: Floats, data: Data, *, is_fresh: bool = False
    ) -> Gaussian:
        """The model linearised at a point.

        Args:
            is_fresh: Never keep the last factor. A new one pays where many columns are solved.
        """
        problem = self.problem
        own = own_variance(point.expected) / problem.shots * data.own_factors[problem.row_owner]
        # Tied faults have no effects of their own, so the narrowest spread is given to their rows.
        tied = problem.by_row(point.slope * problem.constraints.tied)
        own += (SETTINGS.narrowest_spread / 2 * tied) ** 2
        coincidence = coincidence * data.coincidence_factors[problem.source_owner]
        variances = self.variances(state)
        gaussian = Gaussian(
            problem,
            self.effects,
            point.slope,
            variances,
            own,
            coincidence,
            self._factor,
            point.chain_slopes,
            is_fresh=is_fresh,
        )
        self._factor = gaussian.factor
        return gaussian

    def probes(self, gaussian: Gaussian) -> Array:
        """Data drawn from the model, from the same numbers at each step, which thus can settle."""
        rng, count = np.random.default_rng([self.seed, 0]), self.workload.probes
        return np.asarray(gaussian.matvec(gaussian.draw(rng, count)) + gaussian.noise(rng, count))
