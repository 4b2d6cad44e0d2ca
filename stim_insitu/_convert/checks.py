"""The detectors and observables of a converted circuit.

`annotate` tells logicals from checks by the circuit's rounds and its data qubits. Cirq's packing
of moments blurs the first, and routing blurs the second. So the parities are found in a *twin*
that makes the same measurements more plainly.
"""

from collections.abc import Sequence

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._codes.annotate import annotate, missing_checks
from stim_insitu._convert.steps import Kind, Step, schedule
from stim_insitu._spacetime.checks import FoundChecks, find_checks, measurement_rounds
from stim_insitu._spacetime.declare import with_declarations
from stim_insitu._spacetime.flat_circuit import CliffordOp, FlatCircuit, flatten, require_circuit
from stim_insitu._spacetime.parities import Parity


def with_checks(circuit: stim.Circuit, *, find_logicals: bool = True) -> stim.Circuit:
    """The circuit with its checks, unless it has detectors already."""
    if circuit.num_detectors:
        return circuit
    require_circuit(circuit, "annotate")
    flat = flatten(circuit)
    twin, records = _with_late_measurements(flat)
    if max(measurement_rounds(twin)) >= max(measurement_rounds(flat)):
        return annotate(circuit, find_logicals=find_logicals)
    checks = find_checks(twin, find_logicals=find_logicals)
    return with_declarations(circuit, flat, _renumbered(checks, records))


def with_checks_of(
    circuit: stim.Circuit, bits: Sequence[int], original: stim.Circuit, original_bits: Sequence[int]
) -> stim.Circuit:
    """The circuit with the checks of another that writes the same classical bits."""
    differs = InputError(
        "The circuit does not make the measurements that `original` makes, into the same "
        "classical bits. Pass the circuit that it was transpiled from."
    )
    if sorted(bits) != sorted(original_bits):
        raise differs
    record_of = {bit: record for record, bit in enumerate(bits)}
    checks = find_checks(flatten(original), find_logicals=True)
    checks = _renumbered(checks, [record_of[bit] for bit in original_bits])
    out = with_declarations(circuit, flatten(circuit), checks)
    try:
        is_complete = not missing_checks(out, find_logicals=False)
    except InputError:  # A parity is random here.
        is_complete = False
    if not is_complete:
        raise differs
    return out


def _renumbered(checks: FoundChecks, records: Sequence[int]) -> FoundChecks:
    """The same checks, where the twin's measurement k is `records[k]`."""

    def moved(parities: list[Parity]) -> list[Parity]:
        return [frozenset(records[k] for k in parity) for parity in parities]

    rounds = [number for _, number in sorted(zip(records, checks.rounds, strict=True))]
    return FoundChecks(moved(checks.detectors), moved(checks.observables), rounds)


def _step(op: CliffordOp) -> Step:
    kind: Kind = "gate1" if len(op.qubits) == 1 else "gate2"
    if op.kind in ("measure", "reset", "feedback"):
        kind = op.kind
    return Step(kind, op.qubits, bits=(op.record,) if op.record >= 0 else ())


def _with_late_measurements(flat: FlatCircuit) -> tuple[FlatCircuit, list[int]]:
    """The same operations in the order of `schedule`, and where each measurement came from."""
    twin, new_record = FlatCircuit(), dict[int, int]()
    for layer, indices in enumerate(schedule([_step(op) for op in flat.ops])):
        for op in (flat.ops[index] for index in indices):
            if op.kind == "measure":
                new_record[op.record] = len(new_record)
            twin.ops.append(op._replace(record=new_record.get(op.record, -1)))
            if op.kind == "measure":
                twin.measurements.append(twin.ops[-1])
                twin.layers.append(layer)
    twin.observables = {
        index: frozenset(new_record[record] for record in parity)
        for index, parity in flat.observables.items()
    }
    return twin, list(new_record)
