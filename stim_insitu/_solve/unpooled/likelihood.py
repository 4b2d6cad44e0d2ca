"""The `likelihood` solver: each class's weight from the exact distribution of its window."""

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, find
from stim_insitu._estimate.moments import containment, model_means
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._model.exclusive import hadamard


class Likelihood:
    """Fisher scoring on every window at once, each for its own class."""

    def __init__(self, problem: Problem) -> None:
        self._problem, plan = problem, problem.moments[0].plan
        windows, classes = plan.windows, plan.model.classes
        self._holds = containment(*windows.within(classes), (len(windows), len(classes)))
        members = windows.sets.take(windows.of_class)
        span = plan.model.num_detectors
        cells = plan.classes.rows * span + plan.classes.values
        inside = find(cells, members.rows * span + members.values) >= 0
        place = np.arange(len(inside)) - members.starts[members.rows]
        masks = np.bincount(members.rows, inside * 2.0**place).astype(np.int64)
        self._tables: list[tuple[Ints, Ints, Ints]] = [
            (at, table, np.arange(table.shape[1]) ^ masks[at, None])
            for at, table in windows.subsets(windows.of_class)
        ]

    def weights(self, window_means: Floats, near: Point, *, steps: int = 300) -> Floats:
        """The class weights at which every score vanishes, starting from a point."""
        real, shots = len(near.expected), self._problem.shots[0]
        weights = near.class_weights[0].copy()
        lower = np.minimum(0, weights[:real] - self._problem.by_row(near.slope)) + 0.1 / shots
        padded = np.append(window_means, 1.0)
        seen = [hadamard(padded[table]) / table.shape[1] for _, table, _ in self._tables]
        velocity = np.zeros(real)
        for _ in range(steps):
            moments = self._holds @ weights
            score, information = np.zeros(real), np.zeros(real)
            for (at, table, flipped), share in zip(self._tables, seen, strict=True):
                chance = hadamard(model_means(moments, table)) / table.shape[1]
                # Patterns that the model all but rules out must not decide the fit alone.
                chance = np.maximum(chance, 0) + 1e-3 / shots / table.shape[1]
                change = np.take_along_axis(chance, flipped, axis=1) - chance
                score[at] = np.einsum("ij,ij->i", share - chance, change / chance)
                information[at] = np.einsum("ij,ij->i", change, change / chance)
            # Overlapping classes answer to the same patterns, so a full step would overshoot.
            step = 0.3 * score / np.maximum(information, 1e-9) + 0.5 * velocity
            moved = np.maximum(weights[:real] + np.clip(step, -0.05, 0.05), lower)
            velocity, weights[:real] = moved - weights[:real], moved
            if (np.abs(velocity) * np.sqrt(information * min(shots, 1e15))).max() < 0.02:
                break
        return np.asarray(near.expected + weights[:real] - near.class_weights[0][:real])
