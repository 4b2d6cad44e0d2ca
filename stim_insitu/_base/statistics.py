"""Tail probabilities and deviances that several tests share."""

import math

import numpy as np

from stim_insitu._base.arrays import Array, Floats


def normal_tail(z: float) -> float:
    """The chance that a standard normal variable exceeds `z`."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def poisson_deviance(mean: Array, excess: Array) -> Floats:
    """Twice the log likelihood ratio of a Poisson count that lies `excess` above its mean.

    It is `2 * (count * log(count / mean) - excess)`, which for a large mean is the square of the
    count's z-score.

    >>> poisson_deviance(np.array([1e6]), np.array([3000.0])).round(1).tolist()
    [9.0]
    """
    return np.asarray(2 * ((mean + excess) * np.log1p(excess / mean) - excess))
