"""Telling from a file's first bytes that it is not what the user says, and what it is instead.

Almost any bytes are valid b8 or ptb64, so without this a wrong format would give wrong numbers
and no error.
"""

import io
import re
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bytes
from stim_insitu._shots.formats import (
    DETS_LINES,
    HITS_LINES,
    READERS,
    MalformedError,
    plain_text,
    unit,
)
from stim_insitu._shots.layout import Layout, first_padded, from_ptb64

HEAD_BYTES = 1 << 18
# In standard errors. Far above five, since neighbouring detectors are not independent.
_CERTAIN = 20
_PARTS = 8
_PAIRS = _PARTS * (_PARTS - 1) // 2

_CONVERT = "Load it in Python and pass the array, or save it with stim.write_shot_data_file."
_SIGNATURES = {
    b"\x93NUMPY": f"It is a NumPy .npy file. {_CONVERT}",
    b"\x89HDF\r\n": f"It is an HDF5 file. {_CONVERT}",
    b"PK\x03\x04": "It is a zip archive. Unpack it; or, if `count` wrote it, pass it as --counts.",
    b"\xfd7zXZ\x00": "It is compressed with xz. Decompress it, or pipe it to --in -.",
    b"\x28\xb5\x2f\xfd": "It is compressed with zstd. Decompress it, or pipe it to --in -.",
    b"BZh91AY": "It is compressed with bzip2. Decompress it, or pipe it to --in -.",
    b"version https://git-lfs": "It is a Git LFS pointer. Fetch the file with `git lfs pull`.",
}
_NOT_SHOTS = "It holds text in none of Stim's shot formats. Is it the right file?"


@dataclass(frozen=True)
class Head:
    """The first bytes of a file, after decompression, and its whole size if that is known."""

    data: bytes
    size: int | None


def _use(format: str, layout: Layout) -> str:
    return f"It looks like the {format} format: pass {layout.format_flag} {format}."


def _text_format(head: Head, layout: Layout) -> str | None:
    """The text format that the head is in, "text" for other text, or None for binary data."""
    text = plain_text(head.data[: 1 << 14])
    # A few bytes, or one byte over and over, could as well be binary shots.
    if len(text) < 8 or re.search(rb"[^\n -~]", text):
        return None
    if not text.strip():
        return "hits" if layout.width > 1 and b"\n" in text else None
    if re.fullmatch(rb"[01\n ]*", text) and b"\n" in head.data:
        lengths = {len(line) for line in text.split()[:-1]}
        if len(lengths) <= 1 and (lengths != {1} or b"\n\n" not in text.rstrip()):
            return "01"
    elif re.fullmatch(rb"[01]{64,}", text) and len(set(text)) == 2:
        return "01"
    whole = text[: text.rfind(b"\n") + 1]
    for format, pattern in (("dets", DETS_LINES), ("hits", HITS_LINES)):
        if whole.strip() and pattern.fullmatch(whole):
            return format
    return "text" if len(text) >= 32 and b"\n" in text and len(set(text)) > 2 else None


def _parse(head: Head, format: str, bits: int) -> Bytes | None:
    """Some of the shots that the head holds in a format, or None if it cannot be in that format."""
    data, step = head.data, unit(format, bits)
    if step:
        if head.size is not None and head.size % step[0]:
            return None
        rows = np.frombuffer(data, np.uint8, len(data) // step[0] * step[0]).reshape(-1, step[0])
        if format == "ptb64":
            return from_ptb64(rows, bits)
        return rows if first_padded(rows, bits) is None else None
    if head.size != len(data) and format != "r8":
        data = plain_text(data)
        data = data[: data.rfind(b"\n") + 1]
    try:
        # The first batch comes before the complaint of r8 about a last shot that the head cuts.
        return next(READERS[format](io.BytesIO(data), Layout("", (("M", bits),))), None)
    except MalformedError:
        return None


def _is_r8(head: Head, bits: int) -> bool:
    """Whether the head parses as r8 in a way that other bytes would not by chance."""
    sample = head.data[: 1 << 13]
    rows = _parse(Head(sample, None), "r8", bits)
    if rows is None or len(rows) < 2 or len(set(sample)) < 5:
        return False
    # Other bytes put a one at the end of a shot about as often as anywhere else.
    density = (int(np.bitwise_count(rows).sum()) + len(rows)) / (len(rows) * (bits + 1))
    return bool(density < 0.5 and len(rows) * np.log10(density) < -12)


def _is_padded_for(head: Head, rows: Bytes, bits: int) -> bool:
    """Whether b8 shots of `bits` bits explain zeros that, in `rows`, would be a miracle."""
    width, other = rows.shape[1], (bits + 7) // 8
    if other == width or bits % 8 == 0 or _parse(head, "b8", bits) is None:
        return False
    padding = 0xFF << bits % 8 & 0xFF
    rates = np.count_nonzero(rows & np.uint8(padding), axis=0) / max(len(rows), 1)
    # Under a width that is a multiple of the stated one, rates that alternate from shot to shot
    # could do the same, but no detector is exactly silent in every second shot only.
    return bool(rates[np.arange(other - 1, rows.size, other) % width].sum() > 40)


def recognise(head: Head, format: str, layout: Layout) -> str | None:
    """What the file is, with the remedy, if it is beyond doubt not in the stated format."""
    for signature, remedy in _SIGNATURES.items():
        if head.data.startswith(signature):
            return remedy
    if format not in ("b8", "ptb64"):
        return None  # The other formats are strict enough to refuse what is not theirs.
    if text_format := _text_format(head, layout):
        return _NOT_SHOTS if text_format == "text" else _use(text_format, layout)
    if _is_r8(head, layout.bits):
        return _use("r8", layout)
    if format == "b8" and (rows := _parse(head, format, layout.bits)) is not None:
        for bits, remedy in layout.alternatives:
            if _is_padded_for(head, rows, bits):
                return f"Its padding is that of shots of {bits} bits. {remedy}"
    if sharper := _sharper_reading(head, format, layout):
        return f"Read so, its bits' rates are evened out, as if they were mixed up. {sharper}"
    return None


def _agreement(parts: Array) -> tuple[float, bool]:
    """The mean product of different rows, and whether all pairs of rows bear it out.

    The rows are one pattern as seen in separate parts of the shots. Chance does not inflate their
    product, and two bursts that happen to line up inflate that of one pair only.
    """
    products = (parts @ parts.T)[np.triu_indices(len(parts), 1)]
    return float(products.mean()), bool(products.mean() > 1.5 * products.std())


def _contrast(head: Head, format: str, bits: int) -> tuple[float, bool]:
    """The variance between the rates of a shot's bits, and whether it is beyond doubt.

    The variance is NaN, which compares with nothing, where the head holds too few such shots.
    """
    rows = _parse(head, format, bits)
    size = 0 if rows is None else len(rows) // _PARTS
    if rows is None or size < 16:
        return float("nan"), False
    if format == "b8":  # The padding is structure too, and would show through in other readings.
        bits = rows.shape[1] * 8
    shots = np.unpackbits(rows[: _PARTS * size], axis=1, count=bits, bitorder="little")
    rates = shots.reshape(_PARTS, size, bits).sum(axis=1, dtype=np.int32) / size
    product, agreed = _agreement(rates - rates.mean(axis=1, keepdims=True))
    noise = max(float(rates.mean()), 1 / size) / size * (bits / _PAIRS) ** 0.5
    return product / bits, agreed and product > _CERTAIN * noise


def _sharper_reading(head: Head, format: str, layout: Layout) -> str | None:
    """The remedy, if another reading of b8 or ptb64 bytes shows far more structure than this one.

    Detectors fire at unequal rates. A wrong reading mixes them, which evens the rates out.
    """
    if layout.bits < 8:
        return None
    other = "b8" if format == "ptb64" else "ptb64"
    stated = _contrast(head, format, layout.bits)[0]
    readings = [(other, layout.bits, _use(other, layout))]
    for bits, remedy in layout.alternatives:
        # A multiple of the right width keeps the rates apart too.
        if format == "ptb64" or (bits + 7) // 8 % layout.width:
            readings.append((format, bits, remedy))
    for candidate, bits, remedy in readings:
        variance, certain = _contrast(head, candidate, bits)
        if certain and variance > 4 * stated:
            return remedy
    return None


def period(head: Head, layout: Layout) -> int | None:
    """The bytes after which the rates in a b8 file repeat, if that is not the width of a shot.

    Shots of another circuit pass every exact test when the file's size happens to divide.
    """
    rows = _parse(head, "b8", layout.bits)
    if rows is None or head.size is None or len(rows) < 2:
        return None
    # What is left once each byte of a shot, and each shot as a whole, has its own mean.
    excess = np.bitwise_count(rows).astype(np.float32)
    excess -= excess.mean(axis=0)
    if layout.width > 1:
        excess -= excess.mean(axis=1, keepdims=True)
    excess = excess.ravel()
    variance = float(excess @ excess) / len(excess)
    widths = np.arange(2, min(32 * layout.width, len(excess) // (16 * _PARTS)) + 1)
    best, found = float(_CERTAIN), None
    for width in widths[head.size % widths == 0].tolist():
        size = len(excess) // (_PARTS * width)
        parts = excess[: _PARTS * size * width].reshape(_PARTS, size, width)
        product, agreed = _agreement(np.ones(size, np.float32) @ parts)
        significance = product / (max(size * variance, 1) * (width / _PAIRS) ** 0.5)
        if agreed and significance > best:
            best, found = significance, width
    return found


def advise(head: Head, format: str, layout: Layout) -> str:
    """The likeliest remedy for a file that did not parse."""
    if remedy := recognise(head, format, layout):
        return remedy
    text_format = _text_format(head, layout)
    if text_format == "text":
        return _NOT_SHOTS
    if text_format not in (None, format):
        return _use(str(text_format), layout)
    remedies = []
    widths = [layout.bits, *(bits for bits, _ in layout.alternatives)]
    if format == "dets":
        is_raw = layout.sections[0][0] == "M"
        if re.search(rb"shot +D" if is_raw else rb"shot +M", plain_text(head.data)):
            remedies = [remedy for _, remedy in layout.alternatives if "--measurements" in remedy]
    elif _parse(head, format, layout.bits) is None:
        for bits, remedy in layout.alternatives:
            if _parse(head, format, bits) is not None:
                remedies.append(remedy)
    is_binary = re.search(rb"[^\n -~]", plain_text(head.data)[:256])
    if is_binary and not remedies:
        if format != "r8" and any(_is_r8(head, bits) for bits in widths):
            return _use("r8", layout)
        for bits in widths[:1] if format in ("b8", "ptb64") else widths:
            fits = [f for f in ("b8", "ptb64") if f != format and _parse(head, f, bits) is not None]
            if len(fits) == 2 and _sharper_reading(head, "b8", Layout("", (("M", bits),))):
                return _use("ptb64", layout)
            if fits:
                return (
                    f"Its size fits the {' or '.join(fits)} format: pass {layout.format_flag} "
                    f"{' or '.join(fits)}. Otherwise it is cut off, or belongs to another circuit."
                )
    return " ".join(remedies) or "The file may be cut off, or belong to another circuit."
