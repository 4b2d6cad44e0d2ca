"""Counting a stream of shots on one or more threads, in constant memory."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from stim_insitu._base.arguments import require_threads
from stim_insitu._base.arrays import Array, Bytes, Hashes, Ints, Ragged
from stim_insitu._base.progress import progress
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._shots.batches import ShotStream

_Result = TypeVar("_Result")


def event_batches(stream: ShotStream, what: str) -> Iterator[Bytes]:
    """The stream's detection events, with a progress bar."""
    with progress(what, total=stream.num_shots, unit="shots") as advance:
        for batch in stream.batches():
            yield batch.detection_events
            advance(len(batch.detection_events))


def sliced_blocks(batches: Iterable[Bytes], num_detectors: int) -> Iterator[tuple[Hashes, Ints]]:
    """Blocks of shots, bit-sliced, with each shot's number of events. The arrays are reused."""
    from stim_insitu._counts.kernels import BLOCK, WORDS, slice_block

    columns = -(-num_detectors // 64)
    scratch = np.zeros((BLOCK, columns), np.uint64)
    sliced, events = np.zeros((64 * columns, WORDS), np.uint64), np.zeros(BLOCK, np.int64)
    for batch in batches:
        for start in range(0, len(batch), BLOCK):
            block = batch[start : start + BLOCK].view()
            block.flags.writeable = False  # Else writable input would be compiled for again.
            slice_block(block, scratch, sliced, events)
            yield sliced, events[: len(block)]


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
    """A plan cut down to what the kernels need, small enough to send to a cluster's workers."""

    fingerprint: str
    num_detectors: int
    families: list[tuple[Array, Array]]
    patterns: Mapping[str, Windows]

    @staticmethod
    def of(
        plan: Plan, *, windows: bool = False, patterns: Mapping[str, Windows] | None = None
    ) -> "Counter":
        patterns = plan.default_patterns if patterns is None else patterns
        if not all(each.fit_in(plan.model.num_detectors) for each in patterns.values()):
            raise ValueError("A window reaches past the last detector.")
        alone = np.arange(plan.model.num_detectors + 1)
        families = [plan.parities.sets, Ragged(alone, alone[:-1])]
        families += [plan.windows.sets] if windows else []
        return Counter(
            plan.model.fingerprint,
            plan.model.num_detectors,
            [
                (sets.sizes.astype(np.uint8), sets.values[sets.starts[1:] - 1].astype(np.uint32))
                for sets in families
            ],
            dict(patterns),
        )

    def empty(self) -> Counts:
        """The counts of no shots."""
        odd, fired, *windows = (np.zeros(len(depth), np.int64) for depth, _ in self.families)
        events = np.zeros(self.num_detectors + 1, np.int64)
        patterns = {
            name: Patterns(each, np.zeros(each.starts[-1], np.int64))
            for name, each in self.patterns.items()
        }
        return Counts(
            self.fingerprint,
            0,
            odd,
            fired,
            events,
            windows[0] if windows else odd[:0],
            patterns=patterns,
        )

    def count(self, batches: Iterator[Bytes], *, threads: int = 1) -> Counts:
        first, *others = on_threads(self._count, batches, threads)
        return sum(others, first)

    def _count(self, batches: Iterator[Bytes]) -> Counts:
        from stim_insitu._counts.kernels import WORDS, count_parities
        from stim_insitu._counts.pattern_kernels import finish_tallies, tally_windows

        patterns = self.empty().patterns
        odd = [np.zeros(len(depth), np.int64) for depth, _ in self.families]
        histogram = np.zeros(self.num_detectors + 1, np.int64)
        stack = np.zeros((MAX_ORDER + 1, WORDS), np.uint64)
        for sliced, events in sliced_blocks(batches, self.num_detectors):
            histogram += np.bincount(events, minlength=len(histogram))
            for (depth, last), totals in zip(self.families, odd, strict=True):
                count_parities(sliced, depth, last, stack, totals)
            for each in patterns.values():
                sets, copies, stride = (
                    each.windows.detectors,
                    each.windows.copies,
                    each.windows.stride,
                )
                tally_windows(
                    sliced,
                    sets.starts,
                    sets.values,
                    copies,
                    stride,
                    each.windows.starts,
                    each.histogram,
                )
        for each in patterns.values():
            finish_tallies(
                each.windows.starts, histogram.sum() * each.windows.copies, each.histogram
            )
        windows = odd[2] if len(odd) > 2 else odd[0][:0]
        return Counts(
            self.fingerprint,
            int(histogram.sum()),
            odd[0],
            odd[1],
            histogram,
            windows,
            patterns=patterns,
        )
