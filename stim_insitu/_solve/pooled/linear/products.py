"""Sparse matrices times a few columns, at about twice the speed of SciPy's general loops."""

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.compiled import kernel
from stim_insitu._estimate.moments import Matrix


class Operator:
    """A matrix that is applied often. Both products add to `onto`, if it is given.

    >>> Operator(Matrix([[1.0, 2.0]])).times(np.array([[3.0], [4.0]])).tolist()
    [[11.0]]
    """

    def __init__(self, matrix: Matrix) -> None:
        rows = matrix.tocsr()
        self.shape: tuple[int, int] = rows.shape
        # Unsigned indices spare the kernels a test of each one's sign.
        indices = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32)
        self.arrays = *indices, np.asarray(rows.data, float)

    def times(self, columns: Array, onto: Floats | None = None) -> Floats:
        result = np.zeros((self.shape[0], columns.shape[1])) if onto is None else onto
        gather(*self.arrays, np.ascontiguousarray(columns, float), result, False)
        return result

    def transposed_times(self, columns: Array, onto: Floats | None = None) -> Floats:
        result = np.zeros((self.shape[1], columns.shape[1])) if onto is None else onto
        scatter(*self.arrays, np.ascontiguousarray(columns, float), result)
        return result


@kernel
def gather(
    starts: Array, indices: Array, values: Floats, x: Floats, out: Floats, backwards: bool
) -> None:
    """`out += matrix @ x`, row by row. `out` may be `x`, which solves a triangular system."""
    width, one = x.shape[1], np.uint64(1)
    for step in range(len(out)):
        row = np.uint64(len(out) - 1 - step if backwards else step)
        begin, end = starts[row], starts[row + one]
        for first in range(0, width - 3, 4):  # Four sums at a time stay in registers.
            i, j = np.uint64(first), np.uint64(first + 1)
            k, m = np.uint64(first + 2), np.uint64(first + 3)
            a, b, c, d = out[row, i], out[row, j], out[row, k], out[row, m]
            for at in range(begin, end):
                other, value = indices[at], values[at]
                a += value * x[other, i]
                b += value * x[other, j]
                c += value * x[other, k]
                d += value * x[other, m]
            out[row, i], out[row, j], out[row, k], out[row, m] = a, b, c, d
        for last in range(width - width % 4, width):
            i = np.uint64(last)
            a = out[row, i]
            for at in range(begin, end):
                a += values[at] * x[indices[at], i]
            out[row, i] = a


@kernel
def scatter(starts: Array, indices: Array, values: Floats, x: Floats, out: Floats) -> None:
    """`out += matrix.T @ x`, likewise."""
    width, one = x.shape[1], np.uint64(1)
    for step in range(len(x)):
        row = np.uint64(step)
        begin, end = starts[row], starts[row + one]
        for first in range(0, width - 3, 4):
            i, j = np.uint64(first), np.uint64(first + 1)
            k, m = np.uint64(first + 2), np.uint64(first + 3)
            a, b, c, d = x[row, i], x[row, j], x[row, k], x[row, m]
            for at in range(begin, end):
                other, value = indices[at], values[at]
                out[other, i] += value * a
                out[other, j] += value * b
                out[other, k] += value * c
                out[other, m] += value * d
        for last in range(width - width % 4, width):
            i = np.uint64(last)
            a = x[row, i]
            for at in range(begin, end):
                out[indices[at], i] += values[at] * a
