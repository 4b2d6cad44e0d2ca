"""The factors in each block, with their errors: the smoothed wander plus the jumps."""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.moments import Matrix
from stim_insitu._track.infer.response import Response
from stim_insitu._track.infer.search import Jump, Search
from stim_insitu._track.settings import SETTINGS

_MOST_PASSES = 12


class Factors:
    """The posterior of `1 + x`, whose mean over the fitted shots is one.

    Args:
        search: None if there are too few shots for anything to be seen to change.
        shares: Each block's share of the shots that were fitted.
    """

    def __init__(self, response: Response, search: Search | None, shares: Floats) -> None:
        self._response, self._search, self.shares = response, search, shares
        self._targets = response.targets

    @cached_property
    def _walks(self) -> Matrix:
        """A root of `C`."""
        assert self._search is not None
        each = zip(self._search.wander.theta, self._targets.loadings, strict=True)
        return Matrix(sparse.hstack([np.sqrt(theta) * loading for theta, loading in each]))

    @cached_property
    def _loads(self) -> Floats:
        """`C A'` in the eigenvectors."""
        assert self._search is not None
        seen = self._response.slopes.T @ self._search.wander.vectors
        return np.asarray(self._walks @ (self._walks.T @ seen))

    def of(self, sums: Matrix | None = None, blocks: slice = slice(None)) -> tuple[Floats, ...]:
        """The factors in some blocks (rows), their variances, and the prior's part in those.

        Args:
            sums: Rows of weights that add up to one, to average the unknowns by.
        """
        sums = sparse.eye_array(self._targets.size, format="csr") if sums is None else sums
        ones = np.ones((len(self.shares[blocks]), sums.shape[0]))
        if (search := self._search) is None:
            return ones, 0 * ones, 0 * ones
        wander, loads = search.wander, sums @ self._loads
        back, gamma = self._back[blocks], wander.time.gamma
        gain = gamma[:, None] * wander.precision
        mean = ones + back @ (gain * search.residual) @ loads.T
        variance = np.outer(back**2 @ gamma, (sums @ self._walks).power(2).sum(axis=1))
        variance -= back**2 @ (gamma[:, None] * gain) @ (loads**2).T
        from_prior = variance - wander.phi * (back**2 @ gain**2) @ (loads**2).T
        for jump in search.jumps:
            step, unsmoothed = self._effect(jump, sums, loads, blocks)
            mean += jump.size * step
            variance += (jump.stderr * unsmoothed) ** 2
        return mean, variance.clip(0), from_prior.clip(0)

    def above_zero(self, mean: Floats, variance: Floats, shots: Floats) -> Floats:
        """The unknowns' factors in some blocks of so many shots, none of them below zero.

        A site may be given a fall that it shares with sites which the shots hardly tell from it.
        Then the factors `x >= 0` minimise `shots |A (x - mean)|^2 + |x - mean|^2`.
        """
        mean = mean.copy()
        is_below = mean < -np.sqrt(variance)
        for block in np.flatnonzero(is_below.any(axis=1)).tolist():
            metric = shots[block] * self._information + np.eye(mean.shape[1])
            held, start = is_below[block], mean[block].copy()
            for _ in range(_MOST_PASSES):
                free, pull = ~held, metric[np.ix_(~held, held)] @ start[held]
                mean[block, held] = 0
                mean[block, free] = start[free] + np.linalg.solve(metric[np.ix_(free, free)], pull)
                if not (more := mean[block] < 0).any():
                    break
                held = held | more
        return positive(mean, variance)

    @cached_property
    def _information(self) -> Floats:
        return np.asarray(self._response.slopes.T @ self._response.slopes)

    @cached_property
    def _back(self) -> Floats:
        assert self._search is not None
        back = self._search.wander.time.back
        return np.asarray(back - self.shares @ back)

    def _effect(
        self, jump: Jump, sums: Matrix, loads: Floats, blocks: slice
    ) -> tuple[Floats, Floats]:
        """A jump of size one; and what is left of it once the wander has taken its share."""
        assert self._search is not None
        wander, members = self._search.wander, np.zeros(self._targets.size)
        members[list(self._targets.all[jump.target].unknowns)] = 1
        step = np.outer((jump.profile - self.shares @ jump.profile)[blocks], sums @ members)
        when = self._back[blocks] * (wander.time.gamma * (wander.time.forward @ jump.profile))
        what = self._search.directions[:, jump.target]
        return step, step - ((when @ wander.precision) * what) @ loads.T

    def last_errors(self, draws: int, rng: np.random.Generator) -> Floats:
        """Unknowns by joint draws of the error of the last block's factors."""
        if (search := self._search) is None:
            return np.zeros((self._targets.size, draws))
        wander, back = search.wander, self._back[-1]
        # The covariance is `total (C - loads diag(known) loads')`, of which this takes a root.
        total = back**2 @ wander.time.gamma
        known = (back * wander.time.gamma) ** 2 @ wander.precision / total
        shrink = known / (1 + np.sqrt((1 - known * wander.values).clip(0)))
        walks = self._walks @ rng.standard_normal((self._walks.shape[1], draws))
        seen = wander.vectors.T @ (self._response.slopes @ walks)
        errors = np.sqrt(total) * (walks - (self._loads * shrink) @ seen)
        each = sparse.eye_array(self._targets.size, format="csr")
        for jump in search.jumps:
            unsmoothed = self._effect(jump, each, self._loads, slice(-1, None))[1]
            errors += np.outer(unsmoothed, jump.stderr * rng.standard_normal(draws))
        return np.asarray(errors)


def positive(mean: Floats, variance: Floats) -> Floats:
    """The mean of a normal factor, given that it is above zero.

    >>> positive(np.array([0.0, 5.0]), np.array([1.0, 1.0])).round(2).tolist()
    [0.8, 5.0]
    """
    sigma = np.sqrt(variance) + 1e-9
    lift = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(mean / sigma, 20) / np.sqrt(2))
    return np.asarray(np.maximum(mean + sigma * lift, SETTINGS.least_factor))
