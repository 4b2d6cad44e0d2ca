"""Compiled loops for the search for correlations. Shots are bit-sliced, as for counting."""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._counts.kernels import WORDS, popcount

# So many rows of sliced shots, or copies of a period, stay in the cache.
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
def sum_products(values: Floats, a: Ints, b: Ints, copies: Ints, stride: int, sums: Floats) -> None:
    """Adds to `sums[i]` `values[a[i] + s] * values[b[i] + s]` for each shift s of its copies."""
    for start in range(0, copies.max(), _TILE):
        for i in range(len(copies)):
            total = 0.0
            for copy in range(start, min(start + _TILE, copies[i])):
                total += values[a[i] + copy * stride] * values[b[i] + copy * stride]
            sums[i] += total


@kernel
def count_subsets(sliced: Hashes, sets: Ints, odd: Ints) -> None:
    """Adds to `odd[i, mask]` the shots in which that subset of `sets[i]` has odd parity."""
    parity = np.zeros(WORDS, np.uint64)
    for i in range(len(sets)):
        parity[:] = 0
        # In the order of a Gray code, each subset differs from the last in one detector.
        for step in range(1, odd.shape[1]):
            bit = 0
            while (step >> bit) & 1 == 0:
                bit += 1
            row, total = sliced[sets[i, bit]], np.uint64(0)
            for w in range(WORDS):
                word = parity[w] ^ row[w]
                parity[w] = word
                total += popcount(word)
            odd[i, step ^ (step >> 1)] += np.int64(total)


@kernel
def sum_over_classes(
    starts: Ints, classes: Ints, sets: Ints, values: Floats, by_overlap: Floats, containing: Floats
) -> None:
    """Sums the values of the classes that touch each set.

    `classes[starts[d]:starts[d + 1]]` are the classes of detector `d`, and `values` has a row for
    each class. Its first column goes to `by_overlap[i, mask]` for a class that meets `sets[i]`
    in just that subset. The whole row goes to `containing[i]` for a class that contains the set.
    """
    masks = np.zeros(len(values), np.int32)
    whole = by_overlap.shape[1] - 1
    for i in range(len(sets)):
        for bit, detector in enumerate(sets[i]):
            for at in range(starts[detector], starts[detector + 1]):
                masks[classes[at]] |= 1 << bit
        for detector in sets[i]:
            for at in range(starts[detector], starts[detector + 1]):
                index = classes[at]
                if masks[index]:
                    by_overlap[i, masks[index]] += values[index, 0]
                    if masks[index] == whole:
                        for column in range(values.shape[1]):
                            containing[i, column] += values[index, column]
                    masks[index] = 0


@kernel
def list_triples(starts: Array, neighbours: Array, triangles_only: bool, triples: Ints) -> int:
    """Writes the connected triples of a graph, or only its triangles, into the rows of `triples`.

    The graph is in CSR form. Returns the number of triples, or -1 if they do not fit.
    """
    neighbour_of = np.full(len(starts), -1, np.int64)
    found = 0
    for a in range(len(starts) - 1):
        around_a = neighbours[starts[a] : starts[a + 1]]
        for b in around_a:
            neighbour_of[b] = a
        for b in around_a:
            for c in neighbours[starts[b] : starts[b + 1]]:
                # A triangle is met as six paths a-b-c, and any other triple as two. One is kept.
                if neighbour_of[c] == a:
                    keep = a < b < c
                elif triangles_only:
                    keep = False
                else:
                    keep = a < c
                if keep:
                    if found == len(triples):
                        return -1
                    triples[found, 0], triples[found, 1], triples[found, 2] = a, b, c
                    found += 1
    return found
