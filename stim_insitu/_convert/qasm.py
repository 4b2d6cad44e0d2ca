"""OpenQASM 2 and 3, which Qiskit parses."""

import re
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.extras import import_extra
from stim_insitu._convert.limits import MOST_QUBITS
from stim_insitu._shots.outside.bit_map import MOST_BITS

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_VERSION = re.compile(r"\s*OPENQASM\s+([0-9])")
# OpenQASM 3 may leave out its version.
_START = re.compile(r'\s*(OPENQASM\b|include\s*"|qubit\s*\[)')
_QUBITS = re.compile(r"\b(?:qreg\s+\w+|qubit)\s*\[\s*([0-9]+)")
_BITS = re.compile(r"\b(?:creg\s+\w+|bit)\s*\[\s*([0-9]+)")
_HUGE_INDEX = re.compile(r"\[\s*([0-9]{19,})")
_PHYSICAL_QUBIT = re.compile(r"\$([0-9]+)")


def is_qasm(text: str) -> bool:
    """Whether a text starts as OpenQASM does.

    >>> is_qasm("// Bell\\nOPENQASM 2.0;"), is_qasm("H 0")
    (True, False)
    """
    return bool(_START.match(_COMMENT.sub("", text[: 1 << 16])))


def circuit_of_qasm(text: str) -> Any:
    """The `QuantumCircuit` of a text. It can include the standard gates, but no other file."""
    if not is_qasm(text):
        raise InputError(
            f"Expected the text of OpenQASM, but got {text[:40]!r}. If that is a path, pass the "
            "file's text."
        )
    code = _COMMENT.sub("", text)
    _require_few_bits(code)
    version = _VERSION.match(code)
    is_2 = version is not None and version[1] == "2"
    if is_2 and (huge := _HUGE_INDEX.search(code)):  # Qiskit would print a panic of its Rust.
        raise InputError(f"The index {huge[1][:30]} is too large for any register. Correct it.")
    parser = import_extra("qiskit", "qiskit.qasm2" if is_2 else "qiskit_qasm3_import")
    complaints = StringIO()  # The parser of OpenQASM 3 prints where the error is.
    try:
        if is_2:
            # Qiskit writes `sx` without defining it. But with its own `delay`, it takes each gate
            # that is declared after `opaque delay` for another.
            legacy = [gate for gate in parser.LEGACY_CUSTOM_INSTRUCTIONS if gate.name != "delay"]
            return parser.loads(text, include_path=(), custom_instructions=legacy)
        with redirect_stderr(complaints):
            return parser.parse(text)
    except BaseException as error:  # The parsers pass on whatever building the circuit raises.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = complaints.getvalue() or str(error) or _first_bad_token(error)
        raise InputError(
            f"Qiskit cannot read this OpenQASM {2 if is_2 else 3}: {' '.join(cause.split())[:300]}"
        ) from None


def _first_bad_token(error: BaseException) -> str:
    reasons = getattr(error.__cause__, "args", ())
    token = getattr(reasons[0], "offendingToken", None) if reasons else None
    return f"line {token.line} has {token.text!r} out of place." if token else "it is malformed."


def _require_few_bits(code: str) -> None:
    """Qiskit makes an object of each bit that is declared, before anything can be checked."""

    def numbers(pattern: re.Pattern[str]) -> list[int]:
        return [int(digits.lstrip("0")[:18] or 0) for digits in pattern.findall(code)]

    qubits = sum(numbers(_QUBITS)) + max(numbers(_PHYSICAL_QUBIT), default=0)
    if qubits > MOST_QUBITS or sum(numbers(_BITS)) > MOST_BITS:
        raise InputError(
            f"The circuit declares more than {MOST_QUBITS:,} qubits or {MOST_BITS:,} classical "
            "bits, the most that are converted. Check the sizes of its registers."
        )
