"""Bursts: shots with far more detection events than the others leave room for."""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._model.exclusive import probability_of

FEWEST_SHOTS = 30
# At most this share of the listed shots is expected to be ordinary.
_FALSE_SHARE = 0.01
# So many events beyond the median may be one unmodelled error, and are left to that search.
_ONE_ERROR = 8
# More shots than this are no outliers, but a second population.
_LARGEST_SHARE = 0.2
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Outliers:
    """The `number` of shots with more than `limit` events. It is zero unless the test failed."""

    p_value: float
    limit: int
    number: int

    @staticmethod
    def of(estimate: Estimate, histogram: Ints) -> "Outliers":
        """Judges the histogram of events per shot.

        The ordinary shots are taken as a Poisson number of faults with the fit's sizes, none of
        whose events cancel. Their mean and variance are those of the shots that are not outliers,
        so that neither the bursts nor a mere excess of variance decide what counts as a burst.
        """
        model, shots = estimate.model, int(histogram.sum())
        if shots < FEWEST_SHOTS:
            return Outliers(1.0, model.num_detectors, 0)
        real, events = model.num_classes, np.arange(len(histogram))
        weights = np.maximum(model.class_weights(estimate.probabilities)[:real], 1e-300)
        sizes = sum_by(model.classes.sizes[:real], probability_of(weights), 0)
        sizes /= sizes.sum()
        at_least = np.cumsum(histogram[::-1])[::-1]
        median = int(np.count_nonzero(at_least > shots / 2)) - 1
        eligible = (events > median + _ONE_ERROR) & (at_least > 0)
        eligible &= at_least <= _LARGEST_SHARE * shots
        mean, variance, kept, limit = median + 1.0, 0.0, shots, -1
        for _ in range(20):
            tail = _tail(sizes, mean, variance, kept, len(histogram))
            false_share = np.where(eligible, shots * tail / np.maximum(at_least, 1), 1)
            last, limit = limit, int(np.argmax(np.append(false_share, 0) <= _FALSE_SHARE)) - 1
            if limit == last:
                break
            bulk = histogram[: limit + 1]
            kept = int(bulk.sum())
            mean = float(events[: limit + 1] @ bulk / kept)
            variance = float((events[: limit + 1] - mean) ** 2 @ bulk / kept)
        # The least false share is Simes' p-value for the claim that every shot is ordinary.
        p_value = min(1.0, float(false_share.min()))
        if p_value >= FALSE_ALARMS_PER_TEST:
            return Outliers(p_value, model.num_detectors, 0)
        return Outliers(p_value, limit, int(at_least[limit + 1]))


def _tail(sizes: Floats, mean: float, variance: float, shots: int, length: int) -> Floats:
    """The chance of at least each number of events, given the share of faults of each size.

    Variance beyond that of a Poisson number of faults is put down to a gamma-distributed rate.
    """
    steps = np.arange(len(sizes))
    size = float(steps @ sizes)
    dispersion = float(steps**2 @ sizes) / size
    # The mean is itself measured, and a low guess would make outliers of ordinary shots.
    mean += 2 * math.sqrt(max(variance, dispersion * mean) / shots) + 4 * dispersion / shots
    exponent: Array = mean / size * (np.fft.rfft(sizes, 1 << (8 * length + 1024).bit_length()) - 1)
    extra = (variance - dispersion * mean) / mean**2
    if extra * mean > 1e-2:
        exponent = -np.log(1 - extra * exponent) / extra
    chances = np.fft.irfft(np.exp(exponent))
    return np.asarray(np.maximum(np.cumsum(chances[::-1])[::-1][:length], _ROUNDING))
