"""Each level's spread, learned by restricted maximum likelihood (REML).

The log likelihood of the levels' variances `v` is `-(z.T inv(K) z + log det K) / 2`. Its slope is
half the sum over a level of `score**2 - E[score**2]`, where `score = J.T inv(K) z`, and the probes
give the expectation. Its curvature is taken as the *average information*. Each `log(spread)` also
has a normal prior about its level's typical value.
"""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._solve.pooled.hierarchy import State
from stim_insitu._solve.pooled.levels import LEVELS, TYPICAL, Effects
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS

_LOG_SIGMA = np.array([level.log_sigma for level in LEVELS])
_LOCAL = np.array([not (level.broad or level.of_leakage) for level in LEVELS])
_WIDEST = np.maximum(TYPICAL, SETTINGS.widest_spread)
_NEWTON_STEPS = 40  # On a dozen numbers, so they cost nothing.


class SpreadSteps:
    """Moves the spreads. A level's longest step is halved each time that it turns round."""

    def __init__(self) -> None:
        self._reach = np.full(len(LEVELS), np.log(SETTINGS.longest_spread_step))
        self._last = np.zeros(len(LEVELS))

    def take(
        self, gaussian: Gaussian, effects: Effects, state: State, scores: Array
    ) -> tuple[State, bool]:
        """The state with better spreads, and whether they have settled.

        Args:
            scores: Those of the data in the first column, and of the probes in the others.
        """
        ordinary = (gaussian.variances > 0) & ~state.unusual
        gradient, information = _likelihood(gaussian, effects, scores, ordinary)
        logs, errors = _posterior_mode(gradient, information, state.spreads)
        step = np.log(np.clip(np.exp(logs), SETTINGS.narrowest_spread, _WIDEST) / state.spreads)
        self._reach[step * self._last < -(SETTINGS.spread_tolerance**2)] /= 2
        self._last = np.clip(step, -self._reach, self._reach)
        spreads = state.spreads * np.exp(self._last)
        # A level that is far narrower than the widest hardly matters, however well it is known.
        slight = 2 * SETTINGS.spread_tolerance * spreads[_LOCAL].max() ** 2
        is_settled = (np.abs(self._last) < errors) | (abs(spreads**2 - state.spreads**2) < slight)
        slope = gradient - information @ (spreads**2 - state.spreads**2)
        mean = np.maximum(_root_mean_square(slope, np.diag(information), spreads), spreads)
        return replace(state, spreads=spreads, mean_spreads=mean), bool(is_settled.all())


def _likelihood(
    gaussian: Gaussian, effects: Effects, scores: Array, ordinary: Bools
) -> tuple[Floats, Floats]:
    """The slope of the log likelihood in the levels' variances, and its negative curvature."""
    probes = scores.shape[1] - 1
    squares = np.einsum("ij,ij->i", scores[:, 1:], scores[:, 1:]) / probes * ordinary
    score = scores[:, 0] * ordinary
    gradient = np.bincount(effects.level, score**2 - squares, len(LEVELS)) / 2
    used = np.flatnonzero(np.bincount(effects.level, ordinary))
    images = np.stack([gaussian.matvec(score * (effects.level == level)) for level in used], axis=1)
    information = np.zeros((len(LEVELS), len(LEVELS)))
    information[np.ix_(used, used)] = images.T @ gaussian.precondition(images) / 2
    # A level of few effects may have small scores by chance. The probes say what to expect.
    expected = np.bincount(effects.level, squares**2, len(LEVELS)) / 2 / (1 + 2 / probes)
    information += np.diag(np.maximum(expected - np.diag(information), 0))
    return gradient, information


def _posterior_mode(
    gradient: Floats, information: Floats, spreads: Floats
) -> tuple[Floats, Floats]:
    """The likeliest log spreads and their standard errors, for a quadratic in the variances."""
    before, logs, precision = spreads**2, np.log(spreads), _LOG_SIGMA**-2
    for _ in range(_NEWTON_STEPS):
        variance, away = np.exp(2 * logs), logs - np.log(TYPICAL)
        slope = 2 * variance * (gradient - information @ (variance - before))
        curvature = 4 * information * np.outer(variance, variance)
        curvature += np.diag(precision + 2 * np.maximum(-slope, 0))
        step = np.linalg.solve(curvature, slope - precision * away)
        logs += step / max(1.0, 2 * np.abs(step).max())
    return logs, np.sqrt(np.diag(np.linalg.inv(curvature)))


def _root_mean_square(slope: Floats, curvature: Floats, spreads: Floats) -> Floats:
    """Of each spread's posterior with the others held, by quadrature in its logarithm."""
    tried = spreads * np.exp(np.linspace(-3, 3, 241))[:, None]
    rise, away = tried**2 - spreads**2, np.log(tried / TYPICAL) / _LOG_SIGMA
    density = slope * rise - curvature * rise**2 / 2 - away**2 / 2
    weight = np.exp(density - density.max(axis=0))
    return np.asarray(np.sqrt((weight * np.minimum(tried, _WIDEST) ** 2).sum(0) / weight.sum(0)))
