"""Between the detectors of a short model and those of the long one."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._estimate.agreement import pair_moments
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model


@dataclass(frozen=True, eq=False)
class Copies:
    """The copies of a model's detectors. An unrolled model has an empty body, and one of each."""

    model: Model
    period: Period

    @staticmethod
    def of(model: Model) -> "Copies":
        empty = Period(model.num_detectors, 0, 1)
        return Copies(model, empty if model.fold is None else model.fold.period)

    @property
    def number(self) -> Ints:
        """How many detectors of the long model each one stands for."""
        number = np.ones(self.model.num_detectors, np.int64)
        number[self.period.start : self.period.end] = self.period.copies
        return number

    def summed(self, values: Array) -> Array:
        """From a value for each long detector, the sum over each short one's copies."""
        period = self.period
        head, body, tail = np.split(values, [period.start, period.end + period.cut])
        return np.concatenate([head, body.reshape(period.copies, -1).sum(axis=0), tail])

    def repeated(self, values: Array) -> Array:
        """From a value for each short detector, that of each long one."""
        head, body, tail = np.split(values, [self.period.start, self.period.end])
        return np.concatenate([head, np.tile(body, self.period.copies), tail])

    def first(self, detectors: Ints) -> Ints:
        """The index in the long model of the first copy of some short detectors."""
        return detectors + self.period.cut * (detectors >= self.period.end)

    def autocorrelation(
        self, class_weights: Floats, power: int = 1, leakage: FittedLeakage | None = None
    ) -> Floats:
        """For each detector, `sum_k rho(k)**power` over its copies `k = 1, 2, ...` periods later.

        The weight that flips both copies, over that which flips one, bounds the correlation rho.
        A sum over many copies has `1 + 2 sum_k rho(k)` times the variance of independent ones.
        """
        period, size = self.period, self.model.num_detectors
        if not period.detectors:
            return np.zeros(size)
        moments = pair_moments(self.model, np.abs(class_weights))
        pairs = moments.tocoo()
        a, b = pairs.row, pairs.col
        own = (a >= period.start) & (a < period.end) & (b > a) & ((b - a) % period.detectors == 0)
        alone = moments.diagonal() + (0 if leakage is None else leakage.detector_weights) + 1e-300
        result = sum_by(a[own], (pairs.data[own] / alone[a[own]]) ** power, size)
        if leakage is not None and period.copies > 1:
            body, (weights, lags) = slice(period.start, period.end), leakage.between_copies
            leaked = (weights / alone[body, None]) ** power @ lags
            # Minkowski's bound on the sum of the two, which is exact for the first power.
            result[body] = (result[body] ** (1 / power) + leaked ** (1 / power)) ** power
        return result
