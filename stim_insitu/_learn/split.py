"""Sharing each class's weight among its faults, for the solvers that do not pool."""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._base.errors import InputError
from stim_insitu._learn.moments import Matrix
from stim_insitu._learn.problem import Point, Problem

SPLITS = ("prior", "uniform", "gate")
# How far a real device is taken to stray from any assumed ratios, as spreads of log rates.
_SITE_SPREAD, _FAULT_SPREAD = 0.5, 0.35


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


class Split:
    """Faults in groups with one free scale each: a class, a tie, or a uniform channel.

    Within a group the faults keep the ratios that `how` names: those of the `prior`, all `uniform`,
    or by `gate`, where each fault takes the mean prior of its kind.
    """

    def __init__(self, problem: Problem, how: str) -> None:
        if how not in SPLITS:
            raise InputError(f"split is {how!r}, but must be one of {', '.join(SPLITS)}.")
        self.problem, constraints, model = problem, problem.constraints, problem.models[0]
        prior, channel, leader = constraints.prior, constraints.channel, constraints.leader
        ratios = prior
        if how != "prior":
            pool = model.channels.kind[channel[leader]] * (how == "gate")
            ratios = (sum_by(pool, prior, 0) / np.maximum(np.bincount(pool), 1))[pool]
            keep = (sum_by(channel, ratios, 0) / np.maximum(sum_by(channel, prior, 0), 1e-300))[
                channel
            ]
            ratios = np.where(constraints.uniform, prior * keep, ratios)
        self.offset = np.log(ratios / prior)

        size, bound = len(prior), constraints.tied | constraints.uniform
        key = np.where(constraints.uniform, size + channel[leader], leader)
        key = np.where(bound, key, -2 - model.class_of_fault)
        key = np.where(constraints.free, key, -1)
        self.group = label(key)
        self.num_groups = int(self.group.max()) + 1
        self.is_plain = not (bound & constraints.free).any()
        self._moving = constraints.free & problem.seen
        self.measured = np.bincount(self.group, self._moving, self.num_groups) > 0
        # A rate of zero would take an edge away from the decoder, so it stops at 0.1 events.
        share = sum_by(self.group, ratios * self._moving, self.num_groups)
        self.floor = np.minimum(0.1 / problem.shots[0] / np.maximum(share, 1e-300), 1.0)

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

    def _steps(self, jacobian: Matrix, residual: Array) -> Array:
        """Relative changes of the scales that share out each class's residual in proportion."""
        rows, columns = (np.maximum(jacobian.sum(axis=axis), 1e-300) for axis in (1, 0))
        shares = sparse.diags_array(1 / columns) @ (jacobian.T @ sparse.diags_array(1 / rows))
        return np.asarray(shares.astype(residual.dtype) @ residual)

    def match(self, weights: Floats) -> tuple[Floats, Point]:
        """The scales at which the exclusive channels give these class weights, or come nearest."""
        scales = np.ones(self.num_groups)
        point = self.at(scales)
        close_enough = max(1e-13, 1e-3 / self.problem.shots[0])
        for _ in range(200 if self.is_plain else 2000):
            jacobian = self.jacobian(point)
            factor = np.clip(1 + self._steps(jacobian, weights - point.expected), 0, 1e6)
            scales, before = np.maximum(scales * factor, self.floor), point.expected
            point = self.at(scales)
            if np.abs(point.expected - before).max() < close_enough:
                break
        return scales, point

    def deviations(
        self, point: Point, noise: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draws of the faults' errors, and the part due to the assumed ratios alone.

        `noise` holds draws of the error of each class's weight.
        """
        problem, draws = self.problem, noise.shape[1]
        size = len(point.gain)
        stray = prior_draws(problem, rng, draws, np.arange(size))
        if self.offset.any():
            stray += np.outer(self.offset, rng.standard_normal(draws)).astype(np.float32)
        by_fault = sparse.csc_array(
            (point.slope.astype(np.float32), problem.row_of_fault, np.arange(size + 1)),
            (len(problem), size),
        )
        jacobian = self.jacobian(point)

        def absorbed(residual: Array) -> Array:
            steps = self._steps(jacobian, residual)
            for _ in range(0 if self.is_plain else 100):
                steps = steps + self._steps(jacobian, residual - jacobian @ steps)
            return np.asarray(steps.astype(np.float32)[self.group])

        gain = np.where(problem.constraints.blind, point.probabilities, point.gain)
        stray -= absorbed(by_fault @ stray)
        stray *= gain.astype(np.float32)[:, None]
        total = absorbed(noise.astype(np.float32))
        total *= point.gain.astype(np.float32)[:, None]
        total += stray
        return total, stray
