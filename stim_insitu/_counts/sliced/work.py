"""What one pass counts, in the form that the kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Array, Ints
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.sliced.stretches import Spans, Stretches, cut


@dataclass(frozen=True, eq=False)
class ParityRun:
    """Consecutive parity sets, as sizes and last detectors, summed over shifts into one array.

    The shifts are `copies` in number, `stride` apart from `shift` on.
    """

    depth: Array
    last: Array
    shift: int = 0
    copies: int = 1
    stride: int = 0

    @staticmethod
    def of(parities: Parities) -> "ParityRun":
        return ParityRun(parities.sets.sizes.astype(np.uint8), parities.last.astype(np.uint32))

    def part(self, sets: slice, shift: int = 0, copies: int = 1, stride: int = 0) -> "ParityRun":
        """Some of the sets, of which the first must be a single detector."""
        return ParityRun(self.depth[sets], self.last[sets], shift, copies, stride)

    @property
    def span(self) -> tuple[int, int, int, int]:
        """Its entries in `Spans`."""
        if not len(self.last):
            return 0, 0, 0, 0
        first, last = int(self.last[0]), int(self.last.max())
        return first + self.shift, last + self.shift, self.copies, self.stride


@dataclass(frozen=True, eq=False)
class Sums:
    """The odd counts of each run, the patterns of each family of windows, and the totals."""

    odd: list[Ints]
    patterns: dict[str, Patterns]
    fired: Ints
    events: Ints


@dataclass(frozen=True, eq=False)
class Work:
    """The runs of parity sets and the families of windows to count in shots of some length."""

    num_detectors: int
    runs: list[ParityRun]
    patterns: Mapping[str, Windows]

    def zeros(self) -> Sums:
        return Sums(
            [np.zeros(len(run.last), np.int64) for run in self.runs],
            {
                name: Patterns(each, np.zeros(each.starts[-1], np.int64), 0)
                for name, each in self.patterns.items()
            },
            np.zeros(self.num_detectors, np.int64),
            np.zeros(self.num_detectors + 1, np.int64),
        )

    @cached_property
    def stretches(self) -> list[Stretches]:
        """How a shot is cut. The spans are the runs, and then each family's windows."""
        spans = [np.array([run.span for run in self.runs], np.int64).reshape(-1, 4).T]
        for each in self.patterns.values():
            stride = np.full(len(each), each.stride)
            spans.append(np.stack([each.first, each.last, each.copies, stride]))
        return cut(Spans(*np.concatenate(spans, axis=1)))
