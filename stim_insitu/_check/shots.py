"""Further passes over the shots, leaving out the outliers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Hashes, Ints
from stim_insitu._check.fold.copies import Copies
from stim_insitu._counts.counting import Counter, event_batches, numbered, on_threads, sliced_blocks
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.sliced.work import Work
from stim_insitu._shots.batches import ShotStream

# The fewest shots in a block, and the number of blocks if the caller names none.
SMALLEST_BLOCK = 50
_DEFAULT_BLOCKS = 20


@dataclass(frozen=True, eq=False)
class BlockCounts:
    """Counts of the ordinary shots, in blocks of consecutive shots. Empty blocks are left out.

    Attributes:
        first_shots: The index of each block's first shot, among all shots.
        shots: The number of ordinary shots in each block.
        fired: Shape (blocks, detectors): the number of those in which each detector fired. In a
            folded model, these are the short model's detectors, summed over their `copies`.
        total: The counts of all blocks together.
        outliers: The indices of the other shots.
    """

    first_shots: Ints
    shots: Ints
    fired: Ints
    total: Counts
    outliers: Ints
    copies: Copies


@dataclass(frozen=True, eq=False)
class OrdinaryShots:
    """The shots of a stream that have at most `limit` detection events."""

    stream: ShotStream
    limit: int
    threads: int

    def _masked_batches(self, title: str) -> Iterator[tuple[Bytes, Bools]]:
        """Each batch of the stream, with a mask of its ordinary shots."""
        for batch in event_batches(self.stream, title):
            if self.limit >= self.stream.num_detectors:
                yield batch, np.ones(len(batch), bool)
            else:
                yield batch, np.bitwise_count(batch).sum(axis=1, dtype=np.int64) <= self.limit

    def batches(self, title: str) -> Iterator[Bytes]:
        """The shots, bit-packed, under a progress bar with this title."""
        for batch, ordinary in self._masked_batches(title):
            yield batch if ordinary.all() else batch[ordinary]

    def tally(
        self, shapes: Sequence[tuple[int, int]], add: Callable[[Hashes, list[Ints]], None]
    ) -> list[Ints]:
        """Makes tables of these shapes, and calls `add(sliced, tables)` on all bit-sliced shots."""

        def work(batches: Iterator[Bytes]) -> list[Ints]:
            tables = [np.zeros(shape, np.int64) for shape in shapes]
            for sliced, _ in sliced_blocks(batches, self.stream.num_detectors):
                add(sliced, tables)
            return tables

        batches = _filling_the_kernels(self.batches("correlating"))
        totals, *others = on_threads(work, batches, self.threads)
        for tables in others:
            for total, table in zip(totals, tables, strict=True):
                total += table
        return totals

    def patterns(self, families: Sequence[Windows]) -> list[Ints]:
        """The histogram of each family of windows, in one pass."""
        from stim_insitu._counts.sliced.one_pass import one_pass

        work = Work(self.stream.num_detectors, [], {str(k): w for k, w in enumerate(families)})
        batches = numbered(self.batches("correlating"))
        sums = on_threads(partial(one_pass, work, None), batches, self.threads)
        return [
            np.sum([s.patterns[name].histogram for s in sums], axis=0) for name in work.patterns
        ]

    def count_blocks(
        self,
        plan: Plan,
        num_shots: int,
        num_blocks: int | None = None,
        on_block: Callable[[Counts], None] | None = None,
        patterns: Mapping[str, Windows] | None = None,
    ) -> BlockCounts:
        """Cuts the stream's `num_shots` into equal blocks, and counts each.

        `on_block` is called with the counts of each block that is not empty, with these `patterns`.
        """
        counter, copies = Counter.of(plan, patterns=patterns or {}), Copies.of(plan.model)
        if num_blocks is None:
            num_blocks = min(_DEFAULT_BLOCKS, max(1, num_shots // SMALLEST_BLOCK))
        edges = np.array([k * num_shots // num_blocks for k in range(num_blocks + 1)])
        outliers = [np.zeros(0, np.int64)]

        def pieces() -> Iterator[tuple[int, Bytes]]:
            """The batches, cut at the edges, each piece with the index of its block."""
            done = 0
            for batch, ordinary in self._masked_batches("checking"):
                if not ordinary.all():
                    outliers.append(done + np.flatnonzero(~ordinary))
                cuts = np.clip(edges - done, 0, len(batch)).tolist()
                for block, (start, stop) in enumerate(pairwise(cuts)):
                    if start < stop:
                        yield block, batch[start:stop][ordinary[start:stop]]
                done += len(batch)

        total = counter.empty()
        shots = np.zeros(num_blocks, np.int64)
        fired = np.zeros((num_blocks, plan.model.num_detectors), np.int64)
        for block, group in groupby(pieces(), key=lambda piece: piece[0]):
            counts = counter.count((batch for _, batch in group), threads=self.threads)
            shots[block], fired[block] = counts.shots, copies.summed(counts.fired)
            total += counts
            if on_block is not None and counts.shots:
                on_block(counts)
        filled = shots > 0
        return BlockCounts(
            edges[:-1][filled],
            shots[filled],
            fired[filled],
            total,
            np.concatenate(outliers),
            copies,
        )


def _filling_the_kernels(batches: Iterator[Bytes]) -> Iterator[Bytes]:
    """Joins short batches, since a kernel takes as long over a few shots as over its full 4,096.

    Only very wide shots are read in shorter batches, and those make the pairs costliest to count.
    """
    from stim_insitu._counts.kernels import BLOCK

    waiting: list[Bytes] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) + len(batch) > BLOCK:  # Another such batch would not fit.
            yield batch if len(waiting) == 1 else np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)
