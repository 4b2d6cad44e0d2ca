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

Leakage adds its log means to those of the windows, and half the chi-square of the distant pairs,
over the dispersion, to the objective.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._counts.windows import CLASS_WINDOWS
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.leakage.rows import LinearPoint
from stim_insitu._estimate.likelihood.windows import WindowLikelihood, WindowPoint
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.lbfgs import minimise
from stim_insitu._solve.pooled.levels import TYPICAL
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.skew import with_curvature_terms


class _Experiment:
    """One experiment's part of the objective, by its class weights and its leakage's unknowns."""

    def __init__(self, moments: Moments, leaky: LeakyPart | None) -> None:
        windows = WindowLikelihood(moments.plan, moments.counts.patterns[CLASS_WINDOWS])
        self._likelihoods = windows, WindowLikelihood.of_detectors(moments.plan, moments.counts)
        self._factors, self._leaky = moments.class_factors, leaky
        self._means = (
            [leaky.of_windows(each.windows) for each in self._likelihoods] if leaky else []
        )
        self.window_share = windows.shots / moments.counts.shots

    def _at(self, weights: Floats, chains: Floats) -> tuple[list[WindowPoint], list[LinearPoint]]:
        leakage = [means.at(chains) for means in self._means]
        added: list[Floats | None] = [point.values for point in leakage] or [None, None]
        parts = zip(self._likelihoods, added, strict=True)
        return [each.at(weights * self._factors, logs) for each, logs in parts], leakage

    def dispersion(self, weights: Floats, chains: Floats) -> float:
        return max(self._at(weights, chains)[0][0].dispersion, 1.0)

    def loss(
        self, weights: Floats, chains: Floats, dispersion: float
    ) -> tuple[float, Floats, Floats]:
        """Its value, and its gradients by the two."""
        (windows, detectors), leakage = self._at(weights, chains)
        worth = 1 / (dispersion * max(self._likelihoods[0].overlap / 2, 1.0))
        value = worth * windows.divergence + detectors.divergence
        by_weight = -(worth * windows.score + detectors.score) * self._factors
        if self._leaky is None:
            return value, by_weight, chains
        pairs, expected = self._leaky.pairs, self._leaky.pair_means.at(chains)
        miss = expected.values - pairs.weights
        slopes = miss / (pairs.coincidence * dispersion)
        by_chain = expected.gradient(slopes) - leakage[1].gradient(detectors.score_of_log_means)
        by_chain -= worth * leakage[0].gradient(windows.score_of_log_means)
        return value + float(miss @ slopes) / 2, by_weight, by_chain


class LikelihoodFit:
    """The objective above, for experiments whose counts all have windows."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        parts = zip_longest(hierarchy.problem.moments, hierarchy.leaky)
        self._experiments = [_Experiment(moments, leaky) for moments, leaky in parts]

    @staticmethod
    def is_possible(hierarchy: Hierarchy) -> bool:
        return all(CLASS_WINDOWS in part.counts.patterns for part in hierarchy.problem.moments)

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
            parts = zip(
                self._experiments, point.class_weights, hierarchy.chains(state.values), strict=True
            )
            found = np.array([experiment.dispersion(w, chains) for experiment, w, chains in parts])
            is_new = np.abs(np.log(found / dispersions)).max() > SETTINGS.spread_tolerance
            if is_new:
                dispersions = found
                spreads = TYPICAL * (learned.spreads / TYPICAL) ** dispersions.max() ** -2
                wider = learned.mean_spreads / learned.spreads
                state = replace(state, spreads=spreads, mean_spreads=spreads * wider)
                noise = dispersions / [experiment.window_share for experiment in self._experiments]
                data = Data(hierarchy.moments.weights, noise, noise)
            elif length < SETTINGS.tolerance:
                break
            coincidence = hierarchy.problem.coincidence(point)
            if is_new:
                state = replace(state, anchor=None)
                gaussian = hierarchy.gaussian(state, point, coincidence, data)
                state = self._with_curvature_terms(state, point, gaussian)
            gaussian = hierarchy.gaussian(state, point, coincidence, data)
            state, length = self._descend(state, gaussian, dispersions)
        return replace(state, anchor=None), data, length

    def _with_curvature_terms(self, state: State, point: Point, gaussian: Gaussian) -> State:
        probes = gaussian.solve(self._hierarchy.probes(gaussian), tolerance=SETTINGS.rough_solve)
        curved = with_curvature_terms(
            self._hierarchy, state, point, gaussian, gaussian.rmatvec(probes)
        )
        return replace(curved, anchor=state.values)

    def _descend(
        self, state: State, gaussian: Gaussian, dispersions: Floats
    ) -> tuple[State, float]:
        hierarchy, variances = self._hierarchy, gaussian.variances
        problem, effects, free = hierarchy.problem, hierarchy.effects, variances > 0
        precisions, means = free / np.where(free, variances, 1.0), hierarchy.means(state)

        def objective(values: Floats) -> tuple[float, Floats]:
            point = problem.at(effects.log_factors(values) + state.offsets)
            parts = self._experiments, point.class_weights, hierarchy.chains(values), dispersions
            losses, by_weight, by_chain = zip(*map(_Experiment.loss, *parts), strict=True)
            gradient = effects.sums(problem.gradient(point, by_weight))
            gradient += effects.sums_of_chains(np.concatenate(by_chain))
            skew, of_skew = hierarchy.skew(state, point)
            pull = precisions * (values - means)
            value = sum(losses) + (values - means) @ pull / 2 + skew
            return float(value), (gradient + pull + of_skew) * free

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
            longest_share=lambda step: (
                SETTINGS.longest_step
                / abs(np.append(effects.log_factors(step), effects.chains(step))).max()
            ),
            tolerance=SETTINGS.tolerance,
            steps=SETTINGS.restart_steps,
        )
        return replace(state, values=values), length
