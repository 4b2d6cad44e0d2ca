"""The test for bursts: shots with far more detection events than the others.

An ordinary shot's number of events is modelled as compound Poisson: a Poisson number of faults,
each with as many events as its class has detectors. An episode of fitted leakage counts as one more
fault, which may be large. The outliers are the shots above a limit, which is set by the
Benjamini-Hochberg rule for a false discovery rate. The p-value is Simes'.
"""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._model.exclusive import probability_of

# Fewer shots give no usable mean and variance of the events per shot.
FEWEST_SHOTS = 30


@dataclass(frozen=True)
class OutlierSettings:
    """The constants of the test.

    Attributes:
        false_discovery_rate: The share of the listed shots that may be expected to be ordinary.
        events_of_one_error: So many events above the median may be one unmodelled error, and are
            left to the search for those.
        largest_share: More shots than this share are no outliers, but a second population.
        most_passes: How often the limit and the ordinary shots' moments are found from each other.
        smallest_tail: Tail probabilities below this are lost in the rounding of the FFT.
    """

    false_discovery_rate: float = 0.01
    events_of_one_error: int = 8
    largest_share: float = 0.2
    most_passes: int = 20
    smallest_tail: float = 1e-13


SETTINGS = OutlierSettings()


@dataclass(frozen=True)
class Outliers:
    """The `number` of shots with more than `limit` events. It is zero unless the test failed."""

    p_value: float
    limit: int
    number: int

    @staticmethod
    def of(estimate: Estimate, histogram: Ints, leakage: FittedLeakage | None = None) -> "Outliers":
        """Runs the test. `histogram[k]` is the number of shots with k events.

        The fit gives only the sizes of the faults. The mean and variance are those of the shots
        below the limit, so that neither bursts nor a mere excess of variance can move it.
        """
        num_detectors, shots = len(histogram) - 1, int(histogram.sum())
        if shots < FEWEST_SHOTS:
            return Outliers(1.0, num_detectors, 0)
        histogram = np.trim_zeros(
            histogram, "b"
        )  # Long shots have far fewer events than detectors.
        size_shares, events = _size_shares(estimate, leakage), np.arange(len(histogram))
        at_least = np.cumsum(histogram[::-1])[::-1]
        median = int(np.count_nonzero(at_least > shots / 2)) - 1
        eligible = (events > median + SETTINGS.events_of_one_error) & (at_least > 0)
        eligible &= at_least <= SETTINGS.largest_share * shots

        mean, variance, num_ordinary, limit = median + 1.0, 0.0, shots, -1
        for _ in range(SETTINGS.most_passes):
            tail = event_tail(size_shares, mean, variance, num_ordinary, len(histogram))
            # Of the shots with at least k events, the share that is expected to be ordinary.
            false_share = np.where(eligible, shots * tail / np.maximum(at_least, 1), 1)
            passing = np.flatnonzero(false_share <= SETTINGS.false_discovery_rate)
            fewest_events = int(passing[0]) if len(passing) else len(histogram)
            if limit == fewest_events - 1:
                break
            limit = fewest_events - 1
            ordinary = histogram[: limit + 1]
            num_ordinary = int(ordinary.sum())
            mean = float(events[: limit + 1] @ ordinary / num_ordinary)
            variance = float((events[: limit + 1] - mean) ** 2 @ ordinary / num_ordinary)
        p_value = min(1.0, float(false_share.min()))
        if p_value >= FALSE_ALARMS_PER_TEST:
            return Outliers(p_value, num_detectors, 0)
        return Outliers(p_value, limit, int(at_least[limit + 1]))


def _size_shares(estimate: Estimate, leakage: FittedLeakage | None) -> Floats:
    """At index k, the share of the faults that happen which flip k detectors."""
    model, size = estimate.model, estimate.model.num_classes
    weights = np.maximum(model.class_weights(estimate.probabilities)[:size], 1e-300)
    episodes = np.zeros(0) if leakage is None else leakage.episodes_by_size()
    by_size = sum_by(model.classes.sizes[:size], probability_of(weights), len(episodes))
    by_size[: len(episodes)] += episodes
    return np.asarray(by_size / by_size.sum())


def event_tail(
    size_shares: Floats, mean: float, variance: float, shots: int, length: int
) -> Floats:
    """P(events >= k) for each k below `length`, given the mean and variance in so many `shots`.

    The distribution is the inverse FFT of its characteristic function, `exp(rate * (s - 1))`, where
    s is that of a fault's size. Any further variance is put down to a gamma-distributed rate,
    which makes the number of faults negative binomial.
    """
    sizes = np.arange(len(size_shares))
    mean_size = float(sizes @ size_shares)
    dispersion = float(sizes**2 @ size_shares) / mean_size  # Variance over mean, at a fixed rate.
    # The mean is itself measured, and a low guess would make outliers of ordinary shots.
    mean += 2 * math.sqrt(max(variance, dispersion * mean) / shots) + 4 * dispersion / shots
    padded = (
        1 << (8 * max(length, len(size_shares)) + 1024).bit_length()
    )  # So that the tail does not wrap around.
    exponent: Array = mean / mean_size * (np.fft.rfft(size_shares, padded) - 1)
    rate_variance = (variance - dispersion * mean) / mean**2
    if rate_variance * mean > 1e-2:
        exponent = -np.log(1 - rate_variance * exponent) / rate_variance
    chances = np.fft.irfft(np.exp(exponent))
    return np.asarray(np.maximum(np.cumsum(chances[::-1])[::-1][:length], SETTINGS.smallest_tail))
