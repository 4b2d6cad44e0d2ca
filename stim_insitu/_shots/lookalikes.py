"""Files that would pass for shots in one of Stim's formats, though they are something else.

A table of 0s and 1s is valid `hits`, and nearly any bytes are valid `b8`.
"""

import re

import numpy as np

from stim_insitu._base.errors import option
from stim_insitu._shots.layout import ShotLayout
from stim_insitu._shots.outside.files import RESULT_FORMATS
from stim_insitu._shots.tables.arrays import NPY, ZIP
from stim_insitu._shots.tables.cells import cell_bits

# So many ones, all at the same place in their bytes, are no accident.
_ENOUGH_ONES = 32
# Real shots this long are never all printable.
_LINE_OF_TEXT = 256
# Up to the first key of an object. Backtracking would take minutes over a run of blank lines.
_JSON_KEY = rb'\s*+\[?\s*+{\s*"'


def other_file_type(data: bytes, format: str, layout: ShotLayout) -> str | None:
    """What a file is, with the remedy, if it starts with the signature of another file type."""
    convert = "Load it in Python and pass the array or DataFrame, or save it as .npy or CSV."
    decompress = option("Decompress it, or pipe it to --in -.", "Decompress it.")
    as_counts = option("pass it as --counts", "read it with Counts.from_file")
    is_npz = data.startswith(ZIP) and b".npy" in data[:300]
    if data.startswith(NPY) or is_npz:
        kind = "npz" if is_npz else "npy"
        advice = f"It is a NumPy .{kind} file: pass {layout.how_to_state(kind)}."
        return None if format in ("npy", "npz") else advice
    if format not in RESULT_FORMATS and layout.role in ("detectors", "measurements"):
        if re.match(_JSON_KEY + rb'cirq_type"', data):
            return f"Cirq saved it: pass {layout.how_to_state('cirq')}."
        if re.match(_JSON_KEY + rb'(__type__|backend_name|results|[01 ]+|0x[0-9a-f]+)":', data):
            return f"It looks like a result of Qiskit: pass {layout.how_to_state('qiskit')}."
    signatures = {
        rb"\x89HDF\r\n": f"It is an HDF5 file. {convert}",
        rb"MATLAB \d": f"It is a MATLAB file. {convert}",
        rb"\s*\[\s*\[(\s*([01]|true|false),){4}": f"It is a JSON list of rows. {convert}",
        rb"PAR1\x15": f"It is a Parquet file. {convert}",
        rb"ARROW1": f"It is an Arrow or Feather file. {convert}",
        rb"SQLite format": f"It is an SQLite database. {convert}",
        rb"\x80[\x04\x05]\x95....\0\0\0\0|\x80[\x02\x03]c(numpy|pandas)": (
            f"It is a pickle, which could run any code and is never loaded. {convert}"
        ),
        rb"\xd0\xcf\x11\xe0\xa1|PK\x03\x04.{26}(\[Content_Types|docProps/|xl/|_rels/|mimetype)": (
            "It is a spreadsheet's own file. Save the sheet as CSV."
        ),
        rb"PK\x03\x04": f"It is a zip archive. Unpack it; or, if `count` wrote it, {as_counts}.",
        rb"\xfd7zXZ\x00": f"It is compressed with xz. {decompress}",
        rb"\x28\xb5\x2f\xfd": f"It is compressed with zstd. {decompress}",
        rb"BZh[1-9]1AY": f"It is compressed with bzip2. {decompress}",
        rb".{257}ustar[ \0]": "It is a tar archive. Unpack it.",
        rb"QISKIT[\x01-\x1f]": "It is a QPY file, which holds circuits and no shots.",
        rb"version https://git-lfs": "It is a Git LFS pointer. Fetch the file with `git lfs pull`.",
    }
    return next((text for start, text in signatures.items() if re.match(start, data, re.S)), None)


def unpacked_dump(data: bytes, size: int | None, layout: ShotLayout) -> str | None:
    """The remedy, if the bytes are an array's own, with a bool or a number for each bit."""
    widths = [layout.bits, *(bits for bits, _ in layout.alternatives)]
    if layout.bits <= 8:  # These could be shots in which one detector alone fires.
        return None
    for dtype in map(np.dtype, ("u1", "<f4", "<f8")):
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        with np.errstate(invalid="ignore"):
            ones, filled = np.flatnonzero(values == 1), np.count_nonzero(values)
        if (
            filled == len(ones) >= _ENOUGH_ONES
            and len(np.unique(ones % layout.width)) > 1
            and (size is None or any(size % (bits * dtype.itemsize) == 0 for bits in widths))
        ):
            return (
                "It holds a whole byte or more for each bit, as an array's tofile() writes it. "
                "Save the array with np.save."
            )
    return None


def is_one_line_of_text(text: bytes, layout: ShotLayout) -> bool:
    """Whether printable bytes without a line feed are text, such as JSON, and not shots."""
    return len(text) >= _LINE_OF_TEXT and (layout.width > 1 or text[:1] in b"[{")


def _entries(lines: bytes) -> list[list[int]]:
    return [[int(n) for n in re.findall(rb"\d{1,18}", line)] for line in lines.splitlines()]


def is_written_as_hits(lines: bytes) -> bool:
    """Whether valid lines of hits rise and vary in length, as those of no table do."""
    rows = _entries(lines)
    return len(set(map(len, rows))) > 1 and all(row == sorted(set(row)) for row in rows)


def is_table_not_hits(lines: bytes) -> bool:
    """Whether lines have equally many entries, some repeated, as shots in hits never do."""
    rows = [row for row in _entries(lines) if row]
    repeats = sum(len(set(row)) < len(row) for row in rows)
    if len(rows) == 1:
        return len(rows[0]) > 3 and max(rows[0]) <= 1
    return repeats > 0 and (len(set(map(len, rows))) == 1 or 2 * repeats > len(rows))


def is_mostly_bits(lines: bytes) -> bool:
    """Whether the later lines are cells between separators, nearly all of them bits."""
    later = lines.splitlines()
    text = b"\n".join(later[len(later) // 2 :])[-4096:].decode(errors="replace")
    cells = re.findall(r'[^,;| \n"]+', text)
    has_separators = 2 * len(cells) > 3 * (text.count("\n") + 1)
    return has_separators and 4 * sum(bool(cell_bits(cell)) for cell in cells) > 3 * len(cells)
