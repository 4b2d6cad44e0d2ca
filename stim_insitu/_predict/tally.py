"""Sums over independent groups of samples, and the estimates and intervals that follow."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from stim_insitu._base.arrays import Array, Floats

GROUPS = 12
NORMAL_95 = 1.959964


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivative of a rate's logarithm by each fault's probability.

    `influence` has a row for each group of samples. The standard error of `gradient @ v` is the
    norm of `influence @ v`.
    """

    gradient: Floats
    influence: Floats

    def along(self, draws: Array) -> "Slopes":
        """The derivatives along each column of `draws`."""
        return Slopes(self.gradient @ draws, self.influence @ draws)

    def __sub__(self, other: "Slopes") -> "Slopes":
        return Slopes(self.gradient - other.gradient, self.influence - other.influence)


@dataclass(frozen=True, eq=False)
class Tally:
    """An estimate of the failure rate of the kept shots, and of its derivatives.

    Attributes:
        rate, low, high: The estimate and its 95% interval.
        log_stderr: The standard error of the rate's logarithm; infinite if it is unknown.
        observables: For each observable, the rate with the ends of its interval.
        observable_moves: For each observable, its slopes along the noise's `own_draws`.
        acceptance: The share of shots that are kept, with the ends of its interval.
        doubt: Why the estimate has not converged, or an empty string.
    """

    method: str
    rate: float
    low: float
    high: float
    log_stderr: float
    observables: list[tuple[float, float, float]]
    observable_moves: list[Slopes]
    acceptance: tuple[float, float, float]
    slopes: Slopes
    acceptance_slopes: Slopes
    decodes: int
    doubt: str


def log_slopes(totals: Floats, gradients: Floats) -> Slopes:
    """The slopes of the logarithm of the groups' sum, from each group's sum and its gradient."""
    total, groups = totals.sum(), len(totals)
    if not total > 0:
        return Slopes(np.zeros(gradients.shape[1]), np.zeros_like(gradients))
    slope = gradients.sum(axis=0) / total
    scale = math.sqrt(groups / (groups - 1)) / total
    return Slopes(slope, (gradients - totals[:, None] * slope) * scale)


def fit_width(parts: Sequence[tuple[float, Slopes, Array]]) -> tuple[float, float]:
    """The standard error and 95% half-width that a fit's draws give a sum of `share * log(rate)`.

    The square of a noisy gradient is too large by its own variance, which is taken off.
    """
    moves = sum(share * (slopes.gradient @ draws) for share, slopes, draws in parts)
    noise = sum(
        share**2 * ((slopes.influence @ draws) ** 2).sum(0) for share, slopes, draws in parts
    )
    error = math.sqrt(max(0.0, float(np.mean(np.square(moves) - noise))))
    return error, error * student(parts[0][2].shape[1])


def student(freedom: float) -> float:
    """The half-width of a 95% interval in standard errors that are themselves estimates."""
    return float(scipy.special.stdtrit(max(freedom, 1), 0.975))


def binomial(count: float, trials: float) -> tuple[float, float, float]:
    """A share with its 95% Clopper-Pearson interval.

    >>> [round(x, 4) for x in binomial(0, 100)]
    [0.0, 0.0, 0.0362]
    """
    if trials <= 0:
        return math.nan, 0.0, 1.0
    inverse = scipy.special.betaincinv
    low = inverse(count, trials - count + 1, 0.025) if count > 0 else 0.0
    high = inverse(count + 1, trials - count, 0.975) if count < trials else 1.0
    return float(count / trials), float(low), float(high)


def widened(rate: float, low: float, high: float, log_width: float) -> tuple[float, float]:
    """An interval with an independent error of this half-width added, on a logarithmic scale."""
    if not (rate > 0 and log_width > 0):
        return low, high
    down = math.hypot(math.log(rate / low), log_width) if low > 0 else math.inf
    up = math.hypot(math.log(high / rate), log_width)
    return rate * math.exp(-down), math.exp(min(0.0, math.log(rate) + up))


Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@contextmanager
def workers(threads: int) -> Iterator[Mapper]:
    """An ordered `map` on this many threads."""
    if threads == 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
