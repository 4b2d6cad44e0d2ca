"""The tests on the counts, for a fit that was made from other shots."""

from dataclasses import replace

import numpy as np

from stim_insitu._check.tails import p_value_of_largest, poisson_sigmas
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.result import FitResult


def is_fit_of(fit: FitResult, counts: Counts) -> bool:
    """Whether the counts are the fit's own, by each detector's rate and the events' variance."""
    share, events = counts.events / counts.shots, np.arange(len(counts.events))
    gap = fit._agreement.event_variance[0] - share @ (events - share @ events) ** 2
    same_rates = np.array_equal(fit._fractions, counts.fired / counts.shots)
    return fit.shots == counts.shots and same_rates and not abs(gap) > 1e-6


def agreement_with_unseen(fit: FitResult, plan: Plan, counts: Counts) -> Agreement:
    """Allows for the shot noise of the fit as well as that of the counts.

    The detectors' own rates count among the residuals, since a change shows there first.
    """
    shots = 1 / (1 / fit.shots + 1 / counts.shots)
    moments = Moments(plan, counts, spare=True, most_shots=shots)
    weights = plan.model.class_weights(fit.estimate.probabilities)
    agreement = Agreement.of(moments, weights, moments.coincidence(weights) / moments.shots)
    rates = counts.fired / counts.shots
    pooled = shots * (rates / fit.shots + fit._fractions / counts.shots)
    sigmas = poisson_sigmas(shots * (rates - fit._fractions), shots * pooled * (1 - pooled) + 0.1)
    p_rates = p_value_of_largest(np.abs(sigmas), 2 * len(rates))
    worst = min(1.0, 2 * min(p_rates, agreement.p_values["worst_residual"]))
    return replace(agreement, p_values={**agreement.p_values, "worst_residual": worst})
