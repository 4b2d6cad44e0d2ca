"""One experiment's logical errors, predicted or counted, as a point for the line over the rounds.

Rounds flip an observable independently, so the *flips* `F = -log(1 - 2 P) / 2` add up over them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._model.operations import OPERATIONS
from stim_insitu._predict.long.extrapolate import slope_of
from stim_insitu._predict.prediction import Budget, Interval, Prediction
from stim_insitu._predict.rate_estimate import NORMAL_95
from stim_insitu._scaling.uncertain import DRAWS, Uncertain, flips_at, rates_of

# The 97.5th percentile of the square of a normal variable.
_SQUARE_975 = 5.024


@dataclass(frozen=True, eq=False)
class Point:
    """The flips of a shot of some rounds.

    Attributes:
        variance: That of the estimate, had the flips this true value.
        slopes: Three rows over `OPERATIONS`: `dF / d log(p)`, its error from the estimator, and
            its error from the fit. They are NaN where there is no budget.
        site_norm: The root of the sum of each site's squared `d log(F) / d log(p)`.
    """

    rounds: int
    flips: Uncertain
    variance: Callable[[float], float]
    slopes: Floats
    site_norm: float = math.nan

    @property
    def is_saturated(self) -> bool:
        """Whether the observables may be coin tosses, so that the flips have no upper bound."""
        return not np.isfinite(self.flips.values).all()


def _no_slopes() -> Floats:
    return np.full((3, len(OPERATIONS)), np.nan)


def counted_point(
    failures: int, shots: int, rounds: int, observables: int, rng: np.random.Generator
) -> Point:
    """The samples are of Jeffreys' posterior, which also bounds a count of zero."""
    rates = np.append(failures / shots, rng.beta(failures + 0.5, shots - failures + 0.5, DRAWS))

    def variance(flips: float) -> float:
        rate = max(float(rates_of(np.array(flips), observables)), 0.5 / shots)
        return (slope_of(rate, observables) / rate) ** 2 * rate * (1 - rate) / shots

    return Point(rounds, Uncertain(flips_at(rates, observables)), variance, _no_slopes())


def scattered(rate: Interval, log_stderr: float, rng: np.random.Generator) -> Floats:
    """A rate and its samples: log-normal to each end of its interval, with a further error."""
    normal = rng.standard_normal(DRAWS)
    if not rate.value > 0:
        return np.append(rate.value, rate.high * normal**2 / _SQUARE_975)
    down = math.log(rate.value / rate.low) if rate.low > 0 else math.inf
    widths = np.hypot(np.array([down, math.log(rate.high / rate.value)]) / NORMAL_95, log_stderr)
    factors = np.exp(normal * widths[(normal > 0).astype(int)])
    return np.append(rate.value, np.minimum(rate.value * factors, 1))


def predicted_point(found: Prediction, rounds: int, rng: np.random.Generator) -> Point:
    observables, rate = len(found.observables), found.logical_error_rate
    if found.extrapolated_from:
        # A whole shot may have saturated. The interval of a round holds all of its errors.
        assert found.per_round is not None
        flips = Uncertain(rounds * flips_at(scattered(found.per_round, 0, rng), observables))
        steepness = flips.value
    else:
        values = flips_at(scattered(found.estimator, found.fit_error or 0, rng), observables)
        flips, steepness = Uncertain(values, *_allowances(found)), slope_of(rate, observables)
    finite = flips.values[np.isfinite(flips.values)]
    variance = float(finite.var()) if len(finite) else math.inf
    if found.budget is None or not 0 < flips.value < math.inf:
        return Point(rounds, flips, lambda _: variance, _no_slopes())
    squares = sum(site.sensitivity**2 - site.stderr**2 for site in found.budget.sites)
    norm = math.sqrt(max(squares, 0)) * steepness / flips.value
    return Point(rounds, flips, lambda _: variance, steepness * _sensitivities(found.budget), norm)


def _allowances(found: Prediction) -> tuple[float, float]:
    """How far the open splits and noise that the model lacks may move the flips' logarithm."""
    lacking = math.log(found.model_allowance or 1)
    down, up = max(-lacking, 0), max(lacking, 0)
    if found.splits and found.splits[0] < found.splits[1]:
        rates = np.array([found.splits[0], found.logical_error_rate, found.splits[1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.diff(np.log(flips_at(rates, len(found.observables))))
        down, up = np.array([down, up]) + np.where(np.isnan(steps), 0, steps)
    return down, up


def _sensitivities(budget: Budget) -> Floats:
    """A share's error holds the estimator's and the fit's, so the latter is what is left of it."""
    rows, result = budget.operations, np.zeros((3, len(OPERATIONS)))
    share, noise = rows["share"], rows["sensitivity_stderr"] ** 2
    of_estimator = (1 - 2 * share) * noise + share**2 * noise.sum()
    of_fit = (rows["stderr"] * rows["sensitivity"].sum()) ** 2 - of_estimator
    at = [OPERATIONS.index(name) for name in rows["operation"]]
    result[:, at] = rows["sensitivity"], np.sqrt(noise), np.sqrt(np.maximum(of_fit, 0))
    return result
