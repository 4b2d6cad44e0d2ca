"""The corrections that take the pooled fit from the likeliest rates to the expected ones.

Rates are exponentials of the effects. So the mode explains a class's scatter most cheaply by
letting one fault dominate it, and the fault whose effects are best known gets the largest mean. For
one site that is far inside the error bar. For a kind, which averages hundreds of sites, it is not.
"""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, sum_by
from stim_insitu._estimate.estimate import summing
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.hierarchy import Hierarchy, State
from stim_insitu._solve.pooled.linear.gaussian import Gaussian


def curvature_terms(
    hierarchy: Hierarchy, state: State, point: Point, gaussian: Gaussian, scores: Array
) -> tuple[Floats, Floats]:
    """The `skew` and the `offsets` that undo what curvature gives the scores and the log rates.

    Args:
        scores: The scores of draws from the linear model, one in each column. They are few, so both
            terms are averaged over the faults of one role and Pauli.
    """
    problem, effects, slope = hierarchy.problem, hierarchy.effects, point.slope
    variances = gaussian.variances * ~(effects.broad | state.unusual)

    def typical(a: Array, b: Array) -> Floats:
        each = np.einsum("ij,ij->i", a, b) / scores.shape[1]
        return (sum_by(effects.family, each, 0) / np.bincount(effects.family))[effects.family]

    local = effects.log_factors(scores * variances[:, None])
    gained = typical(local, local) / 2
    rows = problem.row_of_fault
    shares = slope / np.maximum(problem.by_row(slope), 1e-300)[rows]
    local -= (summing(rows, len(problem), shares) @ local)[rows]
    by_fault = typical(local, scores[effects.num_shared :])
    return effects.sums(by_fault), -gained
