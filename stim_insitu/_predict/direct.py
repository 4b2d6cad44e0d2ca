"""Direct sampling: draw the channels, decode, count."""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints
from stim_insitu._base.progress import progress
from stim_insitu._predict.noise import Noise
from stim_insitu._predict.shot_decoder import Judge
from stim_insitu._predict.tally import (
    GROUPS,
    NORMAL_95,
    Mapper,
    Slopes,
    Tally,
    binomial,
    log_slopes,
)

# With fewer failures than this, the interval is still exact but the estimate is a poor guide.
FEWEST_FAILURES = 10


@dataclass(frozen=True, eq=False)
class Batch:
    """Sampled shots: each hit's shot and fault, and each shot's mistakes and fate."""

    shot: Ints
    fault: Ints
    wrong: Bytes
    kept: Bools


def sample_batch(noise: Noise, judge: Judge, shots: int, rng: np.random.Generator) -> Batch:
    """Draws and decodes some shots."""
    shot, fault, rows = noise.sample(shots, rng)
    return Batch(shot, fault, *judge.verdicts(rows))


class Counts:
    """Running sums over shots. Those of the faults are kept by group, for their error bars."""

    def __init__(self, noise: Noise, judge: Judge) -> None:
        self._noise, self._judge = noise, judge
        self.shots = self.failures = self.kept = 0
        self._squares = 0.0
        self._observables = np.zeros((noise.model.num_observables, GROUPS))
        # For the failures of each observable, the cells of `_faults` that they hit.
        self._cells: list[list[Ints]] = [[] for _ in self._observables]
        self._totals = np.zeros((3, GROUPS))  # Of the failures' losses, the discards, all shots.
        self._faults = np.zeros((2, GROUPS, len(noise.probabilities)))

    def add(self, batch: Batch) -> None:
        failed, shots = batch.wrong.any(axis=1) & batch.kept, len(batch.kept)
        losses = np.zeros(shots)
        losses[failed] = self._judge.losses(batch.wrong[failed])
        group = np.arange(shots) % GROUPS
        for side, weights in enumerate((losses, 1.0 * ~batch.kept)):
            if weights.any():
                self._totals[side] += np.bincount(group, weights, GROUPS)
                hit = np.flatnonzero((weights > 0)[batch.shot])
                shot = batch.shot[hit]
                cells = group[shot] * self._faults.shape[2] + batch.fault[hit]
                np.add.at(self._faults[side].reshape(-1), cells, weights[shot])
        self._totals[2] += np.bincount(group, minlength=GROUPS)
        wrong = self._judge.unpacked(batch.wrong[failed])
        np.add.at(self._observables.T, group[failed], wrong)
        if self._noise.own_draws.shape[1]:
            hit = np.flatnonzero(failed[batch.shot])
            cells = group[batch.shot[hit]] * self._faults.shape[2] + batch.fault[hit]
            wrong = self._judge.unpacked(batch.wrong[batch.shot[hit]])
            for own, column in zip(self._cells, wrong.T, strict=True):
                own.append(cells[column])
        self._squares += float(losses @ losses)
        self.shots, self.kept = self.shots + shots, self.kept + int(batch.kept.sum())
        self.failures += int(failed.sum())

    def _gradients(self, faults: Floats, totals: Floats) -> Floats:
        pairs = zip(faults, totals, strict=True)
        return np.array([self._noise.gradient_from_counts(*pair) for pair in pairs])

    def _observable_moves(self, kept: Slopes) -> list[Slopes]:
        draws, moves = self._noise.own_draws, []
        for cells, totals in zip(self._cells, self._observables, strict=True):
            if cells:
                faults = np.bincount(np.concatenate(cells), minlength=self._faults[0].size)
                gradients = self._gradients(faults.reshape(GROUPS, -1).astype(float), totals)
                moves.append((log_slopes(totals, gradients) - kept).along(draws))
        return moves

    def acceptance_slopes(self) -> Slopes:
        """The slopes of the share of kept shots."""
        if self.kept == self.shots:
            return log_slopes(np.zeros(GROUPS), self._faults[1])
        gradients = self._gradients(self._faults[1], self._totals[1])
        return log_slopes(self._totals[2] - self._totals[1], -gradients)

    def shots_needed(self, precision: float) -> float:
        """About how many shots give a 95% interval of this relative half-width."""
        if not self.failures:
            return math.inf
        spare = 1 - self.failures / (self.kept + 1)
        wanted = max(spare * (NORMAL_95 / precision) ** 2 + 1 / precision, FEWEST_FAILURES)
        return self.shots * wanted / self.failures

    def tally(self) -> Tally:
        total = float(self._totals[0].sum())
        # Unequal losses count as this many equal ones, of the same mean and variance.
        unit = self._squares / total if total else 1.0
        rate, low, high = binomial(total / unit, self.kept / unit)
        kept_slopes, doubt = self.acceptance_slopes(), ""
        if self.failures < FEWEST_FAILURES:
            doubt = f"only {self.failures} of {self.kept:,} kept shots failed"
        return Tally(
            method="direct",
            rate=rate,
            low=low,
            high=high,
            log_stderr=math.sqrt(max(0.0, 1 - rate) * unit / total) if total else math.inf,
            observables=[binomial(count, self.kept) for count in self._observables.sum(axis=1)],
            observable_moves=self._observable_moves(kept_slopes),
            acceptance=binomial(self.kept, self.shots),
            slopes=log_slopes(self._totals[0], self._gradients(self._faults[0], self._totals[0]))
            - kept_slopes,
            acceptance_slopes=kept_slopes,
            decodes=self.shots,
            doubt=doubt,
        )


def sample_until(
    counts: Counts,
    noise: Noise,
    judge: Judge,
    *,
    precision: float,
    least: int,
    most: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> None:
    """Adds shots until there are `least` and they give the precision, or there are `most`."""
    size = noise.batch_size(float(noise.totals.sum()))
    with progress("sampling", total=None, unit="shots") as advance:
        while counts.shots < min(most, max(least, counts.shots_needed(precision))):
            goal = min(max(least, 1.05 * counts.shots_needed(precision)), 3 * counts.shots)
            more = int(min(max(goal - counts.shots, 1024), most - counts.shots, 16 * size))
            parts = max(-(-more // size), min(8, more // 4096))
            sizes = np.diff(np.linspace(0, more, parts + 1).astype(int)).tolist()
            jobs = list(zip(sizes, rng.spawn(parts), strict=True))
            for batch in mapper(lambda job: sample_batch(noise, judge, *job), jobs):
                counts.add(batch)
                advance(len(batch.kept))
