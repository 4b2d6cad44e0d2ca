"""How much one shot tells of each class, from the model alone.

A class's weight is a linear function of the log means of the parities within it and within the
classes that hold it. With nothing else assumed about those detectors, the measured means are the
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

# A detector whose total weight is this large has a mean parity below 1e-4: a coin toss.
_SATURATED_WEIGHT = 4.6
# The exact variance costs the square of the parities that a class needs.
_MOST_PARITIES = 400


def one_shot_variances(plan: Plan) -> tuple[Floats, Bools]:
    """The inverse Fisher information about each class's probability, and where it is exact.

    Elsewhere the moments that a class needs are taken as independent, which overstates it.
    """
    model, size = plan.model, plan.model.num_classes
    classes, weights = model.classes, model.class_weights(model.faults.prior)
    moments = Moments(plan, replace(Counter.of(plan).empty(), shots=1))
    variance = own_variance(weights[:size]) + moments.spread(moments.coincidence(weights))
    load = sum_by(classes.values, weights[classes.rows], model.num_detectors)
    coin = load[classes.values] > _SATURATED_WEIGHT
    saturated = sum_by(classes.rows, coin, len(classes))[:size] > 0

    # That variance is already exact for a class that no other holds. For the rest it depends on
    # the whole neighbourhood, so it tells which classes are copies of one another.
    exact = (np.diff(moments.unmix.indptr) == 1) | saturated
    held = np.flatnonzero(~exact)
    copy = label(*(x[held].astype(np.float32).view(np.int32) for x in (variance, weights)))
    coefficients = _coefficients(moments, held[np.unique(copy, return_index=True)[1]])
    found = np.full(coefficients.shape[0], np.nan)
    holders = Ragged.from_pairs(classes.values, classes.rows, model.num_detectors)
    small = np.flatnonzero(np.diff(coefficients.indptr) <= _MOST_PARITIES)
    with progress("Fisher information", total=len(small), unit="classes") as advance:
        for row in small.tolist():
            span = slice(*coefficients.indptr[row : row + 2])
            sets = plan.parities.sets.take(coefficients.indices[span])
            found[row] = _variance(sets, coefficients.data[span], holders, weights)
            advance(1)
    exact[held] = np.isfinite(found[copy])
    variance[held] = np.where(exact[held], found[copy], variance[held])
    return np.where(saturated, np.inf, variance * np.exp(-4 * weights[:size])), exact


def _coefficients(moments: Moments, classes: Ints) -> Matrix:
    """These classes' weights by the log means of the plan's parities."""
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


def _variance(sets: Ragged, coefficients: Floats, holders: Ragged, weights: Floats) -> float:
    detectors, column = np.unique(sets.values, return_inverse=True)
    near = holders.take(detectors)
    classes, owner = np.unique(near.values, return_inverse=True)
    members = np.zeros((len(sets), len(detectors)), np.float32)
    holds = np.zeros((len(detectors), len(classes)), np.float32)
    members[sets.rows, column] = holds[near.rows, owner] = 1
    flips = ((members @ holds).astype(np.uint8) & 1).astype(np.float64)
    both = (flips * weights[classes]) @ flips.T
    return float(coefficients @ np.expm1(4 * np.minimum(both, 20)) @ coefficients)
