"""The default solver: rates pooled over kinds, sites and rounds.

A fault's log rate is its prior's plus one Gaussian effect from each level (`levels.py`).

1. The effects and their prior are fitted to the moments (`learning.py`), and the model is tested.
2. If the shots agree with it, the weights that maximise the windows' likelihood replace the moments
   (`window_weights.py`), unless those are sharp already, and the fit is finished on them.
3. If they refute it, or the moments cannot be read, the effects maximise the windows' likelihood
   directly (`likelihood.py`).
4. Error bars come from fits of data that are drawn from the model (`error_draws.py`).

Every iteration ends by one criterion: its next step is shorter than half a standard error.
"""

from collections.abc import Sequence

import numpy as np

from stim_insitu._base.arrays import Array, Bools, sum_by
from stim_insitu._base.progress import progress
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Ending, Estimate, summing
from stim_insitu._estimate.likelihood.misfit import Misfit, misfit_of
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.problem import Point
from stim_insitu._estimate.solution import Experiment, Solution
from stim_insitu._solve.options import Options
from stim_insitu._solve.pooled.error_draws import add_model_errors, error_draws
from stim_insitu._solve.pooled.gauss_newton import converge
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.learning import Learner
from stim_insitu._solve.pooled.levels import LEVELS
from stim_insitu._solve.pooled.likelihood import LikelihoodFit
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.window_weights import window_weights


def solve_pooled(
    experiments: Sequence[Experiment],
    constraints: Constraints,
    options: Options,
    warm_start: object,
) -> Solution:
    """The `pooled` solver."""
    moments = [Moments(*each, spare=True, most_shots=SETTINGS.most_shots) for each in experiments]
    hierarchy = Hierarchy(moments, constraints, options.fixed_seed)
    problem = hierarchy.problem
    state = warm_start if isinstance(warm_start, State) else hierarchy.first_state()
    data, objective, length = hierarchy.moments, "moments", 0.0
    with progress("fitting", total=None, unit="steps") as advance:
        if constraints.free.any():
            learner = Learner(hierarchy, state, advance)
            learner.learn()
            if not learner.refuted.any() and (sharper := window_weights(hierarchy, learner.state)):
                learner.learn(sharper)
                objective = "windows"
            data = learner.data
            state, length = converge(hierarchy, learner.state, data)
        first_state, first_point = state, hierarchy.point(state)
        agreements = hierarchy.agreements(first_point, problem.coincidence(first_point))
        refuted = np.array([not agreement.consistent for agreement in agreements])
        moments_fail = refuted.any() or length >= SETTINGS.tolerance or any(map(_is_noisy, moments))
        if moments_fail and constraints.free.any() and (fit := LikelihoodFit.of(hierarchy)):
            (state, data, length), objective = fit.maximise(state, advance), "windows"

    point = first_point if state is first_state else hierarchy.point(state)
    total, from_prior = error_draws(hierarchy, state, point, data)
    misfits = [
        _misfit(hierarchy, point, total, data, index) if refuted[index] else Misfit(None, 0.0)
        for index in range(len(moments))
    ]
    if refuted.any():
        add_model_errors(hierarchy, point, np.array([m.relative_error for m in misfits]), total)
    spreads = {level.name: float(s) for level, s in zip(LEVELS[1:], state.spreads[1:], strict=True)}
    by_fault = point.probabilities, total, from_prior, constraints.fixed, first_point.probabilities
    estimates = [
        Estimate(
            part.model,
            rates,
            draws,
            prior_draws,
            _saturated(part, by_moments=state is first_state),
            fixed,
            spreads,
            Ending(objective, length, length < SETTINGS.tolerance, misfit.nats_per_shot),
            None if state is first_state else of_moments,
        )
        for part, misfit, rates, draws, prior_draws, fixed, of_moments in zip(
            moments, misfits, *map(problem.split, by_fault), strict=True
        )
    ]
    return Solution(list(zip(estimates, agreements, strict=True)), first_state)


def _is_noisy(moments: Moments) -> bool:
    """Whether many moments are lost in shot noise, with no coin toss among their detectors."""
    real = moments.model.num_classes
    lost = moments.unreadable[:real] & ~_saturated(moments, by_moments=False)
    return bool(np.average(lost, weights=moments.row_shots[:real]) > SETTINGS.most_unreadable)


def _saturated(moments: Moments, *, by_moments: bool) -> Bools:
    """The classes without a rate. The likelihood loses only those that hold a coin toss."""
    saturated, classes = moments.saturated[: len(moments)], moments.plan.classes
    if by_moments:
        return saturated[: len(classes)]
    tosses = moments.plan.parities.first[moments.rows[saturated & (moments.sizes == 1)]]
    return sum_by(classes.rows, np.isin(classes.values, tosses), len(classes)) > 0


def _misfit(hierarchy: Hierarchy, point: Point, errors: Array, data: Data, index: int) -> Misfit:
    problem = hierarchy.problem
    model, errors = problem.models[index], problem.split(errors)[index]
    by_class = summing(model.class_of_fault, model.num_classes, np.ones(len(errors))) @ errors
    # The draws allow for the misfit already, and those of a correct model would be smaller.
    by_class /= np.sqrt(data.coincidence_factors[index])
    return misfit_of(problem.moments[index], point.class_weights[index], by_class)
