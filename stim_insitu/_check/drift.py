"""Drift over the shots: of all noise together, and of single detectors."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats
from stim_insitu._base.table import Table
from stim_insitu._check.shots import Survey
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.exclusive import probability_of, weight_of

# A detector that fires more often than this says next to nothing about the strength of the noise.
_SATURATED = 0.45


@dataclass(frozen=True, eq=False)
class Drift:
    """The blocks' factors on all noise, and the detectors that do not follow them.

    Attributes:
        p_value: Of any drift at all.
        p_common: The same, if only the events of all detectors together had been tested.
        variance: That of the factor over the shots, beyond shot noise. Zero unless it drifts.
    """

    p_value: float
    p_common: float
    variance: float
    blocks: Table
    detectors: Table

    @staticmethod
    def of(survey: Survey) -> "Drift":
        shots, total = survey.shots[:, None] * 1.0, survey.counts.shots
        share = survey.counts.events / total
        centred = np.arange(len(share)) - share @ np.arange(len(share))
        variance = float(share @ centred**2) + 1 / total
        # Events come in clumps, and this size of clump gives their sum its measured kurtosis.
        clump = math.sqrt(max(float(share @ centred**4) / variance - 3 * variance, 1))
        events = survey.fired.sum(axis=1, keepdims=True)
        excess = events - shots * (events.sum() / total)
        p_common = 2 * float(_p_values(survey, excess, shots * variance, clump)[0])

        inverted = survey.counts.fired > total / 2
        fired = np.where(inverted, shots - survey.fired, survey.fired)
        rates = fired.sum(axis=0) / total
        factor, slope, followed = _factors(fired / shots, rates)
        # A detector drifts by itself if it neither stays the same nor follows the rest.
        p_alone = (2 * len(rates)) * np.maximum(
            *(
                _p_values(survey, fired - shots * p, shots * p * (1 - p) + 0.1, 1.0)
                for p in (rates, followed)
            )
        )
        order = np.argsort(p_alone, kind="stable")[: (p_alone < FALSE_ALARMS_PER_TEST).sum()]
        shares = survey.fired[:, order] / shots
        with np.errstate(divide="ignore", invalid="ignore"):
            level = np.maximum(factor, 1 / (survey.shots * slope))
            stderr = np.sqrt(_within_blocks(survey, variance) * level / survey.shots) / slope
        known = np.isfinite(stderr)
        scatter = np.where(known, (factor - 1) ** 2 - stderr**2, 0) @ survey.shots / total
        return Drift(
            p_value=min(1.0, p_common, float(p_alone.min())),
            p_common=min(1.0, p_common),
            variance=float(np.clip(scatter, 0, 1)) if p_common < FALSE_ALARMS_PER_TEST else 0.0,
            blocks=Table(
                {
                    "first_shot": survey.first_shots,
                    "shots": survey.shots,
                    "factor": np.where(known, factor, np.nan),
                    "stderr": np.where(known, stderr, np.nan),
                }
            ),
            detectors=Table(
                {
                    "detector": order,
                    "lowest": shares.min(axis=0),
                    "highest": shares.max(axis=0),
                    "p_value": p_alone[order],
                }
            ),
        )


def _within_blocks(survey: Survey, variance: float) -> float:
    """What is left of the variance of a shot's events once the blocks' means are known."""
    means = survey.fired.sum(axis=1) / survey.shots
    between = survey.shots @ (means - np.average(means, weights=survey.shots)) ** 2
    total = survey.counts.shots
    return max(float(variance * total - between), 1.0) / max(total - len(means), 1)


def _p_values(survey: Survey, excess: Floats, variance: Floats, jump: float) -> Floats:
    """For each column of blocks: the chance of so steep a trend, or so large a scatter."""
    time = survey.first_shots - np.average(survey.first_shots, weights=survey.shots)
    trend = time @ excess / np.sqrt(time**2 @ variance + 1e-300)
    scatter = (poisson_sigmas(excess, variance, jump) ** 2).sum(axis=0)
    p_scatter = special.chdtrc(max(len(time) - 1, 1), scatter)
    return np.asarray(2 * np.minimum(2 * special.ndtr(-np.abs(trend)), p_scatter))


def _factors(shares: Floats, rates: Floats) -> tuple[Floats, Floats, Floats]:
    """The factor on all weights that gives each block its number of events.

    Also the derivative of that number by the factor, and each detector's rate at the factor.
    """
    live = rates < _SATURATED
    weights, wanted = weight_of(rates[live]), shares[:, live].sum(axis=1)
    factor, slope = np.ones(len(shares)), np.zeros(len(shares))
    for _ in range(30 if weights.any() else 0):
        chances = probability_of(factor[:, None] * weights)
        slope = (1 - 2 * chances) @ weights
        step = np.minimum((wanted - chances.sum(axis=1)) / np.maximum(slope, 1e-300), factor + 1)
        factor = np.maximum(factor + step, 0)
        # The mean block is to have the factor one, though its rates are not the mean rates.
        scale = max(float(factor.mean()), 1e-9)
        if np.abs(step).max() < 1e-9:
            weights, factor, slope = weights * scale, factor / scale, slope * scale
            break
    followed = np.tile(rates, (len(shares), 1))
    followed[:, live] = probability_of(factor[:, None] * weights)
    followed *= rates / np.maximum(followed.mean(axis=0), 1e-300)
    return factor, slope, np.minimum(followed, 1)
