"""The number of detection events in each copy of the body, and what it says of the rounds."""

import numpy as np

from stim_insitu._base.arrays import Floats, sum_by
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.parts import BODY, part_of
from stim_insitu._estimate.rounds.mixture import class_weights_by_round
from stim_insitu._model.exclusive import probability_of, weight_of

# A detector that fires more often than this hardly answers to a change of the rates.
_SATURATED = 0.45
_LEVELS = np.append(0, np.geomspace(1e-2, 1e3, 1200))


class Totals:
    """The body's detectors that can show a change, and their total in each copy.

    Attributes:
        detectors: Their indices in the short model.
        fired: Copies by those detectors: the shots in which each took its rarer value.
        series: The total of each copy, relative to the mean of all.
        covariance: The shot noise of `series`: its covariance at lags 0, 1 and so on.
        shares: Tied rounds of the short model by detectors: where each one's weight comes from.
        kernel: The same for the total. Copy `j` has the level `1 + kernel @ (factors[j:] - 1)`.
    """

    def __init__(self, plan: Plan, counts: Counts) -> None:
        model = plan.model
        assert model.fold is not None
        period, self.shots = model.fold.period, float(counts.shots)
        fired = counts.fired[period.start :][: period.copies * period.detectors]
        fired = fired.reshape(period.copies, -1)
        rate = fired.mean(axis=0) / self.shots
        classes = model.classes
        total, *by_round = (
            sum_by(classes.values, weights[classes.rows], model.num_detectors)
            for weights in class_weights_by_round(model)
        )
        inverted, rate = rate > 0.5, np.minimum(rate, 1 - rate)
        usable = (rate > 0) & (rate < _SATURATED) & (total[period.start :][: len(rate)] > 0)
        self.detectors, rate = period.start + np.flatnonzero(usable), rate[usable]
        self.fired = fired if usable.all() else fired[:, usable]
        if inverted.any():
            self.fired = np.where(inverted[usable], counts.shots - self.fired, self.fired)
        self.shares: Floats = np.array(by_round)[:, self.detectors] / total[self.detectors]
        if not usable.any():
            return
        weights = weight_of(rate)
        slopes = weights * (1 - 2 * rate)
        self.kernel: Floats = self.shares @ slopes / slopes.sum()
        self.series: Floats = self.fired.sum(axis=1, dtype=np.float64) / (self.shots * rate.sum())
        self._response = probability_of(_LEVELS[:, None] * weights).sum(axis=1) / rate.sum()

        sign = np.where(inverted, -1, 1) * usable
        covariance = _pair_covariance(plan, counts, sign)
        covariance[0] = max(2 * covariance[0], 0) + rate @ (1 - rate)
        self.covariance: Floats = covariance / (self.shots * rate.sum() ** 2)

    def level(self, series: Floats) -> Floats:
        """The factor on all rates at which the relative total has each of these values."""
        return np.asarray(np.interp(series, self._response, _LEVELS))

    def level_slope(self, series: Floats) -> Floats:
        """The derivative of `level`."""
        return (self.level(1.01 * series + 1e-3) - self.level(series)) / (0.01 * series + 1e-3)


def _pair_covariance(plan: Plan, counts: Counts, sign: Floats) -> Floats:
    """By lag in periods, the covariance in one shot summed over the counted pairs of the body."""
    assert plan.model.fold is not None
    period, parities = plan.model.fold.period, plan.parities
    means = 1 - 2 * plan.views(counts)[BODY] / (float(counts.shots) * period.copies)
    pairs = np.flatnonzero(parities.sets.sizes == 2)
    pairs = pairs[part_of(period, parities.sets.values[parities.sets.starts[pairs]]) == BODY]
    at = parities.sets.starts[pairs]
    covariance = (means[pairs] - means[parities.without[at]] * means[parities.without[at + 1]]) / 4
    lag, b = np.divmod(parities.sets.values[at + 1] - period.start, period.detectors)
    return sum_by(lag, covariance * sign[parities.sets.values[at] - period.start] * sign[b], 1)
