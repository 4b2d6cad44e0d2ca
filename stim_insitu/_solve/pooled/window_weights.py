"""For a model that the shots agree with: class weights at the maximum of the windows' likelihood.

A moment reads a class from its own detectors. A window also sees whether their neighbours fired,
and so tells a fault from a coincidence more often. From the pooled weights `w`, which are close,
one step of Fisher scoring gives the maximum to well within its noise:

    z = w + inv(H) @ score,

where `H` is the information. No weight is held above zero, so `z` is unbiased, and it takes the
moments' place in the pooled fit. Its noise is taken as theirs, with fewer coincidences. The
moments are a noisier estimate of the same weights, so how many fewer follows from Hausman's
identity, `var(moments - z) = var(moments) - var(z)`.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from stim_insitu._base.arrays import Floats
from stim_insitu._counts.windows import CLASS_WINDOWS
from stim_insitu._estimate.likelihood.windows import WindowLikelihood
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.settings import SETTINGS

_MOST_STEPS = 30  # Ten to twenty are usual: the moments' covariance is close to inv(H).


def window_weights(hierarchy: Hierarchy, state: State) -> Data | None:
    """The data that the windows give, or None if they would add nothing to the moments."""
    problem, point = hierarchy.problem, hierarchy.point(state)
    coincidences = problem.split_sources(problem.coincidence(point))
    parts = zip(problem.moments, point.class_weights, coincidences, strict=True)
    found = [_of_experiment(*part) for part in parts]
    if all(left == 1 for _, left in found):
        return None
    weights, factors = zip(*found, strict=True)
    return Data(np.concatenate(weights), np.array(factors), np.ones(len(found)))


def windows_would_help(hierarchy: Hierarchy, state: State) -> bool:
    """Whether the windows of some experiment know more than its moments, if the model is right."""
    problem, point = hierarchy.problem, hierarchy.point(state)
    coincidences = problem.split_sources(problem.coincidence(point))
    return any(map(_would_help, problem.moments, problem.split_rows(point.expected), coincidences))


def _would_help(moments: Moments, expected: Floats, coincidence: Floats) -> bool:
    """Not if the moments are sharp already, or if they have seen more shots."""
    patterns = moments.counts.patterns.get(CLASS_WINDOWS)
    has_all = patterns is not None and patterns.shots == moments.counts.shots
    variance = own_variance(expected) / moments.row_shots + moments.spread(coincidence)
    excess = (variance - (SETTINGS.sharp * expected) ** 2)[: moments.model.num_classes]
    return bool(has_all and moments.counts.is_sampled and np.median(excess) >= 0)


def _of_experiment(moments: Moments, weights: Floats, coincidence: Floats) -> tuple[Floats, float]:
    """Each row's weight, and the share of the coincidences' variance that it keeps."""
    expected, real = moments.expected(weights), moments.model.num_classes
    own, mixed = own_variance(expected) / moments.row_shots, moments.spread(coincidence)
    # Rounds that differ, and detectors that are coin tosses, are allowed for only in the moments.
    is_plain = moments.rounds_are_alike and not moments.unreadable.any()
    if not (is_plain and _would_help(moments, expected, coincidence)):
        return moments.weights, 1.0
    # The null rows are errors too, of no weight, which the likelihood is free to move.
    nulls = moments.plan.parities.sets.take(moments.rows[real:])
    likelihood = WindowLikelihood(moments.plan, moments.counts.patterns[CLASS_WINDOWS], nulls)
    rows = np.r_[:real, len(weights) : len(weights) + len(nulls)]
    at = likelihood.at(np.append(weights, np.zeros(len(nulls))))

    def information_times(change: Floats) -> Floats:
        whole = np.zeros(len(at.score))
        whole[rows] = change
        return at.information_times(whole)[rows]

    def covariance_times(score: Floats) -> Floats:
        return np.asarray(own * score + moments.unmix @ (coincidence * (moments.unmix.T @ score)))

    # In units of the rows' noise, so that the solve's tolerance weighs them alike.
    unit, shape = np.sqrt(own + mixed), (len(rows), len(rows))
    start = moments.weights - expected
    change, _ = cg(
        LinearOperator(shape, lambda x: unit * information_times(unit * x), dtype=float),
        unit * (at.score[rows] - information_times(start)),
        M=LinearOperator(shape, lambda x: covariance_times(x / unit) / unit, dtype=float),
        rtol=SETTINGS.fine_solve / 4,
        maxiter=_MOST_STEPS,
    )
    left = 1 - (change @ change) / (mixed / unit**2).sum()
    if left < 0:  # No noise parts them so far: the pooled weights were too far off for one step.
        return moments.weights, 1.0
    return moments.weights + unit * change, max(float(left), SETTINGS.least_coincidence_left)
