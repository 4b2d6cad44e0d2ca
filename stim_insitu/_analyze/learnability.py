"""Which rates the structure of a model lets detection events determine.

To first order, the data give `A x`, where x holds the free parameters and A sums their faults by
class. A sum of rates is learnable if it is constant on the null space of A. Random vectors of that
null space, projected by LSQR, settle this for every sum at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from stim_insitu._base.arrays import Bools, Floats, Ints, label, sum_by
from stim_insitu._base.errors import warn
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._model.model import Model

STATUSES = ("alone", "in_sum", "shared", "undetectable", "fixed")
_ALONE, _IN_SUM, _SHARED, _UNDETECTABLE, _FIXED = range(len(STATUSES))


@dataclass(frozen=True)
class NullSpaceSettings:
    """The constants of the test.

    Attributes:
        vectors, tolerance: A rate that is not learnable changes by about one along a random null
            vector, so it stays below 1e-5 along three of them about once in 1e15 times.
        most_iterations: LSQR's limit. Only nearly singular ties come near it.
    """

    vectors: int = 3
    tolerance: float = 1e-5
    most_iterations: int = 20_000


SETTINGS = NullSpaceSettings()


def find_witness(model: Model) -> Ints:
    """One or two faults that together flip an observable and no detector; else none."""
    classes, symptoms = model.class_of_fault, model.symptom_of_fault
    hidden = np.flatnonzero((classes < 0) & (model.symptoms.sizes[symptoms] > 0))
    if len(hidden):
        return hidden[:1]
    # Otherwise, two faults of one class must differ in their observables.
    example = np.zeros(model.num_classes + 1, np.int64)
    example[classes] = np.arange(len(classes))
    differing = np.flatnonzero(symptoms != symptoms[example[classes]])
    if not len(differing):
        return differing
    # Two faults of one channel count too, but a pair that can happen together is more telling.
    apart = model.faults.channel[differing] != model.faults.channel[example[classes[differing]]]
    fault = differing[np.argmax(apart)]
    return np.sort([fault, example[classes[fault]]])


class Learnability:
    """How each fault's rate can be learned, given the class totals and the tags.

    Attributes:
        status: For each fault, an index into `STATUSES`.
        part: Equal for the faults that share both a channel and a class.
        total_is_learnable: For each channel, whether the data determine its total probability.
    """

    def __init__(self, model: Model, constraints: Constraints) -> None:
        channel, classes = model.faults.channel, model.class_of_fault
        self._null_vectors = _random_null_vectors(model, constraints)
        self.part = label(channel, classes)
        self.total_is_learnable = self._sum_is_learnable(channel, len(model.channels))
        alone = np.abs(self._null_vectors).max(axis=0) < SETTINGS.tolerance
        in_sum = self._sum_is_learnable(self.part, 0)[self.part]
        self.status: Ints = np.select(
            [constraints.fixed, alone, in_sum, classes >= 0],
            [_FIXED, _ALONE, _IN_SUM, _SHARED],
            _UNDETECTABLE,
        )

    def _sum_is_learnable(self, group: Ints, size: int) -> Bools:
        sums = np.array([sum_by(group, vector, size) for vector in self._null_vectors])
        return np.asarray(np.abs(sums).max(axis=0) < SETTINGS.tolerance)


def _random_null_vectors(model: Model, constraints: Constraints) -> Floats:
    """Random changes of the faults' rates, one a row, that obey the tags and keep every class."""
    leader, uniform, channel = constraints.leader, constraints.uniform, constraints.channel
    # Tied faults share a parameter, and so do all the faults of a `uniform` channel.
    parameter = label(np.where(uniform, len(leader) + channel[leader], leader))
    share = constraints.prior / model.sum_by_channel(constraints.prior)[channel]
    coefficient = np.where(uniform, share, 1.0) * ~constraints.fixed
    seen = np.flatnonzero((model.class_of_fault >= 0) & ~constraints.fixed)
    shape = (model.num_classes, int(parameter.max()) + 1)
    matrix = sparse.csr_array(
        (coefficient[seen], (model.class_of_fault[seen], parameter[seen])), shape
    )
    # With rows of unit length, a model without ties or uniform channels takes a single step.
    column_scales = _inverse_lengths(matrix, axis=0)
    matrix = matrix @ sparse.diags_array(column_scales)
    matrix = sparse.diags_array(_inverse_lengths(matrix, axis=1)) @ matrix
    vectors = np.random.default_rng(0).standard_normal((SETTINGS.vectors, shape[1]))
    for vector in vectors:
        row_space_part, _, iterations = lsqr(
            matrix,
            matrix @ vector,
            atol=1e-14,
            btol=1e-14,
            conlim=0,
            iter_lim=SETTINGS.most_iterations,
        )[:3]
        vector -= row_space_part
    if iterations == SETTINGS.most_iterations:
        warn(
            "The ties and uniform channels form a nearly singular system, so some rates that are "
            "listed as shared may be fixed in principle, though only by very many shots."
        )
    return np.asarray((vectors * column_scales)[:, parameter] * coefficient)


def _inverse_lengths(matrix: sparse.csr_array, *, axis: int) -> Floats:
    squares = matrix.power(2).sum(axis=axis)
    return np.asarray(np.where(squares > 0, squares, 1.0) ** -0.5)
