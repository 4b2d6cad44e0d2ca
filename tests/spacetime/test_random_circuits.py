"""Random Clifford circuits with measurements, checked against Stim's own simulators."""

import random

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

from stim_insitu._base.errors import InputError
from stim_insitu._codes.annotate import annotate, missing_checks
from stim_insitu._spacetime.code import SpacetimeCode
from stim_insitu._spacetime.encoder import parts_of
from stim_insitu._spacetime.flat_circuit import flatten
from stim_insitu._spacetime.local import flipping_faults
from stim_insitu._spacetime.parities import span_of

pytestmark = pytest.mark.filterwarnings("ignore:The circuit measures all its qubits at once")

SIZE = 4
GATES = sorted(stim.gate_data().items())
ONE = [name for name, gate in GATES if gate.is_unitary and gate.is_single_qubit_gate]
TWO = [name for name, gate in GATES if gate.is_unitary and gate.is_two_qubit_gate]
COLLAPSING = ["M", "MX", "MY", "R", "RX", "RY", "MR", "MRX", "MRY"]
seeds = st.integers(0, 2**32)


def random_circuit(seed):
    rng = random.Random(seed)
    circuit = stim.Circuit(f"I {SIZE - 1}")
    for _ in range(rng.randrange(5, 40)):
        a, b, c = rng.sample(range(SIZE), 3)
        product = "*".join(f"{rng.choice('XYZ')}{q}" for q in (a, b, c))
        measured = circuit.num_measurements
        control = f"rec[-{rng.randint(1, measured)}]" if measured else "sweep[0]"
        options = [
            f"{rng.choice(ONE)} {a}",
            f"{rng.choice(TWO)} {a} {b}",
            f"{rng.choice(COLLAPSING)} {a}",
            f"{rng.choice(COLLAPSING)} {a} {b}",
            f"REPEAT 2 {{\n{rng.choice(['MXX', 'MYY', 'MZZ'])} {a} !{b}\nTICK\n}}",
            f"{rng.choice(['MPP', 'SPP', 'SPP_DAG'])} {product}",
            f"{rng.choice(['CX', 'CY', 'CZ'])} {control} {a}",
            f"{rng.choice(['XCZ', 'YCZ', 'CZ'])} {a} {control}",
            "TICK",
        ]
        circuit += stim.Circuit(rng.choice(options))
    return circuit + stim.Circuit("M 0 1 2 3")


def with_fault(circuit, fault):
    out, time = stim.Circuit(), 0
    for instruction in stim.Circuit("TICK") + circuit.flattened() + stim.Circuit("TICK"):
        out.append(instruction)
        if instruction.name == "TICK":
            for q, letter in enumerate(fault.get(time, "")):
                if letter != "_":
                    out.append(f"{letter}_ERROR", [q], 1)
            time += 1
    return out


@settings(max_examples=150)
@given(seeds)
def test_annotate_finds_a_basis_of_the_deterministic_parities(seed):
    bare = random_circuit(seed)
    circuit = annotate(bare)
    # 200 shots miss a random parity of under 100 results with a chance below 2**-100.
    shots = bare.compile_sampler().sample(200)
    random_rank = len(
        span_of(frozenset(np.flatnonzero(shot ^ shots[0]).tolist()) for shot in shots)
    )
    flat = flatten(circuit)
    declared = [*flat.detectors, *flat.observables.values()]
    assert len(span_of(declared)) == len(declared) == bare.num_measurements - random_rank
    for parity in declared:
        assert len(set(shots[:, list(parity)].sum(axis=1) % 2)) == 1
    assert not missing_checks(circuit)
    assert flat.ops == flatten(bare).ops


@given(seeds)
def test_syndromes_match_stims_simulator(seed):
    circuit = annotate(random_circuit(seed))
    if circuit.num_detectors:  # So that there is an observable whatever annotate found.
        last = flatten(circuit).detectors[-1]
        targets = [stim.target_rec(record - circuit.num_measurements) for record in last]
        circuit.append("OBSERVABLE_INCLUDE", targets, circuit.num_observables)
    code, rng = SpacetimeCode.from_circuit(circuit), random.Random(seed)
    times = range(code.num_times)
    faults = [{t: "_" * q + letter} for t in times for q in range(SIZE) for letter in "XYZ"]
    faults += [{t: "".join(rng.choices("_XYZ", k=SIZE)) for t in times} for _ in range(5)]
    for fault in faults:
        sampler = with_fault(circuit, fault).compile_detector_sampler()
        detectors, observables = sampler.sample(1, separate_observables=True)
        assert code.syndrome(fault) == tuple(np.flatnonzero(detectors))
        assert code.logical_effect(fault) == tuple(np.flatnonzero(observables))
        whole = stim.PauliString("".join(fault.get(t, "").ljust(SIZE, "_") for t in times))
        assert code.syndrome(whole) == code.syndrome(fault)
        assert [not whole.commutes(s) for s in code.stabilizers] == detectors[0].tolist()
        assert [not whole.commutes(s) for s in code.logicals] == observables[0].tolist()


@given(seeds)
def test_gauge_operators_are_local_and_do_nothing(seed):
    code = SpacetimeCode.from_circuit(annotate(random_circuit(seed)))
    assert code.gauge_generators
    for gauge in code.gauge_generators:
        assert code.syndrome(gauge) == code.logical_effect(gauge) == ()
        times = [q // SIZE for q in gauge.pauli_indices()]
        assert max(times) - min(times) <= 1


@given(seeds)
def test_a_checks_cost_counts_faults_that_stim_knows(seed):
    circuit = annotate(random_circuit(seed), find_logicals=False)
    flat = flatten(circuit)
    columns = {}
    for i, row in enumerate(flipping_faults(flat.ops, flat.detectors, [])):
        assert row
        for fault in row:
            columns.setdefault(fault, set()).add(i)
    noisy = stim.Circuit()
    for instruction in circuit.flattened():
        if instruction.name in ("DETECTOR", "TICK"):
            noisy.append(instruction)
            continue
        for group in instruction.target_groups():
            noisy.append("DEPOLARIZE1", range(SIZE), 0.01)
            product = stim.gate_data(instruction.name).takes_pauli_targets
            targets = stim.target_combined_paulis(group) if product else group
            noisy.append(instruction.name, targets, [0.01] if instruction.name[0] == "M" else [])
    errors = [e for e in noisy.detector_error_model() if e.type == "error"]
    known = [{t.val for t in e.targets_copy()} for e in errors]
    assert all(column in known for column in columns.values())


def test_the_gauge_group_is_all_that_does_nothing():
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=2)
    code = SpacetimeCode.from_circuit(circuit)
    checks = span_of(parts_of(pauli) for pauli in code.stabilizers + code.logicals)
    gauge = span_of(parts_of(pauli) for pauli in code.gauge_generators)
    assert len(checks) == circuit.num_detectors + 1
    assert len(gauge) == 2 * code.num_qubits - len(checks)


def test_an_observable_with_pauli_targets():
    code = SpacetimeCode.from_circuit(stim.Circuit("H 0\nTICK\nOBSERVABLE_INCLUDE(0) X0"))
    assert code.logical_effect({1: "Z"}) == (0,)
    assert all(gauge.commutes(code.logicals[0]) for gauge in code.gauge_generators)


def test_bad_input():
    with pytest.raises(InputError, match="deterministic"):
        SpacetimeCode.from_circuit(stim.Circuit("H 0\nM 0\nDETECTOR rec[-1]"))
    with pytest.raises(InputError, match="got a DetectorErrorModel"):
        SpacetimeCode.from_circuit(stim.DetectorErrorModel())
    code = SpacetimeCode.from_circuit(stim.Circuit("M 0\nDETECTOR rec[-1]"))
    with pytest.raises(InputError, match="qubit 1, but there are only 1"):
        code.syndrome({0: "X1"})
    with pytest.raises(InputError, match="from 0 to 1"):
        code.syndrome({2: "X0"})
