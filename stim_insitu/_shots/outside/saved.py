"""Saved results of Qiskit and Cirq.

The libraries' own decoders build whatever objects a file names, and inflate arrays without limit.
Here the text is read as plain JSON, and only the fields that hold bits are looked at.
"""

import base64
import io
import json
import math
import tokenize
import warnings
import zlib
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import option
from stim_insitu._shots.outside.objects import outcomes_of_experiment, register_of_bit_array
from stim_insitu._shots.outside.outcomes import (
    Measured,
    Outcomes,
    Register,
    UnreadableError,
    only_one,
)
from stim_insitu._shots.outside.strings import outcomes_of_counts, registers_of_strings

# A result is held in memory. This bounds its text, and the sum of its arrays once inflated.
MOST_BYTES = 1 << 28
_MOST_HEADER_BYTES = 1024  # NumPy writes 128 for an array of bytes.
_CIRQ_RESULTS = ("ResultDict", "Result", "TrialResult", "cirq.google.EngineResult")
_HOW_TO_SAVE = (
    "Save Qiskit's result with json.dump(result, file, cls=RuntimeEncoder), and Cirq's with "
    "cirq.to_json."
)
# What plain data of the wrong shape raises. Decoding errors of text and base64 are ValueErrors.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, OverflowError, zlib.error)


def outcomes_of_text(text: str, format: str, measured: Measured, index: int | None) -> Outcomes:
    """The shots in a file. `index` chooses among the circuits of a job.

    The format is `qiskit`, `cirq`, or `json` for either. Bare bit strings do not say which end is
    bit 0, so they are read only if the format or the circuit says that they are Qiskit's.
    """
    text, num_bits = text.strip(), measured.num_bits
    if not text:
        raise UnreadableError("holds no shots. At least one is needed.")
    if format == "qiskit" and text[0] in "01":
        _choose([text], index)
        lines = [line.strip() for line in text.split("\n")]
        return Outcomes(format, registers_of_strings(lines, num_bits))
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "nested too deeply" if isinstance(error, RecursionError) else str(error)[:100]
        remedy = f" Is it cut off? {_HOW_TO_SAVE}" if text[0] in "[{" else ""
        raise UnreadableError(f"is not JSON ({cause}).{remedy}") from None
    first = value[0] if isinstance(value, list) and value else value
    is_cirq = isinstance(first, dict) and "cirq_type" in first
    as_qiskit = option("--in_format qiskit", "format='qiskit' to ShotFiles")
    if is_cirq and format == "qiskit":
        as_cirq = option("--in_format cirq", "format='cirq' to ShotFiles")
        raise UnreadableError(f"was saved by Cirq. Pass {as_cirq}.")
    if format == "cirq" and not is_cirq:
        raise UnreadableError(
            f"was not saved by cirq.to_json. If it is Qiskit's, pass {as_qiskit}."
        )
    is_labelled = is_cirq or (isinstance(first, dict) and first.keys() & {"__type__", "results"})
    if format == "json" and not is_labelled and not measured.is_from_qiskit:
        raise UnreadableError(
            "does not say that Qiskit or Cirq saved it. If it holds counts or bit strings in "
            f"which the last character is the first measurement, pass {as_qiskit}. Save other "
            "shots as .npy or CSV."
        )
    try:
        return _of_cirq(value, index) if is_cirq else _of_qiskit(value, num_bits, index)
    except _DAMAGE as error:
        raise UnreadableError(
            f"is damaged, or is no result of {'Cirq' if is_cirq else 'Qiskit'} "
            f"({type(error).__name__}: {str(error)[:100]}). {_HOW_TO_SAVE}"
        ) from None


def _choose(results: Any, index: int | None) -> Any:
    if not isinstance(results, list):
        raise TypeError("the results are no list")
    if index is None:
        choose = option("--in_index N", "index=N to ShotFiles")
        return only_one(results, f"To choose one, pass {choose}, where the first is 0.")
    if index >= len(results):
        raise UnreadableError(
            f"has no result with the index {index}: it holds {len(results)}, and the first is 0."
        )
    return results[index]


def _is_encoded(value: object, *types: str) -> bool:
    """Whether Qiskit's `RuntimeEncoder` wrote it for an object of one of these types."""
    return isinstance(value, dict) and value.get("__type__") in types


def _of_qiskit(value: Any, num_bits: int, index: int | None) -> Outcomes:
    if _is_encoded(value, "Result"):
        value = value["__value__"]
    if _is_encoded(value, "PrimitiveResult"):
        results = value["__value__"]["pub_results"]
    elif isinstance(value, dict) and "results" in value:
        results = value["results"]
    else:
        is_list = isinstance(value, list) and value and isinstance(value[0], dict)
        results = value if is_list else [value]
    value = _choose(results, index)
    if _is_encoded(value, "SamplerPubResult", "PubResult"):
        value = value["__value__"]["data"]
    if _is_encoded(value, "DataBin"):
        fields = value["__value__"]["fields"]
        return _of_bit_arrays({name: fields[name] for name in value["__value__"]["field_names"]})
    if _is_encoded(value, "BitArray"):
        return _of_bit_arrays({"": value})
    if isinstance(value, list):
        return Outcomes("qiskit", registers_of_strings(value, num_bits))
    if not isinstance(value, dict):
        raise TypeError("it is one value")
    if "__type__" in value:
        raise UnreadableError(
            f"holds a {repr(value['__type__'])[:60]}, which has no shots. Save a Sampler's result."
        )
    if any(_is_encoded(field, "BitArray") for field in value.values()):
        return _of_bit_arrays(value)
    if "data" in value:
        return outcomes_of_experiment(value, num_bits)
    return outcomes_of_counts(value, num_bits)


def _of_bit_arrays(fields: dict[str, Any]) -> Outcomes:
    registers, room = [], MOST_BYTES
    for name, field in fields.items():
        if not _is_encoded(field, "BitArray"):
            raise UnreadableError(
                f"has no bits in {name[:60]!r}. Run a Sampler, with classified measurements."
            )
        array = _inflated(field["__value__"]["array"]["__value__"], room)
        registers.append(register_of_bit_array(name, array, _whole(field["__value__"]["num_bits"])))
        room -= array.size
    return Outcomes("qiskit", registers)


def _whole(value: object) -> int:
    if not isinstance(value, int) or value < 0:
        raise TypeError(f"{value!r} is no size")
    return value


def _inflated(text: str, room: int) -> Bytes:
    """An array of bytes that was saved by NumPy, deflated, and written in base64."""
    deflated = base64.b64decode(text, validate=True)
    head = io.BytesIO(zlib.decompressobj().decompress(deflated, _MOST_HEADER_BYTES))
    shape, is_fortran, dtype = _npy_header(head)
    if dtype != np.uint8:
        raise TypeError(f"an array holds {dtype} in place of bytes")
    size = math.prod(map(_whole, shape))
    if size > room:
        raise UnreadableError(
            f"has arrays of more than {MOST_BYTES >> 20} MiB, the most that is read from one "
            "result. Save the shots in several files."
        )
    inflater = zlib.decompressobj()
    data = inflater.decompress(deflated, head.tell() + size + 1)
    if len(data) != head.tell() + size or not inflater.eof:
        raise ValueError("an array is not of the size that it states")
    array = np.frombuffer(data, np.uint8, offset=head.tell())
    return array.reshape(shape, order="F" if is_fortran else "C")


def _npy_header(head: io.BytesIO) -> Any:
    npy: Any = np.lib.format  # Older releases of NumPy give it no types.
    npy.read_magic(head)
    try:
        with warnings.catch_warnings(action="ignore"):
            return npy.read_array_header_1_0(head)
    except (SyntaxError, tokenize.TokenError, RecursionError):
        raise ValueError("an array has a damaged header") from None


def _of_cirq(value: Any, index: int | None) -> Outcomes:
    value = _choose(value if isinstance(value, list) else [value], index)
    if value["cirq_type"] not in _CIRQ_RESULTS:
        raise UnreadableError(
            f"holds a {repr(value['cirq_type'])[:60]}, which has no shots. Save a cirq.Result."
        )
    registers = []
    for key, record in value.get("records", value.get("measurements")).items():
        if not record["binary"]:
            raise UnreadableError(
                f"has outcomes other than 0 and 1 under the key {key[:60]!r}. If they mark leaked "
                "qubits, save the bits and the flags as tables of their own."
            )
        shots, *rest = map(_whole, record["shape"])
        size, data = math.prod(rest), bytes.fromhex(record["packed_digits"])
        if not size or len(data) != (shots * size + 7) // 8:
            raise ValueError(f"the key {key[:60]!r} is not of the size that it states")
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=shots * size)
        rows = np.packbits(bits.reshape(shots, size), axis=1, bitorder="little")
        registers.append(Register(key, size, rows))
    return Outcomes("cirq", registers)
