"""Heavy tails: the search for effects too large for their level, such as one broken gate.

An effect that is found leaves its level and gets a wide prior of its own, so that it is neither
shrunk towards its neighbours nor allowed to widen their spread.
"""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, sum_by
from stim_insitu._base.statistics import poisson_deviance
from stim_insitu._solve.pooled.hierarchy import Hierarchy, State
from stim_insitu._solve.pooled.levels import LEVELS
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS

_FEW = np.array([level.few for level in LEVELS])


def _deviance(score: Floats, information: Floats, variance: Floats) -> Floats:
    """Twice the log likelihood that freeing an effect gains, allowing for the skew of counts."""
    information = np.maximum(information, 1e-12)
    unshrunk = information / np.maximum(1 - variance * information, 1e-3)
    count = np.minimum(unshrunk**4 / information**3, 1e8)
    rise = np.maximum(score / np.sqrt(information * count), 1e-9 - 1)
    return poisson_deviance(count, count * rise)


def find_unusual(
    hierarchy: Hierarchy,
    gaussian: Gaussian,
    state: State,
    scores: Array,
    tested: dict[int, float],
    sign: int,
) -> list[int]:
    """The effects to set free, given the scores of the data and then of the probes.

    Args:
        tested: The variance of the score on each earlier candidate. New candidates are added.
        sign: 1 to look for rises, and -1 for falls.
    """
    level, variances, most = (
        hierarchy.effects.level,
        gaussian.variances,
        hierarchy.workload.candidates,
    )
    ordinary = (variances > 0) & ~state.unusual & ~_FEW[level]
    threshold = (2 * np.log(1 + sum_by(level, ordinary, len(LEVELS))) + SETTINGS.unusual_margin)[
        level
    ]
    # A guess at each score's variance picks the candidates, and a solve for each settles them.
    guess = gaussian.information / (1 + variances * gaussian.information) * ordinary
    drawn = np.einsum("ij,ij->i", scores[:, 1:], scores[:, 1:]) / (scores.shape[1] - 1) * ordinary
    guess *= (sum_by(level, drawn, 0) / np.maximum(sum_by(level, guess, 0), 1e-300))[level]
    guess = (8 * guess + drawn * (scores.shape[1] - 1)) / (7 + scores.shape[1])
    bar = 0.8 * threshold
    guess[list(tested)], bar[list(tested)] = list(tested.values()), 0.95 * threshold[list(tested)]
    candidates = np.flatnonzero(ordinary & (sign * scores[:, 0] > np.sqrt(bar * abs(guess))))
    excess = _deviance(scores[candidates, 0], guess[candidates], variances[candidates])
    excess -= bar[candidates]
    candidates = candidates[np.argsort(-excess, kind="stable")[: min(most, (excess > 0).sum())]]
    if not len(candidates):
        return []
    images = gaussian.columns(candidates)
    # Most fall to a rough solve, which hardly ever overstates the variance.
    rough = 0.9 * np.einsum("ij,ij->j", images, gaussian.precondition(images))
    tested.update(zip(candidates.tolist(), rough.tolist(), strict=True))
    left = _deviance(scores[candidates, 0], rough, variances[candidates]) > threshold[candidates]
    if not left.any():
        return []
    candidates, images = candidates[left], images[:, left]
    information = images.T @ gaussian.solve(images, tolerance=0.1, steps=8, relative=True)
    tested.update(zip(candidates.tolist(), np.diag(information).tolist(), strict=True))
    information = (information + information.T) / 2
    score, alone = scores[candidates, 0], np.abs(np.diag(information))
    found: list[int] = []
    for _ in candidates:
        excess = _deviance(score, np.diag(information), variances[candidates])
        # The solve is too loose to tell apart effects that are nearly the same.
        is_distinct = np.diag(information) > 0.05 * alone
        excess = np.where(is_distinct, excess - threshold[candidates], -1)
        best = int(np.argmax(excess))
        if excess[best] <= 0:
            break
        found.append(int(candidates[best]))
        # What the freed effect explains can no longer argue for another.
        share = information[best] / information[best, best]
        score = score - share * score[best]
        information = information - np.outer(share, information[best])
    return found
