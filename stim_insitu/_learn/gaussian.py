"""The linear Gaussian model that each step of the pooled fit solves.

The rows' weights are `J @ effects + noise`. The solve is for `K @ x = data`, where `K` is the
covariance of the data, effects included. Conjugate gradients do it, preconditioned by the same
model with uncorrelated noise, which a small sparse factorisation inverts. That model is exact in
the directions that the data pin down hardest, so the number of steps does not grow with the shots.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._learn.levels import Effects
from stim_insitu._learn.moments import Matrix
from stim_insitu._learn.problem import Problem

# Effects that are local in time fill the factor in three dimensions, so only a few may join it.
_MOST_LOCAL_EFFECTS = 400
_MOST_DENSE_EFFECTS = 400


class Gaussian:
    """The model about one point.

    Args:
        slope: Each fault's class weight, differentiated by its log rate.
        variances: The prior variance of each effect.
        own_noise: The variance of each row's weight that it shares with no other row.
        coincidence: The variance of each row's moment that it shares with no other row.
    """

    def __init__(
        self,
        problem: Problem,
        effects: Effects,
        slope: Floats,
        variances: Floats,
        own_noise: Floats,
        coincidence: Floats,
    ) -> None:
        self._problem, self._effects, self.variances = problem, effects, variances
        self._own_noise, self._coincidence = own_noise, coincidence
        shape, rows = (len(problem), len(slope)), problem.row_of_fault
        self._by_fault: Matrix = sparse.csc_array((slope, rows, np.arange(len(slope) + 1)), shape)
        self._by_node: Matrix = self._by_fault.tocsr() @ effects.nodes
        self._ancestors: Matrix = effects.ancestors.astype(np.float64)
        shared = variances[: effects.num_shared]
        self._shared = shared[:, None]
        self._private = own_noise + sum_by(rows, slope**2 * variances[len(shared) :], shape[0])
        self._prepare(shared)

    def _prepare(self, shared: Floats) -> None:
        diagonal = self._private + self._problem.unmix_squared @ self._coincidence
        jacobian = self._by_node @ self._ancestors
        squares = sparse.csr_array(
            (jacobian.data**2, jacobian.indices, jacobian.indptr), jacobian.shape
        )
        precision = 1 / diagonal
        private = self._by_fault.data**2 * precision[self._problem.row_of_fault]
        # What the data would tell of each effect, were it the only one and the noise uncorrelated.
        self.information: Floats = np.append(squares.T @ precision, private)
        strength = shared * self.information[: len(shared)]
        entries = np.bincount(jacobian.indices, minlength=len(shared))
        local = self._effects.reach < 3
        exact = (strength > 0.5) & ~local
        exact[_strongest(np.where(local & (strength > 20), strength, 0), _MOST_LOCAL_EFFECTS)] = (
            True
        )
        self.diagonal: Floats = diagonal + squares @ (shared * ~exact)
        # Effects that touch most others would slow the search for an ordering, and gain nothing.
        wide = exact & (entries > max(2000, 8 * np.sqrt(len(diagonal))))
        dense = np.zeros_like(wide)
        dense[_strongest(strength * wide, _MOST_DENSE_EFFECTS)] = True
        columns = np.append(np.flatnonzero(exact & ~wide), np.flatnonzero(dense))
        self._split = cut = len(columns) - int(dense.sum())
        self._root = self.diagonal[:, None] ** -0.5
        part = jacobian[:, columns]
        part.data *= np.sqrt(shared[columns])[part.indices] * np.repeat(
            self._root, np.diff(part.indptr)
        )
        self._part: Matrix = part
        normal = sparse.csc_array(part.T.tocsr() @ part + sparse.eye_array(len(columns)))
        self._factor = splu(
            normal[:cut, :cut],
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        border = normal[:cut, cut:].toarray()
        self._border = self._factor.solve(border) if border.size else border
        self._corner = linalg.lu_factor(normal[cut:, cut:].toarray() - border.T @ self._border)

    def push(self, effects: Array) -> Array:
        """`J @ effects`."""
        cut = self._effects.num_shared
        shared = self._by_node @ (self._ancestors @ effects[:cut])
        return np.asarray(shared + self._by_fault @ effects[cut:])

    def columns(self, effects: Ints) -> Array:
        """Some columns of `J`."""
        cut, count = self._effects.num_shared, len(effects)
        chosen = sparse.csr_array(
            (np.ones(count), (effects, np.arange(count))), (len(self._effects), count)
        )
        shared = self._by_node @ (self._ancestors @ chosen[:cut])
        return np.asarray((shared + self._by_fault @ chosen[cut:]).toarray())

    def pull(self, rows: Array) -> Array:
        """`J.T @ rows`."""
        shared = self._ancestors.T @ (self._by_node.T @ rows)
        return np.concatenate([shared, self._by_fault.T @ rows])

    def noise(self, rng: np.random.Generator, draws: int) -> Array:
        """Draws of the rows' noise."""
        own, chance = rng.standard_normal((2, len(self._own_noise), draws))
        chance *= np.sqrt(self._coincidence)[:, None]
        return np.asarray(own * np.sqrt(self._own_noise)[:, None] + self._problem.unmix @ chance)

    def _times(self, x: Array) -> Array:
        effects = self._ancestors.T @ (self._by_node.T @ x)
        effects *= self._shared
        moments = self._problem.unmix.T @ x
        moments *= self._coincidence[:, None]
        result = self._problem.unmix @ moments
        result += self._by_node @ (self._ancestors @ effects)
        result += np.multiply(self._private[:, None], x, out=moments)
        return np.asarray(result)

    def roughly_solve(self, data: Array) -> Array:
        """The solution if the rows' noise were uncorrelated."""
        scaled = data * self._root
        right, cut = self._part.T @ scaled, self._split
        last = linalg.lu_solve(self._corner, right[cut:] - self._border.T @ right[:cut])
        first = self._factor.solve(right[:cut]) - self._border @ last
        scaled -= self._part @ np.concatenate([first, last])
        scaled *= self._root
        return np.asarray(scaled)

    def solve(
        self, data: Array, *, steps: int, tolerance: float = 0.03, relative: bool = False
    ) -> Array:
        """Solves for each column, until the steps run out or the residual is small.

        Small means `tolerance` times the rows' noise, or if `relative`, times the part of the data
        that the shared effects do not absorb.
        """
        x = self.roughly_solve(data)
        scale = np.einsum("ij,ij,i->j", x, x, self.diagonal) if relative else len(x)
        residual = data - self._times(x)
        direction, before = np.zeros_like(x), np.ones(x.shape[1])
        for _ in range(steps):
            size = np.einsum("ij,ij,i->j", residual, residual, 1 / self.diagonal)
            if (size <= tolerance**2 * scale).all():
                break
            guess = self.roughly_solve(residual)
            now = np.einsum("ij,ij->j", residual, guess)
            direction *= now / np.maximum(before, 1e-300)
            direction += guess
            image = self._times(direction)
            length = now / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
            x += np.multiply(direction, length, out=guess)
            residual -= np.multiply(image, length, out=image)
            before = now
        return x


def _strongest(strength: Floats, most: int) -> Array:
    """The indices of at most `most` of the largest positive values."""
    positive = np.flatnonzero(strength > 0)
    return positive[np.argsort(-strength[positive], kind="stable")[:most]]
