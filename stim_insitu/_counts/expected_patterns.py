"""The exact expected pattern counts of windows, under independent errors that flip classes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._counts.fold.long_classes import unrolled_classes, unrolled_detectors
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._model.exclusive import hadamard
from stim_insitu._model.fold.period import Period

_PATTERNS_AT_ONCE = 1 << 20


def expected_patterns(
    windows: Windows,
    shots: int,
    classes: Ragged,
    weights: Floats,
    flipped: Ints,
    period: Period | None,
) -> Patterns:
    """The mean pattern counts of so many shots, rounded so that they add up.

    Args:
        classes, weights: Those of a model, pseudo-fault classes included.
        flipped: One for each of its detectors that is inverted in every shot, else zero.
        period: How the model stands for the long one, if it is a short model.
    """
    kept = 1
    if period is not None:
        kept = min(period.copies, _copies_to_hold(windows, classes, period))
        classes, own = unrolled_classes(classes, period, kept)
        weights, flipped = weights[own], unrolled_detectors(flipped, period, kept)
    window, shift, times = _distinct_copies(windows, classes, period, kept)
    sets = windows.detectors.take(window)
    sets = Ragged(sets.starts, sets.values + shift[sets.rows])
    starts = windows.starts
    total = np.zeros(starts[-1])
    for rows, chances in _pattern_probabilities(sets, classes, weights, flipped):
        places = starts[window[rows], None] + np.arange(chances.shape[1])
        np.add.at(total, places, chances * times[rows, None])
    histogram = np.round(np.maximum(total, 0) * shots).astype(np.int64)
    # The commonest pattern takes up the rounding.
    owner = np.repeat(np.arange(len(windows)), np.diff(starts))
    commonest = np.lexsort([histogram, owner])[starts[1:] - 1]
    histogram[commonest] += shots * windows.copies - np.diff(offsets(histogram)[starts])
    return Patterns(windows, histogram, shots)


def _settled(classes: Ragged, period: Period) -> int:
    """A detector from which on no class of the head is met."""
    in_head = classes.values[classes.starts[:-1]] < period.start
    return int(classes.values[in_head[classes.rows]].max(initial=period.start)) + 1


def _copies_to_hold(windows: Windows, classes: Ragged, period: Period) -> int:
    """So many copies of the body hold any window that meets neither the head nor the tail."""
    span = int((windows.last - windows.first).max(initial=0))
    return (_settled(classes, period) + span - period.start) // period.detectors + 4


def _distinct_copies(
    windows: Windows, classes: Ragged, period: Period | None, kept: int
) -> tuple[Ints, Ints, Ints]:
    """Each window's copies that may differ, in a model of which `kept` periods are kept.

    Returns the window, the shift, and how many of its copies have that shift's patterns.
    """
    parts = [np.zeros((3, 0), np.int64)]
    settled = 0 if period is None else _settled(classes, period) + period.detectors
    shapes, shape_of = np.unique([windows.first, windows.copies], axis=1, return_inverse=True)
    members = Ragged.from_pairs(shape_of.ravel(), np.arange(len(windows)), shapes.shape[1])
    for k, (first, copies) in enumerate(shapes.T.tolist()):
        shifts = np.arange(copies) * windows.stride
        if period is not None:
            periods = np.clip(
                (first + shifts - settled) // period.detectors, 0, period.copies - kept
            )
            shifts -= periods * period.detectors
        shifts, times = np.unique(shifts, return_counts=True)
        columns = np.broadcast_arrays(members[k][:, None], shifts, times)
        parts.append(np.reshape(columns, (3, -1)))
    window, shift, times = np.concatenate(parts, axis=1)
    return window, shift, times


def _pattern_probabilities(
    sets: Ragged, classes: Ragged, weights: Floats, flipped: Ints
) -> Iterator[tuple[Ints, Floats]]:
    """In pieces of one size: some of the sets, and the probability of each of their patterns.

    Let w[m] be the weight of the classes that meet a set in the subset m, and H the Hadamard
    transform. The parity of subset s has the mean exp(Hw[s] - Hw[0]), and H of the means, over
    their number, gives the probabilities.
    """
    ones, shape = np.ones(len(classes.values), np.int64), (len(classes), len(flipped))
    holders = sparse.csr_array((ones, classes.values, classes.starts), shape).T.tocsr()
    bits = 1 << (np.arange(len(sets.values)) - sets.starts[sets.rows])
    spelled = sparse.csr_array((bits, sets.values, sets.starts), (len(sets), len(flipped)))
    for size in np.unique(sets.sizes).tolist():
        members, step = np.flatnonzero(sets.sizes == size), _PATTERNS_AT_ONCE >> size
        for start in range(0, len(members), step):
            rows = members[start : start + step]
            masks = (spelled[rows] @ holders).tocoo()
            cells = (masks.row.astype(np.int64) << size) + masks.data
            met = sum_by(cells, weights[masks.col], len(rows) << size).reshape(len(rows), -1)
            logs = hadamard(met)
            chances = hadamard(np.exp(logs - logs[:, :1])) / (1 << size)
            inverted = np.arange(1 << size) ^ (spelled[rows] @ flipped)[:, None]
            yield rows, np.take_along_axis(chances, inverted, axis=1)
