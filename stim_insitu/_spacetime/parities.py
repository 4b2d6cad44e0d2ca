"""Linear algebra over GF(2) on sparse vectors, each held as the set of its non-zero places."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

from stim_insitu._base.gf2 import Span

Parity = frozenset[int]
EMPTY: Parity = frozenset()


def span_of(vectors: Iterable[Parity] = ()) -> Span[Parity]:
    """The span of these vectors, which eliminates the highest place, or latest measurement, first.

    >>> span = span_of()
    >>> [span.add(frozenset(v)) for v in ({0, 1}, {1, 2}, {0, 2})]
    [True, True, False]
    """
    return Span(EMPTY, max, vectors)


def kernel_of(pairs: Iterable[tuple[Parity, Parity]]) -> tuple[list[Parity], list[Parity]]:
    """Splits a basis, given as (image, vector) pairs, into a map's kernel and a complement."""
    span, kernel, rest = span_of(), [], []
    for image, vector in pairs:
        left, combined = span.reduce(image, vector)
        if span.add(left, combined):
            rest.append(vector)
        else:
            kernel.append(combined)
    return kernel, rest


def sparsify(
    rows: Sequence[Parity], carried: list[Parity], *, movable: range, usable: range, patience: int
) -> bool:
    """Greedy basis reduction: adds `usable` rows to `movable` ones while that shrinks them.

    The same sums are made in `carried`, in place. Returns whether anything changed. A search from
    one row gives up after `patience` additions that bring no gain, which lets it cross a plateau.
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
            for j in _best_additions(i, rows, rows_at, patience):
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


def _best_additions(
    i: int, rows: list[Parity], rows_at: dict[int, set[int]], patience: int
) -> list[int]:
    """The rows to add to row `i`. Adding `j` changes its size by |row j| - 2 |row i & row j|."""
    row = set(rows[i])
    shared = Counter(chain.from_iterable(rows_at[place] for place in row))
    added: list[int] = []
    taken = {i}
    smallest, kept = len(row), 0
    while len(added) - kept <= patience:
        costs = [(len(rows[j]) - 2 * n, j) for j, n in shared.items() if n and j not in taken]
        if not costs:
            break
        j = min(costs)[1]
        added.append(j)
        taken.add(j)
        shared.update(chain.from_iterable(rows_at[place] for place in rows[j] - row))
        shared.subtract(chain.from_iterable(rows_at[place] for place in rows[j] & row))
        row ^= rows[j]
        if len(row) < smallest:
            smallest, kept = len(row), len(added)
    return added[:kept]
