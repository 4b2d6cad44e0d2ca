"""A Clifford circuit as a flat list of elementary operations, without its noise and its signs.

A Pauli product is a tuple of *parts*: part `2 * q` is X on qubit `q` and `2 * q + 1` is Z on it.
So `part ^ 1` is the one part that anticommutes with `part`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import stim

from stim_insitu._base.arguments import how_to_get_a_circuit
from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import require_shallow
from stim_insitu._spacetime.parities import EMPTY, Parity

NOISELESS = "noiseless"
_PARTS = {"X": (0,), "Y": (0, 1), "Z": (1,)}
# The Pauli that each gate applies when a measurement controls it.
_FEEDBACK = {"CX": "X", "CY": "Y", "CZ": "Z", "XCZ": "X", "YCZ": "Y"}
# Unrolling takes memory in proportion, and a REPEAT count can be any number.
_MOST_MEASUREMENTS = 2_000_000


class CliffordOp(NamedTuple):
    """One gate, Pauli rotation, measurement, reset, or Pauli controlled by a measurement.

    Attributes:
        parts: The Pauli product that it applies or measures. For a gate, X and Z of each qubit.
        name: The name of its instruction.
        record: The index of the measurement that it makes or is controlled by, else -1.
        perfect: It is a constant, or part of a `noiseless` preparation at the start.
    """

    kind: Literal["gate", "rotate", "measure", "reset", "feedback"]
    qubits: tuple[int, ...]
    parts: tuple[int, ...]
    name: str
    record: int = -1
    perfect: bool = False


@dataclass
class FlatCircuit:
    """A circuit's operations, with the parities of measurements that it already declares.

    `layers` has the number of TICKs before each of the `measurements`.
    """

    ops: list[CliffordOp] = field(default_factory=list)
    measurements: list[CliffordOp] = field(default_factory=list)
    layers: list[int] = field(default_factory=list)
    detectors: list[Parity] = field(default_factory=list)
    observables: dict[int, Parity] = field(default_factory=dict)


def is_noiseless(instruction: stim.CircuitInstruction) -> bool:
    """Whether an operation's tag says that it is perfect."""
    return NOISELESS in (word.strip() for word in instruction.tag.split(";"))


def require_circuit(circuit: object, what: str) -> None:
    """Raises unless `circuit` is a circuit that is small enough to unroll."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            f"{what} needs a stim.Circuit, but got a {type(circuit).__name__}. "
            f"{how_to_get_a_circuit(circuit)}"
        )
    require_shallow(str(circuit), "The circuit")
    if circuit.num_measurements > _MOST_MEASUREMENTS:
        raise InputError(
            f"The circuit has {circuit.num_measurements:,} measurements, but {what} unrolls its "
            f"loops and takes at most {_MOST_MEASUREMENTS:,}. Lower the REPEAT counts."
        )


def unrolled(circuit: stim.Circuit) -> Iterator[stim.CircuitInstruction]:
    """The instructions in the order in which they run. Unlike `flattened`, this fuses none."""
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            body = list(unrolled(item.body_copy()))
            for _ in range(item.repeat_count):
                yield from body
        else:
            yield item


@cache
def gate_action(name: str, *, inverse: bool) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """For each part that a gate changes, the parts whose sum it becomes."""
    tableau = stim.gate_data(name).tableau
    tableau = tableau.inverse() if inverse else tableau
    images = [
        np.stack(image(q).to_numpy(), axis=1).ravel()
        for q in range(len(tableau))
        for image in (tableau.x_output, tableau.z_output)
    ]
    sums = [tuple(np.flatnonzero(column).tolist()) for column in np.transpose(images)]
    return tuple((part, terms) for part, terms in enumerate(sums) if terms != (part,))


def flatten(circuit: stim.Circuit) -> FlatCircuit:
    """Unrolls a circuit. Sweep bits only change signs, so the gates they control are left out."""
    out = FlatCircuit()
    layer = 0
    with_pauli_targets = set()
    preparing = True
    for instruction in unrolled(circuit):
        name = instruction.name
        if name not in ("QUBIT_COORDS", "SHIFT_COORDS", "DETECTOR", "OBSERVABLE_INCLUDE"):
            preparing = preparing and is_noiseless(instruction)
        if name == "TICK":
            layer += 1
        elif name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            targets = instruction.targets_copy()
            parity = EMPTY
            for target in targets:
                if target.is_measurement_record_target:
                    parity ^= {_record(target, len(out.measurements))}
            if name == "DETECTOR":
                out.detectors.append(parity)
                continue
            index = int(instruction.gate_args_copy()[0])
            out.observables[index] = out.observables.get(index, EMPTY) ^ parity
            if not all(target.is_measurement_record_target for target in targets):
                with_pauli_targets.add(index)
        else:
            for op in _ops_of(instruction, len(out.measurements), preparing):
                out.ops.append(op)
                if op.kind == "measure":
                    out.measurements.append(op)
                    out.layers.append(layer)
    for (
        index
    ) in with_pauli_targets:  # These are no parities of measurements, so no check repeats them.
        out.observables[index] = EMPTY
    return out


def _record(target: stim.GateTarget, measured: int) -> int:
    if measured + target.value < 0:
        raise InputError(
            f"The circuit refers to rec[{target.value}] after only {measured} measurements. "
            "Correct that target."
        )
    return int(measured + target.value)


def _parts(qubits: tuple[int, ...], paulis: str) -> tuple[int, ...]:
    parts: set[int] = set()
    for qubit, pauli in zip(qubits, paulis, strict=True):
        parts ^= {2 * qubit + part for part in _PARTS[pauli]}
    return tuple(sorted(parts))


def _ops_of(
    instruction: stim.CircuitInstruction, measured: int, perfect: bool
) -> Iterator[CliffordOp]:
    name, gate = instruction.name, stim.gate_data(instruction.name)
    if not (gate.is_unitary or gate.is_reset or gate.produces_measurements):
        return
    for group in instruction.target_groups():
        qubits = tuple(q for target in group if (q := target.qubit_value) is not None)
        if name == "MPAD" or name.startswith("HERALDED"):
            constant = name == "MPAD" and not any(instruction.gate_args_copy())
            yield CliffordOp("measure", (), (), name, measured, constant)
            measured += 1
        elif len(qubits) < len(group):
            for target in group:
                if qubits and target.is_measurement_record_target and name in _FEEDBACK:
                    parts = _parts(qubits, _FEEDBACK[name])
                    yield CliffordOp("feedback", qubits, parts, name, _record(target, measured))
        elif gate.is_unitary and not gate.takes_pauli_targets:
            parts = tuple(2 * q + part for q in qubits for part in (0, 1))
            yield CliffordOp("gate", qubits, parts, name, -1, perfect)
        else:
            if gate.takes_pauli_targets:
                parts = _parts(qubits, "".join(target.pauli_type for target in group))
            else:
                parts = _parts(qubits, name.lstrip("MR") or "Z")
            if gate.is_unitary:
                yield CliffordOp("rotate", qubits, parts, name, -1, perfect)
            if gate.produces_measurements:
                yield CliffordOp("measure", qubits, parts, name, measured, perfect)
                measured += 1
            if gate.is_reset:
                yield CliffordOp("reset", qubits, parts, name, -1, perfect)
