"""Reading shots, observable flips and sweep bits side by side, in batches of one size.

A *column* is one of those three: its files, or its array, laid end to end.
"""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError, warn
from stim_insitu._shots.layout import counted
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


def check_counts(columns: Sequence[Sequence[Records]], counts: Sequence[int | None]) -> None:
    """Refuses no shots at all, and unequal numbers of shots, as far as the numbers are known."""
    if counts[0] == 0:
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
        if any(records.format == "hits" for column in columns for records in column):
            message += " In the hits format, each empty line is a shot."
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


def _end_to_end(column: Sequence[Records], *, watch_last_lines: bool) -> Rows:
    for records in column:
        if watch_last_lines and records.format == "hits":
            yield from _watching_last_lines(records)
        else:
            yield from records.rows()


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


def aligned(columns: Sequence[Sequence[Records]], size: int) -> Generator[list[Bytes], None, None]:
    """The next `size` rows of each column, until all end together."""
    # A column without hits files settles the number of shots, so no warning need guess at it.
    only_hits = all(any(records.format == "hits" for records in column) for column in columns)
    with ExitStack() as stack:
        queues = []
        for index, column in enumerate(columns):
            rows = _end_to_end(column, watch_last_lines=only_hits and index == 0)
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
        for column, queue, block in zip(columns, queues, blocks, strict=True):
            surplus, has_events = len(block) - common, bool(block[common:].any())
            while len(more := queue.take(size)):
                surplus += len(more)
                has_events = has_events or bool(more.any())
            # With several files, the stray lines could be in any of them, and shift the shots.
            is_one_hits_file = len(column) == 1 and column[0].format == "hits"
            if done and is_one_hits_file and surplus <= _STRAY_LINES and not has_events:
                surplus = 0
            counts.append(done + surplus)
        check_counts(columns, counts)
        if common:
            yield [block[:common] for block in blocks]
