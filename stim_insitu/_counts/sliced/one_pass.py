"""One thread's pass over its batches of shots."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Hashes, Ints, Ragged
from stim_insitu._counts.kernels import WORDS, count_fired, count_parities
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.sliced.blocks import Slicer, aligned_words, events_per_shot, flat
from stim_insitu._counts.sliced.pattern_kernels import finish_tallies, tally_windows
from stim_insitu._counts.sliced.stretches import Stretches
from stim_insitu._counts.sliced.work import Sums, Work

# 2**64 over the golden ratio. Its multiples spread evenly, and fall in with no period of the shots.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def one_pass(work: Work, total: int | None, batches: Iterator[tuple[int, Bytes]]) -> Sums:
    """Counts bit-packed shots, in memory that does not grow with their number.

    Args:
        total: The number of shots that all threads and workers will count, if it is known.
        batches: Each with the index of its first shot among those.
    """
    sums, shares = work.zeros(), {1.0: replace(work, patterns={})}
    for name, windows in work.patterns.items():
        share = windows.share_of(total)
        own = shares.get(share, Work(work.num_detectors, [], {}))
        shares[share] = replace(own, patterns={**own.patterns, name: windows})
    counters = {share: _ShotCounter(own, sums) for share, own in shares.items()}
    for first, batch in batches:
        if not len(batch):
            continue
        if batch.shape[1] != -(-work.num_detectors // 8):  # The kernels check no bounds.
            raise ValueError(f"Expected shots of {work.num_detectors} packed detectors.")
        np.add.at(sums.events, events_per_shot(batch), 1)
        count_fired(flat(batch), batch.shape[1], sums.fired)
        for share, counter in counters.items():
            counter.add(batch if share == 1 else batch[chosen_shots(first, len(batch), share)])
    for counter in counters.values():
        counter.finish()
    return sums


def chosen_shots(first: int, number: int, share: float) -> Bools:
    """Which of so many shots, from index `first` on, belong to an even share of all."""
    return np.arange(first, first + number, dtype=np.uint64) * _GOLDEN < int(share * 2**64)


class _ShotCounter:
    """Adds the work that is done on the same shots to the sums."""

    def __init__(self, work: Work, sums: Sums) -> None:
        self._work, self._sums, self._shots = work, sums, 0
        self._counters = [_StretchCounter(work, stretches, sums) for stretches in work.stretches]

    def add(self, batch: Bytes) -> None:
        self._shots += len(batch)
        for counter in self._counters:
            for sliced in counter.slicer.add(batch):
                counter.add(sliced)

    def finish(self) -> None:
        for counter in self._counters:
            for sliced in counter.slicer.rest():
                counter.add(sliced)
        patterns = self._sums.patterns
        for name, windows in self._work.patterns.items():
            finish_tallies(windows.starts, self._shots * windows.copies, patterns[name].histogram)
            patterns[name] = replace(patterns[name], shots=self._shots)


class _StretchCounter:
    """Adds the blocks of some stretches to the sums."""

    def __init__(self, work: Work, stretches: Stretches, sums: Sums) -> None:
        self.slicer = Slicer(stretches.width, stretches.start, stretches.step, stretches.number)
        self._stack = aligned_words(MAX_ORDER + 1, WORDS)
        copies, shift = stretches.copies, stretches.shift
        self._runs = [
            (run, run.shift + shift[k] + run.stride * np.arange(copies[k]), sums.odd[k])
            for k, run in enumerate(work.runs)
            if copies[k]
        ]
        self._families: list[tuple[Ragged, Ints, int, Ints, Ints]] = []
        done = len(work.runs)
        for name, windows in work.patterns.items():
            held = np.flatnonzero(copies[done : done + len(windows)])
            sets = windows.detectors.take(held)
            sets = Ragged(sets.starts, sets.values + shift[done + held][sets.rows])
            stride, places = int(windows.stride), windows.starts[held]
            self._families.append(
                (sets, copies[done + held], stride, places, sums.patterns[name].histogram)
            )
            done += len(windows)

    def add(self, sliced: Hashes) -> None:
        for run, shifts, odd in self._runs:
            count_parities(sliced, run.depth, run.last, shifts, self._stack, odd)
        for sets, copies, stride, places, tallies in self._families:
            tally_windows(sliced, sets.starts, sets.values, copies, stride, places, tallies)
