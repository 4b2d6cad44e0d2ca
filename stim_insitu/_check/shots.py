"""Passes over the shots that are not outliers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Hashes, Ints
from stim_insitu._counts.counting import Counter, event_batches, on_threads, sliced_blocks
from stim_insitu._counts.counts import Counts
from stim_insitu._shots.batches import ShotStream

SMALLEST_BLOCK = 50
_BLOCKS = 20


@dataclass(frozen=True, eq=False)
class Survey:
    """The shots, block by block. All but `outliers` and `first_shots` leave the outliers out.

    Attributes:
        fired: Blocks by detectors: the shots in which each fired.
        counts: Those of all blocks together.
    """

    first_shots: Ints
    shots: Ints
    fired: Ints
    counts: Counts
    outliers: Ints


@dataclass(frozen=True, eq=False)
class OrdinaryShots:
    """The shots of a stream that have at most `limit` detection events."""

    stream: ShotStream
    limit: int
    threads: int

    def _marked(self, what: str) -> Iterator[tuple[Bytes, Bools]]:
        for batch in event_batches(self.stream, what):
            if self.limit >= self.stream.num_detectors:
                yield batch, np.ones(len(batch), bool)
            else:
                yield batch, np.bitwise_count(batch).sum(axis=1, dtype=np.int64) <= self.limit

    def batches(self, what: str) -> Iterator[Bytes]:
        for batch, ordinary in self._marked(what):
            yield batch if ordinary.all() else batch[ordinary]

    def sample(self) -> Bytes:
        """The first few MB of the shots."""
        return next(filter(len, self.batches("sampling")))

    def tally(
        self, shapes: Sequence[tuple[int, int]], add: Callable[[Hashes, list[Ints]], None]
    ) -> list[Ints]:
        """Tables of these shapes, to which `add` has added every bit-sliced block of shots."""

        def work(batches: Iterator[Bytes]) -> list[Ints]:
            tables = [np.zeros(shape, np.int64) for shape in shapes]
            for sliced, _ in sliced_blocks(batches, self.stream.num_detectors):
                add(sliced, tables)
            return tables

        totals, *others = on_threads(work, _in_blocks(self.batches("correlating")), self.threads)
        for tables in others:
            for total, table in zip(totals, tables, strict=True):
                total += table
        return totals

    def survey(
        self,
        counter: Counter,
        shots: int,
        blocks: int | None = None,
        each: Callable[[Counts], object] = lambda _: None,
    ) -> Survey:
        """Counts the stream's `shots` in equal blocks, and hands each block's counts to `each`."""
        number = blocks or min(_BLOCKS, max(1, shots // SMALLEST_BLOCK))
        edges = [k * shots // number for k in range(number + 1)]
        outliers = [np.zeros(0, np.int64)]

        def pieces() -> Iterator[tuple[int, Bytes]]:
            done = 0
            for batch, ordinary in self._marked("checking"):
                if not ordinary.all():
                    outliers.append(done + np.flatnonzero(~ordinary))
                cuts = np.clip(np.array(edges) - done, 0, len(batch)).tolist()
                for block, (start, stop) in enumerate(pairwise(cuts)):
                    if start < stop:
                        yield block, batch[start:stop][ordinary[start:stop]]
                done += len(batch)

        total = counter.empty()
        sizes, fired = np.zeros(number, np.int64), np.zeros((number, len(total.fired)), np.int64)
        for block, group in groupby(pieces(), itemgetter(0)):
            counts = counter.count(map(itemgetter(1), group), threads=self.threads)
            sizes[block], fired[block] = counts.shots, counts.fired
            total += counts
            if counts.shots:
                each(counts)
        filled = sizes > 0
        starts = np.array(edges[:-1])[filled]
        return Survey(starts, sizes[filled], fired[filled], total, np.concatenate(outliers))


def _in_blocks(batches: Iterator[Bytes]) -> Iterator[Bytes]:
    """The same shots in whole blocks of the kernels, for which a part costs as much as a whole."""
    from stim_insitu._counts.kernels import BLOCK

    waiting: list[Bytes] = []
    for batch in batches:
        waiting.append(batch)
        if whole := sum(map(len, waiting)) // BLOCK * BLOCK:
            shots = np.concatenate(waiting)
            yield shots[:whole]
            waiting = [shots[whole:]]
    if waiting:
        yield np.concatenate(waiting)
