"""The detectors among which errors are sought, and which sets of them are copies of each other."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bools, Ints, ranges


@dataclass(frozen=True)
class Repeats:
    """A head, a few copies of the body, and a tail. An unrolled model has no copies.

    A set whose first detector lies in a copy stands for its shifts to all others. The search names
    it by its shift to the central copy, from where it can grow both ways.

    Attributes:
        size: The number of detectors.
        start, step, number: The first detector of the first copy, the distance to the next, and
            how many copies there are.
    """

    size: int
    start: int = 0
    step: int = 1
    number: int = 0

    @property
    def end(self) -> int:
        """The first detector of the tail."""
        return self.start + self.number * self.step

    def in_body(self, detectors: Ints) -> Bools:
        return np.asarray((detectors >= self.start) & (detectors < self.end))

    def shift_to(self, copy: int, first: Ints) -> Ints:
        """What takes the sets of the body, given their first detectors, to this copy."""
        return self.in_body(first) * (copy - (first - self.start) // self.step) * self.step

    def is_name(self, sets: Ints) -> Bools:
        """Which rows, each sorted, are the ones that stand for their copies."""
        return np.asarray(self.shift_to(self.number // 2, sets[:, 0]) == 0)

    def names(self, sets: Ints) -> Ints:
        """The distinct names of some sorted rows, but for those that reach past the end."""
        sets = sets + self.shift_to(self.number // 2, sets[:, :1])
        return np.unique(sets[sets[:, -1] < self.size], axis=0)

    def name(self, detectors: frozenset[int]) -> frozenset[int]:
        copies = self.copies_of(detectors)
        return copies[len(copies) // 2]

    def copies_of(self, detectors: frozenset[int]) -> list[frozenset[int]]:
        """A set's shift to each copy, or the set alone if it is not of the body."""
        first = min(detectors, default=-1)
        if not self.start <= first < self.end:
            return [detectors]
        own = (first - self.start) // self.step
        shifts = ((copy - own) * self.step for copy in range(self.number))
        return [frozenset(detector + shift for detector in detectors) for shift in shifts]

    def all_copies(self, sets: Ints) -> Ints:
        """The same for sorted rows, as far as their shifts lie among the detectors."""
        times = np.where(self.in_body(sets[:, 0]), self.number, 1)
        sets = np.repeat(sets + self.shift_to(0, sets[:, :1]), times, axis=0)
        sets += ranges(np.zeros_like(times), times)[:, None] * self.step
        return sets[sets[:, -1] < self.size]
