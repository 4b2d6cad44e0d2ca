"""Prepares the input code of a circuit without measuring, so that its records stay as they are."""

from collections.abc import Sequence

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._spacetime.flat_circuit import NOISELESS, unrolled
from stim_insitu._spacetime.parities import Parity, kernel_of, span_of


def parts_of(pauli: stim.PauliString) -> Parity:
    """A Pauli string without its sign: `2 * q` for X on qubit `q`, and `2 * q + 1` for Z."""
    xs, zs = pauli.to_numpy()
    return frozenset((2 * xs.nonzero()[0]).tolist() + (2 * zs.nonzero()[0] + 1).tolist())


def pauli_of(parts: Parity, size: int) -> stim.PauliString:
    """The inverse of `parts_of`, with a plus sign."""
    pauli = stim.PauliString(size)
    for part in parts:
        qubit = part // 2
        has_x, has_z = 2 * qubit in parts, 2 * qubit + 1 in parts
        pauli[qubit] = "_XZY"[has_x + 2 * has_z]
    return pauli


def flows(circuit: stim.Circuit, size: int, *, measured: int = 0) -> list[tuple[Parity, Parity]]:
    """The inputs and outputs of the flows of a piece of circuit that follows `measured` results."""
    # Without noise and sweep bits, and with a placeholder for each result that feedback reads.
    plain = stim.Circuit(f"I {size - 1}" if size else "")
    lookback = 0
    for instruction in unrolled(circuit):
        gate = stim.gate_data(instruction.name)
        if gate.is_unitary and gate.takes_measurement_record_targets:
            groups = instruction.target_groups()
            kept = [t for g in groups if not any(t.is_sweep_bit_target for t in g) for t in g]
            lookback = max([lookback, *(-t.value for t in kept if t.is_measurement_record_target)])
            plain.append(stim.CircuitInstruction(gate.name, kept))
        elif gate.name == "MPAD" or gate.name.startswith("HERALDED"):
            plain += stim.Circuit("MPAD" + " 0" * instruction.num_measurements)
        elif gate.is_unitary or gate.is_reset or gate.produces_measurements:
            plain.append(instruction)
    padded = stim.Circuit("MPAD" + " 0" * min(lookback, measured)) + plain
    return [(parts_of(f.input_copy()), parts_of(f.output_copy())) for f in padded.flow_generators()]


def encoder(
    stabilizers: Sequence[stim.PauliString], circuit: stim.Circuit
) -> tuple[stim.Circuit, set[int]]:
    """Gates that prepare a code state in which each logical that the circuit measures is +1.

    Also returns the qubits whose starting |0> becomes those logicals. Qubits on which no
    stabilizer acts stay in |0>.
    """
    support = sorted({q for pauli in stabilizers for q in pauli.pauli_indices()})
    size = circuit.num_qubits
    if support and support[-1] >= size:
        raise InputError(
            f"The input code acts on qubit {support[-1]}, but the circuit has only {size} qubits. "
            "Number the code's qubits as the circuit does."
        )
    span = span_of()
    generators = [pauli for pauli in stabilizers if span.add(parts_of(pauli))]
    inside = set(support)
    # A measured operator flows to nothing, and must commute with all that is known at the start.
    measured = kernel_of((after, before) for before, after in flows(circuit, size))[0]
    known = [parts_of(pauli) for pauli in generators]
    known += [frozenset({2 * q + 1}) for q in range(size) if q not in inside]
    conjugates = [frozenset(part ^ 1 for part in parts) for parts in known]
    measured = kernel_of(
        (frozenset(i for i, other in enumerate(conjugates) if len(parts & other) % 2), parts)
        for parts in measured
    )[0]
    on_code = [frozenset(part for part in parts if part // 2 in inside) for parts in measured]
    logicals = [pauli_of(parts, size) for parts in on_code if span.add(parts)]

    gates = stim.Circuit()
    if support:
        packed = [stim.PauliString([p[q] for q in support]) * p.sign for p in generators + logicals]
        tableau = stim.Tableau.from_stabilizers(packed, allow_underconstrained=True)
        for gate in tableau.to_circuit("elimination"):
            targets = [support[target.value] for target in gate.targets_copy()]
            gates.append(stim.CircuitInstruction(gate.name, targets, tag=NOISELESS))
    return gates, set(support[len(generators) : len(generators) + len(logicals)])
