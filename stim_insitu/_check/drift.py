"""The test for drift over the shots: of all noise together, and of single detectors.

The shots are cut into blocks of consecutive shots. A count that is taken in each block is tested
twice: for a linear trend, by a z-test, and for scatter between the blocks, by a chi-squared test.
The counts are the events of all detectors together, and those of each detector. In a folded
model, a detector's count is the sum over its copies.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.table import Table
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import BlockCounts
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.exclusive import probability_of, weight_of


@dataclass(frozen=True)
class DriftSettings:
    """The constants of the test.

    Attributes:
        saturated_rate: A detector that fires more often than this says next to nothing about the
            strength of the noise, and is left out of the blocks' factors.
        variance_floor: Added to the variance of a detector's count, which is zero if it is silent.
        newton_steps, newton_tolerance: When the search for the blocks' factors stops.
    """

    saturated_rate: float = 0.45
    variance_floor: float = 0.1
    newton_steps: int = 30
    newton_tolerance: float = 1e-9


SETTINGS = DriftSettings()


@dataclass(frozen=True, eq=False)
class Drift:
    """Each block's factor on all noise, and the detectors that do not follow those factors.

    Attributes:
        p_value: The p-value of the whole test.
        p_common: That of its first part, on the events of all detectors together.
        variance: The factor's variance over the shots, beyond shot noise. Zero unless it drifts.
        blocks, detectors: The tables `blocks` and `drifting_detectors` of a `CheckResult`.
    """

    p_value: float
    p_common: float
    variance: float
    blocks: Table
    detectors: Table

    @staticmethod
    def of(
        blocks: BlockCounts, class_weights: Floats, leakage: FittedLeakage | None = None
    ) -> "Drift":
        """Runs the test. The fitted noise says how a detector's copies are correlated."""
        total, copies = blocks.total.shots, blocks.copies.number
        clump = 1 + 2 * blocks.copies.autocorrelation(class_weights, 1, leakage)
        event_variance, jump = _events_per_shot(blocks)
        p_common = _p_common(blocks, event_variance, jump)

        # A detector that mostly fires is counted by its rarer outcome.
        shots = blocks.shots[:, None] * 1.0 * copies
        mostly_fires = blocks.fired.sum(axis=0) > total * copies / 2
        fired = np.where(mostly_fires, shots - blocks.fired, blocks.fired)
        rates = fired.sum(axis=0) / (total * copies)
        factor, slope, scaled_rates = _fit_factors(fired / shots, rates, copies)
        # A detector drifts by itself if it neither stays the same nor follows the rest.
        p_steady = _p_detectors(blocks, fired, rates, clump)
        p_following = _p_detectors(blocks, fired, scaled_rates, clump)
        p_alone = (2 * len(rates)) * np.maximum(p_steady, p_following)

        with np.errstate(divide="ignore", invalid="ignore"):
            # The variance grows with the factor. An empty block is given that of one event.
            level = np.maximum(factor, 1 / (blocks.shots * slope))
            stderr = np.sqrt(_within_blocks(blocks, event_variance) * level / blocks.shots) / slope
        known = np.isfinite(stderr)
        variance = 0.0
        if p_common < FALSE_ALARMS_PER_TEST:
            beyond_shot_noise = np.where(known, (factor - 1) ** 2 - stderr**2, 0)
            variance = float(np.clip(beyond_shot_noise @ blocks.shots / total, 0, 1))
        return Drift(
            p_value=min(1.0, p_common, float(p_alone.min())),
            p_common=min(1.0, p_common),
            variance=variance,
            blocks=Table(
                {
                    "first_shot": blocks.first_shots,
                    "shots": blocks.shots,
                    "factor": np.where(known, factor, np.nan),
                    "stderr": np.where(known, stderr, np.nan),
                }
            ),
            detectors=_drifting_detectors(blocks, p_alone),
        )


def _events_per_shot(blocks: BlockCounts) -> tuple[float, float]:
    """The variance of a shot's number of events, and the size of the clumps in which they come.

    A Poisson number of clumps of size `jump` has a fourth cumulant of `jump**2` times its variance.
    """
    total = blocks.total.shots
    share = blocks.total.events / total
    centred = np.arange(len(share)) - share @ np.arange(len(share))
    variance = float(share @ centred**2) + 1 / total
    jump = math.sqrt(max(float(share @ centred**4) / variance - 3 * variance, 1))
    return variance, jump


def _p_common(blocks: BlockCounts, event_variance: float, jump: float) -> float:
    """The p-value of the events of all detectors, doubled since it is half of the test."""
    shots, events = blocks.shots[:, None] * 1.0, blocks.fired.sum(axis=1, keepdims=True)
    excess = events - shots * (events.sum() / blocks.total.shots)
    return 2 * float(_p_trend_or_scatter(blocks, excess, shots * event_variance, jump)[0])


def _p_detectors(blocks: BlockCounts, fired: Floats, rates: Floats, clump: Floats) -> Floats:
    """Each detector's p-value, given its rates in the blocks and the clumps of its copies."""
    expected = blocks.shots[:, None] * rates * blocks.copies.number
    variance = clump * expected * (1 - rates) + SETTINGS.variance_floor
    return _p_trend_or_scatter(blocks, fired - expected, variance, clump)


def _p_trend_or_scatter(
    blocks: BlockCounts, excess: Floats, variance: Floats, jump: Floats | float
) -> Floats:
    """A p-value for each column of `excess`, which has a row for each block."""
    time = blocks.first_shots - np.average(blocks.first_shots, weights=blocks.shots)
    trend = time @ excess / np.sqrt(time**2 @ variance + 1e-300)
    p_trend = 2 * special.ndtr(-np.abs(trend))
    chi_squared = (poisson_sigmas(excess, variance, jump) ** 2).sum(axis=0)
    p_scatter = special.chdtrc(max(len(time) - 1, 1), chi_squared)
    return np.asarray(2 * np.minimum(p_trend, p_scatter))


def _within_blocks(blocks: BlockCounts, variance: float) -> float:
    """The variance of a shot's number of events about the mean of its own block."""
    means = blocks.fired.sum(axis=1) / blocks.shots
    between = blocks.shots @ (means - np.average(means, weights=blocks.shots)) ** 2
    total = blocks.total.shots
    return max(float(variance * total - between), 1.0) / max(total - len(means), 1)


def _drifting_detectors(blocks: BlockCounts, p_values: Floats) -> Table:
    """The detectors that fail, by rising p-value."""
    failed = np.count_nonzero(p_values < FALSE_ALARMS_PER_TEST)
    order = np.argsort(p_values, kind="stable")[:failed]
    rates = blocks.fired[:, order] / (blocks.shots[:, None] * blocks.copies.number[order])
    return Table(
        {
            "detector": blocks.copies.first(order),
            "lowest": rates.min(axis=0),
            "highest": rates.max(axis=0),
            "p_value": p_values[order],
        }
    )


def _fit_factors(block_rates: Floats, rates: Floats, copies: Ints) -> tuple[Floats, Floats, Floats]:
    """Solves `sum_d probability_of(f * w_d) = events per shot` for each block's factor f.

    `w_d` is the weight of detector d over all shots. The method is Newton's.

    Returns:
        Each block's factor; the derivative of its events per shot by the factor; and each
        detector's rate in each block, were the factors all that changed.
    """
    usable = rates < SETTINGS.saturated_rate
    weights, copies = weight_of(rates[usable]), copies[usable]
    events = block_rates[:, usable] @ copies
    factor, slope = np.ones(len(block_rates)), np.zeros(len(block_rates))
    if weights.any():
        for _ in range(SETTINGS.newton_steps):
            chances = probability_of(factor[:, None] * weights)
            slope = (1 - 2 * chances) @ (weights * copies)
            step = (events - chances @ copies) / np.maximum(slope, 1e-300)
            step = np.minimum(step, factor + 1)
            factor = np.maximum(factor + step, 0)
            if np.abs(step).max() < SETTINGS.newton_tolerance:
                # Rates are not linear in the factor, so its mean must be brought back to one.
                mean = max(float(factor.mean()), 1e-9)
                weights, factor, slope = weights * mean, factor / mean, slope * mean
                break
    scaled_rates = np.tile(rates, (len(block_rates), 1))
    scaled_rates[:, usable] = probability_of(factor[:, None] * weights)
    scaled_rates *= rates / np.maximum(scaled_rates.mean(axis=0), 1e-300)
    return factor, slope, np.minimum(scaled_rates, 1)
