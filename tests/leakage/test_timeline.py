import numpy as np
import pytest
import stim
from leaky_cases import MIXED, memory, without_resets

from stim_insitu import InputError
from stim_insitu._leakage import sweep
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.summary import lifetime, population
from stim_insitu._leakage.timeline import Timeline

PAIR_GATES = sorted(
    name
    for name, gate in stim.gate_data().items()
    if gate.is_unitary and gate.is_two_qubit_gate and name != "II"
)


def one_at_a_time(circuit):
    """Instructions with one operation each. A reset is apart from its measurement."""
    for op in circuit.without_noise().flattened():
        if op.name in ("DETECTOR", "OBSERVABLE_INCLUDE", "TICK", "QUBIT_COORDS"):
            yield op
            continue
        for group in op.target_groups():
            product = stim.gate_data(op.name).takes_pauli_targets
            group = stim.target_combined_paulis(group) if product else group
            for name in ("M", "R") if op.name == "MR" else (op.name,):
                yield stim.CircuitInstruction(name, group)


def flipped_by(ops, after, error):
    circuit = stim.Circuit("\n".join(map(str, [*ops[: after + 1], error, *ops[after + 1 :]])))
    targets = [
        t for e in circuit.detector_error_model() if e.type == "error" for t in e.targets_copy()
    ]
    return sorted(t.val + circuit.num_detectors * t.is_logical_observable_id() for t in targets)


def assert_effects_are_stims(circuit):
    line, ops = Timeline(circuit), list(one_at_a_time(circuit))
    own = np.isin(line.kind, (sweep.GATE_STEP, sweep.SWAP_STEP, sweep.MEASURE_STEP))
    steps = {q: iter(np.flatnonzero(own & (line.qubit == q))) for q in range(line.num_qubits)}
    for at, op in enumerate(ops):
        gate = stim.gate_data(op.name)
        qubits = [t.qubit_value for t in op.targets_copy() if t.qubit_value is not None]
        measures = gate.produces_measurements and op.name != "MPAD"
        for qubit in qubits if measures or (gate.is_unitary and len(qubits) > 1) else ():
            step = next(steps[qubit])
            axis = "_XZY"[line.axis[step]]
            for field, pauli in enumerate([axis, "X" if axis == "Z" else "Z"]):
                expected = flipped_by(ops, at, f"{pauli}_ERROR(0.1) {qubit}")
                assert sorted(line.effects[3 * step + field]) == expected
    assert not any(list(rest) for rest in steps.values())


def test_effects_are_those_that_stim_finds():
    assert_effects_are_stims(MIXED)
    assert_effects_are_stims(memory("color_code:memory_xyz", rounds=2))
    assert_effects_are_stims(
        stim.Circuit("""
            RX 0
            CZ 0 1
            MX 0
            CZ rec[-1] 0
            CY 1 0
            MX 0
            DETECTOR rec[-1]
            OBSERVABLE_INCLUDE(0) Z1
        """)
    )


@pytest.mark.parametrize("name", PAIR_GATES)
def test_every_two_qubit_gate(name):
    undo = stim.gate_data(name).inverse.name
    checks = "".join(f"DETECTOR rec[-{k}] rec[-{k + 4}]\n" for k in range(1, 5))
    bell = "MXX 0 2 1 3\nMZZ 0 2 1 3\n"
    assert_effects_are_stims(stim.Circuit(f"{bell}{name} 0 1\n{undo} 0 1\n{bell}{checks}"))
    line = Timeline(stim.Circuit(f"{name} 0 1"))
    for qubit in (0, 1):
        axis = stim.PauliString(2)
        axis[qubit] = "_XZY"[line.axis[2 * qubit + 1]]
        commutes = axis.before(stim.Circuit(f"{name} 0 1")) == axis
        assert commutes or line.kind[1] == sweep.SWAP_STEP
    assert (line.kind[1] == sweep.SWAP_STEP) == ("SWAP" in name)


@pytest.mark.parametrize(
    "circuit",
    [
        memory(rounds=15),
        memory("color_code:memory_xyz", rounds=21),
        without_resets(14),
        stim.Circuit("M 0") + (stim.Circuit("M 0\nDETECTOR rec[-1] rec[-2]") * 7) * 9,
        stim.Circuit("REPEAT 11 {\nCX 0 1\nM 1\nOBSERVABLE_INCLUDE(0) rec[-1]\n}"),
    ],
)
def test_a_loop_gives_what_its_passes_give(circuit):
    looped, flat = Timeline(circuit), Timeline(circuit.flattened())
    for name in (
        "qubit",
        "kind",
        "axis",
        "partner",
        "record",
        *["layer"] * bool(circuit.num_ticks),
    ):
        assert np.array_equal(getattr(looped, name), getattr(flat, name)), name
    assert looped.effects.odd().to_lists() == flat.effects.odd().to_lists()
    assert len(looped.detector_place) == circuit.num_detectors


def test_lifetime_and_population_in_closed_form():
    line = Timeline(memory("repetition_code:memory", rounds=500))
    leakage = Leakage.of(5, gate=0.001, seepage=[0.1, 0, 0.1, 0, 0])
    assert line.num_rounds == 500
    # An end has one gate a round, and the middle two. Resets end the others' episodes.
    assert lifetime(line, leakage) == pytest.approx([10, 1 / 3, 5, 1 / 3, np.inf], rel=0.01)
    assert population(line, leakage)[[0, 2]] == pytest.approx(0.001 / 0.101, rel=0.03)
    assert population(line, leakage)[4] == pytest.approx(1 - 2 * (1 - np.exp(-0.5)), rel=0.01)


def test_bad_circuits_are_refused():
    with pytest.raises(InputError, match="Circuit"):
        Timeline(stim.DetectorErrorModel())
    with pytest.raises(InputError, match="rec"):
        Timeline(stim.Circuit("M 0\nDETECTOR rec[-2]"))
    with pytest.raises(InputError, match="REPEAT"):
        Timeline(memory(rounds=10**9))
