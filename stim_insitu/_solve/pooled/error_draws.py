"""The pooled fit's error bars, as fits of data drawn from the model itself."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._solve.pooled.gaussian import Gaussian
from stim_insitu._solve.pooled.levels import Effects
from stim_insitu._solve.unpooled.split import prior_draws

# What the curvature terms miss: a share of what they moved, and of each class's relative variance.
# Both were set so that the kinds of simulated surface codes lie within their error bars.
_ERROR_OF_CORRECTION, _ERROR_OF_CLASS = 0.15, 0.4
_MOST_BLAMED, _MOST_RIVALS = 24, 12


def linear_errors(
    gaussian: Gaussian, effects: Effects, gain: Floats, rng: np.random.Generator, draws: int
) -> tuple[Array, Array]:
    """Draws of the probabilities' error, and of the part of it that comes of the prior."""
    total, from_prior = np.zeros((2, len(gain), draws), np.float32)
    variances = gaussian.variances[:, None]
    width = 8 if len(gaussian.diagonal) > 2000 else draws
    for start in range(0, draws, width):
        truth, noise = gaussian.draw(rng, width), gaussian.noise(rng, width)
        solved = gaussian.solve(gaussian.matvec(truth) + noise, tolerance=0.12)
        # The prior's part only decides a verdict, so a few steps will do for it.
        of_noise = gaussian.solve(noise, tolerance=0.3, steps=2)
        for result, x in ((total, solved), (from_prior, solved - of_noise)):
            error = truth - variances * gaussian.rmatvec(x)
            result[:, start : start + width] = effects.log_factors(error) * gain[:, None]
    return total, from_prior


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
    for size in (_ERROR_OF_CLASS * of_class, _ERROR_OF_CORRECTION * correction):
        size = (size * point.gain).astype(np.float32)
        total += np.outer(size, rng.choice(np.array([-1, 1], np.float32), total.shape[1]))


def rival_errors(
    problem: Problem,
    gaussian: Gaussian,
    effects: Effects,
    point: Point,
    rises: Floats,
    rng: np.random.Generator,
    draws: int,
) -> Iterator[tuple[Ints, Array]]:
    """Draws in which a large effect's excess belongs to another that flips the same detectors.

    The fit blames one of them, and about that point the others look as sure to be ordinary.

    Args:
        rises: The value of each effect that is large enough for this, and zero for the others.
    """
    rows, precision = problem.row_of_fault, 1 / gaussian.diagonal
    totals = np.maximum(problem.by_row(point.slope), 1e-300)
    largest = np.argsort(-rises, kind="stable")[:_MOST_BLAMED]
    for blamed in largest[rises[largest] > 0]:
        image = gaussian.columns(np.array([blamed]))[:, 0]
        likeness = gaussian.rmatvec(image * precision) / np.sqrt(gaussian.information + 1e-300)
        peers = np.flatnonzero((effects.level == effects.level[blamed]) & (gaussian.variances > 0))
        peers = peers[np.argsort(-likeness[peers], kind="stable")[:_MOST_RIVALS]]
        images = gaussian.columns(peers)
        overlaps, norms = (image * precision) @ images, precision @ images**2
        is_rival = (overlaps**2 > 0.9 * norms * (precision @ image**2)) & (peers != blamed)
        culprit, sign = rng.integers(-1, is_rival.sum(), draws), rng.choice([-1, 1], draws)
        for k, peer in enumerate(np.flatnonzero(is_rival)):
            swap = np.zeros(len(effects))
            swap[blamed], swap[peers[peer]] = -1, overlaps[peer] / norms[peer]
            change = effects.log_factors(swap) * -np.expm1(-rises[blamed])
            change -= (problem.by_row(point.slope * change) / totals)[rows] * problem.seen
            faults = np.flatnonzero(change)
            yield faults, np.outer((change * point.gain)[faults], sign * (culprit == k))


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
