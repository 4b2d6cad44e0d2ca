"""Counting a stream of shots on one or more threads, in constant memory."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from stim_insitu._base.arguments import require_threads
from stim_insitu._base.arrays import Bytes, Hashes, Ints
from stim_insitu._base.progress import progress
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.folding import Folding
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.sliced.work import ParityRun, Sums, Work
from stim_insitu._shots.batches import ShotStream

_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")


def event_batches(stream: ShotStream, what: str) -> Iterator[Bytes]:
    """The stream's detection events, with a progress bar."""
    with progress(what, total=stream.num_shots, unit="shots") as advance:
        for batch in stream.batches():
            yield batch.detection_events
            advance(len(batch.detection_events))


def sliced_blocks(batches: Iterable[Bytes], num_detectors: int) -> Iterator[tuple[Hashes, Ints]]:
    """Blocks of shots, bit-sliced, with each shot's number of events. The blocks are reused."""
    from stim_insitu._counts.kernels import BLOCK
    from stim_insitu._counts.sliced.blocks import Slicer, events_per_shot

    slicer = Slicer(num_detectors)
    for batch in batches:
        for start in range(0, len(batch), BLOCK):
            shots = batch[start : start + BLOCK]
            for sliced in (*slicer.add(shots), *slicer.rest()):
                sliced[num_detectors:] = 0
                yield sliced, events_per_shot(shots)


def on_threads(
    work: Callable[[Iterator[_Batch]], _Result], batches: Iterator[_Batch], threads: int
) -> list[_Result]:
    """Runs `work` on each thread, with the batches dealt to whichever is free."""
    if require_threads(threads) == 1:
        return [work(batches)]
    lock, stop = threading.Lock(), threading.Event()

    def share() -> Iterator[_Batch]:
        while not stop.is_set():
            with lock:
                batch = next(batches, None)
            if batch is None:
                return
            yield batch

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            # The copied context lets an error on any thread name its options rightly.
            others = [pool.submit(copy_context().run, work, share()) for _ in range(threads - 1)]
            return [work(share()), *(other.result() for other in others)]
        finally:
            stop.set()


@dataclass(frozen=True, eq=False)
class Counter:
    """A plan cut down to what the kernels need, small enough to send to a cluster's workers.

    Attributes:
        work: Its runs are the parity sets in the long model's order, and last those of the windows.
    """

    fingerprint: str
    folding: Folding | None
    work: Work

    @staticmethod
    def of(
        plan: Plan, *, windows: bool = False, patterns: Mapping[str, Windows] | None = None
    ) -> "Counter":
        """The counter of a plan. `patterns` takes the place of the plan's default ones."""
        whole = ParityRun.of(plan.parities)
        runs = [whole] if plan.folding is None else _folded_runs(whole, plan.folding)
        runs.append(ParityRun.of(plan.windows) if windows else whole.part(slice(0)))
        work = Work(plan.num_detectors, runs, plan.patterns_to_count(patterns))
        return Counter(plan.fingerprint, plan.folding, work)

    def empty(self) -> Counts:
        """The counts of no shots."""
        return self._counts(self.work.zeros())

    def count(
        self,
        batches: Iterator[Bytes],
        *,
        threads: int = 1,
        total: int | None = None,
        first: int = 0,
    ) -> Counts:
        """The counts of bit-packed shots, which do not depend on the batches or the threads.

        Args:
            total: If these are the shots from index `first` on of so many, windows that have
                `enough_shots` are counted in a share of them.
        """
        from stim_insitu._counts.sliced.one_pass import one_pass

        sums = on_threads(partial(one_pass, self.work, total), numbered(batches, first), threads)
        own, *others = map(self._counts, sums)
        return sum(others, own)

    def _counts(self, sums: Sums) -> Counts:
        *parts, window_odd = sums.odd
        odd, end_odd = parts[0], window_odd[:0]
        if self.folding is not None:
            middle = len(parts) // 2
            before, after = np.concatenate(parts[:middle]), np.concatenate(parts[middle + 1 :])
            odd, end_odd = self.folding.join(before, parts[middle], after)
        return Counts(
            self.fingerprint,
            int(sums.events.sum()),
            odd,
            sums.fired,
            sums.events,
            window_odd,
            patterns=sums.patterns,
            folding=self.folding,
            end_odd=end_odd,
        )


def numbered(batches: Iterable[Bytes], first: int = 0) -> Iterator[tuple[int, Bytes]]:
    """Each batch with the index of its first shot."""
    for batch in batches:
        yield first, batch
        first += len(batch)


def _folded_runs(whole: ParityRun, folding: Folding) -> list[ParityRun]:
    """The head, each first copy of the body, the middle, each last copy, and the tail."""
    body, ends = folding.body, folding.end_copies
    size, copies = folding.period.detectors, folding.period.copies
    return [
        whole.part(slice(body.start)),
        *(whole.part(body, copy * size) for copy in range(ends)),
        whole.part(body, ends * size, folding.middle_copies, size),
        *(whole.part(body, copy * size) for copy in range(copies - ends, copies)),
        whole.part(slice(body.stop, None), (copies - 1) * size),
    ]
