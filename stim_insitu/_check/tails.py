"""Significance that holds for rare counts too, and its correction for many comparisons."""

from typing import Any

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST


def poisson_sigmas(excess: Any, variance: Any, jump: Any = 1.0) -> Floats:
    """A sum's excess over its mean, in normal sigmas, if it grows in steps of at most `jump`.

    It is given the long tail of a Poisson count of that variance, on both sides.

    >>> poisson_sigmas(np.array([300.5, -300.5, 3]), np.array([1e4, 1e4, 0.01])).round(1).tolist()
    [3.0, -3.0, 4.8]
    """
    count = variance / jump**2 + 1e-300
    steps = np.maximum(np.abs(excess) / jump - 0.5, 0)
    deviance = 2 * ((count + steps) * np.log1p(steps / count) - steps)
    return np.asarray(np.sign(excess) * np.sqrt(np.maximum(deviance, 0)))


def p_value_of_largest(sigmas: Floats, comparisons: int) -> float:
    """Bounds the chance that one of so many normal draws exceeds the largest of these."""
    return float(min(1.0, comparisons * special.ndtr(-sigmas.max()))) if len(sigmas) else 1.0


def significant_sigmas(comparisons: int) -> float:
    """The sigmas above which the largest of so many draws fails a test.

    >>> round(significant_sigmas(1), 1), round(significant_sigmas(10**8), 1)
    (3.0, 6.7)
    """
    return float(-special.ndtri(FALSE_ALARMS_PER_TEST / max(comparisons, 1)))
