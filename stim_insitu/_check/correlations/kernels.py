"""Compiled loops for the search for correlations. Shots are bit-sliced, as for counting."""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._counts.kernels import WORDS, popcount

# So many rows of sliced shots stay in the cache.
_TILE = 512


@kernel
def count_together(sliced: Hashes, first: int, together: Ints) -> None:
    """Adds to `together[i, j]`, for i < j, the shots that fire `first + i` and `first + j`."""
    rows, columns = together.shape
    for start in range(0, columns, _TILE):
        stop = min(start + _TILE, columns)
        for i in range(min(rows, stop)):
            for j in range(max(start, i + 1), stop):
                a, b, both = np.uint64(first + i), np.uint64(first + j), np.uint64(0)
                for w in range(WORDS):
                    both += popcount(sliced[a, w] & sliced[b, w])
                together[i, j] += np.int64(both)


@kernel
def count_subsets(sliced: Hashes, sets: Ints, odd: Ints) -> None:
    """Adds to `odd[i, mask]` the shots in which that subset of `sets[i]` has odd parity."""
    parity = np.zeros(WORDS, np.uint64)
    for i in range(len(sets)):
        parity[:] = 0
        # In the order of a Gray code, each subset differs from the last in one detector.
        for step in range(1, odd.shape[1]):
            bit = 0
            while not step >> bit & 1:
                bit += 1
            row, total = sliced[sets[i, bit]], np.uint64(0)
            for w in range(WORDS):
                word = parity[w] ^ row[w]
                parity[w] = word
                total += popcount(word)
            odd[i, step ^ step >> 1] += np.int64(total)


@kernel
def sum_over_classes(
    starts: Ints, holders: Ints, sets: Ints, values: Floats, by_overlap: Floats, holding: Floats
) -> None:
    """Sums the values of the classes that touch each set.

    `holders[starts[d]:starts[d + 1]]` are the classes of detector `d`, and `values` has a row for
    each class. Its first column goes to `by_overlap[i, mask]` for a class that holds just that
    subset of `sets[i]`. The whole row goes to `holding[i]` for a class that holds all of it.
    """
    masks = np.zeros(len(values), np.int32)
    whole = by_overlap.shape[1] - 1
    for i in range(len(sets)):
        for bit, detector in enumerate(sets[i]):
            for at in range(starts[detector], starts[detector + 1]):
                masks[holders[at]] |= 1 << bit
        for detector in sets[i]:
            for at in range(starts[detector], starts[detector + 1]):
                holder = holders[at]
                if masks[holder]:
                    by_overlap[i, masks[holder]] += values[holder, 0]
                    if masks[holder] == whole:
                        for column in range(values.shape[1]):
                            holding[i, column] += values[holder, column]
                    masks[holder] = 0


@kernel
def list_triples(starts: Array, neighbours: Array, closed_only: bool, triples: Ints) -> int:
    """Lists the connected triples of a graph, or its triangles. Returns -1 if they do not fit."""
    beside = np.full(len(starts), -1, np.int64)
    found = 0
    for a in range(len(starts) - 1):
        own = neighbours[starts[a] : starts[a + 1]]
        for b in own:
            beside[b] = a
        for b in own:
            for c in neighbours[starts[b] : starts[b + 1]]:
                if a < b < c if beside[c] == a else a < c and not closed_only:
                    if found == len(triples):
                        return -1
                    triples[found, 0], triples[found, 1], triples[found, 2] = a, b, c
                    found += 1
    return found
