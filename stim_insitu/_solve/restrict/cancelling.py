"""Faults that cancel on the post-selected detectors, and so survive post-selection together.

A class that flips no post-selected detector is independent of the selection. The others are
*hidden*, and occur in the kept shots only in sets whose post-selected detectors cancel. With the
odds `r = tanh(weight)` of each hidden class, the mean parity of a set S of the other detectors is

    Z(S) / Z({}),    Z(S) = sum over those sets of prod(r) * (-1) ** (their flips of S).

Up to the third order in `r`, `log Z` is the same sum over pairs and triples alone. So each of those
acts as one independent error of weight `prod(r)`, which flips the sum of what its classes flip.
"""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Hashes, Ints, Ragged, find, ranges, sum_by
from stim_insitu._solve.restrict.settings import SETTINGS


class Cancelling:
    """The errors that pairs and triples of hidden classes amount to.

    Args:
        weights: Typical ones of the classes, by which the least terms are dropped if need be.
        read: The detectors on which to give the errors.

    Attributes:
        errors: The detectors that each flips. They are distinct, and none is empty.

    >>> classes, first = Ragged.from_lists([[0], [0, 1], [1]]), np.array([True, False])
    >>> weights = np.array([0.01, 0.02, 0.03])
    >>> found = Cancelling(classes, weights, first, ~first)
    >>> found.errors.to_lists(), found.weights(weights).round(6).tolist()
    ([[1]], [0.0002])
    """

    def __init__(self, classes: Ragged, weights: Floats, postselected: Bools, read: Bools) -> None:
        flags, rest = (classes.where(mask[classes.values]) for mask in (postselected, read))
        hidden = np.flatnonzero((flags.sizes > 0) & (weights != 0))
        hidden = hidden[np.argsort(-np.abs(weights[hidden]), kind="stable")]
        keys, first, group = np.unique(
            flags.hashes()[hidden], return_index=True, return_inverse=True
        )
        members = Ragged.from_pairs(group, hidden, len(keys))
        pairs = _choices(members, np.repeat(np.arange(len(keys))[:, None], 2, axis=1))
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        triples = _choices(members, _triangles(flags.take(hidden[first]), keys))
        # The third class of a pair is one past the last, which flips nothing and has odds of one.
        terms = np.vstack([np.c_[pairs, np.full(len(pairs), len(classes))], triples])
        rest = Ragged(np.append(rest.starts, rest.starts[-1]), rest.values)
        flips = np.bitwise_xor.reduce(rest.hashes()[terms], axis=1)
        terms, flips = terms[flips != 0], flips[flips != 0]

        _, example, error = np.unique(flips, return_index=True, return_inverse=True)
        sizes = np.abs(sum_by(error, _odds(weights, terms), len(example)))
        kept = np.argsort(-sizes, kind="stable")[: 4 * len(classes) + SETTINGS.most_errors]
        index = find(kept, error)
        self._terms, self._error = terms[index >= 0], index[index >= 0]
        parts = rest.take(terms[example[kept]].ravel())
        self.errors = Ragged(parts.starts[::3], parts.values).odd()

    def weights(self, class_weights: Floats) -> Floats:
        """The weight of each error, given those of the classes."""
        return sum_by(self._error, _odds(class_weights, self._terms), len(self.errors))


def _odds(weights: Floats, terms: Ints) -> Floats:
    return np.asarray(np.append(np.tanh(weights), 1.0)[terms].prod(axis=1))


def _triangles(sets: Ragged, keys: Hashes) -> Ints:
    """The triples of these distinct sets that sum to nothing. Two of the three always meet."""
    shape = (len(sets), int(sets.values.max(initial=0)) + 1)
    holds = sparse.csr_array((np.ones(len(sets.values)), sets.values, sets.starts), shape)
    meet = sparse.triu(holds @ holds.T, 1).tocoo()
    third = find(keys, keys[meet.row] ^ keys[meet.col])
    return np.unique(np.sort(np.c_[meet.row, meet.col, third][third >= 0], axis=1), axis=0)


def _choices(members: Ragged, groups: Ints) -> Ints:
    """For each row of groups, every choice of a member of each: of the first, if too many."""
    sizes = members.sizes[groups]
    most = int(sizes.max(initial=1))
    while most > 1 and np.minimum(sizes, most).prod(axis=1).sum() > SETTINGS.most_terms:
        most = most * 9 // 10
    sizes = np.minimum(sizes, most)
    counts = sizes.prod(axis=1)
    row, index = np.repeat(np.arange(len(groups)), counts), ranges(0 * counts, counts)
    chosen = np.empty((len(row), groups.shape[1]), np.int64)
    for column in range(groups.shape[1]):
        index, place = np.divmod(index, sizes[row, column])
        chosen[:, column] = members.values[members.starts[groups[row, column]] + place]
    return chosen
