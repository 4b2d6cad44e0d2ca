"""A pandas DataFrame as an array of bits. pandas itself is never imported."""

from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._shots.formats import MalformedError
from stim_insitu._shots.layout import ShotLayout
from stim_insitu._shots.tables.cells import (
    BadEntryError,
    entry_bits,
    remedy_for,
    shown,
    string_bits,
)
from stim_insitu._shots.tables.columns import SAMPLE_ROWS, bit_columns_of


def is_frame(value: object) -> bool:
    """Whether the value is a pandas DataFrame or Series."""
    return hasattr(type(value), "iloc") and hasattr(value, "to_numpy")


def frame_bits(name: str, frame: Any, layout: ShotLayout) -> Bytes:
    """The bits of each row. The columns are chosen as in a CSV file, and the index is ignored."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    bits = np.empty((len(frame), layout.bits), np.uint8, order="F")
    if not len(frame):
        return bits
    names = [str(label[-1] if isinstance(label, tuple) else label) for label in frame.columns]
    sample = [list(map(str, row)) for row in frame.iloc[:SAMPLE_ROWS].to_numpy(dtype=object)]
    try:
        columns = bit_columns_of(names, sample, layout)
    except MalformedError as error:
        raise InputError(f"{name} {error} {error.remedy}") from None
    done = 0
    for position, width in zip(columns.positions, columns.widths, strict=True):
        values = frame.iloc[:, position].to_numpy()
        try:
            if values.dtype.kind in "biuf" and width == 1:
                bits[:, done] = entry_bits(values)
            else:
                bits[:, done : done + width] = string_bits(list(map(str, values)), width)
        except BadEntryError as error:
            raise InputError(
                f"{name} has {shown(error.value)} in row {error.index[0]} of column "
                f"{shown(names[position])}. {remedy_for(error.value, layout)}"
            ) from None
        done += width
    return bits
