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
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.sliced.work import ParityRun, Sums, Work
from stim_insitu._shots.batches import ShotStream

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
    work: Callable[[Iterator[Bytes]], _Result], batches: Iterator[Bytes], threads: int
) -> list[_Result]:
    """Runs `work` on each thread, with the batches dealt to whichever is free."""
    if require_threads(threads) == 1:
        return [work(batches)]
    lock, stop = threading.Lock(), threading.Event()

    def share() -> Iterator[Bytes]:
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

    def count(self, batches: Iterator[Bytes], *, threads: int = 1) -> Counts:
        """The counts of bit-packed shots, which do not depend on their order or their batches."""
        from stim_insitu._counts.sliced.one_pass import one_pass

        first, *others = map(
            self._counts, on_threads(partial(one_pass, self.work), batches, threads)
        )
        return sum(others, first)

    def _counts(self, sums: Sums) -> Counts:
        *parts, window_odd = sums.odd
        odd, end_odd = parts[0], window_odd[:0]
        if self.folding is not None:
            middle = len(parts) // 2
            before, after = np.concatenate(parts[:middle]), np.concatenate(parts[middle + 1 :])
            odd, end_odd = self.folding.join(before, parts[middle], after)
        families = self.work.patterns.items()
        return Counts(
            self.fingerprint,
            int(sums.events.sum()),
            odd,
            sums.fired,
            sums.events,
            window_odd,
            patterns={name: Patterns(each, sums.histograms[name]) for name, each in families},
            folding=self.folding,
            end_odd=end_odd,
        )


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
