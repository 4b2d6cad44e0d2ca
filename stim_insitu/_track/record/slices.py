"""How often each detector fired in short slices of the shots, to place a change within a block."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Bytes, Floats, Ints, sum_by
from stim_insitu._track.settings import SETTINGS

_LEAST_SLICES, _MOST_SLICES = 1024, 16_384


class Edge(NamedTuple):
    """The shot at which a change starts or ends, and the range in which it plausibly does."""

    shot: int
    low: int
    high: int


@dataclass(frozen=True, eq=False)
class Slices:
    """Row `k` of `table` is of the `width` shots from `k * width` on.

    It has a column for each detector of the short model, and a last one for the shots that were
    kept. The width doubles as often as it takes to bound the table.
    """

    width: int
    table: Ints

    @staticmethod
    def empty(detectors: int) -> "Slices":
        return Slices(SETTINGS.least_slice, np.zeros((0, detectors + 1), np.int64))

    def with_room_for(self, shots: int) -> "Slices":
        """A copy that reaches up to so many shots in all."""
        width, table = self.width, self.table
        most = np.clip(SETTINGS.slice_cells // table.shape[1], _LEAST_SLICES, _MOST_SLICES)
        while shots > most * width:
            width *= 2
            table = np.add.reduceat(table, np.arange(0, len(table), 2)) if len(table) else table
        return Slices(width, np.pad(table, ((0, -(-shots // width) - len(table)), (0, 0))))

    def add(self, index: Ints, batch: Bytes, short_detector: Ints) -> None:
        """Counts bit-packed shots, which have these rising indices, in place."""
        from stim_insitu._counts.kernels import count_fired
        from stim_insitu._counts.sliced.blocks import flat

        rows, starts = np.unique(index // self.width, return_index=True)
        data, size = flat(batch), batch.shape[1]
        fired = np.zeros(len(short_detector), np.int64)
        stops = np.append(starts[1:], len(batch))
        for row, start, stop in zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True):
            fired[:] = 0
            count_fired(data[start * size : stop * size], size, fired)
            self.table[row, :-1] += sum_by(short_detector, fired, 0).astype(np.int64)
        self.table[rows, -1] += stops - starts

    def edge(
        self, rises: Floats, window: tuple[int, int], near: Edge, file_ends: Ints
    ) -> Edge | None:
        """Where, from `near.low` to `near.high`, the weighted sum `rises @ fired` steps up.

        It is the least-squares change point of the slices in the window. The end of a file is
        taken if it is plausible, since devices mostly change between jobs. None if the slices are
        too coarse to tell.
        """
        first, stop = -(-window[0] // self.width), min(window[1] // self.width, len(self.table))
        rows = self.table[first:stop]
        shots, sums = rows[:, -1].astype(np.float64), rows[:, :-1] @ rises
        at = (first + np.arange(1, len(rows))) * self.width
        before, total = np.cumsum(shots)[:-1], shots.sum()
        allowed = (at > near.low - self.width) & (at < near.high + self.width)
        allowed &= (before > 0) & (before < total)
        if len(rows) < 4 or not allowed.any():
            return None
        means, harmonic = (
            sums / shots.clip(1),
            shots[1:] * shots[:-1] / (shots[1:] + shots[:-1] + 1),
        )
        shortfall = before * sums.sum() / total - np.cumsum(sums)[:-1]
        gain = np.where(allowed, shortfall.clip(0) ** 2 * total, -1.0)
        gain /= (before * (total - before)).clip(1)
        # Successive differences give a shot's variance. That across the step is left out.
        squares = np.delete(harmonic * np.diff(means) ** 2, gain.argmax())
        plausible = at[allowed & (gain >= gain.max() - SETTINGS.plausible * squares.mean())]
        best, low, high = int(at[gain.argmax()]), int(plausible[0]), int(plausible[-1])
        low, high = max(low - self.width, near.low), min(high + self.width, near.high)
        ends = file_ends[(file_ends >= low) & (file_ends <= high)]
        if near.shot in ends:
            best = near.shot
        elif len(ends):
            best = int(ends[np.abs(ends - best).argmin()])
        return Edge(min(max(best, low), high), low, high)
