"""The pooled fit's error bars, as fits of data drawn from the model itself."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._learn.estimate import root_mean_square, summing
from stim_insitu._learn.gaussian import Gaussian
from stim_insitu._learn.levels import Effects
from stim_insitu._learn.problem import Point, Problem
from stim_insitu._learn.split import prior_draws

# What the curvature terms miss: a share of what they moved, and of each class's relative variance.
# Both were set so that the kinds of simulated surface codes lie within their error bars.
_DOUBT_OF_CORRECTION, _DOUBT_OF_CLASS = 0.15, 0.4


def linear_errors(
    gaussian: Gaussian, effects: Effects, gain: Floats, rng: np.random.Generator, draws: int
) -> tuple[Array, Array]:
    """Draws of the probabilities' error, and of the part of it that comes of the prior."""
    total, leaning = np.zeros((2, len(gain), draws), np.float32)
    variances = gaussian.variances[:, None]
    width = 8 if len(gaussian.diagonal) > 2000 else draws
    for start in range(0, draws, width):
        truth, noise = gaussian.draw(rng, width), gaussian.noise(rng, width)
        solved = gaussian.solve(gaussian.push(truth) + noise, tolerance=0.12)
        # The prior's part only decides a verdict, so a few steps will do for it.
        of_noise = gaussian.solve(noise, tolerance=0.3, steps=3)
        for result, x in ((total, solved), (leaning, solved - of_noise)):
            error = truth - variances * gaussian.pull(x)
            result[:, start : start + width] = effects.log_factors(error) * gain[:, None]
    return total, leaning


def add_curvature_errors(
    total: Array, problem: Problem, point: Point, correction: Floats, rng: np.random.Generator
) -> None:
    """Adds the errors that all faults share, which a mean over many sites does not average out.

    Args:
        correction: How far the curvature terms moved each log rate.
    """
    rows = problem.row_of_fault
    shares = point.slope / np.maximum(problem.by_row(point.slope)[rows] * point.gain, 1e-300)
    variance = root_mean_square(summing(rows, len(problem), shares) @ total) ** 2
    of_class = np.minimum(variance, 0.25)[rows] * problem.seen
    for size in (_DOUBT_OF_CLASS * of_class, _DOUBT_OF_CORRECTION * correction):
        size = (size * point.gain).astype(np.float32)
        total += np.outer(size, rng.choice(np.array([-1, 1], np.float32), total.shape[1]))


def assumed_errors(
    problem: Problem, effects: Effects, point: Point, rng: np.random.Generator, draws: int
) -> Iterator[tuple[Ints, Array]]:
    """Draws for what no effect describes: blind sites, and a DEM's ratios within a class."""
    blind, lumped = np.flatnonzero(problem.constraints.blind), effects.lumped
    if len(blind):
        yield blind, prior_draws(problem, rng, draws, blind) * point.probabilities[blind, None]
    if len(lumped):
        stray, slope = prior_draws(problem, rng, draws, lumped), point.slope[lumped]
        row = label(problem.row_of_fault[lumped])
        shares = summing(row, row.max() + 1, slope / sum_by(row, slope, 0)[row])
        yield lumped, (stray - (shares @ stray)[row]) * point.gain[lumped, None]
