"""Streaming readers of Stim's six shot formats. Each yields bit-packed rows, a few MB at a time.

Stim's own reader takes a path and loads the whole file, so it cannot serve here. The tests check
these readers against Stim's writers.
"""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stim_insitu._base.arrays import Bytes, Ints
from stim_insitu._base.files import text_encoding
from stim_insitu._shots.layout import ShotLayout, counted, first_padded, from_ptb64

# A buffered binary stream, whose reads come up short only at its end.
Stream = Any

# Sparse formats take tens of bytes of work space for each byte that they read.
_SPARSE_BLOCK = 1 << 17
_DENSE_BLOCK = 1 << 20
_NEWLINE, _ZERO = ord("\n"), ord("0")
_MOST_DIGITS = 12


class MalformedError(Exception):
    """The bytes do not fit the format. The message continues a sentence after the file's name."""

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.remedy = remedy


class Unit(NamedTuple):
    """The smallest run of bytes that holds whole shots, in a format of fixed size."""

    size: int
    shots: int


def unit_of(format: str, bits: int) -> Unit | None:
    """A format's repeating unit, or None if its shots vary in size."""
    return {"b8": Unit((bits + 7) // 8, 1), "ptb64": Unit(bits * 8, 64)}.get(format)


def check_size(size: int, format: str, layout: ShotLayout) -> None:
    """Refuses a number of bytes that no whole number of shots takes."""
    unit = unit_of(format, layout.bits)
    if unit and size % unit.size:
        raise MalformedError(
            f"holds {counted(size, 'byte')}, but {format} shots of {layout.what} need a multiple "
            f"of {unit.size}."
        )


def _unit_blocks(stream: Stream, format: str, layout: ShotLayout) -> Iterator[Bytes]:
    """The stream's bytes, a batch at a time, with one unit in each row."""
    unit = unit_of(format, layout.bits)
    assert unit is not None
    size, shots = unit
    total = 0
    while True:
        block = np.empty(layout.batch_size // shots * size, np.uint8)
        filled = stream.readinto(block.data)
        total += filled
        check_size(total, format, layout)
        if not filled:
            return
        yield block[:filled].reshape(-1, size)


def _read_b8(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    done = 0
    for rows in _unit_blocks(stream, "b8", layout):
        shot = first_padded(rows, layout.bits)
        if shot is not None:
            bit = layout.width * 8 - 9 + int(rows[shot, -1]).bit_length()
            raise MalformedError(
                f"has bit {bit} set in shot {done + shot}, but b8 shots of {layout.what} end at "
                f"bit {layout.bits - 1}."
            )
        done += len(rows)
        yield rows


def _read_ptb64(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    for groups in _unit_blocks(stream, "ptb64", layout):
        yield from_ptb64(groups, layout.bits)


def _packed_rows(
    shots: Ints, bits: Ints, count: int, layout: ShotLayout, combine: np.ufunc = np.bitwise_or
) -> Iterator[Bytes]:
    """Packed rows from the set bits, sorted by shot. Little text can hold many wide rows."""
    for start in range(0, count, layout.batch_size):
        size = min(layout.batch_size, count - start)
        part = slice(*np.searchsorted(shots, [start, start + size]))
        rows = np.zeros(size * layout.width, np.uint8)
        cells = (shots[part] - start) * layout.width + (bits[part] >> 3)
        combine.at(rows, cells, (1 << (bits[part] & 7)).astype(np.uint8))
        yield rows.reshape(size, layout.width)


def _read_r8(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    # A byte is a run of zeros and then a one, except that 255 has no one. An extra one ends a shot.
    span, rest, done = layout.bits + 1, b"", 0
    while block := stream.read(max(_SPARSE_BLOCK, len(rest))):
        runs = np.frombuffer(rest + block, np.uint8)
        has_one = runs != 255
        ends = np.cumsum(runs.astype(np.int64) + has_one)
        shots, bits = np.divmod(ends[has_one] - 1, span)
        last = bits == layout.bits
        count = int(ends[-1]) // span
        if np.count_nonzero(last) != count:
            shot = np.count_nonzero(shots[last] == np.arange(np.count_nonzero(last)))
            raise MalformedError(
                f"runs past the end of shot {done + shot}, read as r8 shots of {layout.what}."
            )
        rest = runs[np.searchsorted(ends, count * span, "right") :].tobytes()
        done += count
        yield from _packed_rows(shots[~last], bits[~last], count, layout)
    if rest:
        raise MalformedError(f"ends within shot {done}, read as r8 shots of {layout.what}.")


def _utf8_blocks(stream: Stream, size: int) -> Iterator[bytes]:
    block = stream.read(size)
    encoding = text_encoding(block)
    if encoding == "utf-8-sig":
        while block:
            yield block
            block = stream.read(size)
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    while block:
        yield decoder.decode(block).encode()
        block = stream.read(size)
    yield decoder.decode(b"", True).encode()


def _normalised(text: bytes, tab: bytes = b" ") -> bytes:
    if not text.isascii():  # Files joined by `cat` have a byte-order mark at each joint.
        text = text.replace(b"\xef\xbb\xbf", b"")
    if b"\r" in text:  # Windows doubles the CR of a CRLF that is written in text mode.
        text = text.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.replace(b"\t", tab)


def text_lines(
    stream: Stream, size: int, layout: ShotLayout, *, keep_tabs: bool = False
) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines that end in line feeds, each with the number of its first line."""
    rest, line, tab = b"", 1, b"\t" if keep_tabs else b" "
    for block in _utf8_blocks(stream, size):
        text = rest + block
        end = text.rfind(b"\n") + 1 or text.rstrip(b"\r").rfind(b"\r") + 1
        text, rest = _normalised(text[:end], tab), text[end:]
        if text:
            yield line, text
            line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == _NEWLINE))
        if len(rest) > _DENSE_BLOCK + 32 * layout.bits:
            raise MalformedError(f"has a line {line} far too long for a shot of {layout.what}.")
    rest = _normalised(rest, tab).rstrip(b" ")
    if rest:
        yield line, rest if rest.endswith(b"\n") else rest + b"\n"


def plain_text(head: bytes, tab: bytes = b" ") -> bytes:
    """The bytes as the text readers see them: UTF-8, with line feeds and without tabs."""
    return _normalised(b"".join(_utf8_blocks(io.BytesIO(head), _DENSE_BLOCK)), tab)


def _bad_line(text: bytes, first: int, at: int, expected: str) -> MalformedError:
    """The error for the line that holds byte `at`."""
    line = text[text.rfind(b"\n", 0, at) + 1 : text.index(b"\n", at)]
    ellipsis = "..." if len(line) > 40 else ""
    shown = ascii(line[:40].decode(errors="replace") + ellipsis)
    return MalformedError(f"has {shown} on line {first + text.count(_NEWLINE, 0, at)}{expected}.")


def _exact_01_rows(text: bytes, bits: int) -> Bytes | None:
    """The packed rows of a text, if it is exactly as Stim writes the 01 format."""
    if len(text) % (bits + 1):
        return None
    grid = np.frombuffer(text, np.uint8).reshape(-1, bits + 1)
    digits = grid[:, :-1] - np.uint8(_ZERO)
    if digits.max(initial=0) > 1 or np.any(grid[:, -1] != _NEWLINE):
        return None
    return digits if bits == 1 else np.packbits(digits, axis=1, bitorder="little")


def _read_01(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    for first, text in text_lines(stream, _DENSE_BLOCK, layout):
        rows = _exact_01_rows(text, layout.bits)
        if rows is None:
            lines = text.replace(b" ", b"").split()
            rows = _exact_01_rows(b"\n".join([*lines, b""]), layout.bits)
        if rows is None:
            raise _bad_01(text, first, layout)
        yield rows


def _bad_01(text: bytes, first: int, layout: ShotLayout) -> MalformedError:
    if stray := re.search(rb"[^01 \n]", text):
        return _bad_line(text, first, stray.start(), ", but the 01 format holds only 0 and 1")
    lengths = map(len, text.replace(b" ", b"").split(b"\n"))
    line, length = next((i, n) for i, n in enumerate(lengths, first) if n not in (0, layout.bits))
    return MalformedError(
        f"has {counted(length, 'bit')} on line {line}, but 01 shots of {layout.what} need "
        f"{layout.bits}."
    )


def _numbers(chars: Bytes) -> tuple[Ints, Ints, Ints]:
    """Where each run of digits starts, its length and its value."""
    digits = chars - np.uint8(_ZERO)
    edges = np.flatnonzero(np.diff(digits < 10, prepend=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    values = np.zeros(len(starts), np.int64)
    for place in range(min(int(lengths.max(initial=0)), _MOST_DIGITS)):
        digit = digits.take(starts + place, mode="clip")
        values = np.where(lengths > place, values * 10 + digit, values)
    return starts, lengths, values


# Possessive repeats keep no state to backtrack into, so a match ends at the first bad line.
# Leading zeros are refused so that a line of the 01 format does not pass for one number.
_INDEX = rb"(?:[1-9][0-9]*+|0)"
HITS_LINES = re.compile(rb"(?: *+(?:%s *+(?:, *+%s *+)*+)?+\n)*+" % (_INDEX, _INDEX))
DETS_LINES = re.compile(rb"(?: *+(?:shot(?: ++[MDL]%s)*+ *+)?+\n)*+" % _INDEX)


def _check_lines(pattern: re.Pattern[bytes], text: bytes, first: int, expected: str) -> None:
    match = pattern.match(text)
    end = match.end() if match else 0
    if end < len(text):
        raise _bad_line(text, first, end, expected)


def _out_of_range(
    text: bytes, first: int, at: int, entry: str, layout: ShotLayout
) -> MalformedError:
    line = first + text.count(_NEWLINE, 0, at)
    return MalformedError(f"lists {entry} on line {line}, but a shot holds only {layout.what}.")


def _read_hits(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    for first, text in text_lines(stream, _SPARSE_BLOCK, layout):
        _check_lines(HITS_LINES, text, first, ", but a line of the hits format is like '3,17'")
        chars = np.frombuffer(text, np.uint8)
        starts, lengths, bits = _numbers(chars)
        too_large = np.flatnonzero(bits >= layout.bits)
        if len(too_large):
            bad = too_large[0]
            entry = text[starts[bad] : starts[bad] + min(lengths[bad], 20)].decode()
            raise _out_of_range(text, first, int(starts[bad]), f"bit {entry}", layout)
        ends = np.flatnonzero(chars == _NEWLINE)
        # As in Stim, a repeated entry cancels in hits, and does not in dets.
        yield from _packed_rows(
            np.searchsorted(ends, starts), bits, len(ends), layout, np.bitwise_xor
        )


def _read_dets(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    # By the code of a letter: where its section starts in a shot, and its length. Observables that
    # are skipped start past the shot's end.
    offset, limit = np.zeros(256, np.int64), np.zeros(256, np.int64)
    offset[ord("L")], limit[ord("L")] = layout.bits, layout.skipped_observables
    before = 0
    for letter, length in layout.sections:
        offset[ord(letter)], limit[ord(letter)] = before, length
        before += length
    for first, text in text_lines(stream, _SPARSE_BLOCK, layout):
        _check_lines(DETS_LINES, text, first, ", but a line of the dets format is like 'shot D3'")
        chars = np.frombuffer(text, np.uint8)
        starts, lengths, values = _numbers(chars)
        letters = chars[starts - 1]
        too_large = np.flatnonzero(values >= limit[letters])
        if len(too_large):
            bad = too_large[0]
            entry = text[starts[bad] - 1 : starts[bad] + min(lengths[bad], 20)].decode()
            raise _out_of_range(text, first, int(starts[bad]), entry, layout)
        heads = np.flatnonzero(chars == ord("s"))
        bits = values + offset[letters]
        kept = bits < layout.bits
        yield from _packed_rows(
            np.searchsorted(heads, starts[kept]) - 1, bits[kept], len(heads), layout
        )


STIM_READERS: dict[str, Callable[[Stream, ShotLayout], Iterator[Bytes]]] = {
    "01": _read_01,
    "b8": _read_b8,
    "r8": _read_r8,
    "ptb64": _read_ptb64,
    "hits": _read_hits,
    "dets": _read_dets,
}
