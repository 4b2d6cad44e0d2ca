"""Where the moments fail: the rates that make the windows' patterns likeliest.

If the shots refute the model, their moments may ask for negative weights, and a fit to them can be
far from the shots. Under heavy noise, the moments of large classes cannot be read at all. The
likelihood gives the nearest model instead, in the sense of Kullback and Leibler. The effects `u`
minimise

    D_windows(u) / (dispersion * overlap / 2)  +  D_detectors(u)  +  u.T inv(V) u / 2  +  skew @ u.

Each `D` is a negative log likelihood: of the windows' patterns, and of each detector alone, which
holds the detection fractions. A pair of detectors lies in about `overlap / 2` windows. The
*dispersion* is `D_windows` over what shot noise alone would leave of it: as in quasi-likelihood,
shots that the model misses by that factor count for that much less. For the same reason the
spreads move only `1 / dispersion**2` of the way from their typical values to the learned ones. That
exponent was chosen on IBM's distance-3 surface codes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.likelihood.windows import WindowLikelihood
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.lbfgs import minimise
from stim_insitu._solve.pooled.levels import TYPICAL
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.skew import with_curvature_terms


@dataclass(frozen=True, eq=False)
class _Experiment:
    """`factors` takes the class weights to their mean over the rounds."""

    windows: WindowLikelihood
    detectors: WindowLikelihood
    factors: Floats

    def dispersion(self, weights: Floats) -> float:
        return max(self.windows.at(weights * self.factors).dispersion, 1.0)

    def loss(self, weights: Floats, dispersion: float) -> tuple[float, Floats]:
        """The data's part of the objective, and its gradient by the class weights."""
        windows = self.windows.at(weights * self.factors)
        detectors = self.detectors.at(weights * self.factors)
        worth = 1 / (dispersion * max(self.windows.overlap / 2, 1.0))
        gradient = -(worth * windows.score + detectors.score) * self.factors
        return worth * windows.divergence + detectors.divergence, gradient


class LikelihoodFit:
    """The objective above, for experiments whose counts all have windows."""

    def __init__(self, hierarchy: Hierarchy, experiments: list[_Experiment]) -> None:
        self._hierarchy, self._experiments = hierarchy, experiments

    @staticmethod
    def of(hierarchy: Hierarchy) -> "LikelihoodFit | None":
        experiments = []
        for part in hierarchy.problem.moments:
            windows = WindowLikelihood.of(part.plan, part.counts)
            if windows is None:
                return None
            detectors = WindowLikelihood.of_detectors(part.plan, part.counts)
            experiments.append(_Experiment(windows, detectors, part.class_factors))
        return LikelihoodFit(hierarchy, experiments)

    def maximise(
        self, learned: State, advance: Callable[[int], object]
    ) -> tuple[State, Data, float]:
        """From the moments' fit: the end, the noise to allow there, and the last step's length."""
        hierarchy = self._hierarchy
        # Misfit drives rates towards zero, and that is no reason to free them.
        state = replace(learned, unusual=learned.unusual & (learned.values > 0))
        dispersions, length = np.full(len(self._experiments), 1e-9), np.inf
        for _ in range(SETTINGS.most_likelihood_steps // SETTINGS.restart_steps):
            advance(1)
            point = hierarchy.point(state)
            parts = zip(self._experiments, point.class_weights, strict=True)
            found = np.array([experiment.dispersion(weights) for experiment, weights in parts])
            is_new = np.abs(np.log(found / dispersions)).max() > SETTINGS.spread_tolerance
            if is_new:
                dispersions = found
                spreads = TYPICAL * (learned.spreads / TYPICAL) ** dispersions.max() ** -2
                wider = learned.mean_spreads / learned.spreads
                state = replace(state, spreads=spreads, mean_spreads=spreads * wider)
                noise = dispersions * [
                    e.detectors.shots / e.windows.shots for e in self._experiments
                ]
                data = Data(hierarchy.moments.weights, noise, noise)
            elif length < SETTINGS.tolerance:
                break
            gaussian = hierarchy.gaussian(state, point, hierarchy.problem.coincidence(point), data)
            if is_new:
                state = self._with_curvature_terms(state, point, gaussian)
            state, length = self._descend(state, gaussian, dispersions)
        return state, data, length

    def _with_curvature_terms(self, state: State, point: Point, gaussian: Gaussian) -> State:
        probes = gaussian.solve(self._hierarchy.probes(gaussian), tolerance=SETTINGS.rough_solve)
        return with_curvature_terms(
            self._hierarchy, state, point, gaussian, gaussian.rmatvec(probes)
        )

    def _descend(
        self, state: State, gaussian: Gaussian, dispersions: Floats
    ) -> tuple[State, float]:
        hierarchy, variances = self._hierarchy, gaussian.variances
        problem, effects, free = hierarchy.problem, hierarchy.effects, variances > 0
        precisions = free / np.where(free, variances, 1.0)

        def objective(values: Floats) -> tuple[float, Floats]:
            point = hierarchy.point(replace(state, values=values))
            parts = zip(self._experiments, point.class_weights, dispersions, strict=True)
            losses, gradients = zip(*(part.loss(w, by) for part, w, by in parts), strict=True)
            gradient = effects.sums(problem.gradient(point, gradients))
            skew, of_skew = hierarchy.skew(state, point)
            value = sum(losses) + values @ (precisions * values) / 2 + skew
            return float(value), (gradient + precisions * values + of_skew) * free

        def covariance_times(gradient: Floats) -> Floats:
            """By the covariance that the effects would have after a fit of the moments."""
            image = gaussian.matvec(variances * gradient)
            size = np.sqrt(abs(image @ gaussian.precondition(image[:, None])[:, 0]) / len(image))
            tolerance = SETTINGS.fine_solve / 10 * min(float(size), 1.0)
            return variances * (gradient - gaussian.scores_of(image, tolerance=tolerance))

        values, length = minimise(
            objective,
            state.values,
            precondition=covariance_times,
            longest_share=lambda step: SETTINGS.longest_step / abs(effects.log_factors(step)).max(),
            tolerance=SETTINGS.tolerance,
            steps=SETTINGS.restart_steps,
        )
        return replace(state, values=values), length
