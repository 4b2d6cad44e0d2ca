"""Numbers with samples of their error, which carry it through fits and ratios of any skew."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._predict.prediction import Interval

# These fix the ends of a 95% interval to a hundredth of its half-width.
DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Uncertain:
    """An estimate.

    Attributes:
        values: The estimate itself, and then `DRAWS` samples of what it might be.
        down, up: Logarithms of the factors by which the interval's ends move further out, for what
            the model may lack. These are no random errors, and so do not average away.
    """

    values: Floats
    down: float = 0.0
    up: float = 0.0

    @property
    def value(self) -> float:
        return float(self.values[0])

    def interval(self) -> Interval:
        """The central 95% of the samples, widened by the allowances.

        >>> Uncertain(np.append(50, np.arange(101.0)), up=math.log(2)).interval()
        Interval(value=50.0, low=2.0, high=196.0)
        """
        known = self.values[1:][~np.isnan(self.values[1:])]
        if not len(known):
            return Interval(self.value, 0.0, math.inf)
        low, high = np.quantile(known, [0.025, 0.975], method="nearest")
        low, high = np.fmin(low, self.value), np.fmax(high, self.value)
        with np.errstate(invalid="ignore"):
            low *= np.exp(-self.down if low > 0 else self.up if low < 0 else 0)
            high *= np.exp(self.up if high > 0 else -self.down if high < 0 else 0)
        return Interval(self.value, float(low), float(high))

    def as_rate(self, observables: int) -> "Uncertain":
        """The chance that any observable is wrong, if these are the flips of them all."""
        return replace(self, values=rates_of(self.values, observables))

    def rate_interval(self, observables: int) -> Interval:
        """The same for the interval, which no allowance can then take beyond a coin toss."""
        ends = np.array(astuple(self.interval()))
        return Interval(*rates_of(ends, observables).tolist())


def rates_of(flips: Floats, observables: int) -> Floats:
    """`P = (1 - exp(-2 F)) / 2` for each observable, which fail alike and independently."""
    with np.errstate(over="ignore", invalid="ignore"):
        each = np.expm1(-2 * flips / observables) / 2
        return np.asarray(-np.expm1(observables * np.log1p(each)))


def flips_at(rates: Floats, observables: int) -> Floats:
    """The inverse of `rates_of`, which is infinite where the observables are coin tosses.

    >>> flips_at(np.array([0.18, 0.6]), 1).round(4).tolist()
    [0.2231, inf]
    """
    with np.errstate(divide="ignore"):
        each = -np.expm1(np.log1p(-rates) / observables)
        return np.asarray(-observables * np.log1p(-2 * np.minimum(each, 0.5)) / 2)


def mean_of(parts: Sequence[Uncertain]) -> Uncertain:
    down, up = np.mean([(each.down, each.up) for each in parts], axis=0).tolist()
    return Uncertain(np.mean([each.values for each in parts], axis=0), down, up)


def product_of(parts: Sequence[Uncertain], powers: Floats) -> Uncertain:
    """The product of each part to its power. The allowances are taken at their worst."""
    logs, down, up = np.zeros(DRAWS + 1), 0.0, 0.0
    for part, power in zip(parts, powers.tolist(), strict=True):
        if abs(power) > 1e-12:
            with np.errstate(divide="ignore", invalid="ignore"):
                logs += power * np.log(part.values)
            down += abs(power) * (part.down if power > 0 else part.up)
            up += abs(power) * (part.up if power > 0 else part.down)
    with np.errstate(over="ignore"):
        return Uncertain(np.exp(logs), down, up)
