"""A rotated surface code memory, as a user of Qiskit or of Cirq would write it."""

import cirq
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister


def _layout(distance):
    """Stim's memory: each qubit's (row, column) on a square grid, and the lines of one round."""
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=distance, rounds=1)
    places = {
        q: (int(x + y) // 2, int(x - y) // 2 + distance)
        for q, (x, y) in circuit.get_final_qubit_coordinates().items()
    }
    lines = [(op.name, op.target_groups()) for op in circuit if op.name in ("H", "CX", "MR", "M")]
    lines = [(name, [[places[t.value] for t in g] for g in groups]) for name, groups in lines]
    gates, (_, ancillas), (_, data) = lines[:-2], *lines[-2:]
    return gates, [q for (q,) in ancillas], [q for (q,) in data]


def qiskit_memory(distance=3, rounds=3, *, resets=True, barriers=True):
    """The circuit, and each qubit's (row, column). The last register written comes first."""
    gates, ancillas, data = _layout(distance)
    index = {place: k for k, place in enumerate(data + ancillas)}
    checks = [ClassicalRegister(len(ancillas), f"round{k}") for k in range(rounds)]
    readout = ClassicalRegister(len(data), "readout")
    circuit = QuantumCircuit(QuantumRegister(len(index)), readout, *checks)
    for register in checks:
        for name, groups in gates:
            for group in groups:
                (circuit.h if name == "H" else circuit.cx)(*map(index.get, group))
        circuit.measure([index[q] for q in ancillas], register)
        if resets:
            circuit.reset([index[q] for q in ancillas])
        if barriers:
            circuit.barrier()
    circuit.measure([index[q] for q in data], readout)
    return circuit, list(index)


def cirq_memory(distance=3, rounds=3, *, moments=True):
    """The circuit, in CZ gates. Every round uses the key `checks` again."""
    gates, ancillas, data = _layout(distance)
    ancillas, data = ([cirq.GridQubit(*q) for q in part] for part in (ancillas, data))
    layers = []
    for name, groups in gates:
        groups = [[cirq.GridQubit(*q) for q in group] for group in groups]
        turn = [cirq.H(group[-1]) for group in groups]
        layers += [turn] if name == "H" else [turn, [cirq.CZ(*group) for group in groups], turn]
    if not moments:
        measure = [cirq.measure(q, key=str(q)) for q in ancillas]
        layers = [*layers, measure, cirq.reset_each(*ancillas)] * rounds
        return cirq.Circuit(layers, [cirq.measure(q, key=str(q)) for q in data])
    layers += [[cirq.measure(*ancillas, key="checks")], cirq.reset_each(*ancillas)]
    return cirq.Circuit(map(cirq.Moment, [*layers * rounds, [cirq.measure(*data, key="data")]]))
