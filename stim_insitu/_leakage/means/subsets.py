"""Adds each block's values to all the subsets of its windows, and the transpose of that.

A block's value depends on a few members only. Its Möbius transform is zero on any subset with
another member, so a block of `k` members adds `2**k` terms to a window, whatever the window's
size. One sum over subsets for each window then undoes the transform.
"""

import numpy as np

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.compiled import kernel


@kernel
def _sum_over_subsets(values: Floats, starts: Ints, sign: float, transposed: bool) -> None:
    """Transforms each table in place. Sign -1 gives the inverse, the Möbius transform."""
    for table in range(len(starts) - 1):
        part, half = values[starts[table] : starts[table + 1]], 1
        while half < len(part):
            source, to = (half, 0) if transposed else (0, half)
            for low in range(0, len(part), 2 * half):
                for at in range(low, low + half):
                    part[np.uint64(at + to)] += sign * part[np.uint64(at + source)]
            half *= 2


@kernel
def to_windows(leaves: Floats, block_starts: Ints, uses: Ints, starts: Ints) -> Floats:
    """The sum over blocks for every subset of every window. Overwrites `leaves`."""
    _sum_over_subsets(leaves, block_starts, -1.0, False)
    result = np.zeros(starts[-1])
    for use in range(len(uses)):
        first, block, mask, subset = starts[uses[use, 0]], uses[use, 1], uses[use, 2], 0
        for leaf in range(block_starts[block], block_starts[block + 1]):
            result[np.uint64(first + subset)] += leaves[np.uint64(leaf)]
            subset = (subset - mask) & mask
    _sum_over_subsets(result, starts, 1.0, False)
    return result


@kernel
def to_leaves(weights: Floats, block_starts: Ints, uses: Ints, starts: Ints) -> Floats:
    """The transpose of `to_windows`. Overwrites `weights`."""
    _sum_over_subsets(weights, starts, 1.0, True)
    result = np.zeros(block_starts[-1])
    for use in range(len(uses)):
        first, block, mask, subset = starts[uses[use, 0]], uses[use, 1], uses[use, 2], 0
        for leaf in range(block_starts[block], block_starts[block + 1]):
            result[np.uint64(leaf)] += weights[np.uint64(first + subset)]
            subset = (subset - mask) & mask
    _sum_over_subsets(result, block_starts, -1.0, True)
    return result
