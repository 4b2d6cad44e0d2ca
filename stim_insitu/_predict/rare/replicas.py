"""The rare-event estimator: independent replicas, until they agree to the precision asked for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Floats, Ragged
from stim_insitu._base.progress import progress
from stim_insitu._decode.threads import Mapper
from stim_insitu._predict.direct import ShotTotals
from stim_insitu._predict.rare.anneal import StartLevel, anneal, find_start
from stim_insitu._predict.rare.cores import Cores
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.settings import SETTINGS
from stim_insitu._predict.rate_estimate import (
    GROUPS,
    RateEstimate,
    binomial,
    log_gradient,
    student_95,
)
from stim_insitu._predict.shot_decoder import ShotDecoder

# The columns of a replica's values. Between the first and the last two is each observable's rate.
# The last two estimate one number, the rate of the failures that hold only partial cores.
_RATE, _BY_PLANTING, _BY_ANNEALING = 0, -2, -1


@dataclass(frozen=True, eq=False)
class _ReplicaSums:
    """What one replica found, summed over its failing sets of hits."""

    values: Floats
    gradient: Floats
    observable_gradients: Floats  # Of each observable's rate, along the noise's own draws.
    decodes: int


def _chains_and_steps(scale: float) -> tuple[int, int]:
    """The number of a replica's chains, and of their steps at each level."""
    return int(SETTINGS.chains * scale**0.5), int(SETTINGS.steps * scale**0.5)


class _Replicas:
    """The replicas of one size."""

    def __init__(self, poisson: PoissonNoise, scale: float) -> None:
        self._chains = _chains_and_steps(scale)[0]
        self.values: list[Floats] = []
        self.observable_gradients: list[Floats] = []
        self.totals = np.zeros(GROUPS)
        self.gradients = np.zeros((GROUPS, poisson.noise.num_parameters))

    def add(self, result: _ReplicaSums) -> None:
        group = len(self.values) % GROUPS
        self.totals[group] += result.values[_RATE]
        self.gradients[group] += result.gradient
        self.values.append(result.values)
        self.observable_gradients.append(result.observable_gradients)

    def mean(self, column: int = _RATE) -> float:
        return float(np.mean([values[column] for values in self.values]))

    def scatter(self, column: int = _RATE) -> float:
        """The standard deviation of one replica, as a share of the mean."""
        mean = self.mean(column)
        if not mean > 0:
            return math.inf
        return float(np.std([values[column] / mean for values in self.values], ddof=1))

    def half_width(self, column: int = _RATE) -> float:
        """The half-width of the mean's 95% interval, as a share of the mean."""
        count = len(self.values)
        # Replicas can agree exactly, while a share this small of the failures escapes them all.
        unseen = 5 / (count * self._chains)
        error = self.scatter(column) / math.sqrt(count)
        return math.hypot(SETTINGS.interval_inflation * student_95(count - 1) * error, unseen)


def _replica(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    start: StartLevel,
    cores: Cores,
    scale: float,
    rng: np.random.Generator,
) -> _ReplicaSums:
    """Failures without a core come from annealing, and those with one from planting it."""
    size, steps = _chains_and_steps(scale)
    annealed = anneal(poisson, shot_decoder, start, size, steps, rng)
    number, partial = cores.count_in(annealed.hits)
    shots = 8 * size if len(cores.sets) else 0
    planted, planted_seeds, planted_importance = cores.sample(shots, rng)
    by_planting = planted_importance[cores.count_in(planted)[1]].sum()
    by_annealing = annealed.importance[partial].sum()
    rest = np.flatnonzero(number == 0)
    hits = Ragged.concatenate([annealed.hits.take(rest), planted])
    seeds = np.concatenate([annealed.seeds[rest], planted_seeds])
    importance = np.append(annealed.importance[rest], planted_importance) * poisson.signs(hits)
    wrong = np.ones((len(hits), 1), np.uint8)
    if poisson.noise.model.num_observables > 1:
        wrong = shot_decoder.mistakes(poisson.rows(hits, seeds))[0]
        shots += len(hits)
    each, draws = importance * shot_decoder.unpacked(wrong).T, poisson.noise.observable_draws
    observable_gradients = np.array(
        [poisson.gradient(hits, seeds, own) @ draws for own in each if draws.shape[1]]
    )
    importance *= shot_decoder.losses(wrong)
    values = np.array([importance.sum(), *each.sum(axis=1), by_planting, by_annealing])
    gradient = poisson.gradient(hits, seeds, importance)
    return _ReplicaSums(values, gradient, observable_gradients, annealed.decodes + shots)


def estimate_rare(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    sampled: ShotTotals,
    *,
    precision: float,
    max_decodes: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> RateEstimate:
    """The failure rate. `sampled` holds directly sampled shots, which give the acceptance."""
    start = find_start(poisson, shot_decoder, rng)
    cores = Cores(poisson, shot_decoder, min(max_decodes // 20, SETTINGS.max_search_decodes), rng)
    spent = sampled.shots + start.decodes + cores.decodes
    scale = float(np.clip(max_decodes / SETTINGS.decodes_for_full_scale, 0.05, 1))
    to_run, replicas = GROUPS, _Replicas(poisson, scale)
    with progress("annealing", total=None, unit="decodes") as advance:
        while to_run > 0:
            before, jobs = spent, [(scale, child) for child in rng.spawn(to_run)]
            for result in mapper(
                lambda job: _replica(poisson, shot_decoder, start, cores, *job), jobs
            ):
                replicas.add(result)
                spent += result.decodes
                advance(result.decodes)
            count, scatter = len(replicas.values), replicas.scatter()
            # Both in replicas of the present scale: what the limit allows and the precision needs.
            affordable = (max_decodes - spent) * to_run / (spent - before)
            needed = count * min(replicas.half_width() / precision, 100) ** 2
            unmixed = scatter > SETTINGS.wanted_scatter or _misses_cores(replicas)
            if not start.rate or (needed <= count and not unmixed):
                break
            growth = min(affordable / GROUPS, 8, max(4, needed / (2 * GROUPS)))
            if (unmixed or needed > 20 * GROUPS) and growth >= 2:
                # Longer chains remove bias, which more replicas of the same size would not.
                scale *= growth
                to_run, replicas = GROUPS, _Replicas(poisson, scale)
            elif needed > count:
                to_run = int(min(max(1.1 * needed - count, 4), count, affordable))
            else:
                break
    return _summarize(replicas, sampled, poisson.noise.observable_draws, spent)


def _misses_cores(replicas: _Replicas) -> bool:
    """Whether annealing misses short cuts that matter, of which the search lists only some."""
    # The median, because one lucky replica can lift the mean while the others find nothing.
    annealed = float(np.median(np.array(replicas.values)[:, _BY_ANNEALING]))
    planted, rate = replicas.mean(_BY_PLANTING), replicas.mean()
    return rate > 0 and planted > 0.05 * rate and annealed < 0.3 * planted


def _by_group(*columns: Any) -> list[Floats]:
    """Each column of the replicas' results, summed within the groups."""
    return [np.array([np.sum(c[g::GROUPS], axis=0) for g in range(GROUPS)]) for c in columns]


def _summarize(
    replicas: _Replicas, sampled: ShotTotals, draws: Floats, decodes: int
) -> RateEstimate:
    acceptance = binomial(sampled.kept, sampled.shots)
    kept = acceptance[0] or math.nan
    kept_error = math.sqrt((1 - kept) / max(sampled.kept, 1))
    ceiling = binomial(sampled.failures, sampled.kept)[2]
    scatter, failure_reason = replicas.scatter(), ""
    if sampled.kept < 10:
        failure_reason = f"only {sampled.kept} of {sampled.shots:,} shots were kept"
    elif scatter == math.inf:
        failure_reason = "no failure was found, even under much stronger noise"
    elif scatter > SETTINGS.trusted_scatter:
        failure_reason = f"independent replicas scatter by {scatter:.0%}"
    elif _misses_cores(replicas):
        failure_reason = "a search found likely logical errors that the chains did not reach"

    def interval(column: int) -> tuple[float, float, float]:
        rate = min(1.0, max(replicas.mean(column), 0.0) / kept) if sampled.kept else math.nan
        if failure_reason:
            return rate, 0.0, max(ceiling, rate)
        if replicas.scatter(column) > SETTINGS.trusted_scatter and column != _RATE:
            return rate, 0.0, max(rate, interval(_RATE)[2])
        width = math.hypot(replicas.half_width(column), 2 * kept_error)
        return rate, rate * math.exp(-width), min(1.0, rate * math.exp(width))

    kept_gradient, values = sampled.acceptance_gradient(), np.array(replicas.values)
    observable_gradients = [
        log_gradient(*_by_group(values[:, 1 + k], own)) - kept_gradient.along(draws)
        for k, own in enumerate(zip(*replicas.observable_gradients, strict=True))
    ]
    error = math.hypot(replicas.half_width() / 2, kept_error)
    rate, low, high = interval(_RATE)
    return RateEstimate(
        method="rare",
        rate=rate,
        low=low,
        high=high,
        log_stderr=math.inf if failure_reason else error,
        observables=[interval(column) for column in range(1, len(replicas.values[0]) - 2)],
        observable_gradients=observable_gradients,
        acceptance=acceptance,
        sensitivity=log_gradient(replicas.totals, replicas.gradients) - kept_gradient,
        acceptance_gradient=kept_gradient,
        decodes=decodes,
        failure_reason=failure_reason,
    )
