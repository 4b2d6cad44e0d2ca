"""A penalised spline through the totals of the rounds, with its smoothness learned.

The series is taken as a curve, plus a factor drawn anew in each round, plus shot noise. In the
cosine basis all three are nearly diagonal: the coefficient of frequency `w` has the variance

    drift / sin(w / 2)**(2 * order) + jitter * |kernel(w)|**2 + noise(w).

`drift`, `jitter` and the `order` (1 for a random walk, 2 for a cubic spline) maximise the
likelihood. The curve is the posterior mean. It is flat unless a likelihood-ratio test finds drift.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from stim_insitu._base.arrays import Floats, sum_by
from stim_insitu._estimate.rounds.settings import SETTINGS

_BANDS_PER_E_FOLD = 20  # Frequencies within 5% are pooled, so a long series costs no more.
_GRID_STEP = 0.7  # Between the log variances that are tried.


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth curve and its standard error about its own mean, which is zero if it is flat.

    Attributes:
        span: The number of points for each degree of freedom.
    """

    values: Floats
    stderr: Floats
    span: int


def smooth_curve(series: Floats, covariance: Floats, kernel: Floats) -> Curve:
    """The curve through a series whose noise has this covariance at lags 0, 1 and so on."""
    size = len(series)
    flat = Curve(np.full(size, series.mean()), np.zeros(size), size)
    if size < 3:
        return flat
    spectrum = np.fft.rfft(np.append(series, series[::-1]))
    index = np.arange(1, size)
    angle = np.pi * index / size
    noise = 2 * np.fft.rfft(covariance, 2 * size).real[1:size] - covariance[0]
    noise = np.maximum(noise, 0.1 * covariance[0])
    jitter = np.abs(np.fft.rfft(kernel / kernel.sum(), 2 * size)[1:size]) ** 2
    shapes = [(np.sin(angle[0] / 2) / np.sin(angle / 2)) ** (2 * order) for order in (1, 2)]

    band = np.unique(np.floor(_BANDS_PER_E_FOLD * np.log(index)), return_inverse=True)[1]
    members = np.bincount(band)

    def pooled(values: Floats) -> Floats:
        return sum_by(band, values / noise, 0) / members

    power = pooled(np.abs(spectrum[1:size]) ** 2 / (2 * size))
    largest = float(np.max(power) * noise.max())
    jitters = _grid(noise.min() / np.sqrt(size), largest)
    rest = 1 + jitters[:, None] * pooled(jitter)
    best, signal, other = np.inf, 0 * noise, noise
    for shape in shapes:
        drifts = _grid(noise[0], largest / shape[-1])
        variance = rest + drifts[:, None, None] * pooled(shape)
        deviance = (np.log(variance) + power / variance) @ members
        without_drift = deviance[0].min()
        if deviance.min() < best:
            best = deviance.min()
            at_drift, at_jitter = np.unravel_index(deviance.argmin(), deviance.shape)
            signal, other = drifts[at_drift] * shape, noise + jitters[at_jitter] * jitter
    # Without drift the gain is at most chi-squared, and zero half of the time, for each order.
    if without_drift - best < NormalDist().inv_cdf(SETTINGS.false_alarms / 2) ** 2:
        return flat
    kept = signal / (signal + other)
    spectrum[1:size] *= kept
    left = np.fft.fft(np.append(0, kept * other), 2 * size).real
    stderr = np.sqrt(np.maximum(left[0] + left[1::2], 0) / size)
    return Curve(np.fft.irfft(spectrum)[:size], stderr, max(1, round(size / (1 + kept.sum()))))


def _grid(least: float, most: float) -> Floats:
    """Zero, and the variances to try."""
    logs = np.arange(np.log(least), np.log(max(least, most)) + _GRID_STEP, _GRID_STEP)
    return np.append(0, np.exp(logs))
