"""From the rates of two short experiments to that of a long one.

Rounds flip an observable independently, so `1 - 2 P = A * lambda**rounds`. The *flips*
`-log(1 - 2 P) / 2`, which are about `P` where that is small, thus lie on a line over the rounds,
and two lengths fix it. The estimate is kept as flips per round, which never saturates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, sum_by
from stim_insitu._predict.long.noise import LongNoise
from stim_insitu._predict.rate_estimate import NORMAL_95, LogGradient, RateEstimate

Ends = tuple[float, float, float]  # An estimate, and the ends of its interval.
_ALMOST_HALF = 0.5 - 1e-12


@dataclass(frozen=True)
class ExtrapolationSettings:
    """When a rate is extrapolated, and from which lengths. All were chosen by argument."""

    # Up to so many faults the whole experiment is sampled, in under a minute and 1 GiB.
    most_faults: int = 500_000
    # The shorter length has these copies, plus the root of a round's detectors (about the
    # distance of a surface code), so that its two ends do not feel each other.
    fewest_copies: int = 4
    # With leakage it gets so many lifetimes more, for the leaked population to settle. What is then
    # left of the approach is below a twentieth.
    lifetimes: float = 3.0
    # The longer one is so many times as long, or less if it would then be too near saturation.
    most_ratio: float = 4.0
    least_ratio: float = 1.5
    most_flips: float = 0.5
    # The longer one weighs more, so it gets this share of the precision that was asked for.
    precision_share: float = 0.6
    # The shorter one gets this share of any time limit.
    time_share: float = 0.2
    # A drifting rate is taken to follow a power of the noise, to within this share of the effect.
    drift_error: float = 0.25


SETTINGS = ExtrapolationSettings()


def flips_of(rate: float, observables: int) -> float:
    """The flips of all observables, if they fail alike and independently, as Sinter takes it.

    >>> round(flips_of(0.18, 1), 4), round(rate_of(flips_of(0.3, 2), 2), 12)
    (0.2231, 0.3)
    """
    each = -math.expm1(math.log1p(-rate) / observables) if rate < 1 else 1.0
    return -observables * math.log1p(-2 * min(each, _ALMOST_HALF)) / 2


def rate_of(flips: float, observables: int) -> float:
    """The inverse of `flips_of`."""
    return -math.expm1(observables * math.log1p(math.expm1(-2 * flips / observables) / 2))


def slope_of(rate: float, observables: int) -> float:
    """The derivative of `flips_of` by the logarithm of the rate."""
    return (flips_of(rate, observables) - flips_of(rate * (1 - 1e-6), observables)) / 1e-6


@dataclass(frozen=True, eq=False)
class Point:
    """The estimate with some `copies` of the body, and the short parameter behind each one."""

    copies: int
    short_fault: Ints
    estimated: RateEstimate


def extrapolate(noise: LongNoise, near: Point, far: Point) -> RateEstimate:
    """The whole experiment's flips per round, with gradients by the short model's parameters."""
    copies, count = noise.fold.period.copies, noise.short.model.num_observables
    reach, rounds = (copies - near.copies) / (far.copies - near.copies), noise.rounds(copies)
    a, b = near.estimated, far.estimated
    flips = _line((a.rate, a.low, a.high), (b.rate, b.low, b.high), reach, count)
    doubt = a.failure_reason or b.failure_reason
    if not doubt and flips_of(b.high, count) >= flips_of(1, count):
        doubt = f"with {noise.rounds(far.copies)} rounds the observables are coin tosses already"
    elif not doubt and 0 < b.rate <= a.rate:
        doubt = "the rate was not seen to grow with the rounds"

    gradient = _gradient(noise, near, far, reach, flips[0])
    rise = effect_of_factors(noise, gradient)[0]

    def per_round(ends: Ends) -> Ends:
        value, low, high = (min(end * rise / rounds, 1.0) for end in ends)
        return value, low, high

    rate, low, high = per_round(flips)
    each = [_line(x, y, reach, 1) for x, y in zip(a.observables, b.observables, strict=True)]
    along_draws = [
        _mixed(g, h, (1 - reach) * slope_of(x[0], 1), reach * slope_of(y[0], 1), total[0])
        for g, h, x, y, total in zip(
            a.observable_gradients,
            b.observable_gradients,
            a.observables,
            b.observables,
            each,
            strict=False,  # There are gradients only for a fit of several observables.
        )
    ]
    return replace(
        b,
        rate=rate,
        low=low,
        high=high,
        log_stderr=math.log(high / low) / (2 * NORMAL_95) if low > 0 else math.inf,
        observables=list(map(per_round, each)),
        observable_gradients=along_draws,
        sensitivity=gradient,
        acceptance_gradient=LogGradient(0 * gradient.gradient, 0 * gradient.influence),
        decodes=a.decodes + b.decodes,
        failure_reason=doubt,
        out_of_time=a.out_of_time or b.out_of_time,
    )


def _line(near: Ends, far: Ends, reach: float, observables: int) -> Ends:
    """The flips on the line that has `near` at a reach of 0 and `far` at 1. It never falls."""
    a, b = ([flips_of(rate, observables) for rate in ends] for ends in (near, far))
    value = max(b[0], a[0] + reach * (b[0] - a[0]))
    down = math.hypot(reach * (b[0] - b[1]), (reach - 1) * (a[2] - a[0]))
    up = math.hypot(reach * (b[2] - b[0]), (reach - 1) * (a[0] - a[1]))
    return value, max(b[1], value - down), value + up


def _mixed(
    a: LogGradient, b: LogGradient, of_a: Floats | float, of_b: Floats | float, total: float
) -> LogGradient:
    """`(of_a * a + of_b * b) / total`, for gradients from independent samples."""
    scale = 1 / total if total > 0 else 0.0
    influence = np.vstack([of_a * a.influence, of_b * b.influence])
    return LogGradient(scale * (of_a * a.gradient + of_b * b.gradient), scale * influence)


def _gradient(noise: LongNoise, near: Point, far: Point, reach: float, flips: float) -> LogGradient:
    """The head and the tail do the same at any length, so their part is not extrapolated."""
    size, count = len(noise.repeats), noise.short.model.num_observables

    def summed(point: Point) -> LogGradient:
        found, fault = point.estimated.sensitivity, point.short_fault
        influence = np.array([sum_by(fault, row, size) for row in found.influence])
        return LogGradient(sum_by(fault, found.gradient, size), influence)

    weight = reach * noise.repeats
    of_near, of_far = (slope_of(point.estimated.rate, count) for point in (near, far))
    return _mixed(summed(near), summed(far), (1 - weight) * of_near, weight * of_far, flips)


def effect_of_factors(noise: LongNoise, sensitivity: LogGradient) -> tuple[float, float]:
    """By how much the rounds' factors multiply the flips, and the relative half-width of that.

    A round's flips follow `factor**power`, where the power is the sensitivity to all noise. One
    that stands out does less, since chains of errors also cross its neighbours. So its interval
    runs from no effect to the whole.
    """
    chances = noise.short.probabilities
    power = max(1.0, float((sensitivity.gradient * noise.repeats)[: len(chances)] @ chances))
    rounds = noise.rounds(noise.fold.period.copies)
    smooth, factors = noise.factors.smooth**power, noise.factors.factors**power
    drift, bursts = (smooth - 1).sum() / rounds, (factors - smooth) / rounds / 2
    rise = 1 + drift + bursts.sum()
    return float(rise), float((SETTINGS.drift_error * abs(drift) + np.abs(bursts).sum()) / rise)
