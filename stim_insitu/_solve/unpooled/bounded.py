"""Sparse least squares with lower bounds, for one matrix and many right-hand sides."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import splu

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.moments import Matrix

# Pivoting is exact and ten times as fast as descent, but it holds a dense square of this side.
_MOST_DENSE = 4000
_MOST_PIVOTS = 40
_SLACK = 1e-13


class BoundedSolver:
    """Minimises `|matrix @ x - right|` with `x >= lower`.

    >>> solver = BoundedSolver(sparse.csr_array([[1.0, 1.0], [0.0, 1.0]]))
    >>> solver.solve(np.array([1.0, 3.0]), np.zeros(2)).round(9).tolist()
    [0.0, 2.0]
    """

    def __init__(self, matrix: Matrix) -> None:
        self._norms = np.sqrt(np.maximum(matrix.power(2).sum(axis=0), 1e-300))
        self._scaled = sparse.csr_array(matrix @ sparse.diags_array(1 / self._norms))
        self._transposed = self._scaled.T.tocsr()
        self._square = True
        try:
            self._factor = splu(self._scaled.tocsc())
        except (ValueError, RuntimeError):  # Ties leave more rows than unknowns, or some open.
            self._square = False
            self._factor = splu(self._normal_matrix())

    def _normal_matrix(self) -> sparse.csc_array:
        # With this ridge, unknowns whose columns differ only in length change by the same amount.
        ridge = np.clip(1e-9 * np.median(self._norms) / self._norms, 1e-11, 1e-5)
        normal = self._transposed @ self._scaled
        return sparse.csc_array(normal if self._square else normal + sparse.diags_array(ridge))

    @cached_property
    def _inverse(self) -> Floats:
        factor = linalg.cho_factor(self._normal_matrix().toarray())
        return np.ascontiguousarray(linalg.cho_solve(factor, np.eye(len(self._norms))))

    def solve(self, right: Floats, lower: Floats) -> Floats:
        free = self._factor.solve(right if self._square else self._transposed @ right)
        bound = lower * self._norms
        best = free if (free >= bound - _SLACK).all() else None
        if best is None and len(free) <= _MOST_DENSE:
            with suppress(linalg.LinAlgError):
                best = self._pivot(free, bound)
        if best is None:
            starts = [np.maximum(x, bound) for x in (free, np.zeros_like(free))]
            start = min(starts, key=lambda x: float(np.linalg.norm(self._scaled @ x - right)))
            best = descend(self._scaled, right, start, bound, np.full(len(free), np.inf), 1500)
        return np.asarray(np.maximum(best / self._norms, lower))

    def _pivot(self, free: Floats, bound: Floats) -> Floats | None:
        """Guesses which bounds hold, and swaps all wrong guesses at once. That may cycle."""
        held = free < bound
        for _ in range(_MOST_PIVOTS):
            at = np.flatnonzero(held)
            rows = self._inverse[at]
            forces = linalg.cho_solve(linalg.cho_factor(rows[:, at]), (bound - free)[at])
            x = free + forces @ rows
            wrong = ~held & (x < bound - _SLACK)
            wrong[at[forces < 0]] = True
            if not wrong.any():
                return np.asarray(x)
            held ^= wrong
        return None


def descend(
    matrix: Matrix, right: Floats, start: Floats, lower: Floats, upper: Floats, steps: int
) -> Floats:
    """At most `steps` of L-BFGS-B towards the least `|matrix @ x - right|` within the bounds."""
    unit, transposed = np.linalg.norm(matrix @ start - right) + 1e-100, matrix.T.tocsr()

    def cost(x: Floats) -> tuple[float, Floats]:
        residual = matrix @ x - right / unit
        return residual @ residual / 2, transposed @ residual

    best = optimize.minimize(
        cost,
        start / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower / unit, upper / unit),
        options={"maxiter": steps, "ftol": 1e-13, "gtol": 1e-9},
    )
    return np.asarray(best.x * unit)
