"""One thread's pass over its batches of shots."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Bytes, Hashes, Ints, Ragged
from stim_insitu._counts.kernels import WORDS, count_fired, count_parities
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.sliced.blocks import Slicer, aligned_words, events_per_shot, flat
from stim_insitu._counts.sliced.pattern_kernels import finish_tallies, tally_windows
from stim_insitu._counts.sliced.stretches import Stretches
from stim_insitu._counts.sliced.work import Sums, Work


def one_pass(work: Work, batches: Iterator[Bytes]) -> Sums:
    """Counts bit-packed shots, in memory that does not grow with their number."""
    sums = work.zeros()
    counters = [_StretchCounter(work, stretches, sums) for stretches in work.stretches]
    for batch in filter(len, batches):
        if batch.shape[1] != -(-work.num_detectors // 8):  # The kernels check no bounds.
            raise ValueError(f"Expected shots of {work.num_detectors} packed detectors.")
        np.add.at(sums.events, events_per_shot(batch), 1)
        count_fired(flat(batch), batch.shape[1], sums.fired)
        for counter in counters:
            for sliced in counter.slicer.add(batch):
                counter.add(sliced)
    for counter in counters:
        for sliced in counter.slicer.rest():
            counter.add(sliced)
    for name, windows in work.patterns.items():
        finish_tallies(windows.starts, sums.events.sum() * windows.copies, sums.histograms[name])
    return sums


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
                (sets, copies[done + held], stride, places, sums.histograms[name])
            )
            done += len(windows)

    def add(self, sliced: Hashes) -> None:
        for run, shifts, odd in self._runs:
            count_parities(sliced, run.depth, run.last, shifts, self._stack, odd)
        for sets, copies, stride, places, tallies in self._families:
            tally_windows(sliced, sets.starts, sets.values, copies, stride, places, tallies)
