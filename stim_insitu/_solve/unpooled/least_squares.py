"""The paper's `linear` and `nonlinear` solvers, on the parities of its Algorithm 1."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.errors import InputError, option
from stim_insitu._estimate.moments import Matrix
from stim_insitu._estimate.problem import Point
from stim_insitu._solve.unpooled.bounded import BoundedSolver
from stim_insitu._solve.unpooled.minimal import flip_matrix, minimal_parities
from stim_insitu._solve.unpooled.split import Split

MAX_CLASSES = 20_000


class LeastSquares:
    """Fits `-log(mean) / 2` of the chosen parities, which is `flips @ class weights` exactly.

    A folded model's parities have the noise of different numbers of copies, which would pass from
    one class to the next. So its data are the classes' measured weights in place of means, each
    counted by its shots.
    """

    def __init__(self, split: Split) -> None:
        self._split, moments = split, split.problem.moments[0]
        model, plan = moments.model, moments.plan
        if model.num_classes > MAX_CLASSES:
            raise InputError(
                f"The model has {model.num_classes:,} classes, and the least-squares solvers take "
                f"at most {MAX_CLASSES:,}. Use the default solver, or "
                f"{option('--solver analytic', 'solver=' + repr('analytic'))}."
            )
        self._moments = moments
        if model.fold:
            self._real = sparse.diags_array(np.sqrt(split.precision), format="csr")
            return
        self._chosen = minimal_parities(plan)
        sets = plan.parities.sets.take(self._chosen)
        self._flips = flip_matrix(sets, model.classes, model.num_detectors)
        self._real = self._flips[:, : model.num_classes]
        self._solve_weights = BoundedSolver(self._real).solve

    def _residual(self, means: Floats, point: Point) -> Floats:
        if self._moments.model.fold:
            return np.asarray(self._real @ (means - point.expected))
        target = -self._moments.logs(means[self._chosen], self._moments.counts.shots) / 2
        return np.asarray(target - self._flips @ point.class_weights[0])

    def linear(self, means: Floats, near: Point) -> Floats:
        """The class weights, none negative unless exclusive faults near this point make it so."""
        weights = near.class_weights[0][: len(near.expected)]
        lower = np.minimum(0, weights - self._split.problem.by_row(near.slope))
        step = self._solve_weights(self._residual(means, near), lower - weights)
        return np.asarray(near.expected + step)

    def nonlinear(self, means: Floats, uniform: Ints) -> tuple[Floats, Point]:
        """Gauss-Newton in the groups' probabilities, from the prior.

        `uniform` lists the faults that the paper's uniformity constraints draw towards the rest.
        """
        split = self._split
        scales = np.ones(split.num_groups)
        point = split.at(scales)
        close_enough = max(1e-13, 0.02 / self._moments.row_shots.max() ** 0.75)
        for _ in range(60 if split.measured.any() else 0):
            scales = self.stepper(scales, point, uniform)(means)
            before, point = point, split.at(scales)
            if np.abs(point.expected - before.expected).max() < close_enough:
                break
        return scales, point

    def stepper(self, scales: Floats, point: Point, uniform: Ints) -> Callable[[Floats], Floats]:
        """The function from measured means to the scales one Gauss-Newton step from these."""
        split, free = self._split, np.flatnonzero(self._split.measured)
        penalties = self._uniformity(uniform)[:, free]
        slopes = split.jacobian(point)[:, free] @ sparse.diags_array(1 / scales[free])
        solver = BoundedSolver(sparse.vstack([self._real @ slopes, penalties], format="csr"))

        def step(means: Floats) -> Floats:
            right = np.append(self._residual(means, point), -(penalties @ scales[free]))
            moved = scales.copy()
            moved[free] += solver.solve(right, (split.floor - scales)[free])
            return np.asarray(np.maximum(moved, split.floor))

        return step

    def _uniformity(self, faults: Ints) -> Matrix:
        """For each fault, its probability less what the mean scale of the others would give it."""
        split = self._split
        members = np.bincount(split.group, minlength=split.num_groups) * split.measured
        rows = np.zeros((len(faults), split.num_groups))
        rows[np.arange(len(faults)), split.group[faults]] = 1
        rows -= (members - rows) / max(1, members.sum() - 1)
        ratios = split.problem.constraints.prior * np.exp(split.offset)
        return sparse.csr_array(rows * ratios[faults, None])
