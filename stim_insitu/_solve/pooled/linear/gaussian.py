"""The linear Gaussian model that each step of the pooled fit solves.

The rows' weights are `J @ effects + noise`. The solve is for `K @ x = data`, where `K` is the
covariance of the data, effects included. Preconditioned conjugate gradients do it.
"""

import copy

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._estimate.moments import Matrix
from stim_insitu._estimate.problem import Problem
from stim_insitu._solve.pooled.levels import Effects
from stim_insitu._solve.pooled.linear.preconditioner import Factor, Linearisation, Preconditioner
from stim_insitu._solve.pooled.linear.products import Operator

_MOST_STEPS = 60


class Gaussian:
    """The model about one point.

    Args:
        slope: Each fault's class weight, differentiated by its log rate.
        variances: The prior variance of each effect.
        own_noise: The variance of each row's weight that it shares with no other row.
        coincidence: The variance of each row's moment that it shares with no other row.
        factor: That of an earlier point, which is kept if it still serves.
        chain_slopes: Each row, differentiated by the unknowns of the leakage.
        is_fresh: Take only the order of elimination from `factor`.

    Attributes:
        noise_variance: The variance of each row without the effects.
        diagonal: The same with the effects that the data hardly pin down.
        information: What the data would tell of each effect, were it the only one.
    """

    def __init__(
        self,
        problem: Problem,
        effects: Effects,
        slope: Floats,
        variances: Floats,
        own_noise: Floats,
        coincidence: Floats,
        factor: Factor | None = None,
        chain_slopes: Matrix | None = None,
        *,
        is_fresh: bool = False,
    ) -> None:
        self._problem, self._effects, self.variances = problem, effects, variances
        self._own_noise, self._coincidence = own_noise, coincidence
        shape, rows = (len(problem), len(slope)), problem.row_of_fault
        self._by_fault: Matrix = sparse.csc_array((slope, rows, np.arange(len(slope) + 1)), shape)
        self._by_node: Matrix = self._by_fault.tocsr() @ effects.nodes
        if chain_slopes is not None:
            others = self._by_node[:, : -chain_slopes.shape[1]]
            self._by_node = sparse.hstack([others, chain_slopes], format="csr")
        self._ancestors: Matrix = effects.ancestors.astype(np.float64)
        shared = variances[: effects.num_shared]
        self._shared = shared[:, None]
        self._private = own_noise + sum_by(rows, slope**2 * variances[len(shared) :], shape[0])
        mixed = problem.unmix_squared @ coincidence
        self.noise_variance: Floats = own_noise + mixed
        at = Linearisation(self._by_node, self._ancestors, shared, self._private + mixed, slope)
        self.factor: Factor = (
            factor if factor and not is_fresh and factor.serves(at) else Factor(at, effects, factor)
        )
        self._fast = [Operator(each) for each in (self._by_node, self._ancestors, problem.unmix)]
        self.precondition = Preconditioner(self.factor, at, self._fast[0])
        self.diagonal = self.factor.diagonal
        self.information: Floats = np.append(self.factor.information, slope**2 / at.private[rows])

    def narrowed(self, shares: Floats) -> "Gaussian":
        """The same model, with the variances of the shared effects cut to these shares."""
        result, cut = copy.copy(self), self._effects.num_shared
        result.variances = np.append(self.variances[:cut] * shares[:cut], self.variances[cut:])
        result._shared = result.variances[:cut, None]
        result.precondition = self.precondition.narrowed(shares)
        return result

    def matvec(self, effects: Array) -> Array:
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

    def rmatvec(self, rows: Array) -> Array:
        """`J.T @ rows`."""
        shared = self._ancestors.T @ (self._by_node.T @ rows)
        return np.concatenate([shared, self._by_fault.T @ rows])

    def draw(self, rng: np.random.Generator, draws: int, variances: Floats | None = None) -> Array:
        """Draws of the effects from their prior, or with other variances."""
        effects = rng.standard_normal((len(self.variances), draws))
        effects *= np.sqrt(self.variances if variances is None else variances)[:, None]
        return effects

    def noise(self, rng: np.random.Generator, draws: int) -> Array:
        """Draws of the rows' noise."""
        own = rng.standard_normal((len(self._own_noise), draws))
        chance = rng.standard_normal((len(self._coincidence), draws))
        chance *= np.sqrt(self._coincidence)[:, None]
        return np.asarray(own * np.sqrt(self._own_noise)[:, None] + self._problem.unmix @ chance)

    def _times(self, x: Array) -> Array:
        by_node, ancestors, unmix = self._fast
        effects = ancestors.transposed_times(by_node.transposed_times(x))
        effects *= self._shared
        moments = unmix.transposed_times(x)
        moments *= self._coincidence[:, None]
        result = np.multiply(self._private[:, None], x, order="C")
        return by_node.times(ancestors.times(effects), unmix.times(moments, result))

    def scores_of(self, rows: Floats, *, tolerance: float) -> Floats:
        """`J.T @ K^-1 @ rows`: the score of each effect, were these the data."""
        return self.rmatvec(self.solve(rows[:, None], tolerance=tolerance))[:, 0]

    def solve(
        self,
        data: Array,
        *,
        tolerance: float,
        steps: int = _MOST_STEPS,
        relative: bool = False,
        start: Array | None = None,
    ) -> Array:
        """Solves for each column, until the steps run out or the residual is small.

        Small means `tolerance` times the rows' noise, or if `relative`, times the part of the data
        that the shared effects do not absorb. `start` is a guess at the solution.
        """
        x = self.precondition(data if start is None else data - self._times(start))
        if start is not None:
            x += start
        scale = np.einsum("ij,ij,i->j", x, x, self.diagonal) if relative else len(x)
        residual = data - self._times(x)
        direction, before = np.zeros_like(x), np.ones(x.shape[1])
        precision = 1 / (self.diagonal if relative else self.noise_variance)
        for _ in range(steps):
            size = np.einsum("ij,ij,i->j", residual, residual, precision)
            # A small mean can hide a few rows that are far off, which would then look like misfit.
            if (size <= tolerance**2 * scale).all() and (
                relative or (residual[:, 0] ** 2 * precision).max() < (20 * tolerance) ** 2
            ):
                break
            guess = self.precondition(residual)
            now = np.einsum("ij,ij->j", residual, guess)
            direction *= now / np.maximum(before, 1e-300)
            direction += guess
            image = self._times(direction)
            length = now / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
            x += np.multiply(direction, length, out=guess)
            residual -= np.multiply(image, length, out=image)
            before = now
        return x
