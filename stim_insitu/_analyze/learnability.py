"""What the structure of a model lets detection events fix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from stim_insitu._base.arrays import Bools, Floats, Ints, label, sum_by
from stim_insitu._base.errors import warn
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._model.model import Model

STATUSES = ("alone", "in_sum", "shared", "undetectable", "fixed")
_ALONE, _IN_SUM, _SHARED, _UNDETECTABLE, _FIXED = range(len(STATUSES))
# An open rate moves by about one along a random direction, so it stays below this along three of
# them about once in 1e15 times.
_DIRECTIONS, _STILL = 3, 1e-5
_MOST_STEPS = 20_000


def find_witness(model: Model) -> Ints:
    """One or two faults that together flip an observable and no detector; else none."""
    classes, symptoms = model.class_of_fault, model.symptom_of_fault
    hidden = np.flatnonzero((classes < 0) & (model.symptoms.sizes[symptoms] > 0))
    if len(hidden):
        return hidden[:1]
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
    """Which sums of fault rates the class totals and the tags fix, to first order in the rates.

    A sum is fixed if it does not move along any change of the rates that keeps all of those. Random
    such changes settle this for every sum at once, in the time of a few sparse solves.

    Attributes:
        status: For each fault, an index into `STATUSES`.
        part: Equal for the faults that share both a channel and a class.
        total_is_fixed: For each channel.
    """

    def __init__(self, model: Model, constraints: Constraints) -> None:
        channel, classes = model.faults.channel, model.class_of_fault
        self._moves = _unseen_moves(model, constraints)
        self.part = label(channel, classes)
        self.total_is_fixed = self._is_fixed(channel, len(model.channels))
        alone = np.abs(self._moves).max(axis=0) < _STILL
        in_sum = self._is_fixed(self.part, 0)[self.part]
        self.status: Ints = np.select(
            [constraints.fixed, alone, in_sum, classes >= 0],
            [_FIXED, _ALONE, _IN_SUM, _SHARED],
            _UNDETECTABLE,
        )

    def _is_fixed(self, group: Ints, size: int) -> Bools:
        sums = np.array([sum_by(group, move, size) for move in self._moves])
        return np.asarray(np.abs(sums).max(axis=0) < _STILL)


def _unseen_moves(model: Model, constraints: Constraints) -> Floats:
    """Random changes of the faults' rates, one a row, that obey the tags and keep every class."""
    leader, uniform, channel = constraints.leader, constraints.uniform, constraints.channel
    unknown = label(np.where(uniform, len(leader) + channel[leader], leader))
    share = constraints.prior / model.sum_by_channel(constraints.prior)[channel]
    gain = np.where(uniform, share, 1.0) * ~constraints.fixed
    seen = np.flatnonzero((model.class_of_fault >= 0) & ~constraints.fixed)
    shape = (model.num_classes, int(unknown.max()) + 1)
    matrix = sparse.csr_array((gain[seen], (model.class_of_fault[seen], unknown[seen])), shape)
    # With rows of unit length, a model without ties or uniform channels takes a single step.
    columns = _inverse_lengths(matrix, axis=0)
    matrix = matrix @ sparse.diags_array(columns)
    matrix = sparse.diags_array(_inverse_lengths(matrix, axis=1)) @ matrix
    moves = np.random.default_rng(0).standard_normal((_DIRECTIONS, shape[1]))
    for move in moves:
        seen_part, _, steps = lsqr(
            matrix, matrix @ move, atol=1e-14, btol=1e-14, conlim=0, iter_lim=_MOST_STEPS
        )[:3]
        move -= seen_part
    if steps == _MOST_STEPS:
        warn(
            "The ties and uniform channels form a nearly singular system, so some rates that are "
            "listed as shared may be fixed in principle, though only by very many shots."
        )
    return np.asarray((moves * columns)[:, unknown] * gain)


def _inverse_lengths(matrix: sparse.csr_array, *, axis: int) -> Floats:
    squares = matrix.power(2).sum(axis=axis)
    return np.asarray(np.where(squares > 0, squares, 1.0) ** -0.5)
