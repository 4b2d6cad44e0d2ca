"""The corrections that take the pooled fit from the likeliest rates to the expected ones.

Rates are exponentials of the effects. So the mode explains a class's scatter most cheaply by
letting one fault dominate it, and the fault whose effects are best known gets the largest mean. For
one site that is far inside the error bar. For a kind, which averages hundreds of sites, it is not.

The *skew* is the slope of `log det K / 2` by the log rates, where `K` is the rows' covariance. It
undoes that preference only at the point where it was found. Two roles that fall in the same
classes, such as a reset's flip and the next readout's, can trade rates at no cost in fit, and the
further they part the more the mode prefers it. So a step also needs the curvature of that term,
the *stiffness*. For a broad effect it is at most the sum over its faults of `2 h (1 - s)`, where
`s` is a fault's share of its class, and `h` the share of the class's variance that it explains.
"""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Array, Floats, sum_by
from stim_insitu._estimate.estimate import summing
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.pooled.hierarchy import Hierarchy, State
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS


def with_curvature_terms(
    hierarchy: Hierarchy, state: State, point: Point, gaussian: Gaussian, scores: Array
) -> State:
    """The state with the `skew`, `stiffness` and `offsets` of this point.

    Args:
        scores: The scores of draws from the linear model, one in each column. They are few, so the
            terms are averaged over the faults of one role and Pauli.
    """
    problem, effects, slope = hierarchy.problem, hierarchy.effects, point.slope
    variances = gaussian.variances * ~(effects.broad | state.unusual)

    def typical(a: Array, b: Array) -> Floats:
        each = np.einsum("ij,ij->i", a, b) / scores.shape[1]
        return (sum_by(effects.family, each, 0) / np.bincount(effects.family))[effects.family]

    local = effects.log_factors(scores * variances[:, None])
    gained = typical(local, local) / 2
    leverage = np.maximum(typical(local, scores[effects.num_shared :]), 0)
    rows = problem.row_of_fault
    shares = slope / np.maximum(problem.by_row(slope), 1e-300)[rows]
    local -= (summing(rows, len(problem), shares) @ local)[rows]
    by_fault = typical(local, scores[effects.num_shared :])
    stiffness = np.maximum(effects.sums(2 * leverage * (1 - shares)), 0) * effects.broad
    return replace(
        state, offsets=-gained, skew=by_fault, skew_rates=point.probabilities, stiffness=stiffness
    )


def correction(
    hierarchy: Hierarchy, state: State, point: Point, gaussian: Gaussian, lift: Floats
) -> Floats:
    """The scores that take the skew off, and make room for log rates raised by `lift`."""
    skew = hierarchy.skew(state, point)[1]
    image = gaussian.matvec(gaussian.variances * skew)
    image -= hierarchy.problem.by_row(point.slope * lift)
    return gaussian.scores_of(image, tolerance=SETTINGS.fine_solve) - skew


def stiffened(state: State, gaussian: Gaussian, change: Floats) -> Floats:
    """A step of the effects, as it would be with the stiffness `C` in its objective.

    That is `change - P @ (C * change)`, where `P` is the effects' covariance with `C` in the prior.
    """
    narrow = gaussian.narrowed(1 / (1 + gaussian.variances * state.stiffness))
    pull = narrow.variances * state.stiffness * change
    scores = narrow.scores_of(narrow.matvec(pull), tolerance=SETTINGS.fine_solve)
    return np.asarray(change - pull + narrow.variances * scores)
