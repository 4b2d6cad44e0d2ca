"""How much one shot tells of each class, from the model alone.

A class's weight is a linear function of the log means of the parities within it and within the
classes that contain it. With nothing else assumed about those detectors, the measured means are the
efficient estimate, so its variance is the inverse Fisher information. The covariance of two log
means is `exp(4 w) - 1`, where `w` is the weight of the classes that flip both parities.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, label, sum_by
from stim_insitu._base.progress import progress
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import Matrix, Moments, own_variance

# A detector whose total weight is this large has a mean parity below 1e-4: a is_coin_toss toss.
_SATURATED_WEIGHT = 4.6
# The exact variance costs the square of the parities that a class needs.
_MOST_PARITIES = 400


def one_shot_variances(plan: Plan, weights: Floats) -> tuple[Floats, Bools]:
    """The inverse Fisher information about each class's probability, and where it is exact.

    `weights` are the model's `class_weights`. Where the figure is not exact, the moments that a
    class needs are taken as independent, which overstates it.
    """
    model, size = plan.model, plan.model.num_classes
    classes = model.classes
    moments = Moments(plan, replace(Counter.of(plan).empty(), shots=1))
    variance = own_variance(weights[:size]) + moments.spread(moments.coincidence(weights))
    detector_weights = sum_by(classes.values, weights[classes.rows], model.num_detectors)
    is_coin_toss = detector_weights[classes.values] > _SATURATED_WEIGHT
    saturated = sum_by(classes.rows, is_coin_toss, len(classes))[:size] > 0

    # That variance is already exact for a class that no other contains. For the rest it depends on
    # the whole neighbourhood, so classes that agree in it and in their weight are worked out once.
    exact = (np.diff(moments.unmix.indptr) == 1) | saturated
    contained = np.flatnonzero(~exact)
    lookalike = label(
        *(x[contained].astype(np.float32).view(np.int32) for x in (variance, weights))
    )
    coefficients = _coefficients(moments, contained[np.unique(lookalike, return_index=True)[1]])
    found = np.full(coefficients.shape[0], np.nan)
    classes_of = Ragged.from_pairs(classes.values, classes.rows, model.num_detectors)
    small = np.flatnonzero(np.diff(coefficients.indptr) <= _MOST_PARITIES)
    with progress("Fisher information", total=len(small), unit="classes") as advance:
        for row in small.tolist():
            span = slice(*coefficients.indptr[row : row + 2])
            sets = plan.parities.sets.take(coefficients.indices[span])
            found[row] = _variance(sets, coefficients.data[span], classes_of, weights)
            advance(1)
    exact[contained] = np.isfinite(found[lookalike])
    variance[contained] = np.where(exact[contained], found[lookalike], variance[contained])
    return np.where(saturated, np.inf, variance * np.exp(-4 * weights[:size])), exact


def _coefficients(moments: Moments, classes: Ints) -> Matrix:
    """The matrix that takes the log means of the plan's parities to these classes' weights."""
    parities, unmix = moments.plan.parities, moments.unmix[classes]
    used = np.unique(unmix.indices)
    rows, columns, values = ([np.zeros(0, kind)] for kind in (np.int64, np.int64, np.float64))
    for at, table in parities.subsets(moments.rows[used]):
        size = table.shape[1]
        rows.append(np.repeat(used[at], size - 1))
        columns.append(table[:, 1:].ravel())
        values.append(np.tile((-1.0) ** np.bitwise_count(np.arange(1, size)) / size, len(at)))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return Matrix(unmix @ sparse.csr_array(entries, (len(moments), len(parities))))


def _variance(sets: Ragged, coefficients: Floats, classes_of: Ragged, weights: Floats) -> float:
    """The variance of `coefficients @ (the log means of the parity sets)` in one shot."""
    detectors, column = np.unique(sets.values, return_inverse=True)
    near = classes_of.take(detectors)
    classes, owner = np.unique(near.values, return_inverse=True)
    members = np.zeros((len(sets), len(detectors)), np.float32)
    holds = np.zeros((len(detectors), len(classes)), np.float32)
    members[sets.rows, column] = holds[near.rows, owner] = 1
    flips = ((members @ holds).astype(np.uint8) & 1).astype(np.float64)
    both = (flips * weights[classes]) @ flips.T
    return float(coefficients @ np.expm1(4 * np.minimum(both, 20)) @ coefficients)
