"""z-scores that hold for rare counts too, and the Bonferroni correction for many comparisons."""

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats
from stim_insitu._base.statistics import poisson_deviance
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST


def poisson_sigmas(
    excess: Floats | float, variance: Floats | float, jump: Floats | float = 1.0
) -> Floats:
    """The z-score of a sum that lies `excess` above its mean and grows in steps of `jump`.

    The sum is treated as `jump` times a Poisson count of mean `variance / jump**2`. The score is
    the signed root of that count's deviance, with a continuity correction of half a step. The long
    upper tail is used on both sides, so a rare count is never overstated.

    >>> poisson_sigmas(np.array([300.5, -300.5, 3]), np.array([1e4, 1e4, 0.01])).round(1).tolist()
    [3.0, -3.0, 4.8]
    """
    mean = np.asarray(variance / jump**2 + 1e-300)
    steps = np.maximum(np.abs(excess) / jump - 0.5, 0)
    deviance = poisson_deviance(mean, steps)
    return np.asarray(np.sign(excess) * np.sqrt(np.maximum(deviance, 0)))


def p_value_of_largest(sigmas: Floats, comparisons: int) -> float:
    """The one-sided p-value of the largest z-score, times the number of comparisons."""
    if not len(sigmas):
        return 1.0
    return float(min(1.0, comparisons * special.ndtr(-sigmas.max())))


def significant_sigmas(comparisons: int) -> float:
    """The z-score above which the largest of so many comparisons fails a test.

    >>> round(significant_sigmas(1), 1), round(significant_sigmas(10**8), 1)
    (3.0, 6.7)
    """
    return float(-special.ndtri(FALSE_ALARMS_PER_TEST / max(comparisons, 1)))
