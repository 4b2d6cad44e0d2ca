"""Flags that mark the measurements of lost or leaked qubits, from files and arrays."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, TypeAlias

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_one_of
from stim_insitu._base.arrays import Bools, Bytes
from stim_insitu._base.errors import InputError, option
from stim_insitu._shots.align import aligned, check_counts, check_partners
from stim_insitu._shots.arguments import Path
from stim_insitu._shots.batches import ShotStream
from stim_insitu._shots.layout import BIT_ORDERS, ShotLayout, counted
from stim_insitu._shots.outside.guards import require_ordered
from stim_insitu._shots.outside.objects import is_result
from stim_insitu._shots.shot_files import ShotFiles
from stim_insitu._shots.stream import names_files, open_side_bits
from stim_insitu._shots.tables.first_row import settle_first_rows

# An array with a row for each shot and a column for each measurement, or files of the same.
Flags: TypeAlias = ArrayLike | Path | Sequence[Path] | ShotFiles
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
    if is_result(measurements):
        return False
    try:
        array = np.ma.asarray(measurements)
    except ValueError:
        return False
    if np.ma.is_masked(array):
        return True
    return array.dtype.kind in "iu" and array.size > 0 and bool(array.max() == _LEAKED)


def flag_batches(
    circuit: object,
    flags: Any,
    *,
    bit_packed: bool = False,
    bit_order: str = "forward",
    beside: ShotStream | None = None,
) -> Iterator[Bytes]:
    """The flags as bit-packed rows, a few MB at a time. What can be is checked at once.

    Flags `beside` some shots share their bit order. If both are in several files, each pair of
    files must hold equally many shots, which may take a pass over the shots to tell.
    """
    require_one_of("bit_order", bit_order, BIT_ORDERS)
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            "Flags belong to measurements, which only a circuit has. Pass "
            f"{option('--circuit', 'the stim.Circuit')}, or leave the flags out."
        )
    count = circuit.num_measurements
    if not count:
        raise InputError("Flags are given, but the circuit measures nothing. Leave them out.")
    layout = ShotLayout(
        counted(count, "measurement"),
        (("M", count),),
        ("--loss_in_format", "format"),
        reversed=(bit_order if beside is None else beside.bit_order) == "reversed",
    )
    column = open_side_bits("The array of flags", flags, layout, bit_packed)
    settle_first_rows([column])
    if beside is not None:
        require_ordered(beside._shots, "flags")
    # Several files of flags beside one of shots are laid end to end.
    partners = [] if beside is None or 1 in (len(column), len(beside._shots)) else beside._shots
    if partners:
        check_partners(partners, column, "flags")

    def batches() -> Iterator[Bytes]:
        sizes: list[int] = []
        with closing(aligned([column], layout.batch_size, sizes)) as blocks:
            yield from (rows for (rows,) in blocks)
        if beside is not None and partners:
            for ours, theirs, *pair in zip(
                partners, column, beside.shots_per_file(), sizes, strict=True
            ):
                check_counts([[ours], [theirs]], pair, may_be_empty=True)

    return batches()


def require_same_shots(flags: int, shots: int) -> None:
    """Refuses flags of more or fewer shots than there are."""
    if flags != shots:
        raise InputError(
            f"The flags are those of {counted(flags, 'shot')}, but there are {shots}. They must be "
            "the same shots: is one cut off, or from another run?"
        )
