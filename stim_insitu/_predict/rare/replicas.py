"""The rare-event estimator: independent replicas, until they agree to the precision asked for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Floats, Ragged
from stim_insitu._base.progress import progress
from stim_insitu._predict.direct import Counts
from stim_insitu._predict.rare.anneal import Start, anneal, find_start
from stim_insitu._predict.rare.cores import Cores
from stim_insitu._predict.rare.poisson import Rates
from stim_insitu._predict.shot_decoder import Judge
from stim_insitu._predict.tally import GROUPS, Mapper, Tally, binomial, log_slopes, student

# Replicas that scatter by more than this share of their mean have a tail that a dozen may miss.
_TRUSTED_SCATTER = 0.8
_WANTED_SCATTER = 0.5
# Replicas are skewed, and the run stops when they happen to agree. With lognormal ones Student's
# interval then holds the mean 93% of the time, and 96% when it is this much wider.
_CAUTION = 1.15


@dataclass(frozen=True, eq=False)
class _Result:
    """One replica. `values` holds its rate, each observable's, and two views of the cores'."""

    values: Floats
    gradient: Floats
    moves: Floats  # Of each observable's rate, along the noise's own draws.
    decodes: int


def _shape(effort: float) -> tuple[int, int]:
    """The number of a replica's chains, and of their steps at each level."""
    return int(128 * effort**0.5), int(48 * effort**0.5)


class _Replicas:
    """The replicas of one size."""

    def __init__(self, rates: Rates, effort: float) -> None:
        self._chains = _shape(effort)[0]
        self.values: list[Floats] = []
        self.moves: list[Floats] = []
        self.totals = np.zeros(GROUPS)
        self.gradients = np.zeros((GROUPS, len(rates.noise.probabilities)))

    def add(self, result: _Result) -> None:
        group = len(self.values) % GROUPS
        self.totals[group] += result.values[0]
        self.gradients[group] += result.gradient
        self.values.append(result.values)
        self.moves.append(result.moves)

    def mean(self, column: int = 0) -> float:
        return float(np.mean([values[column] for values in self.values]))

    def scatter(self, column: int = 0) -> float:
        """The standard deviation of one replica, as a share of the mean."""
        mean = self.mean(column)
        if not mean > 0:
            return math.inf
        return float(np.std([values[column] / mean for values in self.values], ddof=1))

    def half_width(self, column: int = 0) -> float:
        count = len(self.values)
        # Replicas can agree exactly, while a share this small of the failures escapes them all.
        unseen = 5 / (count * self._chains)
        error = self.scatter(column) / math.sqrt(count)
        return math.hypot(_CAUTION * student(count - 1) * error, unseen)


def _replica(
    rates: Rates,
    judge: Judge,
    start: Start,
    cores: Cores,
    effort: float,
    rng: np.random.Generator,
) -> _Result:
    size, steps = _shape(effort)
    annealed = anneal(rates, judge, start, size, steps, rng)
    number, sampled = cores.held(annealed.hits)
    shots = 8 * size if len(cores.sets) else 0
    planted, planted_weights = cores.sample(shots, rng)
    views = planted_weights[cores.held(planted)[1]].sum(), annealed.weights[sampled].sum()
    rest = np.flatnonzero(number == 0)
    hits = Ragged.concatenate([annealed.hits.take(rest), planted])
    weights = np.append(annealed.weights[rest], planted_weights) * rates.signs(hits)
    wrong = np.ones((len(hits), 1), np.uint8)
    if rates.noise.model.num_observables > 1:
        wrong = judge.mistakes(rates.rows(hits))[0]
        shots += len(hits)
    each, draws = weights * judge.unpacked(wrong).T, rates.noise.own_draws
    moves = np.array([rates.gradient(hits, own) @ draws for own in each if draws.shape[1]])
    weights *= judge.losses(wrong)
    values = np.array([weights.sum(), *each.sum(axis=1), *views])
    return _Result(values, rates.gradient(hits, weights), moves, annealed.decodes + shots)


def estimate_rare(
    rates: Rates,
    judge: Judge,
    counts: Counts,
    *,
    precision: float,
    budget: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> Tally:
    """The failure rate. `counts` holds directly sampled shots, which give the acceptance."""
    start = find_start(rates, judge, rng)
    cores = Cores(rates, judge, min(budget // 20, 300_000), rng)
    spent = counts.shots + start.decodes + cores.decodes
    # A small budget starts smaller, since a dozen replicas are needed for any interval.
    effort = float(np.clip(budget / 2e6, 0.05, 1))
    more, replicas = GROUPS, _Replicas(rates, effort)
    with progress("annealing", total=None, unit="decodes") as advance:
        while more > 0:
            before, jobs = spent, [(effort, child) for child in rng.spawn(more)]
            for result in mapper(lambda job: _replica(rates, judge, start, cores, *job), jobs):
                replicas.add(result)
                spent += result.decodes
                advance(result.decodes)
            count, scatter = len(replicas.values), replicas.scatter()
            affordable = (budget - spent) * more / (spent - before)
            needed = count * min(replicas.half_width() / precision, 100) ** 2
            unmixed = scatter > _WANTED_SCATTER or _overlooked(replicas)
            if not start.rate or (needed <= count and not unmixed):
                break
            growth = min(affordable / GROUPS, 8, max(4, needed / (2 * GROUPS)))
            if (unmixed or needed > 20 * GROUPS) and growth >= 2:
                # Longer chains remove bias, which more replicas of the same size would not.
                effort, more, replicas = effort * growth, GROUPS, _Replicas(rates, effort * growth)
            else:
                more = int(min(max(1.1 * needed - count, 4), count, affordable))
                more *= needed > count
    return _tally(replicas, counts, rates.noise.own_draws, spent)


def _overlooked(replicas: _Replicas) -> bool:
    """Whether annealing misses short cuts that matter, of which the search lists only some."""
    # The median, because one lucky replica can lift the mean while the others find nothing.
    planted, annealed = replicas.mean(-2), float(np.median(np.array(replicas.values)[:, -1]))
    return planted > 0.05 * replicas.mean() > 0 and annealed < 0.3 * planted


def _by_group(*columns: Any) -> list[Floats]:
    """Each column of the replicas' results, summed within the groups."""
    return [np.array([np.sum(c[g::GROUPS], axis=0) for g in range(GROUPS)]) for c in columns]


def _tally(replicas: _Replicas, counts: Counts, draws: Floats, decodes: int) -> Tally:
    acceptance = binomial(counts.kept, counts.shots)
    kept = acceptance[0] or math.nan
    kept_error = math.sqrt((1 - kept) / max(counts.kept, 1))
    ceiling = binomial(counts.failures, counts.kept)[2]
    scatter, doubt = replicas.scatter(), ""
    if counts.kept < 10:
        doubt = f"only {counts.kept} of {counts.shots:,} shots were kept"
    elif scatter == math.inf:
        doubt = "no failure was found, even under much stronger noise"
    elif scatter > _TRUSTED_SCATTER:
        doubt = f"independent replicas scatter by {scatter:.0%}"
    elif _overlooked(replicas):
        doubt = "a search found likely logical errors that the chains did not reach"

    def interval(column: int) -> tuple[float, float, float]:
        rate = min(1.0, max(replicas.mean(column), 0.0) / kept) if counts.kept else math.nan
        if doubt:
            return rate, 0.0, max(ceiling, rate)
        if replicas.scatter(column) > _TRUSTED_SCATTER and column:
            return rate, 0.0, max(rate, interval(0)[2])
        width = math.hypot(replicas.half_width(column), 2 * kept_error)
        return rate, rate * math.exp(-width), min(1.0, rate * math.exp(width))

    kept_slopes, values = counts.acceptance_slopes(), np.array(replicas.values)
    moves = [
        log_slopes(*_by_group(values[:, 1 + k], own)) - kept_slopes.along(draws)
        for k, own in enumerate(zip(*replicas.moves, strict=True))
    ]
    error = math.hypot(replicas.half_width() / 2, kept_error)
    rate, low, high = interval(0)
    return Tally(
        method="rare",
        rate=rate,
        low=low,
        high=high,
        log_stderr=math.inf if doubt else error,
        observables=[interval(column) for column in range(1, len(replicas.values[0]) - 2)],
        observable_moves=moves,
        acceptance=acceptance,
        slopes=log_slopes(replicas.totals, replicas.gradients) - kept_slopes,
        acceptance_slopes=kept_slopes,
        decodes=decodes,
        doubt=doubt,
    )
