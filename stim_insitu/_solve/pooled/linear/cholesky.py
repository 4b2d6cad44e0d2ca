"""A sparse symmetric matrix as `L D L.T`, with solves by either half for many columns at once.

SuperLU finds the factors. Its own solve takes the columns one by one, and only through both halves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stim_insitu._base.arrays import Array, Floats, Ints
from stim_insitu._estimate.moments import Matrix
from stim_insitu._solve.pooled.linear.products import Operator, gather, scatter


class Cholesky:
    """The factors of `information + 1`, whose inverse is `backward(forward(x) / pivots)`.

    Args:
        is_ordered: Eliminate the unknowns in their order, and search for no better one.

    Attributes:
        place: Each unknown's place in the order of elimination.
        pivots: `D`, as a column.

    >>> factors = Cholesky(sparse.csr_array([[1.0, 1.0], [1.0, 2.0]]), is_ordered=False)
    >>> factors.backward(factors.forward(np.array([[4.0], [7.0]])) / factors.pivots).round(9)
    array([[1.],
           [2.]])
    """

    def __init__(self, information: Matrix, *, is_ordered: bool) -> None:
        lu = splu(
            sparse.csc_array(information + sparse.eye_array(information.shape[0])),
            permc_spec="NATURAL" if is_ordered else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            options={"SymmetricMode": True},
        )
        self.place: Ints = lu.perm_c.astype(np.int64)
        self.pivots: Floats = lu.U.diagonal()[:, None]
        self._order, lower = np.argsort(self.place), lu.L
        lower.data *= -1
        lower.setdiag(0)
        lower.eliminate_zeros()
        self._below = Operator(lower.T).arrays

    def forward(self, columns: Array) -> Array:
        """`inv(L) @ columns`."""
        result = np.ascontiguousarray(columns[self._order], float)
        scatter(*self._below, result, result)
        return result

    def backward(self, columns: Array) -> Array:
        """`inv(L.T) @ columns`."""
        result = np.array(columns, float, order="C")
        gather(*self._below, result, result, True)
        return result[self.place]
