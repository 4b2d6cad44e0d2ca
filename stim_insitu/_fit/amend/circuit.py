"""Errors with any detectors, written into a circuit without changing its measurement record.

Each error is an `E` on a spare qubit at the start. That qubit then flips, through perfect gates,
some measurements whose flips add up to the error's detectors and observables.
"""

from collections import defaultdict
from collections.abc import Iterator

import stim

from stim_insitu._base.gf2 import Span, lowest_bit
from stim_insitu._fit.amend.errors import TAG, NewError
from stim_insitu._spacetime.flat_circuit import NOISELESS

_RESETTING = {"MR", "MRX", "MRY"}
_BASES = {"M": "Z", "MR": "Z"}  # Every other name but MPP ends in its basis.
_CLASSICAL = {"MPAD", "HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1"}


def circuit_with(
    circuit: stim.Circuit, errors: list[NewError]
) -> tuple[stim.Circuit, list[NewError]]:
    """The unrolled circuit with the errors, and those of them that it could express."""
    flat = circuit.flattened()
    # Detectors are the low bits, so they are eliminated before the observables.
    symptoms = Span(0, lowest_bit)
    for measurement, symptom in _measurement_symptoms(flat):
        symptoms.add(symptom, 0 if measurement is None else 1 << measurement)

    noise = stim.Circuit()
    added: list[NewError] = []
    controls: dict[int, list[int]] = defaultdict(list)
    for error in errors:
        measurements = _measurements_to_flip(error, symptoms, circuit.num_detectors)
        if measurements is None:
            continue
        spare_qubit = circuit.num_qubits + len(added)
        noise.append("E", [stim.target_x(spare_qubit)], error.probability, tag=TAG)
        added.append(error)
        for measurement in measurements:
            controls[measurement].append(spare_qubit)
    start = next(k for k, op in enumerate(flat) if op.name != "QUBIT_COORDS")
    return flat[:start] + noise + _with_controlled_flips(flat[start:], controls), added


def _measurements_to_flip(
    error: NewError, symptoms: Span[int], num_detectors: int
) -> list[int] | None:
    """Measurements whose flips give the error's detectors, or None if there are none.

    They give its observables too, wherever the detectors leave a choice.
    """
    detectors, observables = error.whole
    bits = [*detectors, *(num_detectors + k for k in observables)]
    remainder, chosen = symptoms.reduce(sum(1 << bit for bit in bits))
    detector_mask = (1 << num_detectors) - 1
    if remainder & detector_mask:
        return None
    measurements = []
    while chosen:
        measurements.append(chosen.bit_length() - 1)
        chosen ^= 1 << measurements[-1]
    return measurements


def _with_controlled_flips(flat: stim.Circuit, controls: dict[int, list[int]]) -> stim.Circuit:
    """The circuit in which each qubit of `controls[m]` flips measurement m, and nothing else."""
    result = stim.Circuit()
    for op, measurement in _one_by_one(flat):
        gates = stim.Circuit()
        if measurement in controls:
            name, qubit = _flipping_gate(op)
            targets = [q for control in controls[measurement] for q in (control, qubit)]
            gates.append(name, targets, tag=f"{NOISELESS};{TAG}")
        result += gates
        result.append(op)
        if op.name not in _RESETTING:
            result += gates  # Undoes the flip of the qubit.
    return result


def _one_by_one(flat: stim.Circuit) -> Iterator[tuple[stim.CircuitInstruction, int]]:
    """Each measurement of qubits as an instruction with its index, and the others with -1."""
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


def _measurement_symptoms(flat: stim.Circuit) -> Iterator[tuple[int | None, int]]:
    """Each measurement's index, and a bit mask of the detectors and then observables it flips.

    A gauge, which is flipped at no cost, has no index.
    """
    probe, size = stim.Circuit(), flat.num_detectors
    for op, index in _one_by_one(flat.without_noise()):
        if index < 0:
            probe.append(op)
        else:
            probe.append(op.name, op.targets_copy(), 0.125, tag=str(index))
    for line in probe.detector_error_model(allow_gauge_detectors=True):
        if line.type == "error":
            symptom = 0
            for target in line.targets_copy():
                offset = size if target.is_logical_observable_id() else 0
                symptom |= 1 << (offset + target.val)
            yield int(line.tag) if line.tag else None, symptom
