"""Flags that mark the measurements of lost or leaked qubits, from files and arrays."""

import os
from collections.abc import Iterator
from contextlib import closing
from typing import Any, TypeAlias

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Bools, Bytes
from stim_insitu._base.errors import InputError, option
from stim_insitu._shots.align import aligned
from stim_insitu._shots.arguments import Path
from stim_insitu._shots.in_memory import ArrayRecords
from stim_insitu._shots.layout import ShotLayout, counted
from stim_insitu._shots.records import FileRecords, Records
from stim_insitu._shots.shot_files import ShotFiles, whole_file
from stim_insitu._shots.stream import names_files

# An array with a row for each shot and a column for each measurement, or files of the same.
Flags: TypeAlias = ArrayLike | Path | ShotFiles
# The outcome of a three-level measurement that found its qubit leaked.
_LEAKED = 2


def split_flags(measurements: ArrayLike) -> tuple[Bools, Bools]:
    """Raw measurements as bits, and the flags of those that met a lost or leaked qubit.

    Such a measurement is masked, in a NumPy masked array, or has the outcome 2. Its bit is 0.

    >>> [part.tolist() for part in split_flags([[0, 1, 2]])]
    [[[False, True, False]], [[False, False, True]]]
    """
    try:
        array: Any = np.ma.asarray(measurements)
    except ValueError:
        raise InputError("The measurements have rows of unequal length. Pass one array.") from None
    values = array.filled(0)
    if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1, _LEAKED)).all():
        raise InputError(
            "Each measurement must be 0, 1, or else 2 or masked for a lost or leaked qubit. If the "
            "array is bit-packed, unpack it."
        )
    return values == 1, np.ma.getmaskarray(array) | (values == _LEAKED)


def holds_flags(measurements: Any) -> bool:
    """Whether raw measurements, not bit-packed, are an array with a mask or with three levels."""
    if not isinstance(measurements, np.ndarray | list | tuple) or names_files(measurements):
        return False
    try:
        array = np.ma.asarray(measurements)
    except ValueError:
        return False
    if np.ma.is_masked(array):
        return True
    return array.dtype.kind in "iu" and array.size > 0 and bool(array.max() == _LEAKED)


def flag_batches(circuit: object, flags: Any, *, bit_packed: bool = False) -> Iterator[Bytes]:
    """The flags as bit-packed rows, a few MB at a time. What can be is checked at once."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            "Flags belong to measurements, which only a circuit has. Pass "
            f"{option('--circuit', 'the stim.Circuit')}, or leave the flags out."
        )
    count = circuit.num_measurements
    if not count:
        raise InputError("Flags are given, but the circuit measures nothing. Leave them out.")
    layout = ShotLayout(
        counted(count, "measurement"), (("M", count),), ("--loss_in_format", "format")
    )
    if names_files(flags):
        flags = ShotFiles(flags)
    column: list[Records]
    if isinstance(flags, ShotFiles):
        column = [FileRecords(whole_file(os.fspath(p), flags.format), layout) for p in flags.paths]
    else:
        # Packed shots often come with flags that are not packed, and the dtype tells.
        packed = bit_packed and getattr(flags, "dtype", None) == np.uint8
        column = [ArrayRecords("The array of flags", flags, layout, bit_packed=packed)]

    def batches() -> Iterator[Bytes]:
        with closing(aligned([column], layout.batch_size)) as blocks:
            yield from (rows for (rows,) in blocks)

    return batches()


def require_same_shots(flags: int, shots: int) -> None:
    """Refuses flags of more or fewer shots than there are."""
    if flags != shots:
        raise InputError(
            f"The flags are those of {counted(flags, 'shot')}, but there are {shots}. They must be "
            "the same shots: is one cut off, or from another run?"
        )
