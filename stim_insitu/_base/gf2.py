"""Gaussian elimination over GF(2), on vectors held as bit masks or as sets of places."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

Vector = TypeVar("Vector", int, frozenset[int])


def lowest_bit(mask: int) -> int:
    """A pivot rule for bit masks that eliminates the low bits first."""
    return (mask & -mask).bit_length()


class Span(Generic[Vector]):
    """A growing subspace in echelon form. Vectors add by `^`.

    Each vector may carry a second one that is added up alongside it, to record which inputs a
    reduced vector is made of.

    Args:
        zero: The zero vector: `0` for bit masks, `frozenset()` for sets.
        pivot: The place that a non-zero vector eliminates, such as `int.bit_length` or `max`.

    >>> span = Span(0, int.bit_length)
    >>> [span.add(vector, 1 << k) for k, vector in enumerate((0b011, 0b110, 0b101))]
    [True, True, False]
    >>> span.reduce(0b101)  # Nothing is left, and it is the sum of the first two.
    (0, 3)
    """

    def __init__(
        self, zero: Vector, pivot: Callable[[Vector], int], vectors: Iterable[Vector] = ()
    ) -> None:
        self._zero: Vector = zero
        self._pivot: Callable[[Vector], int] = pivot
        self._rows: dict[int, tuple[Vector, Vector]] = {}
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, vector: Vector) -> bool:
        return not self.reduce(vector)[0]

    def reduce(self, vector: Vector, carried: Vector | None = None) -> tuple[Vector, Vector]:
        """What is left of a vector (zero, if it is in the span), and of what it carries."""
        total = self._zero if carried is None else carried
        while vector and (row := self._rows.get(self._pivot(vector))):
            vector, total = vector ^ row[0], total ^ row[1]
        return vector, total

    def add(self, vector: Vector, carried: Vector | None = None) -> bool:
        """Adds a vector, and says whether the span grew."""
        vector, total = self.reduce(vector, carried)
        if vector:
            self._rows[self._pivot(vector)] = vector, total
        return bool(vector)
