"""What both estimators return, and the intervals that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from stim_insitu._base.arrays import Array, Floats

# Samples are dealt into this many independent groups, whose scatter gives a gradient's error.
GROUPS = 12
NORMAL_95 = 1.959964


@dataclass(frozen=True, eq=False)
class LogGradient:
    """The derivative of a rate's logarithm by each parameter of a `NoiseSampler`.

    `influence` has a row for each group of samples. The standard error of `gradient @ v` is the
    norm of `influence @ v`.
    """

    gradient: Floats
    influence: Floats

    def along(self, draws: Array) -> "LogGradient":
        """The derivatives along each column of `draws`."""
        return LogGradient(self.gradient @ draws, self.influence @ draws)

    def __sub__(self, other: "LogGradient") -> "LogGradient":
        return LogGradient(self.gradient - other.gradient, self.influence - other.influence)


@dataclass(frozen=True, eq=False)
class RateEstimate:
    """An estimate of the failure rate of the kept shots, and of its derivatives.

    Attributes:
        rate, low, high: The estimate and its 95% interval.
        log_stderr: The standard error of the rate's logarithm; infinite if it is unknown.
        observables: For each observable, the rate with the ends of its interval.
        observable_gradients: Each observable's gradient along the noise's `observable_draws`.
        acceptance: The share of shots that are kept, with the ends of its interval.
        sensitivity, acceptance_gradient: The gradients of the rate and of the acceptance.
        failure_reason: Why the estimate has not converged, or an empty string.
        out_of_time: Whether the deadline cut it short.
    """

    method: str
    rate: float
    low: float
    high: float
    log_stderr: float
    observables: list[tuple[float, float, float]]
    observable_gradients: list[LogGradient]
    acceptance: tuple[float, float, float]
    sensitivity: LogGradient
    acceptance_gradient: LogGradient
    decodes: int
    failure_reason: str
    out_of_time: bool = False


def log_gradient(totals: Floats, gradients: Floats) -> LogGradient:
    """The gradient of the logarithm of the groups' sum, from each group's sum and its gradient."""
    total, groups = totals.sum(), len(totals)
    if not total > 0:
        return LogGradient(np.zeros(gradients.shape[1]), np.zeros_like(gradients))
    mean = gradients.sum(axis=0) / total
    scale = math.sqrt(groups / (groups - 1)) / total
    return LogGradient(mean, (gradients - totals[:, None] * mean) * scale)


def fit_uncertainty(parts: Sequence[tuple[float, LogGradient, Array]]) -> tuple[float, float]:
    """The standard error and 95% half-width that a fit's draws give a sum of `share * log(rate)`.

    Each part is a share, the gradient of its rate, and the draws of the probabilities' error.
    The square of a noisy gradient is too large by its own variance, which is taken off. What is
    left is at least its own standard error, lest a noisy gradient pass for a perfect fit.

    >>> noisy = LogGradient(np.zeros(1), np.array([[0.1], [-0.1]]))
    >>> round(fit_uncertainty([(1.0, noisy, np.array([[1.0, -1.0]]))])[0], 2)
    0.14
    """
    changes = sum(share * (sensitivity.gradient @ draws) for share, sensitivity, draws in parts)
    noise = np.vstack([share * (each.influence @ draws) for share, each, draws in parts])
    products = noise @ noise.T / noise.shape[1]
    variance = float(np.mean(np.square(changes)) - np.trace(products))
    np.fill_diagonal(products, 0)
    error = math.sqrt(max(variance, math.sqrt(2 * (products**2).sum())))
    return error, error * student_95(parts[0][2].shape[1])


def student_95(freedom: float) -> float:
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
