"""Results in memory. They are known by the names of their classes, so no library is imported."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Bools
from stim_insitu._base.errors import InputError, warn
from stim_insitu._shots.outside.outcomes import (
    Measured,
    Outcomes,
    Register,
    ResultRecords,
    UnreadableError,
    only_one,
    require_circuit,
)
from stim_insitu._shots.outside.strings import (
    is_bit_string,
    outcomes_of_counts,
    registers_of_strings,
)

_QISKIT_CLASSES = ("PrimitiveResult", "PubResult", "DataBin", "BitArray", "Result")
_QISKIT_JOBS = ("BasePrimitiveJob", "Job")


def _is_a(value: object, library: str, *names: str) -> bool:
    return any(
        base.__name__ in names and base.__module__.partition(".")[0] == library
        for base in type(value).__mro__
    )


def are_bit_strings(value: object) -> bool:
    """Whether it is a list or an array of shots as strings, and not of paths."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    first = next(iter(value), None) if is_list else None  # type: ignore[call-overload]
    # A file may be named 01. No name has more than 255 bytes.
    return is_bit_string(first) and not (len(str(first)) < 256 and Path(str(first)).exists())


def _is_sweep(value: object) -> bool:
    """Whether it is a list of one Cirq result, as `run_batch` gives for each circuit."""
    return isinstance(value, list) and len(value) == 1 and _is_a(value[0], "cirq", "Result")


def _is_one_result(value: object) -> bool:
    return (
        isinstance(value, Mapping)
        or _is_a(value, "qiskit", *_QISKIT_CLASSES, "ExperimentResult", *_QISKIT_JOBS)
        or _is_a(value, "cirq", "Result")
        or _is_sweep(value)
        or are_bit_strings(value)
    )


def is_result(value: object) -> bool:
    """Whether the shots are a result of Qiskit or Cirq, or a list of them.

    >>> is_result({"01": 7}), is_result(["01", "11"]), is_result([[0, 1]]), is_result(["a.01"])
    (True, True, False, False)
    """
    is_list = isinstance(value, list | tuple)
    return _is_one_result(value) or (is_list and any(map(_is_one_result, value[:1])))  # type: ignore[index]


def reads_as_result(source: object, value: Any) -> bool:
    """Whether the shots are a result. Binary strings are one only beside a circuit from Qiskit.

    Beside any other, they are rows of bits as in the 01 format.
    """
    if are_bit_strings(value) and not value[0].startswith("0x"):
        return isinstance(source, stim.Circuit) and Measured(source).is_from_qiskit
    return is_result(value)


def records_of_results(source: object, value: Any) -> list[ResultRecords]:
    """The shots of one result, or of each in a list."""
    measured = require_circuit(source)
    results = [value] if _is_one_result(value) else list(value)
    results = [result[0] if _is_sweep(result) else result for result in results]
    swept = [result.params for result in results if _is_a(result, "cirq", "Result")]
    if any(params != swept[0] for params in swept):
        raise InputError(
            "The Cirq results have different parameters, and so belong to different circuits. "
            "Convert each with cirq.resolve_parameters, and pass the pairs to fit_jointly."
        )
    records = []
    for index, result in enumerate(results):
        name = "The result" if len(results) == 1 else f"Result {index}"
        try:
            records.append(ResultRecords(name, _outcomes(result, measured.num_bits), measured))
        except UnreadableError as error:
            raise InputError(f"{name} {error}") from None
    if len(set(map(id, results))) < len(results):
        warn("A result is given more than once, which makes the error bars too small.")
    return records


def measurements_of(circuit: stim.Circuit, result: Any) -> Bools:
    """A Qiskit or Cirq result as an array of raw measurements, in the circuit's order.

    Functions that take shots take the result itself. This is for Stim's own tools, or to choose
    among the shots. Those of a dict of counts come in a fixed random order.

    Args:
        circuit: What `from_qiskit` or `from_cirq` gave. Of any other circuit, measurement k is
            taken to be Qiskit's classical bit k.
        result: A result of Qiskit's Sampler or of `backend.run`, a `BitArray`, a dict of counts, a
            list of bit strings, a `cirq.Result`, or a list of results of one circuit.

    >>> measurements_of(stim.Circuit("M 0 1 2"), ["001", "011"]).astype(int).tolist()
    [[1, 0, 0], [1, 1, 0]]
    """
    if not is_result(result):
        raise InputError(f"Expected a Qiskit or Cirq result, but got a {type(result).__name__}.")
    blocks = [rows for records in records_of_results(circuit, result) for rows in records.rows()]
    if not blocks:
        raise InputError("The result holds no shots. At least one is needed.")
    count = circuit.num_measurements
    return np.unpackbits(np.concatenate(blocks), axis=1, count=count, bitorder="little").view(bool)


def _outcomes(value: Any, num_bits: int) -> Outcomes:
    if _is_a(value, "qiskit", *_QISKIT_JOBS):
        raise UnreadableError("is a job. Pass job.result().")
    if _is_a(value, "cirq", "Result"):
        return Outcomes("cirq", [register_of_key(*item) for item in value.records.items()])
    if _is_a(value, "qiskit", "Result"):
        value = only_one(value.results, "Pass one, as result.results[0].")
    if _is_a(value, "qiskit", "ExperimentResult"):
        return outcomes_of_experiment(value.to_dict(), num_bits)
    if _is_a(value, "qiskit", "PrimitiveResult"):
        remedy = "Pass one, as result[0], or list(result) if all ran the same circuit."
        value = only_one(list(value), remedy)
    if _is_a(value, "qiskit", "PubResult"):
        value = value.data
    if _is_a(value, "qiskit", "DataBin"):
        value = dict(value.items())
        if not all(_is_a(bits, "qiskit", "BitArray") for bits in value.values()):
            raise UnreadableError("holds no bits. Run a Sampler, with classified measurements.")
    if _is_a(value, "qiskit", "BitArray"):
        value = {"": value}
    if isinstance(value, Mapping):
        if value and all(_is_a(bits, "qiskit", "BitArray") for bits in value.values()):
            registers = [register_of_bit_array(k, v.array, v.num_bits) for k, v in value.items()]
            return Outcomes("qiskit", registers)
        if any(isinstance(bits, np.ndarray) and bits.ndim > 1 for bits in value.values()):
            return Outcomes("cirq", [register_of_key(*item) for item in value.items()])
        return outcomes_of_counts(value, num_bits)
    if not are_bit_strings(value):
        raise UnreadableError(f"is a {type(value).__name__}, and no result of Qiskit or Cirq.")
    return Outcomes("qiskit", registers_of_strings(value, num_bits))


def register_of_bit_array(name: str, array: Any, num_bits: int) -> Register:
    """The bytes of a `BitArray`, in which bit 0 is the lowest bit of the last byte."""
    if array.ndim < 2 or array.shape[-1] != (num_bits + 7) // 8 or num_bits < 0:
        raise UnreadableError(
            f"is damaged: an array of shape {array.shape} cannot hold shots of {num_bits} bits."
        )
    if any(length != 1 for length in array.shape[:-2]):
        raise UnreadableError(
            f"holds a sweep of shape {array.shape[:-2]} over parameters, and each value makes "
            "another circuit. Pass one, as {name: bits[0] for name, bits in data.items()}."
        )
    return Register(name, num_bits, array.reshape(array.shape[-2:])[:, ::-1])


def register_of_key(key: object, digits: Any) -> Register:
    """Cirq's record of one key, of shape (shots, qubits) or (shots, uses of the key, qubits)."""
    digits = np.asarray(digits)
    if digits.ndim not in (2, 3) or digits.dtype.kind not in "biu":
        raise UnreadableError(f"has no table of bits under the key {str(key)[:60]!r}.")
    if digits.size and (digits.min() < 0 or digits.max() > 1):
        raise UnreadableError(
            f"has outcomes other than 0 and 1 under the key {str(key)[:60]!r}. If they mark leaked "
            "qubits, pass all the measurements as one array, in the circuit's order."
        )
    bits = digits.reshape(len(digits), int(np.prod(digits.shape[1:])))
    return Register(str(key), bits.shape[1], np.packbits(bits, axis=1, bitorder="little"))


def outcomes_of_experiment(experiment: Mapping[str, Any], num_bits: int) -> Outcomes:
    """One circuit's part of what `backend.run` returns, as a dict."""
    data, slots = experiment["data"], (experiment.get("header") or {}).get("memory_slots")
    if slots is not None and slots != num_bits:
        raise UnreadableError(
            f"has {repr(slots)[:20]} bits a shot, but {num_bits} are expected. Does it belong to "
            "another circuit?"
        )
    if data.get("memory"):
        return Outcomes("qiskit", registers_of_strings(data["memory"], num_bits))
    if not data.get("counts"):
        raise UnreadableError("holds neither memory nor counts. Did the job succeed?")
    return outcomes_of_counts(data["counts"], num_bits)
