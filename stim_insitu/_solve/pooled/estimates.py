"""From the end of the pooled fit to each experiment's `Estimate`."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, sum_by
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.estimate import Ending, Estimate, summing
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._estimate.leakage.problem import LeakyProblem
from stim_insitu._estimate.likelihood.misfit import Misfit, misfit_of
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.error_draws import add_model_errors, error_draws
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.levels import LEVELS


def estimates_at(
    hierarchy: Hierarchy,
    state: State,
    data: Data,
    ending: Ending,
    refuted: Bools,
    *,
    by_moments: bool,
) -> list[Estimate]:
    problem, point = hierarchy.problem, hierarchy.point(state)
    total, from_prior, of_chains = error_draws(hierarchy, state, point, data)
    misfits = [Misfit(None, 0.0)] * len(refuted)
    # Leakage can match the moments and the pairs, and still miss the windows.
    for index in np.flatnonzero(refuted | bool(hierarchy.leaky and not by_moments)).tolist():
        found = _misfit(hierarchy, state, point, total, data, index)
        if refuted[index]:
            misfits[index] = replace(found, p_value=1.0)
        elif found.p_value < FALSE_ALARMS_PER_TEST:
            misfits[index] = found
    allowances = np.array([misfit.relative_error for misfit in misfits])
    if allowances.any():
        add_model_errors(hierarchy, point, allowances, total)
    spreads = {
        level.name: float(spread)
        for level, spread in zip(LEVELS[1:], state.spreads[1:], strict=True)
        if hierarchy.leaky or not level.of_leakage
    }
    by_fault = point.probabilities, total, from_prior, problem.constraints.fixed
    parts = problem.moments, misfits, _leakage(hierarchy, state, of_chains, allowances)
    return [
        Estimate(
            moments.model,
            rates,
            draws,
            prior_draws,
            saturated_classes(moments, by_moments=by_moments),
            fixed,
            spreads,
            replace(ending, misfit=misfit.nats_per_shot, p_value_of_windows=misfit.p_value),
            leakage=leakage,
        )
        for moments, misfit, leakage, rates, draws, prior_draws, fixed in zip(
            *parts, *map(problem.split, by_fault), strict=True
        )
    ]


def saturated_classes(moments: Moments, *, by_moments: bool) -> Bools:
    """The classes without a rate. The likelihood loses only those that hold a coin toss."""
    saturated, classes = moments.saturated[: len(moments)], moments.plan.classes
    if by_moments:
        return saturated[: len(classes)]
    tosses = moments.plan.parities.first[moments.rows[saturated & (moments.sizes == 1)]]
    return sum_by(classes.rows, np.isin(classes.values, tosses), len(classes)) > 0


def _misfit(
    hierarchy: Hierarchy, state: State, point: Point, errors: Array, data: Data, index: int
) -> Misfit:
    problem = hierarchy.problem
    moments, errors = problem.moments[index], problem.split(errors)[index]
    model, chains = moments.model, hierarchy.chains(state.values)[index]
    by_class = summing(model.class_of_fault, model.num_classes, np.ones(len(errors))) @ errors
    # The draws allow for the misfit already, and those of a correct model would be smaller.
    by_class /= np.sqrt(data.coincidence_factors[index])
    if not hierarchy.leaky:
        return misfit_of(moments, point.class_weights[index], by_class)
    means = hierarchy.leaky[index].of_windows
    return misfit_of(
        moments, point.class_weights[index], by_class, lambda each: means(each).at(chains).values
    )


def _leakage(
    hierarchy: Hierarchy, state: State, errors: Array, allowances: Floats
) -> list[LeakageEstimate | None]:
    problem = hierarchy.problem
    if not isinstance(problem, LeakyProblem):
        return [None] * len(allowances)
    rng = np.random.default_rng([hierarchy.seed, 3])
    parts = zip(
        problem.parts,
        problem.moments,
        hierarchy.chains(state.values),
        *map(problem.split_chains, errors),
        allowances,
        strict=True,
    )
    return [
        replace(
            part.chains.estimate(values, (total, from_prior), moments.shots, allowance, rng),
            detector_weights=part.detector_weights(moments.plan, values),
        )
        for part, moments, values, total, from_prior, allowance in parts
    ]
