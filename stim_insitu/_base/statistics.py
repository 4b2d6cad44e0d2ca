"""Tail probabilities and deviances that several tests share."""

import math

import numpy as np

from stim_insitu._base.arrays import Array, Floats


def normal_tail(z: float) -> float:
    """The chance that a standard normal variable exceeds `z`."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def poisson_deviance(mean: Array, rise: Array) -> Floats:
    """Twice the log likelihood ratio of a Poisson count that is `1 + rise` times its mean.

    It is `2 * mean * ((1 + rise) * log(1 + rise) - rise)`, which for a large mean is the square
    of the count's z-score.

    >>> poisson_deviance(np.array([1e6]), np.array([0.003])).round(1).tolist()
    [9.0]
    """
    return np.asarray(2 * mean * ((1 + rise) * np.log1p(rise) - rise))
