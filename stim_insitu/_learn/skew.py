"""The correction that keeps a broad effect unbiased when its classes are shared with others.

Rates are exponentials of the effects, so the likeliest effects are not the expected ones: the mode
explains a class's scatter most cheaply by letting one kind of fault dominate it. For one site that
is far inside the error bar. For a kind, which averages hundreds of sites, it is not.
"""

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._learn.estimate import summing
from stim_insitu._learn.levels import Effects
from stim_insitu._learn.problem import Problem


def chance_pulls(
    problem: Problem, effects: Effects, slope: Floats, variances: Floats, pulls: Array
) -> Floats:
    """The pull on each broad effect that a correct model gives through curvature alone.

    Args:
        pulls: The pulls of draws from the linear model, one in each column.
    """
    local = effects.log_factors(pulls * (variances * ~effects.broad)[:, None])
    rows = problem.row_of_fault
    shares = slope / np.maximum(problem.by_row(slope), 1e-300)[rows]
    local -= (summing(rows, len(problem), shares) @ local)[rows]
    by_fault = np.einsum("ij,ij->i", local, pulls[effects.num_shared :]) / pulls.shape[1]
    shared = effects.ancestors.T @ (effects.nodes.T @ by_fault)
    return np.asarray(np.append(shared, np.zeros(len(by_fault))) * effects.broad)
