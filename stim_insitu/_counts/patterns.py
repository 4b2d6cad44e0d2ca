"""Pattern counts: how often each combination of a few detectors fired."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Ints, Ragged, offsets

MAX_WINDOW = 12


@dataclass(frozen=True, eq=False)
class Windows:
    """Small sets of detectors, each of which stands for some shifts of itself.

    Attributes:
        detectors: Each window's 1 to `MAX_WINDOW` detectors of the long model, in rising order.
        copies: Window `i` is summed over its shifts by 0, `stride`, ... `(copies[i] - 1) * stride`.
        stride: In detectors. It may be zero if every window has one copy.
        enough_shots: A pass that knows that it has more shots counts the windows in about so many,
            spread evenly over all. It is neither stored nor compared.
    """

    detectors: Ragged
    copies: Ints
    stride: int
    enough_shots: int | None = None

    def __post_init__(self) -> None:
        starts, values, sizes = self.detectors.starts, self.detectors.values, self.detectors.sizes
        if starts[0] != 0 or starts[-1] != len(values) or len(sizes) != len(self.copies):
            raise ValueError("Each window needs its detectors and its number of copies.")
        if ((sizes < 1) | (sizes > MAX_WINDOW)).any():
            raise ValueError(f"A window holds 1 to {MAX_WINDOW} detectors.")
        rising = np.diff(values) > 0
        rising[starts[1:-1] - 1] = True
        if not rising.all() or (values < 0).any():
            raise ValueError("A window's detectors must rise, from zero or more.")
        if (self.copies < 1).any() or self.stride < int((self.copies > 1).any()):
            raise ValueError("A window needs at least one copy, and several need a stride.")

    def __len__(self) -> int:
        return len(self.copies)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Windows)
            and self.stride == other.stride
            and np.array_equal(self.copies, other.copies)
            and np.array_equal(self.detectors.starts, other.detectors.starts)
            and np.array_equal(self.detectors.values, other.detectors.values)
        )

    @property
    def starts(self) -> Ints:
        """Where each window's patterns start in a histogram, with its length at the end."""
        return offsets(1 << self.detectors.sizes)

    @property
    def first(self) -> Ints:
        """The first detector of each window's first copy."""
        return self.detectors.values[self.detectors.starts[:-1]]

    @property
    def last(self) -> Ints:
        """The last detector of each window's first copy."""
        return self.detectors.values[self.detectors.starts[1:] - 1]

    def share_of(self, shots: int | None) -> float:
        """The share of so many shots in which to count the windows. All, if that is unknown."""
        return min(1.0, self.enough_shots / shots) if self.enough_shots and shots else 1.0

    def fit_in(self, num_detectors: int) -> bool:
        """Whether every copy of every window lies within a shot."""
        room = num_detectors - 1 - self.last
        return bool((self.copies - 1 <= room // max(self.stride, 1)).all())


@dataclass(frozen=True, eq=False)
class Patterns:
    """The pattern counts of some windows.

    Attributes:
        histogram: For each window in turn, the counts of its `2**size` patterns. Bit `k` of a
            pattern is the window's `k`-th detector. They add up to `shots` times its copies.
        shots: The shots in which they were counted: all those of the `Counts`, or fewer.
    """

    windows: Windows
    histogram: Ints
    shots: int

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Patterns)
            and (self.windows, self.shots) == (other.windows, other.shots)
            and np.array_equal(self.histogram, other.histogram)
        )
