"""Converted circuits, against Cirq's own unitaries and simulators."""

import json
import sys

import cirq
import numpy as np
import pytest
import stim
import stimcirq
import sympy
from outside_circuits import cirq_memory

from stim_insitu import InputError, from_cirq, measurements_of
from stim_insitu._convert.cirq_json import circuit_of_json

A, B, C = cirq.LineQubit.range(3)
GATES = [
    *(cirq.H, cirq.S, cirq.Y**-0.5, cirq.rx(np.pi / 2), cirq.X**3),
    cirq.PhasedXZGate(x_exponent=1, z_exponent=0.2, axis_phase_exponent=0.15),
    cirq.PhasedXPowGate(phase_exponent=0.25),
    cirq.SingleQubitCliffordGate.Y_sqrt,
    *(cirq.CZ, cirq.CNOT, cirq.SWAP, cirq.ISWAP**-1, cirq.ms(np.pi / 4), cirq.ZZ**0.5),
    cirq.FSimGate(np.pi / 2, np.pi),
    cirq.Y.controlled(control_values=[0]),
    cirq.DensePauliString("XYZ"),
]


def silent(circuit, converted):
    """Whether Cirq's noiseless shots fire no detector and flip no observable."""
    result = cirq.Simulator(split_untangled_states=True).run(circuit, repetitions=12)
    converter = converted.compile_m2d_converter()
    shots = measurements_of(converted, result)
    return not converter.convert(measurements=shots, append_observables=True).any()


@pytest.mark.parametrize("gate", GATES, ids=lambda gate: type(gate).__name__)
def test_a_gate_keeps_its_unitary_and_gets_one_channel(gate):
    qubits = cirq.LineQubit.range(cirq.num_qubits(gate))
    gates = cirq.Circuit(gate(*qubits[::-1]))
    circuit = circuit_of_json(cirq.to_json(gates + cirq.Circuit(cirq.measure(*qubits))))
    converted = from_cirq(circuit, annotate=False)
    ours = converted.to_tableau(ignore_measurement=True).to_unitary_matrix(endian="big")
    cirq.testing.assert_allclose_up_to_global_phase(ours, cirq.unitary(gates), atol=1e-6)
    if len(qubits) < 3:
        assert str(from_cirq(circuit, noise="si1000", p=0.01, annotate=False)).count("[gate") == 1


def test_keys_feedback_and_subcircuits_agree_with_cirq():
    loop = cirq.FrozenCircuit(cirq.H(A), cirq.CNOT(A, B), cirq.measure(B, A, key="pair"))
    x, y = sympy.symbols("x y")
    circuit = cirq.Circuit(
        cirq.CircuitOperation(loop, repetitions=2, use_repetition_ids=False),
        cirq.CircuitOperation(loop, repetitions=2, use_repetition_ids=True),
        cirq.H(A),
        cirq.measure(A, key="x", invert_mask=(True,)),
        cirq.H(A),
        cirq.measure(A, key="x"),
        cirq.measure(B, key="y"),
        cirq.X(C).with_classical_controls(cirq.KeyCondition(cirq.MeasurementKey("x"), 0)),
        cirq.measure(C, key="first use"),
        cirq.Y(C).with_classical_controls(sympy.Xor(x, y)),
        cirq.wait(C, nanos=5),
        cirq.measure_single_paulistring(-cirq.Z(C) * cirq.Z(A), key="a;b]"),
        strategy=cirq.InsertStrategy.NEW,
    )
    converted = from_cirq(circuit_of_json(cirq.to_json(circuit)))
    assert converted.num_detectors + converted.num_observables == 7
    assert silent(circuit, stim.Circuit(str(converted)))


@pytest.mark.parametrize("moments", [True, False])
def test_a_memory_has_its_checks_however_the_moments_are_packed(moments):
    converted = from_cirq(cirq_memory(rounds=2, moments=moments), noise="si1000", p=0.001)
    assert (converted.num_detectors, converted.num_observables) == (16, 1)
    assert len(converted.shortest_graphlike_error()) == 3
    places = converted.get_final_qubit_coordinates()
    assert len(places) == 17 and all(q == 100 * r + c for q, (r, c) in places.items())


def test_a_stim_circuit_comes_back_with_its_own_detectors():
    original = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=4, after_clifford_depolarization=0.01
    )
    circuit = stimcirq.stim_circuit_to_cirq_circuit(original)
    back = from_cirq(circuit_of_json(cirq.to_json(circuit)))
    assert (
        back.flattened()
        .detector_error_model()
        .approx_equals(original.flattened().detector_error_model(), atol=1e-12)
    )


def test_damping_is_twirled():
    circuit = cirq.Circuit(cirq.amplitude_damp(0.1)(A).with_tags("t1"), cirq.measure(A))
    (line,) = [line for line in from_cirq(circuit) if line.tag == "t1"]
    assert line.gate_args_copy() == pytest.approx([0.025, 0.025, (1 - 0.9**0.5) ** 2 / 4])


def test_named_qubits_keep_their_numbers_if_they_have_any():
    for names, indices in ((["q12", "q3"], "12 3"), (["b", "a1"], "1 0")):
        circuit = cirq.Circuit(cirq.measure(*map(cirq.NamedQubit, names)))
        assert f"M {indices}\n" in str(from_cirq(circuit))


@pytest.mark.parametrize(
    ("operations", "cause"),
    [
        ([cirq.T(B)], r"T\(q\(1\)\) is not Clifford"),
        ([cirq.CZ(A, B) ** 0.99], r"CZ\*\*0.99.* is not Clifford"),
        ([cirq.TOFFOLI(A, B, C)], "TOFFOLI.* is not Clifford"),
        ([cirq.X(A) ** sympy.Symbol("t")], r"free parameters \(t\)"),
        ([cirq.measure(A, key="m"), cirq.H(B).with_classical_controls("m")], "only X, Y and Z"),
        ([cirq.measure(A, B, key="m"), cirq.X(C).with_classical_controls("m")], "key of one qubit"),
        ([cirq.X(C).with_classical_controls("m")], "before it is measured"),
        ([cirq.measure(cirq.LineQid(5, 3))], "qudits"),
        ([cirq.measure(A, confusion_map={(0,): np.eye(2)})], "confusion_map"),
        ([cirq.depolarize(0.1, 3)(A, B, C)], "no counterpart in Stim"),
        ([cirq.CircuitOperation(cirq.FrozenCircuit(cirq.X(A)), 10**12)], "2,000,000 operations"),
        ([cirq.H(A)], "measures nothing"),
    ],
)
def test_what_stim_cannot_express_is_refused_by_name(operations, cause):
    with pytest.raises(InputError, match=cause):
        from_cirq(cirq.Circuit(operations))


@pytest.mark.parametrize("kind", ["sympy.Xor", "sympy.Equality", "pandas.DataFrame", "GateFamily"])
def test_a_file_builds_only_what_a_circuit_needs(kind, tmp_path):
    mark = tmp_path / "mark"
    text = json.dumps({"cirq_type": kind, "args": [f"open({str(mark)!r}, 'w').close()", "y"]})
    with pytest.raises(InputError, match=r"not read from a file|other than keys"):
        circuit_of_json(text)
    assert not mark.exists()


@pytest.mark.parametrize("module", ["cirq", "stimcirq"])
def test_a_missing_library_gives_the_install_command(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install cirq-core stimcirq.*\.\[cirq\]"):
        from_cirq(None)
