"""A table of raw measurements whose columns may be Qiskit's classical bits.

A converted circuit need not measure in the order of those bits, and only a result is put in order
as it is read.
"""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.errors import InputError, option
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.outside.bit_map import bit_map_of
from stim_insitu._shots.outside.files import RESULT_FORMATS


def as_classical_bits(stream: ShotStream, given: ShotBatch) -> Iterator[ShotBatch]:
    """The shots if their columns are the classical bits, from the first or from the last."""
    try:
        bit_map = bit_map_of(stream._source)
    except InputError:  # An edited circuit still takes arrays.
        return
    if bit_map is None or bit_map.library != "qiskit" or given.records is None:
        return
    is_result = stream._shots[0].format in RESULT_FORMATS
    if is_result or bit_map.is_in_order or bit_map.num_bits != len(bit_map.bits):
        return
    bits = np.unpackbits(given.records, axis=1, count=bit_map.num_bits, bitorder="little")
    sides = [side[: len(given)] for side in stream._first_rows[1:]]  # Not looked at.
    for columns in (bits, bits[:, ::-1]):
        rows = np.packbits(columns.take(bit_map.bits, axis=1), axis=1, bitorder="little")
        yield stream._batch([rows, *sides])


def message() -> str:
    remedy = option(
        "Pass the saved result, or its bit strings, with --in_format qiskit.",
        "Pass the result itself, or its bit strings, or the array that measurements_of gives.",
    )
    return (
        "The measurements seem to be in the order of Qiskit's classical bits, but the converted "
        f"circuit makes them in another. {remedy}"
    )
