"""From the exact count of every detector to the factors of the rounds, before any solve."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.rounds.bursts import design, find_bursts
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.scatter import find_scatter
from stim_insitu._estimate.rounds.settings import SETTINGS
from stim_insitu._estimate.rounds.smooth import Curve, smooth_curve
from stim_insitu._estimate.rounds.totals import Totals

_MOST_PASSES = 5  # A large burst hides a small one for a pass. Two are the rule.


def find_round_factors(plan: Plan, counts: Counts) -> RoundFactors | None:
    """How the rounds of these counts differ, or None if the model is not folded."""
    fold = plan.model.fold
    if fold is None:
        return None
    plan.accept(counts)
    totals, rounds = Totals(plan, counts), RoundFactors.steady(fold.num_rounds)
    if not len(totals.detectors):
        return rounds
    if totals.kernel.sum() >= SETTINGS.least_share:
        rounds = _factors(totals, *_curve_and_bursts(totals))
    return replace(rounds, scatter=find_scatter(plan.model, totals, rounds))


def _curve_and_bursts(totals: Totals) -> tuple[Curve, list[Ints]]:
    """Finds each in turn, with the curve drawn as if the bursts were not there."""
    series, copies = totals.series, len(totals.series)
    bursts: list[Ints] = []
    for _ in range(_MOST_PASSES):
        curve = smooth_curve(series, totals.covariance, totals.kernel)
        before, bursts = bursts, find_bursts(totals, curve.values)
        ordinary = np.ones(copies, bool)
        for burst in bursts:
            ordinary[design(totals.kernel, burst, copies)[0]] = False
        if 2 * ordinary.sum() < copies:  # What most rounds do does not stand out.
            return smooth_curve(totals.series, totals.covariance, totals.kernel), []
        if list(map(list, before)) == list(map(list, bursts)):
            break
        offset = np.mean((totals.series - curve.values)[ordinary])
        series = np.where(ordinary, totals.series, curve.values + offset)
    return curve, bursts


def _factors(totals: Totals, curve: Curve, bursts: list[Ints]) -> RoundFactors:
    kernel, copies = totals.kernel, len(totals.series)
    rounds, share = np.arange(copies + len(kernel) - 1), kernel.sum()
    centre = kernel @ np.arange(len(kernel)) / share

    def by_round(values: Floats) -> Floats:
        return np.asarray(np.interp(rounds, np.arange(copies) + centre, values))

    levels = totals.level(curve.values)
    unit = max(float(by_round(levels).mean()), 1e-9) * share
    smooth, stderr = np.ones(len(rounds)), np.zeros(len(rounds))
    if curve.stderr.any():
        stderr = by_round(curve.stderr * totals.level_slope(curve.values)) / unit
        step = max(SETTINGS.step * float(np.median(stderr)), 1e-12)
        smooth += step * np.round((by_round(levels) / unit - 1 / share) / step)
        smooth = np.maximum(smooth, SETTINGS.least_factor)

    factors, stands_out = smooth.copy(), np.zeros(len(rounds), bool)
    for burst in bursts:
        fed, matrix = design(kernel, burst, copies)
        inverse, series = np.linalg.pinv(matrix) * share / unit, totals.series[fed]
        factors[burst] += inverse @ (totals.level(series) - levels[fed])
        # As if the copies' noise were fully correlated, which bounds its effect.
        noise = np.sqrt(totals.covariance[0] * np.maximum(series, 1)) * totals.level_slope(series)
        stderr[burst], stands_out[burst] = np.abs(inverse) @ noise, True
    factors = np.maximum(factors, SETTINGS.least_factor)
    return RoundFactors(factors, smooth, stderr, stands_out, curve.span)
