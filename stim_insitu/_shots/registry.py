"""The formats of shot files, by name. `FORMATS` in `_command/options.py` lists the same names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from stim_insitu._base.arrays import Bytes
from stim_insitu._shots.formats import STIM_READERS, Stream
from stim_insitu._shots.layout import ShotLayout
from stim_insitu._shots.outside.files import RESULT_FORMATS, read_result
from stim_insitu._shots.tables.arrays import read_arrays
from stim_insitu._shots.tables.text import read_table


@dataclass(frozen=True)
class Format:
    """A format of files. A file whose extension is the format's name is taken to be in it.

    Attributes:
        read: Yields bit-packed rows from the decompressed bytes, and raises `MalformedError` for
            bytes that do not fit. The layout says what a row holds, and has the circuit. A
            reversed `bit_order` is applied afterwards.
        raw_measurements: Shots in this format are always raw measurements.
    """

    read: Callable[[Stream, ShotLayout], Iterator[Bytes]]
    raw_measurements: bool = False


FORMATS: dict[str, Format] = {
    **{name: Format(read) for name, read in STIM_READERS.items()},
    "npy": Format(read_arrays),
    "npz": Format(read_arrays),
    "csv": Format(read_table),
    "tsv": Format(read_table),
    **{name: Format(partial(read_result, name), raw_measurements=True) for name in RESULT_FORMATS},
}
