"""The pooled fit's linear model with uncorrelated noise, which a sparse factorisation inverts.

It is exact in the directions that the data pin down hardest, so the conjugate gradients that it
preconditions take no more steps as the shots grow. The *strong* effects are kept exactly, and the
variance of the others is added to the noise. The few strong ones that are *wide*, reaching most
rows, form a dense border. That is cheap to renew, so that one factor can serve several steps.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from stim_insitu._base.arrays import Array, Floats, Ints
from stim_insitu._estimate.moments import Matrix
from stim_insitu._solve.pooled.levels import Effects
from stim_insitu._solve.pooled.linear.cholesky import Cholesky
from stim_insitu._solve.pooled.linear.products import Operator

# Effects that are local in time fill the factor in three dimensions, so only a few may join it.
_MOST_LOCAL_EFFECTS = 400
_MOST_WIDE_EFFECTS = 400
_MOST_LATE_EFFECTS = 500
_FEWEST_ROWS_TO_REUSE = 10_000
_COLUMNS_AT_ONCE = 16
# An effect's strength is its prior variance over what the data leave of it. A small model keeps
# all that pass the lower bar. In a large one, those between the bars would fill the factor tenfold
# and save a third of the steps.
_STRONG, _VERY_STRONG, _MOST_BETWEEN = 0.5, 10.0, 3000


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Jacobian of the shared effects, `by_node @ ancestors`, and the variances about it."""

    by_node: Matrix
    ancestors: Matrix
    shared: Floats  # The prior variance of each shared effect.
    private: Floats  # The variance of each row, but for the shared effects.
    slope: Floats

    def scaled(self, columns: Ints, root: Array) -> Matrix:
        """Some columns of the Jacobian, in units of their effects' spread and of `1 / root`."""
        part = self.by_node @ (self.ancestors[:, columns] * np.sqrt(self.shared[columns])).tocsr()
        part.data *= np.repeat(root, np.diff(part.indptr))
        return Matrix(part)


class Factor:
    """The factorisation for the strong effects that are not wide.

    Attributes:
        information: What the data would tell of each shared effect, were it the only one.
        diagonal: The variance of each row, but for the strong effects.
    """

    def __init__(self, at: Linearisation, effects: Effects, earlier: "Factor | None") -> None:
        self._at, broad = at, effects.broad[: effects.num_shared]
        squares = at.by_node @ at.ancestors
        squares.data **= 2
        self.information: Floats = squares.T @ (1 / at.private)
        strength, local = at.shared * self.information, effects.reach < 3
        strong = (strength > _STRONG) & ~local
        between = strong & ~broad & (strength < _VERY_STRONG)
        if between.sum() > _MOST_BETWEEN:
            strong &= ~between
        strong[_strongest(strength * (local & (strength > 20)), _MOST_LOCAL_EFFECTS)] = True
        entries = np.bincount(squares.indices, minlength=len(strong))
        wide = strong & broad & (entries > max(2000, 8 * np.sqrt(len(at.private))))
        self.wide = _strongest(strength * wide, _MOST_WIDE_EFFECTS)
        strong[self.wide] = False
        # Finding an order of elimination is most of the work, so a large model keeps the last. An
        # effect that it lacks comes at the end, or is left to the noise if it is not very strong.
        place = None
        if earlier and len(at.private) >= _FEWEST_ROWS_TO_REUSE:
            kept = strong & (np.isfinite(earlier._place) | (strength > 2 * _VERY_STRONG))
            if np.isinf(earlier._place[kept]).sum() <= _MOST_LATE_EFFECTS:
                strong, place = kept, earlier._place
        if place is None and (strong & broad).sum() > _MOST_LATE_EFFECTS:
            # Each layer links all sites, which stalls the search. So they come last, unsearched.
            sites = np.flatnonzero(strong & ~broad)
            part = at.scaled(sites, at.private**-0.5)
            place = np.where(strong, len(sites), np.inf)
            place[sites] = Cholesky(part.T @ part, is_ordered=False).place
        self._narrow = np.flatnonzero(strong)
        if place is not None:
            self._narrow = self._narrow[np.argsort(place[self._narrow], kind="stable")]
        strong[self.wide] = True
        self.diagonal: Floats = at.private + squares @ (at.shared * ~strong)
        self.root = self.diagonal[:, None] ** -0.5
        part = at.scaled(self._narrow, self.root)
        self.part = Operator(part)
        self.cholesky = Cholesky(part.T.tocsr() @ part, is_ordered=place is not None)
        if place is None:
            place = np.full(len(strong), np.inf)
            place[self._narrow] = self.cholesky.place
        self._place: Floats = place

    def serves(self, at: Linearisation) -> bool:
        """Whether the extra steps that it would cost there are cheaper than a new factor."""
        before = self._at
        if len(at.private) < _FEWEST_ROWS_TO_REUSE:
            return False
        moved, noisier = (
            np.log((np.abs(a) + 1e-300) / (np.abs(b) + 1e-300))
            for a, b in ((at.slope, before.slope), (at.private, before.private))
        )
        grown = (at.shared - 4 * before.shared) * self.information
        return bool(np.mean(moved**2) < 0.015 and np.mean(noisier**2) < 0.1 and grown.max() < 20)


class Preconditioner:
    """A factor, with the wide effects as they are at one point."""

    def __init__(self, factor: Factor, at: Linearisation, by_node: Operator) -> None:
        self._factor, self._by_node = factor, by_node
        wide = (at.ancestors[:, factor.wide] * np.sqrt(at.shared[factor.wide])).tocsc()
        self._wide, count = Operator(wide), len(factor.wide)
        self._border, corner = np.empty((factor.part.shape[1], count)), np.zeros((count, count))
        for start in range(0, count, _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            columns = by_node.times(wide[:, some].toarray(order="C"))
            columns *= factor.root
            self._border[:, some] = factor.cholesky.forward(factor.part.transposed_times(columns))
            columns *= factor.root
            corner[:, some] += self._wide.transposed_times(by_node.transposed_times(columns))
        self._information = corner - self._border.T @ (self._border / factor.cholesky.pivots)
        self._corner = lu_factor(self._information + np.eye(count))

    def narrowed(self, shares: Floats) -> "Preconditioner":
        """The same, with the wide effects' variances cut to their `shares` of all effects'."""
        result = copy.copy(self)
        result._corner = lu_factor(self._information + np.diag(1 / shares[self._factor.wide]))
        return result

    def __call__(self, data: Array) -> Array:
        """The solution for each column, if the rows' noise were uncorrelated."""
        factor, cholesky = self._factor, self._factor.cholesky
        scaled = data * factor.root
        half = cholesky.forward(factor.part.transposed_times(scaled))
        scaled *= factor.root
        right = self._wide.transposed_times(self._by_node.transposed_times(scaled))
        right -= self._border.T @ (half / cholesky.pivots)
        last = lu_solve(self._corner, right, check_finite=False)
        scaled = self._by_node.times(self._wide.times(-last), np.array(data, float, order="C"))
        scaled *= factor.root
        factor.part.times(cholesky.backward((self._border @ last - half) / cholesky.pivots), scaled)
        scaled *= factor.root
        return np.asarray(scaled)


def _strongest(strength: Floats, most: int) -> Array:
    """The indices of at most `most` of the largest positive values."""
    positive = np.flatnonzero(strength > 0)
    return positive[np.argsort(-strength[positive], kind="stable")[:most]]
