"""A circuit in a file: Stim's, OpenQASM, or the JSON of Cirq. The text tells which."""

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import PathLike, input_name, read_text
from stim_insitu._base.stim_text import circuit_of_text
from stim_insitu._convert.cirq_json import circuit_of_json, is_cirq_json
from stim_insitu._convert.qasm import is_qasm


def read_any_circuit(path: PathLike, *, annotate: bool = True) -> tuple[stim.Circuit, bool]:
    """The circuit, and whether it was converted. Only then does `annotate` apply."""
    text, name = read_text(path), input_name(path)
    if not is_qasm(text) and not is_cirq_json(text):
        return circuit_of_text(text, name), False
    from stim_insitu._convert.circuits import from_qiskit

    try:
        if is_qasm(text):
            return from_qiskit(text, annotate=annotate), True
        return _from_cirq_json(text, annotate), True
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _from_cirq_json(text: str, annotate: bool) -> stim.Circuit:
    from stim_insitu._convert.circuits import from_cirq

    circuit = circuit_of_json(text)
    try:
        return from_cirq(circuit, annotate=annotate)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError) as error:
        # Cirq's classes keep fields of any type, which fail only once they are used.
        raise InputError(
            f"It holds a value that no Cirq circuit has ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again with cirq.to_json."
        ) from None
