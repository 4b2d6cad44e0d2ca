"""Sharing each class's weight among its faults, for the solvers that do not pool."""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._estimate.estimate import root_mean_square
from stim_insitu._estimate.moments import Matrix
from stim_insitu._estimate.problem import Point, Problem

# How far a real device is taken to stray from any assumed ratios, as spreads of log rates.
_KIND_SPREAD, _SITE_SPREAD, _FAULT_SPREAD = 1.0, 0.5, 0.35


def prior_draws(problem: Problem, rng: np.random.Generator, draws: int, faults: Ints) -> Array:
    """Draws of the log rates of some faults, for where the data say nothing."""
    constraints = problem.constraints
    leader = constraints.leader[faults]
    sites = np.concatenate([model.channels.site for model in problem.models])
    site = label(sites[constraints.channel[leader]])
    result = rng.standard_normal((site.max() + 1, draws), np.float32)[site] * _SITE_SPREAD
    own = np.where(constraints.uniform[faults], -1 - constraints.channel[leader], leader)
    own = label(own)
    result += rng.standard_normal((own.max() + 1, draws), np.float32)[own] * _FAULT_SPREAD
    return np.asarray(result)


def _squares(columns: Array) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", columns, columns) + 1e-200)


class Split:
    """Faults in groups with one free scale each: a class, a tie, or a uniform channel.

    Within a group the faults keep the ratios that `how` names: those of the `prior`, all `uniform`,
    or by `gate`, where each fault takes the mean prior of its kind.
    """

    def __init__(self, problem: Problem, how: str) -> None:
        self.problem, constraints, model = problem, problem.constraints, problem.models[0]
        prior, channel, leader = constraints.prior, constraints.channel, constraints.leader
        ratios = prior
        if how != "prior":
            pool = model.channels.kind[channel[leader]] if how == "gate" else np.zeros_like(leader)
            ratios = (sum_by(pool, prior, 0) / np.maximum(np.bincount(pool), 1))[pool]
            keep = (sum_by(channel, ratios, 0) / np.maximum(sum_by(channel, prior, 0), 1e-300))[
                channel
            ]
            ratios = np.where(constraints.uniform, prior * keep, ratios)
        self.offset = np.log(ratios / prior)
        # All ones, unless the model is folded.
        self.precision: Floats = problem.shots / problem.shots.max()

        size, bound = len(prior), constraints.tied | constraints.uniform
        key = np.where(constraints.uniform, size + channel[leader], leader)
        key = np.where(bound, key, -2 - model.class_of_fault)
        key = np.where(constraints.free, key, -1)
        self.group = label(key)
        self.num_groups = int(self.group.max()) + 1
        self.is_plain = not (bound & constraints.free & problem.seen).any()
        self._moving = constraints.free & problem.seen
        self.measured = np.bincount(self.group, self._moving, self.num_groups) > 0
        # A rate of zero would take an edge away from the decoder, so it stops at 0.1 events.
        seen = self._moving * self.precision[problem.row_of_fault]
        share = sum_by(self.group, ratios * seen, self.num_groups)
        self.floor = np.minimum(0.1 / problem.shots.max() / np.maximum(share, 1e-300), 1.0)

    def at(self, scales: Floats) -> Point:
        """The model at these scales. Undetectable faults take the mean scale of the others."""
        scales = scales.copy()
        if self._moving.any():
            scales[~self.measured] = np.minimum(scales[self.group[self._moving]], 100).mean()
        return self.problem.at(self.offset + np.log(scales)[self.group])

    def jacobian(self, point: Point) -> Matrix:
        """Class weights by the groups' log scales."""
        shape = (len(self.problem), self.num_groups)
        return sparse.csr_array((point.slope, (self.problem.row_of_fault, self.group)), shape)

    def _totals(self, jacobian: Matrix, least: float) -> tuple[Floats, Floats]:
        """Each class's Poisson variance, and the information on each group's log scale."""
        rows, columns = jacobian.sum(axis=1) / self.precision, self.precision @ jacobian
        return np.maximum(rows, least), np.maximum(columns, least)

    def _steps(self, jacobian: Matrix, residual: Array) -> Array:
        """Relative changes of the scales that share out each class's residual in proportion."""
        rows, columns = self._totals(jacobian, 1e-300)
        shares = sparse.diags_array(1 / columns) @ (jacobian.T @ sparse.diags_array(1 / rows))
        return np.asarray(shares.astype(residual.dtype) @ residual)

    def match(self, weights: Floats) -> tuple[Floats, Point]:
        """The scales at which the exclusive channels give these class weights, or come nearest."""
        scales = np.ones(self.num_groups)
        point = self.at(scales)
        close_enough = max(1e-13, 1e-3 / self.problem.shots.max())
        for _ in range(200 if self.is_plain else 10):
            jacobian = self.jacobian(point)
            factor = np.clip(1 + self._steps(jacobian, weights - point.expected), 0, 1e6)
            scales, before = np.maximum(scales * factor, self.floor), point.expected
            point = self.at(scales)
            if np.abs(point.expected - before).max() < close_enough:
                break
        return (scales, point) if self.is_plain else self._polish(weights, scales, point)

    def _polish(self, weights: Floats, scales: Floats, point: Point) -> tuple[Floats, Point]:
        """Weighted least squares, since sharing in proportion crawls where ties overlap."""
        from stim_insitu._solve.unpooled.bounded import descend

        shots, by = self.problem.shots.max(), sparse.diags_array
        # A group that noise has pushed to zero must neither stick there nor outweigh the others.
        typical = np.maximum(scales, 0.3 * np.minimum(scales[self.measured], 100).mean())
        jacobian = self.jacobian(point) @ by(typical / scales)
        rows = (jacobian.sum(axis=1) / self.precision + 1 / shots / self.precision**2) ** -0.5
        unit = typical / np.sqrt(self._totals(jacobian, 1e-30)[1])
        for _ in range(40):
            matrix = sparse.csr_array(by(rows) @ self.jacobian(point) @ by(unit / scales))
            low, high = np.minimum(self.floor - scales, 0) / unit, 10 * (scales + typical) / unit
            step = descend(matrix, rows * (weights - point.expected), 0 * low, low, high, 150)
            scales, before = np.maximum(scales + step * unit, self.floor), point.expected
            point = self.at(scales)
            if np.abs(point.expected - before).max() < max(1e-13, 0.05 / shots**0.75):
                break
        return scales, point

    def _absorbed(self, jacobian: Matrix, residual: Array) -> Array:
        """For each column of residuals, the relative changes of the scales that best match it."""
        if self.is_plain:
            return self._steps(jacobian, residual)
        # Conjugate gradients on the normal equations, all columns at once.
        rows, columns = (total**-0.5 for total in self._totals(jacobian, 1e-30))
        matrix = sparse.csr_array(sparse.diags_array(rows) @ jacobian @ sparse.diags_array(columns))
        left = residual * rows[:, None]
        gradient = direction = matrix.T @ left
        result, first = np.zeros_like(gradient), (size := _squares(gradient))
        for _ in range(50):
            image = matrix @ direction
            length = np.where(size > 1e-14 * first, size / _squares(image), 0)
            if not length.any():
                break
            result += length * direction
            left -= length * image
            gradient, before = matrix.T @ left, size
            size = _squares(gradient)
            direction = gradient + size / before * direction
        return np.asarray(result * columns[:, None])

    def _suggested_ratios(self, point: Point, noise: Array) -> Floats:
        """Each fault's rate under the split that the data suggest, relative to this one's.

        If the prior is wrong for a whole kind, the error of its ratios does not average out over
        the kind's channels. The classes show it, since they hold the kinds in different shares.
        """
        from scipy.sparse.linalg import lsqr

        problem, constraints = self.problem, self.problem.constraints
        kind = problem.models[0].channels.kind[constraints.channel[constraints.leader]]
        prior = constraints.prior * self._moving
        by_kind = sparse.csr_array(
            (prior, (problem.row_of_fault, kind)), (len(problem), kind.max() + 1)
        )
        stated, found = by_kind.sum(axis=1), problem.by_row(point.probabilities * self._moving)
        common = max(found.sum(), 1e-300) / max(stated.sum(), 1e-300)
        spread = np.hypot(root_mean_square(noise) / common, _SITE_SPREAD * stated) + 1e-300
        matrix = sparse.diags_array(1 / spread) @ by_kind
        excess = lsqr(matrix, (found / common - stated) / spread, damp=1 / _KIND_SPREAD)[0]
        ratio = np.maximum(1 + excess, 0.05)[kind] * np.exp(-self.offset)
        # The classes fix the total of each group. The groups that they miss follow the rest.
        rates = point.probabilities * self._moving
        totals, norms = (sum_by(self.group, w, self.num_groups) for w in (rates * ratio, rates))
        overall = totals.sum() / norms.sum() if norms.any() else 1.0
        mean = np.divide(totals, norms, out=np.full(len(norms), overall), where=norms > 0)
        return np.asarray(ratio / mean[self.group])

    def deviations(
        self, point: Point, noise: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draws of the faults' errors, and the part due to the assumed ratios alone.

        `noise` holds draws of the error of each class's weight.
        """
        problem, draws = self.problem, noise.shape[1]
        size = len(point.gain)
        factors = np.exp(prior_draws(problem, rng, draws, np.arange(size)))
        factors *= self._suggested_ratios(point, noise).astype(np.float32)[:, None]
        by_fault = sparse.csc_array(
            (point.slope.astype(np.float32), problem.row_of_fault, np.arange(size + 1)),
            (len(problem), size),
        )
        jacobian = self.jacobian(point)

        def absorbed(residual: Array) -> Array:
            return np.asarray(self._absorbed(jacobian, residual).astype(np.float32)[self.group])

        gain = np.where(problem.constraints.blind, point.probabilities, point.gain)
        # Each draw is a device with other ratios, scaled to the same classes. Where ties keep that
        # from being exact, a linear step does the rest. Random signs make the draws zero-mean.
        factors /= np.maximum(1 + absorbed(by_fault @ (factors - 1)), 0.2)
        factors -= 1
        factors -= absorbed(by_fault @ factors)
        factors *= rng.choice(np.array([-1, 1], np.float32), draws)
        factors *= gain.astype(np.float32)[:, None]
        total = absorbed(noise.astype(np.float32))
        total *= point.gain.astype(np.float32)[:, None]
        total += factors
        return total, factors
