"""Gathering rows of shots into whole bit-sliced blocks, whatever the sizes of the batches."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Bytes, Hashes, Ints
from stim_insitu._counts.kernels import BLOCK, WORDS, copy_rows, count_events, slice_block


def flat(batch: Bytes) -> Bytes:
    """A batch's bytes in a line, read-only: writable ones would be compiled for again."""
    data = np.ascontiguousarray(batch).reshape(-1)
    data.flags.writeable = False
    return data


def events_per_shot(batch: Bytes) -> Ints:
    events = np.empty(len(batch), np.int64)
    count_events(flat(batch), batch.shape[1], events)
    return events


def aligned_words(rows: int, columns: int) -> Hashes:
    """Zeros that start on a cache line, so that no vector load reads two."""
    words = np.zeros(rows * columns + 8, np.uint64)
    start = -words.ctypes.data % 64 // 8
    return words[start : start + rows * columns].reshape(rows, columns)


class Slicer:
    """Gathers stretches of `width` detectors as rows. Its blocks, one row a detector, are reused.

    A shot has `number` stretches, `step` detectors apart from `start` on. Both are whole bytes.
    """

    def __init__(self, width: int, start: int = 0, step: int = 0, number: int = 1) -> None:
        self._start, self._step, self._number = start // 8, step // 8, number
        self._block, self._filled = aligned_words(-(-width // 64), BLOCK), 0

    def add(self, batch: Bytes) -> Iterator[Hashes]:
        """The blocks that a batch completes."""
        data, rows, done = flat(batch), len(batch) * self._number, 0
        while done < rows:
            size = min(rows - done, BLOCK - self._filled)
            shot, stretch = np.divmod(np.arange(done, done + size), self._number)
            starts = shot * batch.shape[1] + stretch * self._step + self._start
            copy_rows(data, starts, self._block, self._filled)
            done, self._filled = done + size, self._filled + size
            if self._filled == BLOCK:
                yield from self.rest()

    def rest(self) -> Iterator[Hashes]:
        """The block of the rows that are waiting, if any are, filled up with empty rows."""
        if self._filled:
            slice_block(self._block, self._filled)
            self._filled = 0
            yield self._block.reshape(-1, WORDS)
