"""Direct sampling: draw the channels, decode, count."""

import math
import time
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Bytes, Floats, Ints
from stim_insitu._base.progress import progress
from stim_insitu._decode.threads import Mapper
from stim_insitu._leakage.episodes import Episodes
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rate_estimate import (
    GROUPS,
    NORMAL_95,
    LogGradient,
    RateEstimate,
    binomial,
    log_gradient,
)
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Forecast, Work

# With fewer failures than this, the interval is still exact but the estimate is a poor guide.
FEWEST_FAILURES = 10
# The fewest shots of a round, and the same for a slow decoder, whose speed should be known soon.
_LEAST_ROUND, _LEAST_SLOW_ROUND = 1024, 32
# The rows of the sums: the losses of failed shots, the discarded shots, and all shots.
_LOSSES, _DISCARDS, _SHOTS = range(3)


@dataclass(frozen=True, eq=False)
class SampledShots:
    """Sampled shots: each hit's shot and fault, and each shot's mistakes and if it is kept."""

    shot: Ints
    fault: Ints
    wrong: Bytes
    kept: Bools
    episodes: Episodes | None


def sample_batch(
    noise: NoiseSampler,
    shot_decoder: ShotDecoder,
    shots: int,
    rng: np.random.Generator,
    work: Work,
) -> SampledShots:
    """Draws and decodes some shots. At the deadline, those not yet decoded are dropped."""
    shot, fault, rows, episodes = noise.draw(shots, rng)
    outcomes = [shot_decoder.outcomes(rows[piece]) for piece in work.pieces(shots)]
    wrong, kept = map(np.concatenate, zip(*outcomes, strict=True))
    if len(kept) < shots:
        shot, fault = shot[shot < len(kept)], fault[shot < len(kept)]
    return SampledShots(shot, fault, wrong, kept, episodes)


class ShotTotals:
    """Running sums over shots. Those of the faults are kept by group, for their error bars."""

    def __init__(self, noise: NoiseSampler, shot_decoder: ShotDecoder) -> None:
        self._noise, self._shot_decoder = noise, shot_decoder
        self.shots = self.failures = self.kept = 0
        self._squares = 0.0
        self._observables = np.zeros((noise.model.num_observables, GROUPS))
        # For the failures of each observable, the (group, fault) cells that they hit, flattened.
        self._cells: list[list[Ints]] = [[] for _ in self._observables]
        self._totals = np.zeros((3, GROUPS))
        # The first two of those sums again, over the shots that hold each fault, and then
        # with the leakage's score. The latter are also kept for each observable's failures.
        self._faults = np.zeros((2, GROUPS, noise.num_parameters))
        self._leakage = slice(len(noise.probabilities), None)
        shape = len(self._observables), GROUPS, noise.num_parameters - len(noise.probabilities)
        self._scores = np.zeros(shape)

    def add(self, batch: SampledShots) -> None:
        failed, shots = batch.wrong.any(axis=1) & batch.kept, len(batch.kept)
        losses = np.zeros(shots)
        losses[failed] = self._shot_decoder.losses(batch.wrong[failed])
        group = np.arange(shots) % GROUPS
        for row, values in ((_LOSSES, losses), (_DISCARDS, 1.0 * ~batch.kept)):
            if values.any():
                self._totals[row] += np.bincount(group, values, GROUPS)
                hit = np.flatnonzero((values > 0)[batch.shot])
                shot = batch.shot[hit]
                cells = group[shot] * self._faults.shape[2] + batch.fault[hit]
                np.add.at(self._faults[row].reshape(-1), cells, values[shot])
                self._faults[row, :, self._leakage] += self._leakage_scores(batch, values)
        self._totals[_SHOTS] += np.bincount(group, minlength=GROUPS)
        wrong = self._shot_decoder.unpacked(batch.wrong[failed])
        np.add.at(self._observables.T, group[failed], wrong)
        if self._noise.observable_draws.shape[1]:
            hit = np.flatnonzero(failed[batch.shot])
            cells = group[batch.shot[hit]] * self._faults.shape[2] + batch.fault[hit]
            wrong = self._shot_decoder.unpacked(batch.wrong[batch.shot[hit]])
            for own, column in zip(self._cells, wrong.T, strict=True):
                own.append(cells[column])
            if batch.episodes is not None:
                each = self._shot_decoder.unpacked(batch.wrong).T * (1.0 * failed)
                self._scores += [self._leakage_scores(batch, values) for values in each]
        self._squares += float(losses @ losses)
        self.shots, self.kept = self.shots + shots, self.kept + int(batch.kept.sum())
        self.failures += int(failed.sum())

    def _leakage_scores(self, batch: SampledShots, values: Array) -> Floats:
        """For each group, the derivative of its sum of values by the leakage's parameters."""
        leaks, episodes = self._noise.leaks, batch.episodes
        if leaks is None or episodes is None:
            return np.zeros((GROUPS, 0))
        scores = []
        for group in range(GROUPS):
            shots = group + GROUPS * np.flatnonzero(values[group::GROUPS])
            own = leaks.episodes(episodes.leaks.take(shots), episodes.seeds[shots])
            scores.append(leaks.score(own, values[shots]))
        return np.array(scores)

    def _gradients(self, faults: Floats, totals: Floats) -> Floats:
        pairs = zip(faults, totals, strict=True)
        return np.array([self._noise.gradient_from_counts(*pair) for pair in pairs])

    def _observable_gradients(self, kept: LogGradient) -> list[LogGradient]:
        draws, results = self._noise.observable_draws, []
        for cells, scores, totals in zip(self._cells, self._scores, self._observables, strict=True):
            if cells:
                faults = np.bincount(np.concatenate(cells), minlength=self._faults[_LOSSES].size)
                counts = faults.reshape(GROUPS, -1).astype(float)
                counts[:, self._leakage] = scores
                gradients = self._gradients(counts, totals)
                results.append((log_gradient(totals, gradients) - kept).along(draws))
        return results

    def acceptance_gradient(self) -> LogGradient:
        """The gradient of the share of kept shots."""
        if self.kept == self.shots:
            return log_gradient(np.zeros(GROUPS), self._faults[_DISCARDS])
        gradients = self._gradients(self._faults[_DISCARDS], self._totals[_DISCARDS])
        return log_gradient(self._totals[_SHOTS] - self._totals[_DISCARDS], -gradients)

    def shots_needed(self, precision: float) -> float:
        """About how many shots give a 95% interval of this relative half-width."""
        if not self.failures:
            return math.inf
        success_rate = 1 - self.failures / (self.kept + 1)
        wanted = max(success_rate * (NORMAL_95 / precision) ** 2 + 1 / precision, FEWEST_FAILURES)
        return self.shots * wanted / self.failures

    def estimate(self) -> RateEstimate:
        """The mean loss of the kept shots, with its Clopper-Pearson interval."""
        total = float(self._totals[_LOSSES].sum())
        # Unequal losses count as this many equal ones, of the same mean and variance.
        unit = self._squares / total if total else 1.0
        rate, low, high = binomial(total / unit, self.kept / unit)
        kept_gradient, failure_reason = self.acceptance_gradient(), ""
        if self.failures < FEWEST_FAILURES:
            failure_reason = f"only {self.failures} of {self.kept:,} kept shots failed"
        return RateEstimate(
            method="direct",
            rate=rate,
            low=low,
            high=high,
            log_stderr=math.sqrt(max(0.0, 1 - rate) * unit / total) if total else math.inf,
            observables=[binomial(count, self.kept) for count in self._observables.sum(axis=1)],
            observable_gradients=self._observable_gradients(kept_gradient),
            acceptance=binomial(self.kept, self.shots),
            sensitivity=log_gradient(
                self._totals[_LOSSES], self._gradients(self._faults[_LOSSES], self._totals[_LOSSES])
            )
            - kept_gradient,
            acceptance_gradient=kept_gradient,
            decodes=self.shots,
            failure_reason=failure_reason,
        )


def sample_until(
    totals: ShotTotals,
    noise: NoiseSampler,
    shot_decoder: ShotDecoder,
    *,
    precision: float,
    least: int,
    most: int,
    work: Work,
    forecast: Forecast,
    rng: np.random.Generator,
    mapper: Mapper,
) -> None:
    """Adds shots until there are `least` and they give the precision, or there are `most`.

    It stops at the deadline of `work`, but never without any shot, and counts nothing there.
    """
    size = noise.batch_size(noise.faults_per_shot)
    fewest = _LEAST_SLOW_ROUND if shot_decoder.capabilities.slow else _LEAST_ROUND

    def wanted() -> float:
        return min(most, max(least, totals.shots_needed(precision)))

    def sampled(job: tuple[int, np.random.Generator]) -> SampledShots | None:
        if work.is_late and totals.shots:
            return None
        return sample_batch(noise, shot_decoder, *job, work.part())

    with progress("sampling", total=None, unit="shots") as advance:
        while totals.shots < wanted() and not (work.is_late and totals.shots):
            before, started = totals.shots, time.monotonic()
            # The shots needed are known roughly, so a round at most triples the shots.
            goal = min(max(least, 1.05 * totals.shots_needed(precision)), 3 * before)
            more = int(min(max(goal - before, fewest), most - before, 16 * size))
            # The parts and their seeds depend on the shots alone, and not on the threads.
            parts = max(math.ceil(more / size), min(8, more // 4096))
            sizes = np.diff(np.linspace(0, more, parts + 1).astype(int)).tolist()
            for batch in mapper(sampled, list(zip(sizes, rng.spawn(parts), strict=True))):
                if batch is not None:
                    totals.add(batch)
                    advance(len(batch.kept))
            if before and totals.shots > before:  # The first round also loads the kernels.
                what = "sampling will take " + ("about" if totals.failures else "up to")
                each = (time.monotonic() - started) / (totals.shots - before)
                forecast.tell(what, wanted() - totals.shots, each)
