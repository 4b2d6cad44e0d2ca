"""The test for detectors that are stuck, inverted or random.

Each detector has a rare outcome: firing, or not firing if the prior says that it mostly fires. Two
one-sided tests ask whether that outcome is impossibly absent, or impossibly common. Both are
Bonferroni-corrected for twice the number of detectors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._base.table import Table
from stim_insitu._counts.counts import Counts
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model


@dataclass(frozen=True)
class StuckSettings:
    """The constants of the test.

    Attributes:
        random_rate: A detector that fires more often than this is close to a coin toss.
        times_prior: It is called random only if it also fires more often than this many times the
            prior's noise would make it, so that a noisy circuit or a poor prior passes.
        largest_scale: The most that the other detectors may raise the rate expected of a silent
            one, as a factor on its prior.
    """

    random_rate: float = 0.45
    times_prior: float = 12
    largest_scale: float = 10


SETTINGS = StuckSettings()


def prior_rates(model: Model) -> Floats:
    """The probability with which each detector fires under the prior."""
    flips = model.symptoms.where(model.symptoms.values < model.num_detectors)

    def by_detector(of_symptom: Array) -> Floats:
        return sum_by(flips.values, of_symptom[flips.rows], model.num_detectors)

    weights = by_detector(model.symptom_weights(model.faults.prior))
    inverted = by_detector(model.inverted_symptoms(model.faults.prior)) % 2
    return np.asarray(np.abs(inverted - probability_of(weights)))


def typical_factor(measured: Floats, prior: Floats) -> float:
    """The median over the detectors of their measured weight divided by their prior weight."""
    informative = (prior > 0) & (np.abs(prior - 0.5) > 0.5 - SETTINGS.random_rate)
    if not informative.any():
        return 1.0
    ratios = weight_of(measured[informative]) / np.maximum(weight_of(prior[informative]), 1e-300)
    return float(np.quantile(ratios, 0.5, method="lower"))


def stuck_detectors(model: Model, counts: Counts) -> tuple[float, Table]:
    """The p-value of the test, and a table of the detectors that fail it."""
    shots, prior = counts.shots, prior_rates(model)
    measured, prior_weights = counts.fired / shots, weight_of(prior)
    rare_outcomes = np.where(prior > 0.5, shots - counts.fired, counts.fired)
    comparisons = 2 * model.num_detectors

    scale = min(typical_factor(measured, prior), SETTINGS.largest_scale)
    silence = _chance_of_silence(np.minimum(prior_weights * scale, 1), shots)
    p_too_rare = comparisons * np.where(rare_outcomes == 0, silence, 1)
    highest = np.maximum(SETTINGS.random_rate, probability_of(SETTINGS.times_prior * prior_weights))
    p_too_common = comparisons * _binomial_tail(rare_outcomes, shots, highest)
    p_values = np.minimum(p_too_rare, p_too_common)

    above_half = comparisons * _binomial_tail(rare_outcomes, shots, 0.5) < FALSE_ALARMS_PER_TEST
    states = np.select(
        [counts.fired == 0, counts.fired == shots, above_half],
        ["silent", "always", "inverted"],
        "random",
    )
    stuck = np.flatnonzero(p_values < FALSE_ALARMS_PER_TEST)
    table = Table(
        {
            "detector": stuck,
            "state": states[stuck],
            "measured": measured[stuck],
            "prior": prior[stuck],
        }
    )
    return min(1.0, float(p_values.min())), table


def _binomial_tail(successes: Ints, shots: int, rate: Floats | float) -> Floats:
    """P(X >= successes) for X ~ Binomial(shots, rate)."""
    tail = special.betainc(np.maximum(successes, 1), shots - successes + 1, rate)
    return np.where(successes > 0, tail, 1.0)


def _chance_of_silence(weights: Floats, shots: int) -> Floats:
    """The chance that each detector never fires, if its weight is `weights * exp(N(0, 1))`.

    A good gate may be far quieter than its prior, so the weight itself cannot be trusted. The
    integral is a sum over a grid that reaches far to the quiet side, where silence is likely.
    """
    log_factors = np.linspace(-9, 3, 49)
    rates = probability_of(weights[:, None] * np.exp(log_factors))
    return np.asarray(np.exp(shots * np.log1p(-rates)) @ special.softmax(-(log_factors**2) / 2))
