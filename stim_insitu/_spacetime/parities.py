"""Linear algebra over GF(2) on sparse vectors, each held as the set of its non-zero places."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

Parity = frozenset[int]
EMPTY: Parity = frozenset()


class Span:
    """A growing subspace. Each vector may carry a second one, which is added up alongside it.

    >>> span = Span()
    >>> [span.add(frozenset(v)) for v in ({0, 1}, {1, 2}, {0, 2})]
    [True, True, False]
    """

    def __init__(self, vectors: Iterable[Parity] = ()) -> None:
        self._pivots: dict[int, tuple[Parity, Parity]] = {}
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        return len(self._pivots)

    def __contains__(self, vector: Parity) -> bool:
        return not self.reduce(vector)[0]

    def reduce(self, vector: Parity, carried: Parity = EMPTY) -> tuple[Parity, Parity]:
        """What is left of a vector (nothing, if it is in the span), and of what it carries."""
        while vector and (pivot := self._pivots.get(max(vector))):
            vector, carried = vector ^ pivot[0], carried ^ pivot[1]
        return vector, carried

    def add(self, vector: Parity, carried: Parity = EMPTY) -> bool:
        """Adds a vector, and says whether the span grew."""
        vector, carried = self.reduce(vector, carried)
        if vector:
            self._pivots[max(vector)] = vector, carried
        return bool(vector)


def kernel_of(pairs: Iterable[tuple[Parity, Parity]]) -> tuple[list[Parity], list[Parity]]:
    """Splits a basis, given as (image, vector) pairs, into a map's kernel and a complement."""
    span, kernel, rest = Span(), [], []
    for image, vector in pairs:
        left, combined = span.reduce(image, vector)
        if span.add(left, combined):
            rest.append(vector)
        else:
            kernel.append(combined)
    return kernel, rest


def lighten(
    rows: Sequence[Parity], carried: list[Parity], *, movable: range, usable: range, patience: int
) -> bool:
    """Adds `usable` rows to `movable` ones for as long as that makes them lighter.

    The same sums are made in `carried`, in place. Returns whether anything changed. A search from
    one row gives up after `patience` steps that bring no gain, which lets it cross a plateau.
    """
    rows = list(rows)
    rows_at: dict[int, set[int]] = defaultdict(set)
    for i in usable:
        for place in rows[i]:
            rows_at[place].add(i)
    changed, waiting = False, set(movable)
    while waiting:
        for i in sorted(waiting):
            waiting.discard(i)
            before = rows[i]
            for j in _descend(i, rows, rows_at, patience):
                rows[i] ^= rows[j]
                carried[i] ^= carried[j]
            if rows[i] is before:
                continue
            changed = True
            waiting.add(i)
            if i in usable:
                for place in before ^ rows[i]:
                    rows_at[place] ^= {i}
                waiting.update(j for place in rows[i] for j in rows_at[place] if j in movable)
    return changed


def _descend(i: int, rows: list[Parity], rows_at: dict[int, set[int]], patience: int) -> list[int]:
    row = set(rows[i])
    shared = Counter(chain.from_iterable(rows_at[place] for place in row))
    steps: list[int] = []
    taken = {i}
    lightest, kept = len(row), 0
    while len(steps) - kept <= patience:
        costs = [(len(rows[j]) - 2 * n, j) for j, n in shared.items() if n and j not in taken]
        if not costs:
            break
        j = min(costs)[1]
        steps.append(j)
        taken.add(j)
        shared.update(chain.from_iterable(rows_at[place] for place in rows[j] - row))
        shared.subtract(chain.from_iterable(rows_at[place] for place in rows[j] & row))
        row ^= rows[j]
        if len(row) < lightest:
            lightest, kept = len(row), len(steps)
    return steps[:kept]
