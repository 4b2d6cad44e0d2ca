"""Telling from a file's first bytes that it is not what the user says, and what it is instead.

Almost any bytes are valid b8 or ptb64, so without this a wrong format would give wrong numbers
and no error. Three things give a wrong reading away:

- The bytes parse as another, stricter format.
- Another reading shows far more variance between the rates of a shot's bits. Detectors fire at
  unequal rates, and a wrong reading mixes them.
- The rates repeat with a period that is not the width of a shot.

Variances are estimated from products of disjoint parts of the shots, so noise does not bias them.
"""

import io
import re
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bytes
from stim_insitu._base.errors import collected_warnings
from stim_insitu._shots import lookalikes
from stim_insitu._shots.formats import (
    DETS_LINES,
    HITS_LINES,
    STIM_READERS,
    MalformedError,
    plain_text,
    unit_of,
)
from stim_insitu._shots.layout import ShotLayout, first_padded, from_ptb64, measurements_option
from stim_insitu._shots.tables.text import read_table

HEAD_BYTES = 1 << 18


@dataclass(frozen=True)
class _SniffSettings:
    """When a file is refused on statistical grounds. A false alarm is the worse mistake."""

    # In standard errors. Far above five, since neighbouring detectors are not independent.
    sigmas: int = 20
    # The shots are cut into this many parts, so that a burst in one or two cannot decide.
    parts: int = 8
    # A part with fewer shots says too little about rates.
    least_shots_per_part: int = 16
    # The mean product of two parts must exceed its scatter over all pairs by this factor.
    mean_over_scatter: float = 1.5
    # Another reading must show this many times the variance of the stated one.
    variance_ratio: int = 4

    @property
    def pairs(self) -> int:
        return self.parts * (self.parts - 1) // 2


_SETTINGS = _SniffSettings()

_NOT_SHOTS = (
    "It holds text in none of Stim's shot formats, and no table of bits. Is it the right file?"
)


@dataclass(frozen=True)
class FileHead:
    """The first bytes of a file, after decompression, and its whole size if that is known."""

    data: bytes
    size: int | None


def _suggest(format: str, layout: ShotLayout) -> str:
    return f"It looks like the {format} format: pass {layout.how_to_state(format)}."


def _text_format(head: FileHead, layout: ShotLayout) -> str | None:
    """The text format that the head is in, "text" for other text, or None for binary data."""
    text = plain_text(head.data[: 1 << 14])
    # A few bytes, or one byte over and over, could as well be binary shots.
    if len(text) < 8 or re.search(rb"[\0-\t\v-\x1f]", text):
        return None
    if not text.isascii():  # Only a table's header or labels may be in another alphabet.
        return "csv" if _is_table(head, layout) else None
    if not text.strip():
        return "hits" if layout.width > 1 and b"\n" in text else None
    if re.fullmatch(rb"[01\n ]*", text) and b"\n" in head.data:
        lengths = {len(line) for line in text.split()[:-1]}
        if len(lengths) <= 1 and (lengths != {1} or b"\n\n" not in text.rstrip()):
            return "01"
    elif re.fullmatch(rb"[01]{64,}", text) and len(set(text)) == 2:
        return "01"
    whole = text[: text.rfind(b"\n") + 1]
    if whole.strip() and DETS_LINES.fullmatch(whole):
        return "dets"
    # Any table of whole numbers is valid hits, so that alone is no reason to suggest them.
    if whole.strip() and HITS_LINES.fullmatch(whole) and lookalikes.is_written_as_hits(whole):
        return "hits"
    if re.search(rb"[^01\n ]", text) and _is_table(head, layout):
        return "csv"
    has_lines = (len(text) >= 32 and b"\n" in text) or lookalikes.is_one_line_of_text(text, layout)
    return "text" if has_lines and len(set(text)) > 2 else None


def _whole_lines(head: FileHead, size: int = HEAD_BYTES, tab: bytes = b" ") -> bytes:
    """The lines that end within the first `size` bytes, as the text readers see them."""
    text = plain_text(head.data[:size], tab)
    is_all = head.size is not None and head.size <= min(size, len(head.data))
    return text if is_all else text[: text.rfind(b"\n") + 1]


def _is_table(head: FileHead, layout: ShotLayout) -> bool:
    if lookalikes.is_mostly_bits(_whole_lines(head)):
        return True
    try:
        with collected_warnings():
            blocks = read_table(io.BytesIO(_whole_lines(head, tab=b"\t")), layout)
            return sum(map(len, blocks)) > 3
    except MalformedError:
        return False


def _parse(head: FileHead, format: str, bits: int) -> Bytes | None:
    """Some of the shots that the head holds in a format, or None if it cannot be in that format."""
    data, unit = head.data, unit_of(format, bits)
    if unit:
        if head.size is not None and head.size % unit.size:
            return None
        whole_units = len(data) - len(data) % unit.size
        rows = np.frombuffer(data, np.uint8, whole_units).reshape(-1, unit.size)
        if format == "ptb64":
            return from_ptb64(rows, bits)
        return rows if first_padded(rows, bits) is None else None
    if head.size != len(data) and format != "r8":
        data = plain_text(data)
        data = data[: data.rfind(b"\n") + 1]
    try:
        # The first batch comes before the complaint of r8 about a last shot that the head cuts.
        return next(STIM_READERS[format](io.BytesIO(data), ShotLayout.of_bits(bits)), None)
    except MalformedError:
        return None


def _is_r8(head: FileHead, bits: int) -> bool:
    """Whether the head parses as r8 in a way that other bytes would not by chance."""
    sample = head.data[: 1 << 13]
    rows = _parse(FileHead(sample, None), "r8", bits)
    if rows is None or len(rows) < 2 or len(set(sample)) < 5:
        return False
    # Other bytes put a one at the end of a shot about as often as anywhere else.
    density = (int(np.bitwise_count(rows).sum()) + len(rows)) / (len(rows) * (bits + 1))
    return bool(density < 0.5 and len(rows) * np.log10(density) < -12)


def _is_padded_for(head: FileHead, rows: Bytes, bits: int) -> bool:
    """Whether b8 shots of `bits` bits explain zeros where `rows` would expect over 40 ones."""
    width, other = rows.shape[1], (bits + 7) // 8
    if other == width or bits % 8 == 0 or _parse(head, "b8", bits) is None:
        return False
    padding = 0xFF << bits % 8 & 0xFF
    rates = np.count_nonzero(rows & np.uint8(padding), axis=0) / max(len(rows), 1)
    # Under a width that is a multiple of the stated one, rates that alternate from shot to shot
    # could do the same, but no detector is exactly silent in every second shot only.
    return bool(rates[np.arange(other - 1, rows.size, other) % width].sum() > 40)


def recognise(head: FileHead, format: str, layout: ShotLayout) -> str | None:
    """What the file is, with the remedy, if it is beyond doubt not in the stated format."""
    if remedy := lookalikes.other_file_type(head.data, format, layout):
        return remedy
    if format == "hits":
        lines = _whole_lines(head, (1 << 14) + 16 * layout.bits)
        lines = re.sub(rb"\n+", b"\n", lines + b"\n")  # Shots without a hit tell nothing.
        if HITS_LINES.fullmatch(lines) and lookalikes.is_table_not_hits(lines):
            return f"Its lines repeat entries, as a table's do. {_suggest('csv', layout)}"
    if format not in ("b8", "ptb64"):
        return None  # The other formats are strict enough to refuse what is not theirs.
    if text_format := _text_format(head, layout):
        return _NOT_SHOTS if text_format == "text" else _suggest(text_format, layout)
    if remedy := lookalikes.unpacked_dump(head.data, head.size, layout):
        return remedy
    if _is_r8(head, layout.bits):
        return _suggest("r8", layout)
    if format == "b8" and (rows := _parse(head, format, layout.bits)) is not None:
        for bits, remedy in layout.alternatives:
            if _is_padded_for(head, rows, bits):
                return f"Its padding is that of shots of {bits} bits. {remedy}"
    if better := _better_reading(head, format, layout):
        return f"Read so, its bits' rates are evened out, as if they were mixed up. {better}"
    return None


def _mean_cross_product(parts: Array) -> tuple[float, bool]:
    """The mean product of different rows, and whether all pairs of rows bear it out.

    The rows are one pattern as seen in separate parts of the shots. Chance does not inflate their
    product, and two bursts that happen to line up inflate that of one pair only.
    """
    products = (parts @ parts.T)[np.triu_indices(len(parts), 1)]
    return float(products.mean()), bool(
        products.mean() > _SETTINGS.mean_over_scatter * products.std()
    )


def _rate_variance(head: FileHead, format: str, bits: int) -> tuple[float, bool]:
    """The variance between the rates of a shot's bits, and whether it is beyond doubt.

    The variance is NaN, which compares with nothing, where the head holds too few such shots.
    """
    rows = _parse(head, format, bits)
    size = 0 if rows is None else len(rows) // _SETTINGS.parts
    if rows is None or size < _SETTINGS.least_shots_per_part:
        return float("nan"), False
    if format == "b8":  # The padding is structure too, and would show through in other readings.
        bits = rows.shape[1] * 8
    shots = np.unpackbits(rows[: _SETTINGS.parts * size], axis=1, count=bits, bitorder="little")
    rates = shots.reshape(_SETTINGS.parts, size, bits).sum(axis=1, dtype=np.int32) / size
    product, agreed = _mean_cross_product(rates - rates.mean(axis=1, keepdims=True))
    noise = max(float(rates.mean()), 1 / size) / size * (bits / _SETTINGS.pairs) ** 0.5
    return product / bits, agreed and product > _SETTINGS.sigmas * noise


def _better_reading(head: FileHead, format: str, layout: ShotLayout) -> str | None:
    """The remedy, if another reading of b8 or ptb64 bytes shows far more structure than this one.

    Detectors fire at unequal rates. A wrong reading mixes them, which evens the rates out.
    """
    if layout.bits < 8:
        return None
    other = "b8" if format == "ptb64" else "ptb64"
    stated = _rate_variance(head, format, layout.bits)[0]
    readings = [(other, layout.bits, _suggest(other, layout))]
    for bits, remedy in layout.alternatives:
        # A multiple of the right width keeps the rates apart too.
        if format == "ptb64" or (bits + 7) // 8 % layout.width:
            readings.append((format, bits, remedy))
    for candidate, bits, remedy in readings:
        variance, certain = _rate_variance(head, candidate, bits)
        if certain and variance > _SETTINGS.variance_ratio * stated:
            return remedy
    return None


def period(head: FileHead, layout: ShotLayout) -> int | None:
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
    widest = len(excess) // (_SETTINGS.least_shots_per_part * _SETTINGS.parts)
    widths = np.arange(2, min(32 * layout.width, widest) + 1)
    best, found = float(_SETTINGS.sigmas), None
    for width in widths[head.size % widths == 0].tolist():
        size = len(excess) // (_SETTINGS.parts * width)
        parts = excess[: _SETTINGS.parts * size * width].reshape(_SETTINGS.parts, size, width)
        product, agreed = _mean_cross_product(np.ones(size, np.float32) @ parts)
        significance = product / (max(size * variance, 1) * (width / _SETTINGS.pairs) ** 0.5)
        if agreed and significance > best:
            best, found = significance, width
    return found


def advise(head: FileHead, format: str, layout: ShotLayout, own_remedy: str = "") -> str:
    """The likeliest remedy for a file that did not parse, given any that its reader offers."""
    if remedy := recognise(head, format, layout):
        return remedy
    text_format = _text_format(head, layout)
    is_table = format in ("csv", "tsv")
    if own_remedy and not is_table:
        return own_remedy
    if is_table and text_format not in ("hits", "dets") and b"\0" not in plain_text(head.data):
        return own_remedy or "Is it the right file?"
    if text_format == "text":
        return _NOT_SHOTS
    if text_format is not None and text_format != format:
        return _suggest(text_format, layout)
    if remedy := lookalikes.unpacked_dump(head.data, head.size, layout):
        return remedy
    if format not in STIM_READERS:
        return _other_binary_format(head, format, layout) or own_remedy or "Is it the right file?"
    return (
        _other_width(head, format, layout)
        or _other_binary_format(head, format, layout)
        or "The file may be cut off, or belong to another circuit."
    )


def _other_width(head: FileHead, format: str, layout: ShotLayout) -> str:
    """The remedies of the alternative layouts in which the head parses, if there are any."""
    remedies = []
    if format == "dets":  # Its letters tell measurements from detectors.
        unexpected = rb"shot +D" if layout.has_measurements else rb"shot +M"
        if re.search(unexpected, plain_text(head.data)):
            raw = measurements_option()
            remedies = [remedy for _, remedy in layout.alternatives if raw in remedy]
    elif _parse(head, format, layout.bits) is None:
        for bits, remedy in layout.alternatives:
            if _parse(head, format, bits) is not None:
                remedies.append(remedy)
    return " ".join(remedies)


def _other_binary_format(head: FileHead, format: str, layout: ShotLayout) -> str | None:
    """The remedy, if the head is not text and parses in another binary format."""
    if not re.search(rb"[^\n -~]", plain_text(head.data)[:256]):
        return None
    widths = [layout.bits, *(bits for bits, _ in layout.alternatives)]
    if format != "r8" and any(_is_r8(head, bits) for bits in widths):
        return _suggest("r8", layout)
    if format in ("b8", "ptb64"):
        widths = [layout.bits]
    for bits in widths:
        fits = [f for f in ("b8", "ptb64") if f != format and _parse(head, f, bits) is not None]
        if len(fits) == 2 and _better_reading(head, "b8", ShotLayout.of_bits(bits)):
            return _suggest("ptb64", layout)
        if fits:
            return (
                f"Its size fits the {' or '.join(fits)} format. If it was written in that, as by "
                f"Stim, pass {layout.how_to_state(*fits)}. Otherwise it is cut off, or belongs to "
                "another circuit."
            )
    return None
