"""The pooled fit's error bars, as fits of data drawn from the model itself."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._estimate.problem import Point, Problem
from stim_insitu._model.sites import shared_kinds, shared_sites
from stim_insitu._solve.pooled.hierarchy import Data, Hierarchy, State
from stim_insitu._solve.pooled.levels import Effects
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.settings import SETTINGS
from stim_insitu._solve.pooled.skew import correction
from stim_insitu._solve.unpooled.split import prior_draws

_MOST_BLAMED, _MOST_RIVALS = 24, 12


def error_draws(
    hierarchy: Hierarchy, state: State, point: Point, data: Data
) -> tuple[Array, Array, Array]:
    """Draws of the probabilities' error, and of the part of it that comes of the prior.

    Last come the same two, stacked, for the unknowns of the leakage.
    """
    problem, effects, draws = hierarchy.problem, hierarchy.effects, hierarchy.workload.draws
    rng = np.random.default_rng([hierarchy.seed, 1])
    guesses = [*_assumed_errors(problem, effects, point, rng, draws)]
    if problem.constraints.free.any():
        gaussian = hierarchy.gaussian(state, point, problem.coincidence(point), data, is_fresh=True)
        truths = hierarchy.variances(state, mean=True)
        total, from_prior, chains = _linear_errors(
            gaussian, effects, truths, point.gain, rng, draws
        )
        moved = gaussian.variances * correction(hierarchy, state, point, gaussian, state.offsets)
        _add_curvature_errors(
            total, problem, point, effects.log_factors(moved) + state.offsets, rng
        )
        # A rise counts as large at a factor of e**1.5, or e**0.5 if the effect is unusual.
        large = ~effects.broad & (state.values > np.where(state.unusual, 0.5, 1.5))
        rises = state.values * (large & ~effects.of_leakage)
        guesses += _rival_errors(problem, gaussian, effects, point, rises, rng, draws)
        guesses += _errors_of_few_events(problem, point, rng, draws)
    else:
        total, from_prior = np.zeros((2, len(point.gain), draws), np.float32)
        chains = np.zeros((2, 0, draws))
    for faults, guess in guesses:
        total[faults] += guess
        from_prior[faults] += guess
    return total, from_prior, chains


def _signs(rng: np.random.Generator, *shape: int) -> Array:
    return rng.choice(np.array([-1, 1], np.float32), shape)


def _linear_errors(
    gaussian: Gaussian,
    effects: Effects,
    truths: Floats,
    gain: Floats,
    rng: np.random.Generator,
    draws: int,
) -> tuple[Array, Array, Array]:
    """The errors of the linear model's fits to effects that have the variances `truths`."""
    total, from_prior = np.zeros((2, len(gain), draws), np.float32)
    chains, variances = np.zeros((2, effects.num_chain_nodes, draws)), gaussian.variances[:, None]
    width = 8 if len(gaussian.diagonal) > 2000 else draws
    # The residual adds its square to a variance that these draws know only to sqrt(2 / draws).
    tolerance = max(SETTINGS.fine_solve, draws**-0.5)
    for start in range(0, draws, width):
        truth, noise = gaussian.draw(rng, width, truths), gaussian.noise(rng, width)
        solved = gaussian.solve(gaussian.matvec(truth) + noise, tolerance=tolerance)
        # The prior's part only decides a verdict, so a few steps will do for it.
        of_noise = gaussian.solve(noise, tolerance=SETTINGS.rough_solve, steps=2)
        for result, of_chains, x in zip(
            (total, from_prior), chains, (solved, solved - of_noise), strict=True
        ):
            error = truth - variances * gaussian.rmatvec(x)
            result[:, start : start + width] = effects.log_factors(error) * gain[:, None]
            of_chains[:, start : start + width] = effects.chains(error)
    return total, from_prior, chains


def _add_curvature_errors(
    total: Array, problem: Problem, point: Point, moved: Floats, rng: np.random.Generator
) -> None:
    """Adds the long upper tail of a class that is poorly known, and the errors that all share.

    A mean over many sites does not average the shared ones out.

    Args:
        moved: How far the curvature terms moved each log rate.
    """
    rows = problem.row_of_fault
    shares = point.slope / np.maximum(problem.by_row(point.slope)[rows] * point.gain, 1e-300)
    relative = summing(rows, len(problem), shares) @ total
    variance = root_mean_square(relative) ** 2
    # A rate whose logarithm has the variance v is off by v (1 + 1.5 v) in the mean square.
    longer = np.sqrt(1 + 1.5 * np.minimum(variance, 1)) - 1
    total += (relative * longer[:, None].astype(np.float32))[rows] * (
        point.gain * problem.seen
    ).astype(np.float32)[:, None]
    of_class = np.minimum(variance, 0.25)[rows] * problem.seen
    for size in (SETTINGS.error_of_class * of_class, SETTINGS.error_of_correction * moved):
        size = (size * point.gain).astype(np.float32)
        total += np.outer(size, _signs(rng, total.shape[1]))


def add_model_errors(hierarchy: Hierarchy, point: Point, allowances: Floats, total: Array) -> None:
    """Lets each kind, and each site within it, be off by its experiment's relative allowance."""
    problem, rng = hierarchy.problem, np.random.default_rng([hierarchy.seed, 2])
    size = (np.repeat(allowances, np.diff(problem.fault_starts)) * point.gain).astype(np.float32)
    for of_channel in (shared_kinds(problem.models), shared_sites(problem.models)):
        signs = _signs(rng, of_channel.max() + 1, total.shape[1])
        total += signs[of_channel[problem.constraints.channel]] * size[:, None]


def _errors_of_few_events(
    problem: Problem, point: Point, rng: np.random.Generator, draws: int
) -> Iterator[tuple[Ints, Array]]:
    """Draws in which each class is off by an event, if the shots hold hardly any.

    Pooling would spread those few events over all classes and give each a tiny error, although the
    shots cannot tell that from one class that fires once.
    """
    events = sum(float(part.counts.fired.sum()) for part in problem.moments)
    size = 1 / (1 + (events / SETTINGS.few_events) ** 2)
    if size > 1e-3 and all(part.counts.is_sampled for part in problem.moments):
        faults = np.flatnonzero(point.slope)
        rows = problem.row_of_fault[faults]
        share = point.gain[faults] / problem.by_row(point.slope)[rows]
        stray = _signs(rng, len(problem), draws)[rows]
        yield faults, stray * (size * share / problem.shots[rows])[:, None]


def _rival_errors(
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


def _assumed_errors(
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
