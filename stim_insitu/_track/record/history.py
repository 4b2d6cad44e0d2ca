"""A run as a bounded number of blocks of consecutive shots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Array, Bytes, Floats, Ints
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._track.record.cutter import Cutter
from stim_insitu._track.record.reading import Reading
from stim_insitu._track.record.slices import Slices
from stim_insitu._track.settings import SETTINGS


class Block(NamedTuple):
    """The shots before `stop` that no earlier block holds.

    Post-selection kept `shots` of them, which have so many detection `events` in all.
    """

    stop: int
    shots: int
    events: int
    values: Array


@dataclass(frozen=True, eq=False)
class History:
    """All that tracking keeps. Adding to it gives a new one, so a refused addition leaves no trace.

    Attributes:
        limit: On the number of blocks. Past it the smallest neighbours merge, but not the newest.
        total: The counts of all shots.
        tail: Those of the last block, if it is so small that the next shots will join it.
        files, file_ends: The name of each file, and the shot at which the next starts.
        slices: The finer record. None once counts were added, which have no order within them.
        busiest: The index and the number of events of the shots with the most, in two rows.
    """

    reading: Reading
    limit: int
    total: Counts
    tail: Counts | None
    blocks: tuple[Block, ...]
    files: tuple[str, ...]
    file_ends: Ints
    slices: Slices | None
    busiest: Ints
    shots: int

    @staticmethod
    def empty(reading: Reading, limit: int = SETTINGS.blocks) -> "History":
        total = replace(reading.counter.empty(), name="the tracked shots")
        slices, none = Slices.empty(reading.plan.model.num_detectors), np.zeros((2, 0), np.int64)
        return History(reading, limit, total, None, (), (), none[0], slices, none, 0)

    @cached_property
    def edges(self) -> Ints:
        """The first shot of each block, and the end of the last."""
        return np.array([0, *(block.stop for block in self.blocks[:-1]), self.shots])

    @cached_property
    def kept(self) -> Floats:
        return np.array([block.shots for block in self.blocks], np.float64)

    @cached_property
    def values(self) -> Array:
        return np.array([block.values for block in self.blocks])

    def overlap(self, start: int, stop: int) -> Floats:
        """The share of each block that lies within these shots."""
        return np.asarray(np.diff(self.edges.clip(start, stop)) / np.diff(self.edges))

    def steady_counts(self) -> Counts:
        """The counts to fit: those of all shots, without what drift adds to the distant pairs."""
        return self.reading.steadied(self.total, self.kept @ self.values / self.kept.sum())

    def with_counts(self, counts: Counts, name: str | None) -> "History":
        """With these counts as the next block."""
        patterns = {k: v for k, v in counts.patterns.items() if k in self.total.patterns}
        counts = replace(counts, patterns=patterns, window_odd=counts.window_odd[:0])
        return replace(self._with_block(counts, counts.shots), slices=None)._with_file(name)

    def with_shots(
        self,
        shots: Cutter,
        files: Sequence[tuple[str | None, int]],
        *,
        discards: Bytes | None = None,
        threads: int = 1,
        is_ordered: bool = True,
    ) -> "History":
        """With the shots of files of these names and sizes, in one pass.

        Args:
            discards: The bit-packed detectors of which one leaves a shot out.
            is_ordered: If not, each file is one block.
        """
        from stim_insitu._counts.sliced.blocks import events_per_shot

        reading, added = self.reading, sum(size for _, size in files)
        least = added / SETTINGS.most_pieces if self.shots else 0
        wanted = max((self.shots + added) / self.limit, least, SETTINGS.least_shots)
        slices = (
            self.slices.with_room_for(self.shots + added) if self.slices and is_ordered else None
        )
        busiest = self.busiest

        def piece(first: int, stop: int) -> Iterator[Bytes]:
            nonlocal busiest
            for whole in shots.take(stop - first):
                batch, index = whole, first + np.arange(len(whole))
                first += len(batch)
                if discards is not None:
                    is_kept = ~(batch & discards).any(axis=1)
                    batch, index = batch[is_kept], index[is_kept]
                if len(batch):
                    if slices:
                        slices.add(index, batch, reading.short_detector)
                    if is_ordered:
                        busiest = _busiest(busiest, index, events_per_shot(batch))
                    yield batch

        history = self
        for name, size in files:
            number = max(int(size / wanted + 1e-9), 1) if is_ordered else 1
            for stop in (history.shots + np.arange(1, number + 1) * size // number).tolist():
                first = history.shots
                counts = reading.counter.count(
                    piece(first, stop), threads=threads, total=self.shots + added, first=first
                )
                history = history._with_block(counts, stop - first)
            history = history._with_file(name)
        shots.finish()
        return replace(history, slices=slices, busiest=busiest)

    def _with_file(self, name: str | None) -> "History":
        if name is None:
            return self
        ends = np.append(self.file_ends, self.shots)
        return replace(self, files=(*self.files, name), file_ends=ends)

    def _with_block(self, counts: Counts, span: int) -> "History":
        stop, blocks = self.shots + span, list(self.blocks)
        if not counts.shots:
            return replace(self, shots=stop)
        total = replace(self.total + counts, name=self.total.name)
        pairs = {k: v for k, v in counts.patterns.items() if k == DISTANT_PAIRS}
        counts = replace(counts, patterns=pairs)
        if self.tail is not None:
            counts = self.tail + counts
            blocks.pop()
        values = self.reading.values(counts).astype(np.float32)
        blocks.append(Block(stop, counts.shots, int(counts.fired.sum()), values))
        if len(blocks) > self.limit:
            self._merge_two(blocks)
        tail = counts if counts.shots < SETTINGS.least_shots else None
        return replace(self, total=total, tail=tail, blocks=tuple(blocks), shots=stop)

    def _merge_two(self, blocks: list[Block]) -> None:
        """Merges the neighbours with the fewest shots. Those of one file count as half as many."""
        old = blocks[: len(blocks) - max(self.limit // 8, 1)]
        stops, shots = np.array([block[:2] for block in old]).T
        cost = (shots[:-1] + shots[1:]) * (1 + np.isin(stops[:-1], self.file_ends))
        at = int(cost.argmin())
        a, b = blocks[at : at + 2]
        values = a.values + (b.values - a.values) * (b.shots / (a.shots + b.shots))
        blocks[at : at + 2] = [Block(b.stop, a.shots + b.shots, a.events + b.events, values)]


def _busiest(known: Ints, index: Ints, events: Ints) -> Ints:
    most = SETTINGS.kept_shots
    busy = events > (known[1].min() if known.shape[1] == most else 0)
    both = np.hstack([known, [index[busy], events[busy]]])
    return both[:, np.argsort(-both[1], kind="stable")[:most]] if busy.any() else known
