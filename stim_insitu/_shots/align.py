"""Reading shots, observable flips and sweep bits side by side, in batches of one size.

A *column* is one of those three: its files, or its array, laid end to end. Where two columns
have several files, each file must hold the same shots as its partner.
"""

import re
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError, warn
from stim_insitu._shots.layout import ShotLayout, counted, mirrored
from stim_insitu._shots.records import Records, Rows

# How many empty last lines of a hits file may be an editor's doing, and not shots.
_STRAY_LINES = 8


def names(column: Sequence[Records]) -> str:
    """What messages call the files of one data set."""
    others = f" (with {counted(len(column) - 1, 'more file')})" if len(column) > 1 else ""
    return column[0].name + others


def total_if_known(counts: Sequence[int | None]) -> int | None:
    """The sum of the files' numbers of shots, or None if any of them is unknown."""
    known = [count for count in counts if count is not None]
    return sum(known) if len(known) == len(counts) else None


def check_partners(shots: Sequence[Records], others: Sequence[Records], what: str) -> None:
    """Refuses other bits that are neither in one file nor in one for each file of shots."""
    if len(others) < 2:
        return
    if len(others) != len(shots):
        have = "one array" if shots[0].format == "array" else counted(len(shots), "file")
        raise InputError(
            f"The {what} are in {len(others)} files, but the shots are in {have}. Give one file "
            "for all the shots, or one for each file of shots, in the same order."
        )
    ours, theirs = (
        [[int(n) for n in re.findall(r"\d{1,30}", _stem(records.name))] for records in column]
        for column in (shots, others)
    )
    if ours != theirs and sorted(ours) == sorted(theirs):
        at = next(i for i, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
        warn(
            f"{shots[at].name} is paired with the {what} in {others[at].name}, but the numbers in "
            "the names suggest another pairing. Give both lists of files in the same order."
        )


def _stem(path: str) -> str:
    """A path without its extensions, which may hold digits."""
    return re.sub(r"\.\w+(\.gz)?$", "", path)


def check_counts(
    columns: Sequence[Sequence[Records]],
    counts: Sequence[int | None],
    *,
    may_be_empty: bool = False,
) -> None:
    """Refuses no shots at all, and unequal numbers of shots, as far as the numbers are known."""
    if counts[0] == 0 and not may_be_empty:
        raise InputError(f"{names(columns[0])} holds no shots. At least one is needed.")
    known = [(names(c), n) for c, n in zip(columns, counts, strict=True) if n is not None]
    for name, count in known[1:]:
        first_name, first_count = known[0]
        if count == first_count:
            continue
        message = (
            f"{first_name} holds {counted(first_count, 'shot')}, but {name} holds {count}. "
            "They must be the same shots: is one cut off, or from another run?"
        )
        if any(records.format.endswith("hits") for column in columns for records in column):
            message += " In the hits format, each empty line is a shot."
        if abs(count - first_count) == 1 and any(c[0].format in ("csv", "tsv") for c in columns):
            message += " A table's header may have passed for a shot, or the reverse."
        raise InputError(message)


def _watching_last_lines(records: Records) -> Rows:
    """The rows of a hits file, with a warning if it ends in empty lines that look out of place."""
    total = empty = trailing = 0
    with closing(records.rows()) as blocks:
        for rows in blocks:
            filled = np.flatnonzero(rows.any(axis=1))
            total += len(rows)
            empty += len(rows) - len(filled)
            trailing = len(rows) - 1 - int(filled[-1]) if len(filled) else trailing + len(rows)
            yield rows
    total, empty = total - trailing, empty - trailing
    chance_of_empty = (empty + 1) / (total + 2)  # Laplace's rule of succession.
    unlikely = chance_of_empty**trailing < 1e-3 or (not empty and total >= 20)
    if trailing and total and unlikely:
        warn(
            f"{records.name} ends in {counted(trailing, 'empty line')}. In the hits format each is "
            f"a shot without events, and is read so, though only {empty} of the other {total} "
            "shots are empty. If they are not shots, delete them."
        )


def _first_bit_first(records: Records, *, watch_last_lines: bool) -> Rows:
    layout = records.layout
    with closing(_watching_last_lines(records) if watch_last_lines else records.rows()) as blocks:
        for rows in blocks:
            yield mirrored(rows, layout.bits) if layout.reversed else rows


class _RowQueue:
    """Blocks of rows of any size, from which any number of rows can be taken."""

    def __init__(self, blocks: Rows) -> None:
        self._blocks = blocks
        self._rest: Bytes = np.zeros((0, 0), np.uint8)

    def take(self, count: int) -> Bytes:
        parts = []
        while count > 0:
            if not len(self._rest):
                block = next(self._blocks, None)
                if block is None:
                    break
                self._rest = block
                continue
            parts.append(self._rest[:count])
            self._rest, count = self._rest[count:], count - len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [self._rest])


def aligned(
    columns: Sequence[Sequence[Records]], size: int, sizes: list[int] | None = None
) -> Generator[list[Bytes], None, None]:
    """The next `size` rows of each column, first bit first, until all end together.

    The number of shots in each file of the first column is appended to `sizes`.
    """
    sizes = [] if sizes is None else sizes
    if len(columns[0]) == 1:
        sizes.append(0)
        with closing(_side_by_side([column[0] for column in columns], size)) as blocks:
            for parts in blocks:
                sizes[-1] += len(parts[0])
                yield parts
        return
    paired = [i for i, column in enumerate(columns) if len(column) > 1]
    whole = [i for i, column in enumerate(columns) if len(column) == 1]
    joined = _Joined([columns[i] for i in paired], sizes, alone=not whole)
    edges = np.cumsum([columns[i][0].layout.width for i in paired[:-1]], dtype=int)
    with closing(_side_by_side([joined, *(columns[i][0] for i in whole)], size)) as blocks:
        for first, *rest in blocks:
            by_index = dict(zip(paired + whole, [*np.hsplit(first, edges), *rest], strict=True))
            yield [by_index[i] for i in range(len(columns))]


class _Joined:
    """Columns with equally many files, as one whose rows hold the bytes of each in turn."""

    def __init__(
        self, columns: Sequence[Sequence[Records]], sizes: list[int], *, alone: bool
    ) -> None:
        self._columns, self._sizes, self._alone = columns, sizes, alone
        self.name = names(columns[0])
        self.num_shots: int | None = None
        self.layout = ShotLayout.of_bits(8 * sum(column[0].layout.width for column in columns))
        # Not "hits" itself: stray lines could be in any of the files, and shift the shots.
        has_hits = any(records.format == "hits" for records in columns[0])
        self.format = "several hits" if has_hits else "several"

    def rows(self) -> Rows:
        for files in zip(*self._columns, strict=True):
            self._sizes.append(0)
            size = self.layout.batch_size
            blocks = _side_by_side(files, size, may_be_empty=True, watch=self._alone)
            with closing(blocks):
                for parts in blocks:
                    self._sizes[-1] += len(parts[0])
                    yield parts[0] if len(parts) == 1 else np.hstack(parts)


def _side_by_side(
    sources: Sequence[Records], size: int, *, may_be_empty: bool = False, watch: bool = True
) -> Generator[list[Bytes], None, None]:
    """The next `size` rows of each source, until all end together."""
    # A file in another format settles the number of shots, so no warning need guess at it.
    watch = watch and all(records.format == "hits" for records in sources)
    with ExitStack() as stack:
        queues = []
        for index, records in enumerate(sources):
            rows = _first_bit_first(records, watch_last_lines=watch and index == 0)
            queues.append(_RowQueue(stack.enter_context(closing(rows))))
        done = 0
        while True:
            blocks = [queue.take(size) for queue in queues]
            common = min(map(len, blocks))
            if common < size:
                break
            done += size
            yield blocks
        done += common
        counts = []
        for records, queue, block in zip(sources, queues, blocks, strict=True):
            surplus, has_events = len(block) - common, bool(block[common:].any())
            while len(more := queue.take(size)):
                surplus += len(more)
                has_events = has_events or bool(more.any())
            if done and records.format == "hits" and surplus <= _STRAY_LINES and not has_events:
                surplus = 0
            counts.append(done + surplus)
        check_counts([[records] for records in sources], counts, may_be_empty=may_be_empty)
        if common:
            yield [block[:common] for block in blocks]
