"""Empirical Bayes: Gauss-Newton steps on the effects, with their prior learned alongside.

Each step fits the data and some *probes*, which are data drawn from the model. The prior is right
when the two look alike, and it is moved that way: the spreads (`spreads.py`), the effects that are
unusual (`unusual.py`), and the curvature terms (`skew.py`). If the shots refute the model, the
variance of the coincidences is learned in the same way, so that misfit counts as noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, sum_by
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.gauss_newton import Step, Stepper
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.skew import correction, stiffened, with_curvature_terms
from stim_insitu._solve.pooled.spreads import SpreadSteps
from stim_insitu._solve.pooled.unusual import find_unusual


class Learner:
    """The state of a fit whose prior is still being learned.

    Attributes:
        refuted: The experiments whose shots have refuted their model.
    """

    def __init__(self, hierarchy: Hierarchy, state: State, advance: Callable[[int], object]):
        self.state, self.data = state, hierarchy.moments
        self.refuted: Bools = np.zeros(len(hierarchy.problem.moments), bool)
        self._varies = self.refuted.copy()  # Those whose events vary more than any rates explain.
        self._hierarchy, self._advance = hierarchy, advance
        self._stepper, self._spread_steps = Stepper(hierarchy), SpreadSteps()
        self._tested: dict[int, float] = {}

    def learn(self, data: Data | None = None) -> None:
        """Steps until the prior has settled, on these data from now on if any are given."""
        if data is not None:
            self.data, self._spread_steps = data, SpreadSteps()
            self._stepper.forget()
        for _ in range(SETTINGS.most_learning_steps):
            if self._step(tests=data is None):
                break

    def _step(self, *, tests: bool) -> bool:
        """Improves everything once, and says whether the prior has settled."""
        hierarchy = self._hierarchy
        self._advance(1)
        point = hierarchy.point(self.state)
        coincidence = hierarchy.problem.coincidence(point)
        gaussian = hierarchy.gaussian(self.state, point, coincidence, self.data, is_fresh=True)
        linearised = self.data.weights - point.expected + gaussian.matvec(self.state.values)
        columns = np.c_[linearised, hierarchy.probes(gaussian)]
        solved = gaussian.solve(columns, tolerance=SETTINGS.fine_solve)
        scores = gaussian.rmatvec(solved)

        curved = with_curvature_terms(hierarchy, self.state, point, gaussian, scores[:, 1:])
        lift = curved.offsets - self.state.offsets
        self.state = replace(curved, offsets=self.state.offsets)
        scores[:, 0] += correction(hierarchy, self.state, point, gaussian, lift)
        # The spreads are learned without the stiffness, which would make the effects look smaller.
        change = gaussian.variances * scores[:, 0] - self.state.values
        step = Step.of(hierarchy, point, stiffened(self.state, gaussian, change), lift)
        # Residuals say something about the model only when the rows have all but stopped moving.
        distance = np.sqrt(np.mean(step.rows**2 / gaussian.diagonal))
        is_near, settled = distance < 1, distance < 1

        if tests:
            settled &= self._test(point, coincidence, step, is_near=distance < 0.5)
            settled &= self._learn_noise(solved, coincidence)
        if is_near:
            settled &= not self._free_unusual(gaussian, scores, sign=1)
        state, same = self._spread_steps.take(gaussian, hierarchy.effects, self.state, scores)
        # A broken gate would widen the spreads and hide in them, so rises are freed at once. A fall
        # cannot, and may only look unusual because the spreads are still too narrow.
        if is_near and same:
            settled &= not self._free_unusual(gaussian, scores, sign=-1)
            state = replace(state, unusual=self.state.unusual)
        self.state = self._stepper.take(state, step, point, gaussian)
        # The rates of a refuted model may slide towards zero for many steps, to no effect.
        is_short = self.refuted.any() or (
            np.abs(step.logs).max() < SETTINGS.longest_step
            and step.log_rates.std() < SETTINGS.rate_tolerance
        )
        return bool(settled and same and is_short)

    def _free_unusual(self, gaussian: Gaussian, scores: Array, *, sign: int) -> bool:
        """Frees the unusual rises (`sign` 1) or falls (-1), and says whether there were any."""
        found = find_unusual(self._hierarchy, gaussian, self.state, scores, self._tested, sign)
        unusual = self.state.unusual.copy()
        unusual[found] = True
        self.state = replace(self.state, unusual=unusual)
        return bool(found)

    def _test(self, point: Point, coincidence: Floats, step: Step, *, is_near: bool) -> bool:
        """Notes which models are refuted, and says whether those are the same as before."""
        if self._varies.all():
            return True
        agreements = self._hierarchy.problem.agreements(
            point, coincidence, point.expected + step.rows
        )
        self._varies |= [
            each.p_values["event_variance"] < FALSE_ALARMS_PER_TEST for each in agreements
        ]
        # Spreads that are still too narrow leave large residuals too, so that verdict can change.
        misses = [not each.consistent for each in agreements] if is_near else self.refuted
        refuted = self._varies | misses
        same, self.refuted = bool((refuted == self.refuted).all()), refuted
        return same and is_near

    def _learn_noise(self, solved: Array, coincidence: Floats) -> bool:
        """Scales the refuted models' noise by the ratio of the data's residuals to the probes'."""
        hierarchy, before = self._hierarchy, self.data.coincidence_factors
        if not self.refuted.any() and (before == 1).all():
            return True
        squares = (hierarchy.problem.unmix.T @ solved) ** 2 * coincidence[:, None]
        found, expected = (
            sum_by(hierarchy.problem.source_owner, part, len(before))
            for part in (squares[:, 0], squares[:, 1:].mean(axis=1))
        )
        after = np.where(self.refuted, np.maximum(before * found / (expected + 1e-300), 1.0), 1.0)
        self.data = replace(self.data, coincidence_factors=after)
        return bool(np.abs(np.log(after / before)).max() < 2 * SETTINGS.spread_tolerance)
