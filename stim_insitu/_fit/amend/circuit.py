"""Errors with any detectors, written into a circuit without changing its measurement record.

Each error is an `E` on a spare qubit at the start. That qubit then flips, through perfect gates,
some measurements whose flips add up to the error's detectors and observables.
"""

from collections import defaultdict
from collections.abc import Iterator

import stim

from stim_insitu._fit.amend.errors import TAG, NewError
from stim_insitu._spacetime.steps import NOISELESS

_RESETTING = {"MR", "MRX", "MRY"}
_BASES = {"M": "Z", "MR": "Z"}  # Every other name but MPP ends in its basis.
_CLASSICAL = {"MPAD", "HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1"}


def circuit_with(
    circuit: stim.Circuit, errors: list[NewError]
) -> tuple[stim.Circuit, list[NewError]]:
    """The unrolled circuit with the errors, and those of them that it could express."""
    flat, size = circuit.flattened(), circuit.num_detectors
    basis = _basis(_symptoms(flat))
    opening = stim.Circuit()
    added: list[NewError] = []
    controls: dict[int, list[int]] = defaultdict(list)
    for error in errors:
        detectors, observables = error.whole
        wanted = sum(1 << d for d in detectors) + sum(1 << size + k for k in observables)
        rest, flips = _reduced(wanted, 0, basis)
        if not rest & (1 << size) - 1:
            spare = circuit.num_qubits + len(added)
            opening.append("E", [stim.target_x(spare)], error.probability, tag=TAG)
            added.append(error)
            while flips:
                measurement = flips.bit_length() - 1
                controls[measurement].append(spare)
                flips ^= 1 << measurement
    start = next(k for k, op in enumerate(flat) if op.name != "QUBIT_COORDS")
    out = flat[:start] + opening
    for op, measurement in _one_by_one(flat[start:]):
        gates = stim.Circuit()
        if measurement in controls:
            name, qubit = _flipping_gate(op)
            targets = [q for spare in controls[measurement] for q in (spare, qubit)]
            gates.append(name, targets, tag=f"{NOISELESS};{TAG}")
        out += gates
        out.append(op)
        if op.name not in _RESETTING:
            out += gates
    return out, added


def _one_by_one(flat: stim.Circuit) -> Iterator[tuple[stim.CircuitInstruction, int]]:
    """The instructions, with one for each measurement of qubits, and its index; else -1."""
    done = 0
    for op in flat:
        if not op.num_measurements or op.name in _CLASSICAL:
            yield op, -1
        else:
            for index, group in enumerate(op.target_groups(), done):
                targets = stim.target_combined_paulis(group) if op.name == "MPP" else group
                yield (
                    stim.CircuitInstruction(op.name, targets, op.gate_args_copy(), tag=op.tag),
                    index,
                )
        done += op.num_measurements


def _flipping_gate(op: stim.CircuitInstruction) -> tuple[str, int]:
    """A controlled Pauli that anticommutes with a measurement, and its target."""
    first = op.targets_copy()[0]
    basis = first.pauli_type if op.name == "MPP" else _BASES.get(op.name, op.name[-1])
    return "CZ" if basis == "X" else "CX", first.value


def _symptoms(flat: stim.Circuit) -> Iterator[tuple[int, int]]:
    """Each measurement, with a bit for each detector and then observable that its flip flips."""
    probe, size = stim.Circuit(), flat.num_detectors
    for op, index in _one_by_one(flat.without_noise()):
        if index < 0:
            probe.append(op)
        else:
            probe.append(op.name, op.targets_copy(), 0.125, tag=str(index))
    for line in probe.detector_error_model():
        if line.type == "error":
            bits = (t.val + size * t.is_logical_observable_id() for t in line.targets_copy())
            yield int(line.tag), sum(1 << bit for bit in bits)


def _basis(symptoms: Iterator[tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Independent sums of the symptoms by their lowest bit, each with its measurements as bits."""
    basis: dict[int, tuple[int, int]] = {}
    for measurement, symptom in symptoms:
        rest, flips = _reduced(symptom, 1 << measurement, basis)
        if rest:
            basis[(rest & -rest).bit_length()] = rest, flips
    return basis


def _reduced(rest: int, flips: int, basis: dict[int, tuple[int, int]]) -> tuple[int, int]:
    while (lowest := (rest & -rest).bit_length()) in basis:
        rest, flips = rest ^ basis[lowest][0], flips ^ basis[lowest][1]
    return rest, flips
