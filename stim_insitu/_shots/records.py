"""One file of shots as a source of bit-packed rows."""

import gzip
import io
import os
import shutil
import stat
import sys
import tempfile
import weakref
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.files import input_name, reading
from stim_insitu._shots import sniff
from stim_insitu._shots.formats import MalformedError, Stream, Unit, check_size, unit_of
from stim_insitu._shots.layout import ShotLayout, counted
from stim_insitu._shots.outside.files import RESULT_FORMATS, load_result
from stim_insitu._shots.registry import FORMATS
from stim_insitu._shots.tables.text import may_start_with_header, read_table

Rows = Generator[Bytes, None, None]


class Records(Protocol):
    """Bit-packed rows, one a shot, in blocks of any size."""

    name: str
    format: str
    layout: ShotLayout
    num_shots: int | None

    def rows(self) -> Rows: ...


@dataclass(frozen=True)
class Piece:
    """A file, or `count` of its shots: those after `skip` more shots from byte `offset` on."""

    path: str
    format: str
    offset: int = 0
    skip: int = 0
    count: int | None = None


class _PeekedStream(io.RawIOBase):
    """A stream that cannot seek, with the bytes that were taken from its start put back."""

    def __init__(self, taken: bytes, rest: Stream) -> None:
        self._taken, self._rest = io.BytesIO(taken), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._taken.readinto(buffer) or int(self._rest.readinto(buffer))


def _peek(stream: Stream) -> tuple[bytes, Stream]:
    """The first bytes of a stream, and a stream that still starts with them."""
    head = stream.read(sniff.HEAD_BYTES)
    return head, io.BufferedReader(_PeekedStream(head, stream))


def _is_gzip(head: bytes, path: str) -> bool:
    if not head.startswith(b"\x1f\x8b\x08"):
        return False
    if path.lower().endswith(".gz"):
        return True
    try:  # A b8 file may start with any three bytes.
        return bool(zlib.decompressobj(31).decompress(head, sniff.HEAD_BYTES))
    except zlib.error:
        return False


class FileRecords:
    """The rows of a file. A regular file is checked at once, and a pipe when it is read.

    Attributes:
        plain_size: The size in bytes, if the file is regular and not compressed.
    """

    def __init__(self, piece: Piece, layout: ShotLayout) -> None:
        self.name, self.format = input_name(piece.path), piece.format
        self.num_shots = piece.count
        self.plain_size: int | None = None
        self._piece, self.layout, self._path = piece, layout, piece.path
        self._checked = piece.count is not None  # Whoever cut the piece has checked the file.
        self._consumed = False
        with reading(piece.path):
            mode = stat.S_IFIFO if piece.path == "-" else Path(piece.path).stat().st_mode
        self.is_pipe = not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))
        if not self.is_pipe:
            with self._open():
                pass

    def spool(self) -> None:
        """Copies a pipe to a temporary file, which lasts as long as this object."""
        if not self.is_pipe:
            return
        with reading(self._piece.path), ExitStack() as stack:
            source = self._raw(stack)
            try:
                descriptor, path = tempfile.mkstemp(prefix="stim-insitu-")
                weakref.finalize(self, Path(path).unlink, missing_ok=True)
                with os.fdopen(descriptor, "wb") as copy:
                    shutil.copyfileobj(source, copy, 1 << 20)
            except OSError as error:
                raise InputError(
                    f"The shots on {self.name} are needed twice, but cannot be copied to a "
                    f"temporary file: {error.strerror}. Set TMPDIR to a folder with room, or "
                    "pass a file."
                ) from None
        self._path, self.is_pipe = path, False
        with self._open():
            pass

    def _raw(self, stack: ExitStack) -> Stream:
        if self._consumed and self.is_pipe:
            raise InputError(
                f"The shots on {self.name} have been read already, and cannot be read again. "
                "Save them to a file, and pass that."
            )
        self._consumed = True
        if self._path != "-":
            return stack.enter_context(Path(self._path).open("rb"))
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("No shots are piped to standard input. Pipe them in, or name a file.")
        return sys.stdin.buffer

    @contextmanager
    def _open(self) -> Iterator[Stream]:
        """The decompressed bytes. Complaints about them inside the block become `InputError`."""
        with reading(self._piece.path), ExitStack() as stack:
            raw = self._raw(stack)
            data, stream = _peek(raw)
            if _is_gzip(data, self._piece.path):
                data, stream = _peek(stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb")))
            elif self._piece.path.lower().endswith(".gz") and data:
                raise InputError(
                    f"{self.name} is named .gz, but is not a gzip file. If it has been "
                    "decompressed already, drop .gz from its name."
                )
            elif not self.is_pipe:
                self.plain_size, stream = os.fstat(raw.fileno()).st_size, raw
                raw.seek(self._piece.offset)
            head = sniff.FileHead(
                data, len(data) if len(data) < sniff.HEAD_BYTES else self.plain_size
            )
            try:
                if not self._checked:
                    self._check(head)
                yield stream
            except MalformedError as error:
                advice = sniff.advise(head, self.format, self.layout, error.remedy)
                where = f" (from byte {self._piece.offset} on)" if self._piece.offset else ""
                raise InputError(f"{self.name}{where} {error} {advice}") from None

    def _check(self, head: sniff.FileHead) -> None:
        """Refuses a file whose size or first bytes show that it is not what the user says."""
        layout, unit = self.layout, unit_of(self.format, self.layout.bits)
        if head.size is not None and unit:
            check_size(head.size, self.format, layout)
            self.num_shots = head.size // unit.size * unit.shots
        if remedy := sniff.recognise(head, self.format, layout):
            raise InputError(f"{self.name} is not {self.format} shots of {layout.what}. {remedy}")
        if self.format == "b8" and (period := sniff.period(head, layout)):
            others = [remedy for bits, remedy in layout.alternatives if (bits + 7) // 8 == period]
            message = (
                f"The rates of the bits in {self.name} repeat every {period} bytes, but b8 shots "
                f"of {layout.what} take {layout.width}. "
            ) + (" ".join(others) or "Does the file belong to another circuit?")
            if period % layout.width:
                raise InputError(message)
            warn(message)  # Shots that alternate between settings would look the same.
        self._checked = True

    def may_start_with_header(self) -> bool:
        """Whether the first row could be the names that pandas gives one or two columns."""
        is_table = FORMATS[self.format].read is read_table
        if not is_table or self.layout.bits > 2 or self._piece.count is not None:
            return False
        self.spool()
        with self._open() as stream:
            return not self._piece.skip and may_start_with_header(stream, self.layout)

    def is_histogram(self) -> bool:
        """Whether it is a saved dict of counts. A pipe must not have been read yet."""
        if self.format not in RESULT_FORMATS:
            return False
        self.spool()
        with self._open() as stream:
            return load_result(self.format, stream, self.layout).is_histogram()

    def drop_first_row(self) -> None:
        """Takes the first row for a header."""
        self._piece = replace(self._piece, skip=1)

    def part(self, first: int, count: int | None, total: int | None) -> Piece:
        """The piece with `count` shots from shot `first` on. `total` is the file's, if known."""
        path = str(Path(self._piece.path).absolute())  # Workers may start in another folder.
        unit = self.seekable_unit
        line = self.layout.bits + 1
        if (
            self.format == "01"
            and total
            and self.plain_size == total * line
            and self._ends_in_newline()
        ):
            unit = Unit(line, 1)
        if unit is None:
            return Piece(path, self.format, 0, self._piece.skip + first, count)
        units, skip = divmod(first, unit.shots)
        return Piece(path, self.format, units * unit.size, skip, count)

    @property
    def seekable_unit(self) -> Unit | None:
        """The format's unit, if a reader can seek to any one of them."""
        return unit_of(self.format, self.layout.bits) if self.plain_size else None

    def _ends_in_newline(self) -> bool:
        """Whether a 01 file of the size that Stim would write has no spare byte to shift lines."""
        with reading(self._path), Path(self._path).open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read(1) == b"\n"

    def rows(self) -> Rows:
        skip, expected, seen = self._piece.skip, self.num_shots, 0
        with self._open() as stream:
            for block in FORMATS[self.format].read(stream, self.layout):
                rows, skip = block[skip:], max(skip - len(block), 0)
                # Stopping at the known number keeps passes equal over a file that still grows.
                rows = rows if expected is None else rows[: expected - seen]
                seen += len(rows)
                yield rows
                if seen == expected:
                    return
        if expected is not None and seen < expected:
            raise InputError(
                f"{self.name} changed while it was in use: it gave {seen} of "
                f"{counted(expected, 'shot')}. Run again once it is complete."
            )
