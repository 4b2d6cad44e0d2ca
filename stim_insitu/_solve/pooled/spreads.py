"""Empirical Bayes: each level's spread, learned from the data."""

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._solve.pooled.gaussian import Gaussian
from stim_insitu._solve.pooled.levels import LEVELS, Effects

TYPICAL = np.array([level.typical for level in LEVELS])
_LOG_SIGMA = np.array([level.log_sigma for level in LEVELS])
# Rates that the data push towards zero would otherwise widen their level without end.
_WIDEST = 1.5
# Were rounds held exactly alike, their second-order differences would seem to fix every split.
NARROWEST = 0.005


def improved_spreads(
    gaussian: Gaussian, effects: Effects, spreads: Floats, scores: Array, ordinary: Bools
) -> Floats:
    """One step of average-information REML, with a weak belief about each spread.

    Args:
        scores: `J.T @ solve(...)` of the data in the first column, and of draws from the model in
            the others. A level's spread is right when its scores are as large as those of draws.
        ordinary: The effects whose variance is their level's.
    """
    squares = np.einsum("ij,ij->i", scores[:, 1:], scores[:, 1:]) / (scores.shape[1] - 1)
    score = scores[:, 0] * ordinary
    gradient = np.bincount(effects.level, score**2 - squares * ordinary, len(LEVELS)) / 2
    images = np.stack(
        [gaussian.matvec(score * (effects.level == level)) for level in range(len(LEVELS))], axis=1
    )
    information = images.T @ gaussian.precondition(images) / 2
    # A level of few effects may have small scores by chance. The draws say what to expect.
    expected = np.bincount(effects.level, (squares * ordinary) ** 2, len(LEVELS)) / 2
    expected /= 1 + 2 / (scores.shape[1] - 1)
    information += np.diag(np.maximum(expected - np.diag(information), 0))
    information *= 1.4  # The rough solve understates it, which would make the steps overshoot.

    # The likelihood is near quadratic in the variances, and the belief in their logarithms.
    before, logs = spreads**2, np.log(spreads)
    for _ in range(40):
        variance = np.exp(2 * logs)
        slope = 2 * variance * (gradient - information @ (variance - before))
        curvature = 4 * information * np.outer(variance, variance)
        curvature += np.diag(_LOG_SIGMA**-2 + 2 * np.maximum(-slope, 0))
        slope -= (logs - np.log(TYPICAL)) / _LOG_SIGMA**2
        step = np.linalg.solve(curvature, slope)
        logs += step / max(1.0, 2 * np.abs(step).max())
    return np.asarray(np.clip(np.exp(logs), NARROWEST, np.maximum(TYPICAL, _WIDEST)))
