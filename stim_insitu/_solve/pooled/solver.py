"""The default solver: rates pooled over kinds, sites and rounds.

A fault's log rate is its prior's plus one Gaussian effect from each level (`levels.py`).

1. The effects and their prior are fitted to the moments (`learning.py`), and the model is tested.
2. If the shots agree with it, the weights that maximise the windows' likelihood replace the moments
   (`window_weights.py`), unless those are sharp already, and the fit is finished on them.
3. If they refute it, or the moments cannot be read, the effects maximise the windows' likelihood
   directly (`likelihood.py`). A fit with leakage does that in place of step 2, too.
4. Error bars come from fits of data that are drawn from the model (`error_draws.py`).

Every iteration ends by one criterion: its next step is shorter than half a standard error.
"""

from collections.abc import Sequence

import numpy as np

from stim_insitu._base.progress import progress
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Ending
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.solution import Experiment, Solution
from stim_insitu._solve.options import Options
from stim_insitu._solve.pooled.estimates import estimates_at, saturated_classes
from stim_insitu._solve.pooled.gauss_newton import converge
from stim_insitu._solve.pooled.hierarchy import Hierarchy, State
from stim_insitu._solve.pooled.learning import Learner
from stim_insitu._solve.pooled.likelihood import LikelihoodFit
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.window_weights import window_weights, windows_would_help


def solve_pooled(
    experiments: Sequence[Experiment],
    constraints: Constraints,
    options: Options,
    warm_start: object,
) -> Solution:
    """The `pooled` solver."""
    moments = [
        Moments(*each[:3], nulls=True, most_shots=SETTINGS.most_shots) for each in experiments
    ]
    leaky = [each.leakage for each in experiments if each.leakage is not None]
    hierarchy = Hierarchy(moments, constraints, options.fixed_seed, leaky)
    problem = hierarchy.problem
    fits = isinstance(warm_start, State) and len(warm_start.values) == len(hierarchy.effects)
    state = warm_start if isinstance(warm_start, State) and fits else hierarchy.first_state()
    needs_likelihood = False
    data, objective, length = hierarchy.moments, "moments", 0.0
    with progress("fitting", total=None, unit="steps") as advance:
        if constraints.free.any():
            learner = Learner(hierarchy, state, advance)
            learner.learn()
            if not (learner.refuted.any() or leaky) and (
                sharper := window_weights(hierarchy, learner.state)
            ):
                learner.learn(sharper)
                objective = "windows"
            data = learner.data
            needs_likelihood = bool(leaky) and windows_would_help(hierarchy, learner.state)
            # The likelihood will finish such a fit, so the moments need only come close.
            is_start = (needs_likelihood or learner.refuted.any()) and LikelihoodFit.is_possible(
                hierarchy
            )
            steps = SETTINGS.steps_to_start if is_start else SETTINGS.most_gauss_newton_steps
            state, length = converge(hierarchy, learner.state, data, steps)
        first_state, first_point = state, hierarchy.point(state)
        agreements = problem.agreements(
            first_point, problem.coincidence(first_point), first_point.expected
        )
        refuted = np.array([not agreement.consistent for agreement in agreements])
        moments_fail = (
            refuted.any()
            or needs_likelihood
            or length >= SETTINGS.tolerance
            or any(map(_is_noisy, moments))
        )
        if moments_fail and constraints.free.any() and LikelihoodFit.is_possible(hierarchy):
            (state, data, length), objective = (
                LikelihoodFit(hierarchy).maximise(state, advance),
                "windows",
            )

    by_moments = state is first_state
    ending = Ending(objective, length, length < SETTINGS.tolerance)
    estimates = estimates_at(hierarchy, state, data, ending, refuted, by_moments=by_moments)
    return Solution(list(zip(estimates, agreements, strict=True)), first_state)


def _is_noisy(moments: Moments) -> bool:
    """Whether many moments are lost in shot noise, with no coin toss among their detectors."""
    real = moments.model.num_classes
    lost = moments.unreadable[:real] & ~saturated_classes(moments, by_moments=False)
    return bool(np.average(lost, weights=moments.row_shots[:real]) > SETTINGS.most_unreadable)
