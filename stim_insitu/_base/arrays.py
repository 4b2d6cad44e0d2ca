"""Array types, and helpers for ragged arrays held as offsets into one flat array."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Hashes = NDArray[np.uint64]
Ints = NDArray[np.int64]
_Key = TypeVar("_Key", bound=Hashable)


def offsets(sizes: Array) -> Ints:
    """Where each row starts, given the rows' sizes, with the total at the end."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def ranges(starts: Array, sizes: Array) -> Ints:
    """The concatenation of `range(start, start + size)`.

    >>> ranges(np.array([5, 0]), np.array([2, 3])).tolist()
    [5, 6, 0, 1, 2]
    """
    ends = offsets(sizes)
    return np.asarray(np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1]), np.int64)


def sum_by(group: Array, values: Array, size: int) -> Floats:
    """The sum of the values in each of `size` groups."""
    return np.asarray(np.bincount(group, values, size), np.float64)


def label(*keys: Array) -> Ints:
    """Numbers the distinct combinations of the keys from zero, in sorted order.

    >>> label(np.array([7, 7, 2]), np.array([1, 1, 1])).tolist()
    [1, 1, 0]
    """
    labels = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        if len(key):
            low = int(key.min())
            combined = labels * (int(key.max()) - low + 1) + (key - low)
            labels = np.unique(combined, return_inverse=True)[1].astype(np.int64)
    return labels


def number(keys: Iterable[_Key]) -> tuple[list[_Key], Ints]:
    """The distinct keys in order of appearance, and each key's index among them."""
    seen: dict[_Key, int] = {}
    index = np.array([seen.setdefault(key, len(seen)) for key in keys], np.int64)
    return list(seen), index


def shared_labels(names: Sequence[Sequence[Hashable]], indices: Sequence[Ints]) -> Ints:
    """Indices into several lists of names, laid end to end and renumbered so that names agree.

    >>> shared_labels([["a", "b"], ["b"]], [np.array([0, 1]), np.array([0])]).tolist()
    [0, 1, 1]
    """
    labels = number(name for part in names for name in part)[1]
    starts = offsets(np.array([len(part) for part in names]))
    return np.concatenate([labels[start + at] for start, at in zip(starts, indices, strict=False)])


def scramble(values: Array) -> Hashes:
    """A fixed pseudo-random 64-bit key for each integer (the SplitMix64 finaliser)."""
    z = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)), np.uint64)


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of integers of unequal length: row `i` is `values[starts[i]:starts[i + 1]]`.

    >>> rows = Ragged.from_lists([[4, 5], [], [6]])
    >>> rows.take(np.array([2, 0])).to_lists()
    [[6], [4, 5]]
    """

    starts: Ints
    values: Ints

    @staticmethod
    def from_lists(rows: Any) -> "Ragged":
        sizes = np.fromiter((len(row) for row in rows), np.int64, len(rows))
        return Ragged(offsets(sizes), np.array([v for row in rows for v in row], np.int64))

    @staticmethod
    def from_pairs(rows: Array, values: Array, num_rows: int) -> "Ragged":
        """Gathers each value into its row, keeping the values' order."""
        order = np.argsort(rows, kind="stable")
        return Ragged(
            offsets(np.bincount(rows, minlength=num_rows)), values[order].astype(np.int64)
        )

    @staticmethod
    def concatenate(parts: "list[Ragged]") -> "Ragged":
        empty = np.zeros(0, np.int64)
        return Ragged(
            offsets(np.concatenate([empty, *(part.sizes for part in parts)])),
            np.concatenate([empty, *(part.values for part in parts)]),
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, row: int) -> Ints:
        return self.values[self.starts[row] : self.starts[row + 1]]

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @property
    def rows(self) -> Ints:
        """The row of each entry of `values`."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def take(self, rows: Array) -> "Ragged":
        sizes = self.starts[rows + 1] - self.starts[rows]
        return Ragged(offsets(sizes), self.values[ranges(self.starts[rows], sizes)])

    def where(self, keep: Array) -> "Ragged":
        """The same rows, with only the entries of `values` that `keep` marks."""
        return Ragged(offsets(keep)[self.starts], self.values[keep])

    def odd(self) -> "Ragged":
        """Each row sorted, with equal entries cancelled in pairs."""
        span = int(self.values.max(initial=0)) + 1
        cells, times = np.unique(self.rows * span + self.values, return_counts=True)
        cells = cells[times % 2 == 1]
        return Ragged(offsets(np.bincount(cells // span, minlength=len(self))), cells % span)

    def hashes(self) -> Hashes:
        """A key for each row as a set. The key of a symmetric difference is the XOR of the keys."""
        running = np.zeros(len(self.values) + 1, np.uint64)
        np.bitwise_xor.accumulate(scramble(self.values), out=running[1:])
        return np.asarray(running[self.starts[1:]] ^ running[self.starts[:-1]], np.uint64)

    def to_lists(self) -> list[list[int]]:
        values, starts = self.values.tolist(), self.starts.tolist()
        return [values[starts[i] : starts[i + 1]] for i in range(len(self))]


def find(keys: Array, wanted: Array) -> Ints:
    """The index in `keys` (distinct, in any order) of each wanted key, or -1.

    >>> find(np.array([30, 10]), np.array([10, 20, 30])).tolist()
    [1, -1, 0]
    """
    if not len(keys):
        return np.full(wanted.shape, -1, np.int64)
    order = np.argsort(keys)
    at = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[at] == wanted, at, -1).astype(np.int64)
