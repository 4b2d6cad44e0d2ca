"""The rare-event estimator: independent replicas, until they agree to the precision asked for."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes, Floats, Ragged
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
from stim_insitu._predict.work import Forecast, OutOfWorkError, Work

# The columns of a replica's values. Between the first and the last two is each observable's rate.
# The last two estimate one number, the rate of the failures that hold only partial cores.
_RATE, _BY_PLANTING, _BY_ANNEALING = 0, -2, -1


@dataclass(frozen=True, eq=False)
class _ReplicaSums:
    """What one replica found, summed over its failing sets of hits."""

    values: Floats
    gradient: Floats
    observable_gradients: Floats  # Of each observable's rate, along the noise's own draws.


def _chains_and_steps(scale: float) -> tuple[int, int]:
    """The number of a replica's chains, and of their steps at each level."""
    return int(SETTINGS.chains * scale**0.5), int(SETTINGS.steps * scale**0.5)


class _Replicas:
    """The replicas of one size."""

    def __init__(self, poisson: PoissonNoise, scale: float) -> None:
        self.scale, self._chains = scale, _chains_and_steps(scale)[0]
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
        if not mean > 0 or len(self.values) < 2:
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
    work: Work,
    rng: np.random.Generator,
) -> _ReplicaSums:
    """Failures without a core come from annealing, and those with one from planting it."""
    size, steps = _chains_and_steps(scale)
    annealed = anneal(poisson, shot_decoder, start, size, steps, work, rng)
    number, is_partial = cores.count_in(annealed.hits)
    planted, planted_seeds, planted_importance = cores.sample(
        SETTINGS.planted_per_chain * size, work, rng
    )
    by_planting = planted_importance[cores.count_in(planted)[1]].sum()
    by_annealing = annealed.importance[is_partial].sum()
    rest = np.flatnonzero(number == 0)
    hits = Ragged.concatenate([annealed.hits.take(rest), planted])
    seeds = np.concatenate([annealed.seeds[rest], planted_seeds])
    importance = np.append(annealed.importance[rest], planted_importance) * poisson.signs(hits)
    wrong: Bytes = np.ones((len(hits), 1), np.uint8)
    if poisson.noise.model.num_observables > 1:
        wrong = work.decode(lambda rows: shot_decoder.mistakes(rows)[0], poisson.rows(hits, seeds))
    each, draws = importance * shot_decoder.unpacked(wrong).T, poisson.noise.observable_draws
    observable_gradients = np.array(
        [poisson.gradient(hits, seeds, own) @ draws for own in each if draws.shape[1]]
    )
    importance *= shot_decoder.losses(wrong)
    values = np.array([importance.sum(), *each.sum(axis=1), by_planting, by_annealing])
    gradient = poisson.gradient(hits, seeds, importance)
    return _ReplicaSums(values, gradient, observable_gradients)


class _Runner:
    """Runs replicas within the limits, and learns from them what the next will cost.

    Attributes:
        is_cut: Whether a limit has stopped a replica half way.
    """

    def __init__(
        self,
        replica: Callable[[float, Work, np.random.Generator], _ReplicaSums],
        per_chain: float,
        work: Work,
        forecast: Forecast,
        mapper: Mapper,
    ) -> None:
        self._replica, self._work, self._forecast, self._mapper = replica, work, forecast, mapper
        # A replica's decodes for each chain, and for each of a chain's steps over all levels.
        self._per_chain, self._per_step = per_chain, 0.0
        self._seconds_each, self.is_cut = 0.0, False

    def cost(self, scale: float) -> float:
        """The expected decodes of one replica."""
        size, steps = _chains_and_steps(scale)
        return size * (self._per_chain + steps * self._per_step)

    def room(self, scale: float) -> float:
        """How many replicas the strict limit on decodes has room for."""
        return self._work.left / (SETTINGS.cost_margin * self.cost(scale))

    def room_in_time(self, scale: float) -> float:
        """How many replicas there is time for."""
        seconds = SETTINGS.cost_margin * self.cost(scale) * self._seconds_each
        return self._work.seconds_left / max(seconds, 1e-9)

    def _attempt(self, job: tuple[float, Work, np.random.Generator]) -> _ReplicaSums | None:
        try:
            return None if job[1].is_late else self._replica(*job)
        except OutOfWorkError:
            return None

    def run(self, replicas: _Replicas, count: int, rng: np.random.Generator) -> None:
        """Adds so many replicas, or those of them that finish."""
        scale, is_pilot, what = replicas.scale, not self._seconds_each, "annealing will take"
        # Until a dozen show how they scatter, nobody knows how many more will be needed.
        what += " about" if len(replicas.values) >= GROUPS else " at least"
        self._forecast.tell(what, count * self.cost(scale), self._seconds_each)
        jobs = [(scale, self._work.part(1 / count), child) for child in rng.spawn(count)]
        (size, steps), started, spent = _chains_and_steps(scale), time.monotonic(), 0
        with progress("annealing", total=count, unit="replicas") as advance:
            for done, result in enumerate(self._mapper(self._attempt, jobs), 1):
                part = jobs[done - 1][1]
                spent += part.spent
                if result is None:
                    self.is_cut = True
                    continue
                replicas.add(result)
                advance(1)
                self._per_step = max(spent / (done * size) - self._per_chain, 0) / steps
                # The pilot also loads the kernels, so only its decoder's time is a guide.
                seconds = part.seconds if is_pilot else time.monotonic() - started
                self._seconds_each = max(seconds / spent, 1e-12)
                self._forecast.tell(what, (count - done) * self.cost(scale), self._seconds_each)
        self._work.spent += spent


def estimate_rare(
    poisson: PoissonNoise,
    shot_decoder: ShotDecoder,
    sampled: ShotTotals,
    *,
    precision: float,
    max_decodes: int,
    work: Work,
    forecast: Forecast,
    rng: np.random.Generator,
    mapper: Mapper,
) -> RateEstimate | None:
    """The failure rate, or None if the limits of `work` allow not even one replica.

    `sampled` holds directly sampled shots, which give the acceptance. `max_decodes` is what the
    work is planned for, and the first dozen replicas pass it if `work` lets them.
    """
    searched = min(max_decodes // 20, SETTINGS.max_search_decodes)
    try:
        start = find_start(poisson, shot_decoder, work, forecast, rng)
        cores = Cores(poisson, shot_decoder, searched, work, rng)
    except OutOfWorkError:
        return None
    per_chain = start.shots_per_chain + (SETTINGS.planted_per_chain if len(cores.sets) else 0)
    runner = _Runner(
        partial(_replica, poisson, shot_decoder, start, cores), per_chain, work, forecast, mapper
    )
    replicas = _Replicas(poisson, SETTINGS.least_scale)
    runner.run(replicas, 1, rng)
    if runner.is_cut:
        return None
    full = SETTINGS.postselected_scale if shot_decoder.selection.reads_detectors else 1.0
    scale = min(max_decodes / SETTINGS.decodes_for_full_scale, full)
    while scale > replicas.scale and min(runner.room(scale), runner.room_in_time(scale)) < GROUPS:
        scale *= 0.8
    if scale > replicas.scale:
        replicas = _renewed(poisson, replicas, runner, scale, rng)
    elif (count := int(min(runner.room(replicas.scale), GROUPS - 1))) > 0:
        runner.run(replicas, count, rng)

    while start.rate and len(replicas.values) >= GROUPS and not runner.is_cut:
        count, scale = len(replicas.values), replicas.scale
        # Both in replicas of the present scale: what the limit allows and the precision needs.
        affordable = min((max_decodes - work.spent) / runner.cost(scale), runner.room(scale))
        needed = count * min(replicas.half_width() / precision, 100) ** 2
        unmixed = replicas.scatter() > SETTINGS.wanted_scatter or _misses_cores(replicas)
        most = min(affordable, runner.room_in_time(scale)) / GROUPS
        growth = min(most, 8, max(4, needed / (2 * GROUPS)))
        if (unmixed or needed > 20 * GROUPS) and growth >= 2:
            # Longer chains remove bias, which more replicas of the same size would not.
            replicas = _renewed(poisson, replicas, runner, scale * growth, rng)
        elif needed > count and affordable >= 1:
            runner.run(replicas, int(min(max(1.1 * needed - count, 4), count, affordable)), rng)
        else:
            break
    found = _summarize(replicas, sampled, poisson.noise.observable_draws, work.spent)
    if runner.is_cut and work.is_late:
        return replace(found, out_of_time=True)
    if runner.is_cut and not found.failure_reason:
        # The costliest replicas are missing, and their rates may differ from the others'.
        return replace(found, failure_reason="the decodes ran out in the middle of a replica")
    return found


def _renewed(
    poisson: PoissonNoise, old: _Replicas, runner: _Runner, scale: float, rng: np.random.Generator
) -> _Replicas:
    """A dozen replicas of a larger scale, or the old ones if a limit leaves fewer than those."""
    new = _Replicas(poisson, scale)
    runner.run(new, GROUPS, rng)
    return new if len(new.values) >= min(len(old.values), GROUPS) else old


def _misses_cores(replicas: _Replicas) -> bool:
    """Whether annealing misses short cuts that matter, of which the search lists only some."""
    # The median, because one lucky replica can lift the mean while the others find nothing.
    annealed = float(np.median(np.array(replicas.values)[:, _BY_ANNEALING]))
    planted, rate = replicas.mean(_BY_PLANTING), replicas.mean()
    return rate > 0 and planted > 0.05 * rate and annealed < 0.3 * planted


def _by_group(*columns: Any) -> list[Floats]:
    """Each column of the replicas' results, summed within the groups."""
    return [
        np.array([np.asarray(c)[g::GROUPS].sum(axis=0) for g in range(GROUPS)]) for c in columns
    ]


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
    elif len(replicas.values) < GROUPS:
        failure_reason = f"only {len(replicas.values)} of {GROUPS} replicas were finished"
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
