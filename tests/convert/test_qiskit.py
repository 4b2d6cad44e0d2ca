"""Converted circuits, against Qiskit's own Clifford tableaux and Aer's simulators."""

import math
import sys

import numpy as np
import pytest
import stim
from outside_circuits import qiskit_memory
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qasm3, transpile
from qiskit.circuit import Gate, Parameter, library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Clifford, Operator, process_fidelity, random_clifford
from qiskit.transpiler import CouplingMap, InstructionProperties, QubitProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error

from stim_insitu import InputError, InsituWarning, from_qiskit, measurements_of

NATIVE = ["rz", "sx", "x", "measure", "reset"]


def tableau_of(circuit):
    """That of the converted gates."""
    measured = circuit.measure_all(inplace=False)
    converted = from_qiskit(measured, annotate=False)
    return converted.to_tableau(ignore_measurement=True, ignore_reset=True)


def qiskit_tableau(clifford):
    return stim.Tableau.from_numpy(
        x2x=clifford.destab_x,
        x2z=clifford.destab_z,
        z2x=clifford.stab_x,
        z2z=clifford.stab_z,
        x_signs=clifford.destab_phase,
        z_signs=clifford.stab_phase,
    )


def assert_same_outcomes(circuit, converted, method="stabilizer"):
    """No parity that Stim calls fixed varies in Aer's shots, and all the others do."""
    result = AerSimulator(method=method).run(circuit, shots=100, memory=True).result()
    theirs = measurements_of(converted, result)
    ours = converted.compile_sampler().sample(100)
    assert (
        rank(theirs ^ ours[0]) == rank(ours ^ ours[0]) == rank(np.vstack([theirs, ours]) ^ ours[0])
    )


def rank(rows):
    basis = []
    for row in (int.from_bytes(np.packbits(row).tobytes()) for row in rows):
        for other in basis:
            row = min(row, row ^ other)
        basis += [row] * bool(row)
    return len(basis)


def test_every_standard_gate_is_converted_as_qiskit_has_it_or_refused_by_name():
    converted = 0
    for name, gate in library.get_standard_gate_name_mapping().items():
        if not isinstance(gate, Gate) or not gate.num_qubits:
            continue
        for angle in (math.pi / 2, -math.pi, 0.01) if gate.params else (None,):
            circuit = QuantumCircuit(gate.num_qubits)
            circuit.append(gate.base_class(*[angle] * len(gate.params)), circuit.qubits[::-1])
            try:
                expected = qiskit_tableau(Clifford.from_operator(Operator(circuit)))
            except Exception:
                with pytest.raises(InputError, match=rf"gate {name}\b.* is not Clifford"):
                    tableau_of(circuit)
            else:
                assert tableau_of(circuit) == expected, (name, angle)
                converted += 1
    assert converted > 35


@pytest.mark.parametrize("seed", range(3))
def test_any_two_qubit_clifford_is_one_noisy_gate(seed):
    for clifford in (random_clifford(2, seed=20 * seed + k) for k in range(20)):
        circuit = QuantumCircuit(2)
        circuit.unitary(clifford.to_operator(), [0, 1])
        assert tableau_of(circuit) == qiskit_tableau(clifford)
        circuit.measure_all()
        text = str(from_qiskit(circuit, noise="si1000", p=0.01, annotate=False))
        assert text.count("[gate2]") == 1 and "[gate1]" not in text


@pytest.mark.parametrize("entangler", ["ecr", "cz"])
def test_transpiled_and_exported_circuits_keep_their_tableau(entangler):
    clifford = random_clifford(4, seed=1)
    whole = QuantumCircuit(4)
    whole.append(clifford, range(4))
    native = transpile(whole, basis_gates=[entangler, *NATIVE], optimization_level=1)
    assert tableau_of(whole) == tableau_of(native) == qiskit_tableau(clifford)
    # Qiskit misreads the gates that OpenQASM 2 declares after a delay, unless told otherwise.
    waiting = QuantumCircuit(4)
    waiting.delay(16, 0)
    waiting.delay(32, 1)
    waiting = waiting.compose(native).measure_all(inplace=False)
    for text in (qasm2.dumps(waiting), qasm3.dumps(waiting)):
        assert from_qiskit(text, annotate=False) == from_qiskit(waiting, annotate=False)


@pytest.mark.parametrize("entangler", ["ecr", "cz"])
def test_angles_that_cancel_across_gates_are_followed(entangler):
    """Rotations that commute with a gate, or with a measurement, go in at random."""
    random = np.random.default_rng(0)
    for _ in range(10):
        circuit = QuantumCircuit(3, 9)
        for bits in ([0, 1, 2], [3, 4, 5], [6, 7, 8]):
            for _ in range(3):
                a, b = random.permutation(3)[:2].tolist()
                turn, other = random.uniform(-3, 3, 2)
                circuit.append(random_clifford(1, seed=random).to_instruction(), [b])
                circuit.rz(turn, a)
                (circuit.rx if entangler == "ecr" else circuit.rz)(other, b)
                getattr(circuit, entangler)(a, b)
                circuit.rz(turn if entangler == "ecr" else -turn, a)
                (circuit.rx if entangler == "ecr" else circuit.rz)(-other, b)
            circuit.rz(0.3, 0)
            circuit.measure([0, 1, 2], bits)
            circuit.rz(0.7, 1)
        native = transpile(circuit, basis_gates=[entangler, *NATIVE], optimization_level=1)
        assert_same_outcomes(native, from_qiskit(native, annotate=False), "statevector")


@pytest.mark.parametrize("entangler", ["ecr", "cz"])
@pytest.mark.parametrize("quarter_turns", range(4))
def test_angles_that_cancel_across_a_swap_are_followed(entangler, quarter_turns):
    def native(excess):
        circuit = QuantumCircuit(2)
        circuit.h([0, 1])
        circuit.rz(0.3 + quarter_turns * math.pi / 2, 0)
        circuit.iswap(0, 1)
        circuit.x(1)
        circuit.rz(0.3 + excess, 1)
        circuit.h([0, 1])
        return transpile(circuit, basis_gates=[entangler, *NATIVE], optimization_level=0)

    assert tableau_of(native(0)) == qiskit_tableau(Clifford.from_operator(Operator(native(0))))
    with pytest.raises(InputError, match="not Clifford"):
        tableau_of(native(0.01))


def test_an_angle_that_does_not_cancel_is_refused():
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.rz(0.3, 1)
    circuit.cz(0, 1)
    circuit.rz(-0.29, 1)
    circuit.sx(1)
    with pytest.raises(InputError, match=r"rz\(-0.29\) on qubit 1 is not Clifford"):
        tableau_of(circuit)


def test_feedback_agrees_with_aer():
    one, rest = ClassicalRegister(1, "one"), ClassicalRegister(7, "rest")
    circuit = QuantumCircuit(QuantumRegister(6), rest, one)
    circuit.h([0, 1])
    circuit.measure([0, 1], [one[0], rest[6]])
    with circuit.if_test((one, 1)):
        circuit.x(0)
    with circuit.if_test((rest[6], 0)) as otherwise:
        circuit.y(2)
    with otherwise:
        circuit.x(3)
    circuit.h(4)
    with circuit.if_test(expr.logic_not(expr.bit_xor(one[0], rest[6]))):
        circuit.rz(math.pi, 4)
    circuit.h(4)
    with circuit.if_test((rest, 64)):  # Only one of its bits is written yet.
        circuit.x(5)
    with circuit.for_loop(range(3)):
        circuit.x(1)
    circuit.measure(range(6), rest[:6])
    assert_same_outcomes(circuit, from_qiskit(circuit, annotate=False))


@pytest.mark.parametrize(("resets", "barriers"), [(True, False), (False, True)])
def test_a_memory_gets_its_detectors_and_lines_up(resets, barriers):
    circuit, _ = qiskit_memory(resets=resets, barriers=barriers)
    noisy = from_qiskit(circuit, noise="si1000", p=0.001)
    assert (noisy.num_detectors, noisy.num_observables) == (24, 1)
    assert len(noisy.shortest_graphlike_error()) == 3
    assert_same_outcomes(circuit, noisy.flattened().without_noise())


def test_a_routed_circuit_takes_its_checks_from_the_original():
    circuit, _ = qiskit_memory(rounds=2, resets=False)
    routed = transpile(
        circuit,
        basis_gates=["cz", *NATIVE],
        coupling_map=CouplingMap.from_heavy_hex(3),
        optimization_level=1,
        seed_transpiler=1,
    )
    with pytest.warns(InsituWarning, match="original"):
        from_qiskit(routed)
    converted = from_qiskit(routed, original=circuit)
    assert (converted.num_detectors, converted.num_observables) == (16, 1)
    assert_same_outcomes(routed, converted)
    with pytest.raises(InputError, match="does not make the measurements"):
        from_qiskit(routed, original=qiskit_memory(rounds=2, resets=True)[0])


def target(cz_error=0.008):
    out = Target(num_qubits=9, dt=1e-9, qubit_properties=[QubitProperties(5e-5, 3e-5)] * 9)
    for gate, duration, error in (
        (library.SXGate(), 3e-8, 2e-4),
        (library.RZGate(Parameter("a")), 0, 0),
        (library.Measure(), 1e-6, 0.02),
    ):
        out.add_instruction(gate, {(q,): InstructionProperties(duration, error) for q in (4, 7)})
    out.add_instruction(library.CZGate(), {(7, 4): InstructionProperties(1e-7, cz_error)})
    return out


def waiting_pair():
    circuit = QuantumCircuit(9, 3)
    circuit.delay(5000, range(9))
    circuit.sx([4, 4])
    circuit.rz(math.pi, 7)
    circuit.cz(7, 4)
    circuit.measure(4, 0)
    circuit.delay(500, 4)
    circuit.cz(7, 4)
    circuit.measure([4, 7], [1, 2])
    return circuit


def test_a_backend_gives_the_channels_that_aer_would():
    found = {}
    for line in from_qiskit(waiting_pair(), backend=target()):
        if line.tag and line.gate_args_copy():
            found[line.tag, *(t.value for t in line.targets_copy())] = line.gate_args_copy()

    def total(error):
        return pytest.approx(1 - process_fidelity(error.to_quantumchannel()), rel=1e-4)

    # Aer's parameter for an average infidelity r is r d / (d - 1).
    assert sum(found.pop(("gate2", 7, 4))) == total(depolarizing_error(0.008 * 4 / 3, 2))
    assert sum(found.pop(("gate1", 4))) / 2 == total(depolarizing_error(2e-4 * 2, 1))
    assert sum(found.pop(("wait", 7))) == total(thermal_relaxation_error(5e-5, 3e-5, 1.5e-6))
    assert sum(found.pop(("idle", 4))) == total(thermal_relaxation_error(5e-5, 3e-5, 5e-7))
    assert sum(found.pop(("idle", 7))) == total(thermal_relaxation_error(5e-5, 3e-5, 6e-8))
    assert found == {("reset", 4, 7): [0.002], ("measure", 4): [0.02], ("measure", 4, 7): [0.02]}


def test_backends_that_give_no_prior():
    with pytest.warns(InsituWarning, match="cz on 7 4"):
        assert "DEPOLARIZE2[gate2](0.25)" in str(from_qiskit(waiting_pair(), backend=target(1)))
    with pytest.raises(InputError, match="no error rates for 'cz'"):
        from_qiskit(waiting_pair(), backend=target(None))
    with pytest.raises(InputError, match="no error rates"):
        from_qiskit(waiting_pair(), backend=AerSimulator())
    with pytest.raises(InputError, match="Transpile"):
        from_qiskit(qiskit_memory()[0], backend=target())
    with pytest.raises(InputError, match="only one"):
        from_qiskit(waiting_pair(), backend=target(), noise="si1000", p=0.001)


QASM2 = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; creg c[2];\n'
QASM3 = 'OPENQASM 3.0; include "stdgates.inc"; qubit[3] q; bit[2] c;\n'
DOUBLING = "".join(f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (QASM2 + "t q[1]; measure q[1] -> c[0];", "gate t on qubit 1 is not Clifford"),
        (QASM2 + "gate mine a { tdg a; } mine q[2];", r"tdg on qubit 2 \(within 'mine'\)"),
        (QASM2 + "opaque pulse a; pulse q[0];", "'pulse' on qubit 0 is not defined"),
        (QASM2 + "measure q[0] -> c[1]; measure q[1] -> c[1];", r"write the classical bit c\[1\]"),
        (QASM2 + "measure q[0] -> c[0]; if (c == 1) h q[0];", r"\(h\) is not a Pauli"),
        (QASM2 + "measure q[0] -> c[0]; measure q[1] -> c[1]; if (c == 1) x q[0];", "XOR"),
        (QASM2 + "h q[0];", "measures nothing"),
        (QASM2 + "h q[0]", "cannot read this OpenQASM 2"),
        (QASM2 + 'include "other.inc";', "other.inc"),
        (QASM2 + "qreg big[4000000000];", "more than 100,000 qubits"),
        (QASM2 + f"gate g0 a {{ x a; }} {DOUBLING} g60 q[0];", "more than 2,000,000 operations"),
        (QASM3 + "for int i in [0:1000000000] { x q[0]; }", "more than 2,000,000 operations"),
        (QASM3 + "while (c[0]) { x q[0]; }", "'while_loop' has no counterpart"),
        (QASM3 + "input float a; rz(a) q[0];", "free parameter"),
        (QASM3 + "h q[0] q[1] ]", "OpenQASM 3.* line 2"),
        ("memory.qasm", "pass the file's text"),
        (stim.Circuit(), "needs a QuantumCircuit"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_what_stim_cannot_express_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        from_qiskit(text)


@pytest.mark.parametrize("module", ["qiskit", "qiskit_qasm3_import"])
def test_a_missing_library_gives_the_install_command(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install qiskit qiskit-qasm3-import.*\.\[qiskit\]"):
        from_qiskit(QASM3)
