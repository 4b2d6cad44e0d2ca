"""The tests on the counts, for a fit that was made from other shots."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._check.fold.copies import Copies
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.tails import p_value_of_largest, poisson_sigmas
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.agreement import Agreement, FurtherRows
from stim_insitu._estimate.leakage.chains import Chains
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.leakage.rows import LinearMeans, of_rows
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.rounds.find import find_round_factors
from stim_insitu._estimate.rounds.mixture import end_factors
from stim_insitu._estimate.solution import Experiment
from stim_insitu._solve.leakage import rounds_beside_leakage


def is_fit_of(fit: FitResult, counts: Counts) -> bool:
    """Whether the counts are the fit's own, by each detector's rate and the events' variance."""
    if fit.shots != counts.shots or not np.array_equal(fit._fractions, counts.fired / counts.shots):
        return False
    share, events = counts.events / counts.shots, np.arange(len(counts.events))
    variance, fitted = share @ (events - share @ events) ** 2, fit._agreement.event_variance[0]
    return bool(np.isnan(fitted) or abs(fitted - variance) <= 1e-6)


def agreement_with_unseen(
    fit: FitResult, plan: Plan, counts: Counts, leakage: FittedLeakage | None
) -> Agreement:
    """Runs the tests of a fit on other counts, allowing for the shot noise of both.

    `worst_residual` also takes in a two-sample test of each detector's rate, since a change of the
    noise shows there first.
    """
    # The difference of two samples' means is as noisy as the mean of so many shots.
    shots = 1 / (1 / fit.shots + 1 / counts.shots)
    if leakage is None:
        rounds = find_round_factors(plan, counts)
    else:
        rounds = rounds_beside_leakage(Experiment(plan, counts, None), leakage.found).rounds
    moments = Moments(plan, counts, rounds, nulls=True, most_shots=shots)
    probabilities = fit._fitted.probabilities
    if fit.folded:  # The moments are those at factor one.
        ends = end_factors(plan.model, fit.folded.rounds)
        probabilities = probabilities / ends[plan.model.faults.channel]
    weights = plan.model.class_weights(probabilities)
    if leakage is None:
        agreement = Agreement.of(moments, weights, moments.coincidence(weights) / moments.shots)
    else:
        agreement = _beside_leakage(moments, weights, leakage)

    rates, fitted_rates = counts.fired / counts.shots, fit._fractions
    mean_rates = shots * (rates / fit.shots + fitted_rates / counts.shots)
    variance = shots * mean_rates * (1 - mean_rates) + 0.1  # Above zero for a silent detector too.
    sigmas = poisson_sigmas(shots * (rates - fitted_rates), variance)
    p_rates = p_value_of_largest(np.abs(sigmas), 2 * len(rates))
    worst = min(1.0, 2 * min(p_rates, agreement.p_values["worst_residual"]))
    return replace(agreement, p_values={**agreement.p_values, "worst_residual": worst})


def _beside_leakage(moments: Moments, weights: Floats, leakage: FittedLeakage) -> Agreement:
    """Adds the leakage to the rows, and tests its distant pairs too if they were counted."""
    chains, real = Chains(leakage.line, leakage.found.rates), moments.model.num_classes

    def evaluated(linear: LinearMeans) -> Floats:
        return np.asarray(linear.matrix @ leakage.evaluated(linear.means))

    leaked, raised = evaluated(of_rows(chains, moments))[:, 0], weights.copy()
    raised[:real] += np.maximum(leaked[:real], 0)
    pairs = FurtherRows(np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
    if (patterns := moments.counts.patterns.get(DISTANT_PAIRS)) is not None:
        part = LeakyPart(chains, moments, patterns)
        distant = evaluated(part.pair_means)
        pairs = part.pairs.against(distant[:, 0])
        # Bartlett's formula, as in the folded search: an episode raises many copies of a pair.
        inflation = 1 + 2 * Copies.of(moments.model).autocorrelation(weights, 2, leakage).max()
        variances = pairs.variances * np.where(patterns.windows.copies > 1, inflation, 1)
        pairs = pairs._replace(variances=variances + np.square(distant[:, 1:]).sum(axis=1))
    coincidence = moments.coincidence(raised) / moments.shots
    return Agreement.of(moments, weights, coincidence, moments.expected(weights) + leaked, pairs)
