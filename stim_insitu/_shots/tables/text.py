"""A streaming reader of CSV and TSV, as spreadsheets, pandas and `np.savetxt` write them.

The first lines give the separator, the header and the columns of bits. Every later line must agree.
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stim_insitu._base.arrays import Bytes
from stim_insitu._shots.formats import MalformedError, Stream, text_lines
from stim_insitu._shots.layout import ShotLayout, counted
from stim_insitu._shots.tables.cells import cell_bits, digits, is_missing, remedy_for, shown
from stim_insitu._shots.tables.columns import SAMPLE_ROWS, BitColumns, bit_columns_of

_BLOCK = 1 << 18
# The most lines of titles, notes and headers above the shots.
_MOST_TITLES = 64
# A comma comes last, since beside any other it is a decimal mark.
_SEPARATORS = "\t;|,"
_PLAIN_SPELLINGS = {
    b"False": b"0",
    b"True": b"1",
    b"FALSE": b"0",
    b"TRUE": b"1",
    b".000000000000000000e+00": b"",
}

# The number of a row's first line, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Table:
    """How a table is laid out.

    Attributes:
        start: The line of the first shot.
        width: The cells of a row, without empty last ones.
        may_be_header: The first shot is also what pandas names so few columns: `0` or `0,1`.
    """

    separator: str
    start: int
    width: int
    header: list[str] | None
    columns: BitColumns
    may_be_header: bool


def read_table(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    """The shots of a table, as packed rows."""
    blocks = text_lines(stream, _BLOCK, layout, keep_tabs=True)
    head = _head(blocks)
    table = _survey(head, layout)
    if table is None:
        return
    body = b"".join(head.split(b"\n", table.start - 1)[table.start - 1 :])
    for first, text in chain([(table.start, body)], blocks):
        bits = _plain_bits(text, table)
        if bits is None:
            bits = _any_bits(_rows(text, first, table.separator), table, layout)
        yield np.packbits(bits, axis=1, bitorder="little")


def may_start_with_header(stream: Stream, layout: ShotLayout) -> bool:
    """Whether the first row that `read_table` gives could as well be a header."""
    table = _survey(_head(text_lines(stream, _BLOCK, layout, keep_tabs=True)), layout)
    return table is not None and table.may_be_header


def _head(blocks: Iterator[tuple[int, bytes]]) -> bytes:
    parts, lines = [], 0
    for _, text in blocks:
        parts.append(text)
        lines += text.count(b"\n")
        if lines >= 2 * (_MOST_TITLES + SAMPLE_ROWS):
            break
    return b"".join(parts)


def _rows(text: bytes, first: int, separator: str) -> Iterator[Row]:
    """The rows that hold anything but a comment, without their empty last cells."""
    lines = io.StringIO(text.decode(errors="replace"), newline="\n")
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    line = first
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise MalformedError(f"is no table from line {line} on: {error}.") from None


def _separator(head: bytes) -> str:
    lines = head.split(b"\n", _MOST_TITLES + SAMPLE_ROWS)[:-1]
    # Only lines with a bit in them vote, and only with what is outside quotes.
    lines = [line for line in lines if re.search(rb"[01]|(?i:true|fa|wa)", line)]
    lines = [re.sub(rb'"[^"]*"', b"x", line).strip() for line in lines[len(lines) // 2 :]]
    for separator in _SEPARATORS:
        if 2 * sum(separator.encode() in line for line in lines) > len(lines):
            return separator
    if any(b" " in line for line in lines):
        return " "
    # A single column, perhaps with an empty one beside it.
    return next((s for s in _SEPARATORS if s.encode() in head[-200:]), ",")


def _survey(head: bytes, layout: ShotLayout) -> _Table | None:
    """The layout of the table that starts with these lines, or None if it is empty."""
    separator = _separator(head)
    rows = list(islice(_rows(head, 1, separator), _MOST_TITLES + SAMPLE_ROWS))
    del rows[: _numbered_levels([cells for _, cells in rows[:4]], layout.bits)]
    if not rows:
        if head.count(b"\n") >= 2 * (_MOST_TITLES + SAMPLE_ROWS):
            raise MalformedError("starts with hundreds of empty lines.", "Delete them.")
        return None
    widths = Counter(len(cells) for _, cells in reversed(rows) if not _is_comment(cells))
    width = usual_width = widths.most_common(1)[0][0] if widths else 0
    start = next((k for k, (_, cells) in enumerate(rows) if _is_shot(cells, width, layout)), None)
    if start is None:
        line, cells = rows[min(1, len(rows) - 1)]
        value = next((cell for cell in reversed(cells) if not cell_bits(cell)), cells[0])
        raise MalformedError(
            f"has no row of bits: line {line} holds {shown(value)}.",
            remedy_for(value, layout) if len(rows) > 1 else "Is it cut off after its header?",
        )
    header, may_be_header = _header([cells for _, cells in rows[:start]], width), False
    # What stands above pandas' names is a title, and a title is set apart from the shots.
    above = rows[start - 1]
    is_named = header is not None and above[0] + 1 == rows[start][0] and "sep=" not in above[1][0]
    if not is_named and len(rows) > start + 1:
        first, second = rows[start][1], rows[start + 1][1]
        count = _pandas_names(first)
        if count and _differs(first, second, count):
            header, start = first, start + 1
        else:
            may_be_header = count == layout.bits
    width = max(width, len(header or ()))
    body = [cells for _, cells in rows[start:] if cells != header and not _is_comment(cells)]
    usual = [cells for cells in body if len(cells) == usual_width] or body or [rows[start][1]]
    sample = [(cells + [""] * width)[:width] for cells in usual[:SAMPLE_ROWS]]
    names = None
    if header is not None:  # R and DataFrame.to_string write no cell above the index.
        has_index = not all(cell_bits(cells[0]) for cells in sample)
        padding = [""] * (width - len(header))
        names = padding + header if has_index else header + padding
        names[0] = names[0].removeprefix("# ")
    columns = bit_columns_of(names, sample, layout)
    return _Table(separator, rows[start][0], width, header, columns, may_be_header)


def _numbered_levels(rows: list[list[str]], bits: int) -> int:
    """How many first rows are the levels of pandas' names, such as a round and then a check."""
    for depth in range(2, len(rows)):
        levels = [cells[-bits:] for cells in rows[:depth]]
        distinct = [list(dict.fromkeys(level)) for level in levels]
        if (
            {len(level) for level in levels} == {bits} == {math.prod(map(len, distinct))}
            and min(map(len, distinct)) > 1
            and max(map(len, distinct)) > 2
            and all(name.isdigit() for names in distinct for name in names)
            and list(zip(*levels, strict=True)) == list(product(*distinct))
        ):
            return depth
    return 0


def _header(above: list[list[str]], width: int) -> list[str] | None:
    """Of the rows above the shots, the wide one with most numbered names."""

    def numbered(cells: list[str]) -> int:
        return sum(any(map(str.isdigit, cell)) for cell in cells)

    rows = []
    for cells in above:
        names = cells[1:] if cells[0] == "#" and len(cells) > width else cells
        is_prose = _is_comment(cells) and 2 * numbered(names) <= len(names)
        if not is_prose and len(names) >= (width - 1 if width > 2 else width):
            rows.append(names)
    return max(reversed(rows), key=numbered, default=None)


def _is_comment(cells: Sequence[str]) -> bool:
    """Whether the row starts with a #, but not with a spreadsheet's error such as #N/A."""
    if cells[0] == "#" or cells[0].startswith("# "):
        return True
    return bool(re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0])) and not any(map(cell_bits, cells))


def _is_shot(cells: Sequence[str], width: int, layout: ShotLayout) -> bool:
    """Whether a row is a shot, even a damaged one, and not a title or a header."""
    numbers = [cell for cell in map(str.strip, cells) if cell.isdigit()]
    are_names = numbers[:3] == ["0", "1", "2"] or {"1", "2", "3"} <= set(numbers)
    if are_names or _is_comment(cells):
        return False
    if len(cells) == width <= 2 and is_missing(cells[-1]):
        return True
    bits = [found for found in map(cell_bits, cells) if found]
    return 2 * len(bits) > len(cells) or (len(cells) == width and len("".join(bits)) >= layout.bits)


def _pandas_names(first: list[str]) -> int:
    """How many last cells of the first row are the names that pandas gives one or two columns."""
    for names in (["0", "1"], ["0"]):
        labels = first[: -len(names)]
        if first[-len(names) :] == names and not any(cell.strip().isdigit() for cell in labels):
            return len(names)
    return 0


def _differs(first: Sequence[str], second: Sequence[str], count: int) -> bool:
    """Whether a first row that ends in `count` such names is written unlike the next one."""
    if len(second) > len(first):
        return True
    labels = zip(first[:-count], second, strict=False)
    if any(b.strip().isdigit() or (b.strip() and not a.strip()) for a, b in labels):
        return True
    return any(cell_bits(cell) and cell.strip() not in ("0", "1") for cell in second[-count:])


def _plain_bits(text: bytes, table: _Table) -> Bytes | None:
    """The bits of lines that end in a cell for each, with no quotes or spaces. Else None."""
    positions, separator = table.columns.positions, ord(table.separator)
    count, labels = len(positions), table.width - len(positions)
    if min(positions) != labels or set(table.columns.widths) != {1} or b'"' in text:
        return None
    if table.header and count <= 2 and f"{table.separator.join(table.header)}\n".encode() in text:
        return None
    for spelling, digit in _PLAIN_SPELLINGS.items():
        if spelling in text:
            text = text.replace(spelling, digit)
    chars = np.frombuffer(b"\n" + text, np.uint8)
    ends = np.flatnonzero(chars == ord("\n"))
    if np.diff(ends).min(initial=2 * count) < 2 * count or len(ends) < 2:
        return None
    grid = sliding_window_view(chars, 2 * count)[ends[1:] - 2 * count]
    bits = grid[:, 1::2] - np.uint8(ord("0"))
    separators = np.add.reduceat(chars == separator, ends[:-1], dtype=np.int32)
    if (
        bits.max() > 1
        or np.any(grid[:, 0] != (separator if labels else ord("\n")))
        or np.any(grid[:, 2::2] != separator)
        or np.any(separators != table.width - 1)
    ):
        return None
    return np.asarray(bits[:, np.subtract(positions, labels)])


def _any_bits(rows: Iterator[Row], table: _Table, layout: ShotLayout) -> Bytes:
    positions, widths = table.columns.positions, table.columns.widths
    last, shots = max(positions), []
    for line, cells in rows:
        # Appending to a file with pandas repeats the header.
        if _is_comment(cells) or cells == table.header:
            continue
        if not last < len(cells) <= table.width:
            raise MalformedError(
                f"has {counted(len(cells), 'cell')} on line {line}, but its other rows have "
                f"{table.width}. It starts with {shown(cells[0])}.",
                "Is a value missing, or the file cut off? Only shots may follow the first one.",
            )
        found = [cell_bits(cells[position]) for position in positions]
        if list(map(len, found)) != widths:
            at = next(p for p, b, w in zip(positions, found, widths, strict=True) if len(b) != w)
            raise MalformedError(
                f"has {shown(cells[at].strip())} on line {line}, in column {at + 1}.",
                remedy_for(cells[at], layout),
            )
        if any("\n" in cell[:-1] and table.separator in cell for cell in cells[:last]):
            raise MalformedError(f"has a quote on line {line} that is not closed.", "Delete it.")
        shots.append("".join(found))
    return digits(shots, layout.bits)
