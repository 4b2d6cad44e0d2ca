"""Gauss-Newton steps on the effects, for data with Gaussian noise.

With effects `u` of prior variances `V`, the rows' weights `w(u)`, and data `z` whose noise has the
covariance `N`, the steps minimise

    (z - w(u)).T @ inv(N) @ (z - w(u)) / 2  +  u.T @ inv(V) @ u / 2  +  skew @ u,

where `N` is renewed at each step. With the Jacobian `J` and `K = J V J.T + N`, a step goes to

    u = V J.T @ inv(K) @ (z - w + J (u + V skew))  -  V skew.

The skew's stiffness narrows `V` and moves the prior's mean, from which `u` is then measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Step:
    """A change of the effects (`values`) and `offsets`, and its image in log rates and in rows."""

    values: Floats
    offsets: Floats
    log_rates: Floats
    chains: Floats
    rows: Floats

    @staticmethod
    def of(hierarchy: Hierarchy, point: Point, values: Floats, offsets: Floats) -> "Step":
        log_rates = hierarchy.effects.log_factors(values) + offsets
        chains = hierarchy.effects.chains(values)
        rows = hierarchy.problem.by_row(point.slope * log_rates)
        if point.chain_slopes is not None:
            rows += point.chain_slopes @ chains
        return Step(values, offsets, log_rates, chains, rows)

    @property
    def logs(self) -> Floats:
        """The change of every log rate, and of the leakage's log odds."""
        return np.append(self.log_rates, self.chains)

    def length(self, gaussian: Gaussian) -> float:
        """In standard errors: `sqrt(step.T @ (J.T inv(N) J + inv(V)) @ step)`, with N diagonal."""
        free = gaussian.variances > 0
        of_prior = (self.values[free] ** 2 / gaussian.variances[free]).sum()
        return float(np.sqrt(of_prior + (self.rows**2 / gaussian.noise_variance).sum()))


class Stepper:
    """Takes steps, shortened where they are long or begin to swing."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._last: Floats | None = None
        self._share = 1.0

    def _share_of(self, change: Floats) -> float:
        share = 1.0
        if self._last is not None:
            # Aitken's rule: the length at which the last two steps would have cancelled.
            turn = change - self._last
            best = -self._share * (self._last @ turn) / (turn @ turn + 1e-300)
            share = float(np.clip(best, SETTINGS.shortest_relaxation, 1.0)) if best > 0 else 1.0
        # A rate that should rise r-fold asks for a step of r - 1, where log(r) is right.
        rise, fall = max(float(change.max()), 1.0), max(-float(change.min()), 1e-9)
        self._share = min(share, SETTINGS.longest_step / fall, (1 + np.log(rise)) / rise)
        self._last = change
        return self._share

    def forget(self) -> None:
        """Says that the objective has changed, so that the last step is no guide to the next."""
        self._last = None

    def take(self, state: State, step: Step, point: Point, gaussian: Gaussian) -> State:
        share = self._share_of(step.logs)
        # Rates are convex in the effects, so a step overshoots by its second-order term. That is
        # taken back, as in geodesic acceleration, as far as the expansion holds.
        second = np.minimum((share * step.log_rates) ** 2, 0.25) / 2
        excess = self._hierarchy.problem.by_row(point.slope * second)
        tolerance = _residual(step.length(gaussian), len(excess))
        back = gaussian.variances * gaussian.scores_of(excess, tolerance=tolerance)
        size = np.abs(self._hierarchy.effects.log_factors(back)).max() + 1e-300
        values = state.values + share * step.values - back * min(1.0, 2 * second.max() / size)
        return replace(state, values=values, offsets=state.offsets + share * step.offsets)


def _residual(length: float, rows: int) -> float:
    """How far to solve for a step that follows one of this length: the residual of each row.

    As in inexact Newton methods, that of all rows is a share of the length. It bounds the error of
    the step, so at the end it is well within the tolerance.
    """
    of_all = max(SETTINGS.forcing * length, SETTINGS.tolerance / 2)
    return float(min(of_all / np.sqrt(rows), SETTINGS.fine_solve))


def converge(hierarchy: Hierarchy, state: State, data: Data, steps: int) -> tuple[State, float]:
    """Minimises over the effects alone. Also returns the length of the last step."""
    stepper, no_offsets = Stepper(hierarchy), np.zeros(len(state.offsets))
    state = replace(state, anchor=state.values)
    means = hierarchy.means(state)
    coincidence = hierarchy.problem.coincidence(hierarchy.point(state))
    solved, length = None, np.sqrt(len(hierarchy.problem)) / 4
    for _ in range(steps):
        point = hierarchy.point(state)
        gaussian = hierarchy.gaussian(state, point, coincidence, data)
        centred = state.values - means + gaussian.variances * hierarchy.skew(state, point)[1]
        right = data.weights - point.expected + gaussian.matvec(centred)
        tolerance = _residual(length, len(right))
        solved = gaussian.solve(right[:, None], tolerance=tolerance, start=solved)
        values = gaussian.variances * gaussian.rmatvec(solved)[:, 0] - centred
        step = Step.of(hierarchy, point, values, no_offsets)
        state, length = stepper.take(state, step, point, gaussian), step.length(gaussian)
        if length < SETTINGS.tolerance and tolerance == _residual(0, len(right)):
            break
    return replace(state, anchor=None), length
