"""The rounds that stand out from a smooth curve.

One round of the circuit feeds two or more rounds of detectors. So each round is scored by the
matched filter `kernel @ residual`, against the larger of its shot noise and the robust spread of
all scores, with a Poisson tail and a Bonferroni bound. That also flags the neighbours of a bad
round, and backward elimination in each run of flagged rounds clears them.
"""

from statistics import NormalDist

import numpy as np

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.statistics import poisson_deviance
from stim_insitu._estimate.rounds.settings import SETTINGS
from stim_insitu._estimate.rounds.totals import Totals

_SIGMAS_PER_MEDIAN_DEVIATION = 1.4826
# A round that the body's detectors see less than this, relative to the others, is not judged.
_LEAST_SEEN = 0.05


def design(kernel: Floats, rounds: Ints, copies: int) -> tuple[Ints, Floats]:
    """The copies that some rounds feed, and those copies by the rounds: how strongly."""
    fed = np.unique(rounds[:, None] - np.flatnonzero(kernel))
    fed = fed[(fed >= 0) & (fed < copies)]
    lag = rounds - fed[:, None]
    return fed, np.where((lag >= 0) & (lag < len(kernel)), kernel[lag % len(kernel)], 0)


def find_bursts(totals: Totals, curve: Floats) -> list[Ints]:
    """The rounds that stand out, in groups that feed no copy in common."""
    kernel, copies = totals.kernel, len(curve)
    curve = np.maximum(curve + np.median(totals.series - curve), curve / 2).clip(1e-9)
    residual = totals.series - curve
    score, mean = np.convolve(residual, kernel), np.convolve(curve, kernel)
    variance = totals.covariance[0] * np.convolve(curve, kernel**2)
    for lag in range(1, min(len(kernel), len(totals.covariance))):
        products = np.append(np.zeros(lag), kernel[lag:] * kernel[:-lag])
        inside = np.where(np.arange(copies) < copies - lag, curve, 0)
        variance += 2 * max(totals.covariance[lag], 0) * np.convolve(inside, products)
    strength = np.convolve(np.ones(copies), kernel**2)
    seen = np.flatnonzero(strength > _LEAST_SEEN * strength.max())
    score, mean, variance = score[seen], mean[seen], variance[seen]
    spread = _SIGMAS_PER_MEDIAN_DEVIATION * np.median(np.abs(score) / np.sqrt(variance))
    excess_noise = max(1.0, float(spread) ** 2)

    # Only a rise has the longer tail.
    mean = np.where(score > 0, mean / SETTINGS.skew, mean)
    rise = np.maximum(score / mean, 1e-9 - 1)
    count = mean**2 / variance
    deviance = poisson_deviance(count, count * rise) / excess_noise
    flagged = seen[deviance > NormalDist().inv_cdf(SETTINGS.false_alarms / 2 / len(seen)) ** 2]
    reach = int(np.ptp(np.flatnonzero(kernel)))
    runs = np.split(flagged, np.flatnonzero(np.diff(flagged) > reach) + 1)
    noise = totals.covariance[0] * excess_noise * np.maximum(totals.series, curve)
    return [
        _eliminate(kernel, run, residual, noise)
        for run in runs
        if 0 < len(run) <= SETTINGS.longest_burst
    ]


def _eliminate(kernel: Floats, rounds: Ints, residual: Floats, noise: Floats) -> Ints:
    """Drops the least needed round until each that is left is needed."""
    while len(rounds) > 1:
        fed, matrix = design(kernel, rounds, len(residual))
        # The ridge settles ties at the ends, where there are more rounds than copies.
        inverse = np.linalg.solve(matrix.T @ matrix + 1e-6 * np.eye(len(rounds)), matrix.T)
        sizes = np.abs(inverse @ residual[fed])
        needed = np.maximum(
            SETTINGS.neighbour_share * sizes.max(),
            SETTINGS.neighbour_sigmas * np.sqrt(inverse**2 @ noise[fed]),
        )
        if len(rounds) <= len(fed) and (sizes >= needed).all():
            break
        rounds = np.delete(rounds, np.argmin(sizes / needed))
    return rounds
