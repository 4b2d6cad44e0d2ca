"""Streaming readers of NumPy's .npy and .npz files. Nothing is ever unpickled.

`np.load` would hold the whole array in memory, and believes any size that a header states.
"""

import io
import math
import re
import shutil
import tempfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import option, warn
from stim_insitu._shots.formats import MalformedError, Stream
from stim_insitu._shots.layout import BATCH_BYTES, ShotLayout, counted, first_padded
from stim_insitu._shots.tables.cells import (
    BadEntryError,
    entry_bits,
    remedy_for,
    shown,
    string_bits,
)

NPY, ZIP = b"\x93NUMPY", b"PK\x03\x04"
# What a changed byte can make zipfile raise.
BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError)
_SAVE_AGAIN = "Save it again as np.save(path, np.array(shots, dtype=bool))."
_CUT_OFF = "Copy or save it again."
# Words in the names of an archive's arrays. The first that matches says what an array holds.
_ROLES = {
    "flags": r"loss|lost|flag|leak|eras",
    "sweep bits": r"sweep",
    "predictions": r"predict",
    "observables": r"obs|flip|logical",
    "detectors": r"det|event|syndrome",
    "measurements": r"meas|raw|record",
}


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[Any]

    @property
    def columns(self) -> int:
        return math.prod(self.shape[1:])

    def is_packed(self, layout: ShotLayout) -> bool:
        return self.dtype == np.uint8 and self.columns == layout.width != layout.bits

    def fits(self, layout: ShotLayout) -> bool:
        if self.dtype.kind in "SU":
            letters = self.dtype.itemsize // (4 if self.dtype.kind == "U" else 1)
            return len(self.shape) == 1 and layout.bits <= letters <= 3 * layout.bits + 8
        fits = self.columns == layout.bits or self.is_packed(layout)
        return self.dtype.kind in "biuf" and len(self.shape) in (1, 2) and fits


def read_arrays(stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    """The shots of a .npy file, or of the array in a .npz file that fits the layout."""
    start = stream.read(len(NPY))
    if start.startswith(ZIP):
        yield from _read_archive(start, stream, layout)
        return
    while start:  # Each np.save to an open file adds an array.
        yield from _read_array(_header(start, stream), stream, layout)
        start = stream.read(len(NPY))


def _header(start: bytes, stream: Stream) -> _Header:
    if start != NPY:
        raise MalformedError("holds bytes that are no NumPy array.")
    version = stream.read(2)
    try:
        if version not in (b"\1\0", b"\2\0", b"\3\0"):
            raise ValueError(version)
        size = stream.read(2 if version == b"\1\0" else 4)
        text = stream.read(min(int.from_bytes(size, "little"), 1 << 14))
        read: Any = np.lib.format.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            header = _Header(*read(io.BytesIO(size.ljust(4, b"\0") + text)))
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError, RecursionError, IndexError):
        raise MalformedError("has a damaged NumPy header.", _CUT_OFF) from None
    if min(header.shape, default=0) < 0:
        raise MalformedError("has a damaged NumPy header.", _CUT_OFF)
    return header


def _misfit(header: _Header, layout: ShotLayout) -> MalformedError:
    shape, kind = header.shape, header.dtype.kind
    if header.dtype.hasobject:
        return MalformedError(
            "holds pickled Python objects, which could run any code and are never loaded.",
            _SAVE_AGAIN,
        )
    if kind not in "biufSU":
        return MalformedError(f"has dtype {shown(str(header.dtype))}.", _SAVE_AGAIN)
    remedies = [
        remedy
        for bits, remedy in layout.alternatives
        if header.fits(ShotLayout.of_bits(bits)) and kind not in "SU"
    ]
    if len(shape) > 2:
        remedies.append("Reshape it to a row for each shot, with the bits in the circuit's order.")
    elif len(shape) == 2 and shape[0] == layout.bits:
        remedies.append("If each column is a shot, transpose it.")
    return MalformedError(
        f"holds an array of {header.dtype.name} with shape {shape}, but shots of {layout.what} "
        f"need {counted(layout.bits, 'column')}.",
        " ".join(remedies) or "Does it belong to another circuit?",
    )


def _blocks(stream: Stream, dtype: np.dtype[Any], rows: int, columns: int) -> Iterator[Any]:
    step = max(1, BATCH_BYTES // (columns * dtype.itemsize))
    for start in range(0, rows, step):
        size = min(step, rows - start) * columns * dtype.itemsize
        data = stream.read(size)
        if len(data) < size:
            raise MalformedError("ends within its array.", _CUT_OFF)
        yield np.frombuffer(data, dtype).reshape(-1, columns)


def _read_array(header: _Header, stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    if not header.fits(layout):
        raise _misfit(header, layout)
    shots, done = header.shape[0], 0
    is_packed = header.is_packed(layout)
    try:
        if header.by_column and header.columns > 1 and shots:
            blocks = _transposed(header, stream, is_packed)
        else:
            blocks = _blocks(stream, header.dtype, shots, header.columns)
            blocks = blocks if is_packed else (_packed(block, layout) for block in blocks)
        for rows in blocks:
            if is_packed:
                _check_packed(rows, layout, is_first=not done)
            yield rows
            done += len(rows)
    except BadEntryError as error:
        raise MalformedError(
            f"has {shown(error.value)} in shot {done + error.index[0]}.",
            remedy_for(error.value, layout),
        ) from None


def _packed(block: Any, layout: ShotLayout) -> Bytes:
    if block.dtype.kind in "SU":
        order = "utf-32-be" if block.dtype.str[0] == ">" else "utf-32-le"
        encoding = order if block.dtype.kind == "U" else "ascii"
        cells = [row.tobytes().decode(encoding, "replace").rstrip("\0") for row in block]
        bits = string_bits(cells, layout.bits)
    else:
        bits = entry_bits(block)
    return np.packbits(bits, axis=1, bitorder="little")


def _transposed(header: _Header, stream: Stream, is_packed: bool) -> Iterator[Bytes]:
    """The rows of an array in Fortran order, as pandas gives. They are held in memory, packed."""
    planes: list[Bytes] = []
    for column in range(header.columns):
        parts, done = [], 0
        for block in _blocks(stream, header.dtype, header.shape[0], 1):
            try:
                parts.append(block[:, 0] if is_packed else entry_bits(block)[:, 0])
            except BadEntryError as error:
                raise BadEntryError((done + error.index[0],), error.value) from None
            done += len(block)
        if is_packed or column % 8 == 0:
            planes.append(np.concatenate(parts))
        else:
            planes[-1] |= np.concatenate(parts) << np.uint8(column % 8)
    step = max(1, BATCH_BYTES // len(planes))
    for start in range(0, header.shape[0], step):
        yield np.stack([plane[start : start + step] for plane in planes], axis=1)


def _check_packed(rows: Bytes, layout: ShotLayout, *, is_first: bool) -> None:
    pack = "np.packbits(shots, axis=1, bitorder='little')"
    if first_padded(rows, layout.bits) is not None:
        raise MalformedError(
            f"is read as packed bits, but has one set beyond its {layout.what}.",
            f"Save it unpacked, or packed as Stim does, by {pack}.",
        )
    if is_first and rows.max() == 1:
        raise MalformedError(
            f"has {counted(layout.width, 'column')} of 0s and 1s, but shots of {layout.what} need "
            f"{layout.bits}.",
            "Does it belong to another circuit? If it is bit-packed, save it unpacked.",
        )
    if is_first and layout.bits % 8 == 0:  # Otherwise the padding tells the order.
        warn(
            f"The {layout.what} are read as bit-packed in Stim's order, that of {pack}. NumPy's "
            "default is the other order, which the file does not show. To leave no doubt, save "
            "the shots unpacked, or in the b8 format."
        )


def open_zip(stream: Stream) -> zipfile.ZipFile:
    """An archive whose members are stored or deflated. Others cannot be read a little at a time."""
    archive = zipfile.ZipFile(stream)
    if {info.compress_type for info in archive.infolist()} - {0, zipfile.ZIP_DEFLATED}:
        raise zipfile.BadZipFile
    return archive


def _read_archive(start: bytes, stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    with ExitStack() as stack:
        if not stream.seekable():  # The index of a zip archive is at its end.
            copy = stack.enter_context(tempfile.TemporaryFile(prefix="stim-insitu-"))
            copy.write(start)
            shutil.copyfileobj(stream, copy, 1 << 20)
            stream = copy
        try:
            archive = stack.enter_context(open_zip(stream))
            with archive.open(f"{_choose(archive, layout)}.npy") as member:
                yield from _read_array(_header(member.read(len(NPY)), member), member, layout)
                if member.read(1):
                    raise MalformedError("has bytes after the end of its array.", _CUT_OFF)
        except (*BAD_ZIP, ValueError, KeyError):
            raise MalformedError("is a cut-off or damaged zip archive.", _CUT_OFF) from None


def _role(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.search(words, name, re.I)), None)


def _choose(archive: zipfile.ZipFile, layout: ShotLayout) -> str:
    """The name of the one array whose shape fits the layout, and whose name does not object."""
    headers = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = _header(member.read(len(NPY)), member)
    if not headers:
        raise MalformedError("is a zip archive without NumPy arrays.")
    if {"format", "data", "shape"} <= set(headers):
        raise MalformedError("holds a sparse matrix.", "Save its .toarray() with np.save.")
    allowed = [name for name in headers if _role(name) in (None, layout.role)]
    named = [name for name in allowed if _role(name)]
    fitting = [name for name in named or allowed if headers[name].fits(layout)]
    if len(fitting) == 1:
        if layout.bits == 1 and not named and len(headers) > 1 and fitting[0][:4] != "arr_":
            warn(f"The array {shown(fitting[0])} is read as the {layout.role}, by its shape alone.")
        return fitting[0]
    if not fitting and (len(named) == 1 or len(allowed) == len(headers) == 1):
        raise _misfit(headers[(named or allowed)[0]], layout)
    listed = ", ".join(
        f"{shown(name)} {headers[name].shape}" for name in (fitting or [*headers])[:8]
    )
    remedies = [
        remedy
        for bits, remedy in layout.alternatives
        if not fitting and any(h.fits(ShotLayout.of_bits(bits)) for h in headers.values())
    ]
    remedies.append(
        f"Name the right array {layout.role.replace(' ', '_')!r}, or "
        + option("save it alone with np.save.", "pass the array itself.")
    )
    raise MalformedError(
        f"holds {'several arrays' if fitting else 'no array'} whose name and shape fit "
        f"{layout.what}: it has {listed}.",
        " ".join(remedies),
    )
