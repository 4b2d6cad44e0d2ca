"""Numbers distinct pairs of integers in the order in which they come, inside compiled code.

A table is a hash table with open addressing, whose rows are (first, second, number + 1), or zeros
if free. One more row at its end holds the count. Numba's own dictionary is several times slower.
"""

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.compiled import kernel


@kernel
def _row_of(table: Ints, first: int, second: int) -> int:
    mixed = first * 0x2545F4914F6CDD1D + second
    mixed = (mixed ^ mixed >> 32) * 0x5851F42D4C957F2D
    row = (mixed ^ mixed >> 32) & (len(table) - 2)
    while table[row, 2] and (table[row, 0] != first or table[row, 1] != second):
        row = (row + 1) & (len(table) - 2)
    return row


@kernel
def number_of(table: Ints, first: int, second: int) -> int:
    """The pair's number, which is the count so far if it is new. There must be room for it."""
    row = _row_of(table, first, second)
    if not table[row, 2]:
        table[-1, 0] += 1
        table[row, 0], table[row, 1], table[row, 2] = first, second, table[-1, 0]
    return table[row, 2] - 1  # type: ignore[no-any-return]


@kernel
def with_room(table: Ints, more: int) -> Ints:
    """The table, or a larger copy, with room for so many more pairs."""
    size = len(table) - 1
    if 2 * (table[-1, 0] + more) <= size:
        return table
    while 4 * (table[-1, 0] + more) > size:
        size *= 2
    larger = np.zeros((size + 1, 3), np.int64)
    larger[-1, 0] = table[-1, 0]
    for old in range(len(table) - 1):
        if table[old, 2]:
            row = _row_of(larger, table[old, 0], table[old, 1])
            for column in range(3):
                larger[row, column] = table[old, column]
    return larger


def new_table() -> Ints:
    """A table without pairs."""
    return np.zeros((2**10 + 1, 3), np.int64)


def pairs_in(table: Ints) -> Ints:
    """The pairs, in the order of their numbers.

    >>> table = new_table()
    >>> [number_of(table, *pair) for pair in [(7, 1), (2, 2), (7, 1)]], pairs_in(table).tolist()
    ([0, 1, 0], [[7, 1], [2, 2]])
    """
    used = table[np.flatnonzero(table[:, 2])]
    pairs = np.empty((len(used), 2), np.int64)
    pairs[used[:, 2] - 1] = used[:, :2]
    return pairs
