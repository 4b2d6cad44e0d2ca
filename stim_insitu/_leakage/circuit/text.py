"""A circuit that carries its leakage, and is still a plain Stim circuit.

Version 1 of the format has two kinds of line. Stim ignores the first, and samples the second:

    I_ERROR[leakage=gate](0.002) 5                       One probability of `Leakage`, at the top
    PAULI_CHANNEL_1[leakage_stand_in;fixed](x, y, z) 5   Part of its mean effect, beside a gate
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
import stim

from stim_insitu._base.arrays import Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import escape_tag, instruction_text, require_shallow
from stim_insitu._leakage.circuit.stand_ins import stand_ins
from stim_insitu._leakage.rates import NAMES, Leakage
from stim_insitu._leakage.timeline import Timeline, require_circuit
from stim_insitu._model.limits import check_size

VERSION = 1
_VERSION_TAG, _RATE_TAG, _STAND_IN_TAG = "leakage_format=", "leakage=", "leakage_stand_in;fixed"
# Stand-ins are approximate, so more digits would only lengthen the file.
_DIGITS = 6


def with_leakage(circuit: stim.Circuit, leakage: Leakage) -> stim.Circuit:
    """The circuit with this leakage, in place of any that it had. Loops are kept.

    `sample` draws the leakage itself. Stim sees Pauli errors that stand in for it, and give the
    same detection fractions; within a loop, on average over its passes.

    >>> circuit = stim.Circuit("M 0\\nDETECTOR rec[-1]")
    >>> print(with_leakage(circuit, Leakage.of(1, start=0.1))[:2])
    I_ERROR[leakage_format=1]
    I_ERROR[leakage=start](0.1) 0
    """
    return stim.Circuit(leaky_text(circuit, leakage))


def leaky_text(circuit: stim.Circuit, leakage: Leakage, line: Timeline | None = None) -> str:
    """The text of `with_leakage`, at full precision.

    `line` saves time. It must be the timeline of this very circuit, which then has no leakage.
    """
    if not isinstance(leakage, Leakage):
        raise InputError(
            f"Expected a Leakage, but got {type(leakage).__name__}. Make one with Leakage.of."
        )
    circuit = split_leakage(circuit)[0]
    table = leakage.table_for(circuit.num_qubits)
    lines = [f"I_ERROR[{_VERSION_TAG}{VERSION}]"]
    for name, values, defaults in zip(NAMES, table.T, Leakage.of(len(table)).table.T, strict=True):
        qubits = defaultdict(list)
        for qubit in np.flatnonzero(values != defaults):
            qubits[float(values[qubit])].append(str(qubit))
        lines += [f"I_ERROR[{_RATE_TAG}{name}]({p!r}) {' '.join(q)}" for p, q in qubits.items()]
    beside = defaultdict(list)
    errors = stand_ins(Timeline(circuit) if line is None else line, leakage)
    for place, before, qubit, (x, y, z) in zip(
        *(each.tolist() for each in (*errors[:3], _exclusive(errors.probabilities))), strict=True
    ):
        chances = f"{x:.{_DIGITS}g}, {y:.{_DIGITS}g}, {z:.{_DIGITS}g}"
        beside[place, before].append(f"PAULI_CHANNEL_1[{_STAND_IN_TAG}]({chances}) {qubit}")
    return "".join(f"{text}\n" for text in (*lines, *_lines(circuit, beside, count())))


def _exclusive(independent: Floats) -> Floats:
    """The chances of X, Y and Z in all, from those of independent errors X, Z and Y."""
    x, z, y = independent.T
    orders = ((x, y, z), (y, z, x), (z, x, y))
    return np.column_stack([a * (1 - b) * (1 - c) + (1 - a) * b * c for a, b, c in orders])


def _lines(
    circuit: stim.Circuit, beside: dict[tuple[int, bool], list[str]], places: Iterator[int]
) -> Iterator[str]:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            tag = f"[{escape_tag(item.tag)}]" if item.tag else ""
            yield f"REPEAT{tag} {item.repeat_count} {{"
            yield from (f"    {text}" for text in _lines(item.body_copy(), beside, places))
            yield "}"
        else:
            place = next(places)
            yield from beside.get((place, True), ())
            yield instruction_text(item)
            yield from beside.get((place, False), ())


def split_leakage(circuit: stim.Circuit) -> tuple[stim.Circuit, Leakage | None]:
    """The circuit with its Pauli noise alone, and its leakage, or None if it carries none.

    This undoes `with_leakage` exactly.

    >>> circuit, leakage = stim.Circuit("M 0\\nDETECTOR rec[-1]"), Leakage.of(1, start=0.1)
    >>> split_leakage(with_leakage(circuit, leakage)) == (circuit, leakage)
    True
    """
    require_circuit(circuit)
    text = str(circuit)
    require_shallow(text, "The circuit")
    if "[leakage" not in text:
        return circuit, None
    found: list[stim.CircuitInstruction] = []
    plain = _without_leakage(circuit, found)
    if not found:
        return circuit, None
    stated: dict[tuple[int, str], float] = {}
    declared = [item for item in found if item.name == "I_ERROR"]
    if not declared:
        raise InputError(
            "The circuit has stand-ins for leakage, but not the I_ERROR[leakage=...] lines that "
            "describe it. Restore those, or give the stand-ins another tag."
        )
    for item in declared:
        _read_declaration(item, plain.num_qubits, stated)
    check_size(qubits=plain.num_qubits)
    table = Leakage.of(plain.num_qubits).table.copy()
    for (qubit, name), value in stated.items():
        table[qubit, NAMES.index(name)] = value
    return plain, Leakage(table)


def _without_leakage(circuit: stim.Circuit, found: list[stim.CircuitInstruction]) -> stim.Circuit:
    plain = stim.Circuit()
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            body = _without_leakage(item.body_copy(), found)
            plain.append(stim.CircuitRepeatBlock(item.repeat_count, body, tag=item.tag))
        elif item.tag == _STAND_IN_TAG or (
            item.name == "I_ERROR" and item.tag.startswith((_VERSION_TAG, _RATE_TAG))
        ):
            found.append(item)
        else:
            plain.append(item)
    return plain


def _read_declaration(
    item: stim.CircuitInstruction, num_qubits: int, stated: dict[tuple[int, str], float]
) -> None:
    name, arguments = item.tag.partition("=")[2], item.gate_args_copy()
    if item.tag.startswith(_VERSION_TAG):
        if name != str(VERSION):
            raise InputError(
                f"The circuit's leakage is in format {name[:20]}, but this release reads format "
                f"{VERSION}. Upgrade stim-insitu."
            )
        return
    if name not in NAMES or len(arguments) != 1:
        raise InputError(
            f"`{str(item)[:80]}` must give one probability, as in I_ERROR[leakage=gate](0.001) 5, "
            f"for one of {', '.join(NAMES)}."
        )
    for qubit in (target.value for target in item.targets_copy()):
        if qubit >= num_qubits:
            raise InputError(
                f"The circuit gives leakage for qubit {qubit}, but uses only {num_qubits} qubits. "
                "Remove that target."
            )
        if stated.setdefault((qubit, name), arguments[0]) != arguments[0]:
            raise InputError(
                f"The circuit gives the leakage's {name} on qubit {qubit} as {stated[qubit, name]} "
                f"and as {arguments[0]}. It holds for the whole circuit, so keep one."
            )
