import numpy as np
import pymatching
import pytest
import stim
from outside_data import SYCAMORE, outside

from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._codes.annotate import annotate, missing_checks
from stim_insitu._codes.generate import generate
from stim_insitu._codes.noise import add_noise
from stim_insitu._codes.static import StaticCode
from stim_insitu._spacetime.flat_circuit import flatten
from stim_insitu._spacetime.parities import span_of

MATCHABLE = [
    "repetition_code:memory",
    *(f"surface_code:{kind}_memory_{b}" for kind in ("rotated", "unrotated") for b in "xz"),
]
ALL = ("DETECTOR", "OBSERVABLE_INCLUDE", "SHIFT_COORDS")
stripping = pytest.mark.parametrize("names", [("DETECTOR",), ALL], ids=["detectors", "all"])


def without(circuit, names):
    out = stim.Circuit()
    for item in circuit:
        if item.name == "REPEAT":
            out.append(stim.CircuitRepeatBlock(item.repeat_count, without(item.body_copy(), names)))
        elif item.name not in names:
            out.append(item)
    return out


def assert_spans(old, new):
    """The new detectors span the old, and the new observables are no detectors in disguise."""
    old, new = flatten(old), flatten(new)
    span = span_of(new.detectors)
    assert all(detector in span for detector in old.detectors)
    assert all(span.add(observable) for observable in new.observables.values())
    assert all(observable in span for observable in old.observables.values())
    assert len(old.observables) == len(new.observables)


def matching_distance(circuit):
    pymatching.Matching.from_detector_error_model(
        circuit.detector_error_model(decompose_errors=True)
    )
    return len(circuit.shortest_graphlike_error(ignore_ungraphlike_errors=False))


def products(paulis):
    return " ".join("*".join(f"{'_XYZ'[p[q]]}{q}" for q in p.pauli_indices()) for p in paulis)


@stripping
@pytest.mark.parametrize(("d", "rounds"), [(2, 3), (3, 1), (3, 2), (5, 6)])
@pytest.mark.parametrize("task", MATCHABLE)
def test_stims_circuits_get_their_own_detectors_back(task, d, rounds, names):
    old = stim.Circuit.generated(task, distance=d, rounds=rounds)
    new = annotate(without(old, names), noise="si1000", p=0.001)
    assert_spans(old, new)
    assert set(flatten(new).detectors) == set(flatten(old).detectors)
    assert matching_distance(new) == d


@stripping
@pytest.mark.parametrize(("d", "rounds"), [(3, 2), (3, 4), (5, 3)])
def test_colour_code(d, rounds, names):
    old = stim.Circuit.generated(
        "color_code:memory_xyz", distance=d, rounds=rounds, after_clifford_depolarization=0.001
    )
    new = annotate(without(old, names))
    assert_spans(old, new)
    limits = {
        "dont_explore_detection_event_sets_with_size_above": 6,
        "dont_explore_edges_with_degree_above": 6,
        "dont_explore_edges_increasing_symptom_degree": False,
    }
    lengths = [len(c.search_for_undetectable_logical_errors(**limits)) for c in (old, new)]
    assert lengths[0] == lengths[1]


def test_distance_11_keeps_its_loop_and_coordinates():
    old = stim.Circuit.generated("surface_code:rotated_memory_x", distance=11, rounds=11)
    new = annotate(without(old, ALL))

    def by_place(circuit):
        places = map(tuple, circuit.get_detector_coordinates().values())
        return dict(zip(places, flatten(circuit).detectors, strict=True))

    assert by_place(new) == by_place(old)
    assert [item.repeat_count for item in new if item.name == "REPEAT"] == [10]


@stripping
@pytest.mark.parametrize("folder", SYCAMORE)
@pytest.mark.long
def test_sycamore(folder, names):
    old = stim.Circuit.from_file(outside("sycamore", folder, "circuit_noisy.stim"))
    new = annotate(without(old, names))
    assert_spans(old, new)
    assert set(flatten(new).detectors) == set(flatten(old).detectors)
    assert matching_distance(new) == matching_distance(old)


@pytest.mark.parametrize(
    "name", ["superdense_color_d5", "transversal_cx_d5", "bivariate_bicycle_72"]
)
@pytest.mark.long
def test_outside_circuits_come_back_about_as_sparse(name):
    old = stim.Circuit.from_file(outside("circuits", f"{name}.stim"))
    new = annotate(without(old, ALL))
    assert_spans(old, new)

    def entries(circuit):
        errors = [e for e in circuit.detector_error_model().flattened() if e.type == "error"]
        return sum(t.is_relative_detector_id() for e in errors for t in e.targets_copy())

    assert entries(new) < 1.05 * entries(old)


@stripping
@pytest.mark.parametrize(
    ("d", "rounds", "basis"), [(3, 1, "Z"), (3, 2, "X"), (3, 9, "Z"), (5, 4, "X")]
)
def test_no_reset(d, rounds, basis, names):
    old = generate("memory", distance=d, rounds=rounds, basis=basis)
    new = annotate(without(old, names))
    assert new.num_detectors == old.num_detectors
    assert matching_distance(new) == d
    assert not missing_checks(old)


@pytest.mark.parametrize("readout", ["transversal", "product"])
def test_product_measurements(readout):
    code = StaticCode.named("surface", distance=5)
    data = " ".join(map(str, range(25)))
    cycle = stim.Circuit(f"DEPOLARIZE1(0.01) {data}\nMPP(0.01) {products(code.stabilizers)}\nTICK")
    if readout == "transversal":
        bare = cycle * 3 + stim.Circuit(f"M(0.01) {data}")
    else:
        perfect = stim.Circuit(f"MPP {products([*code.stabilizers, code.logicals[0][0]])}\nTICK")
        bare = perfect + cycle * 3 + perfect
    circuit = annotate(bare)
    assert circuit.num_observables == 1
    assert circuit.num_detectors == (72 if readout == "transversal" else 108)
    assert matching_distance(circuit) == 5


@pytest.mark.parametrize("d", [3, 6])
def test_the_redundant_checks_of_a_torus(d):
    def edge(x, y, direction):
        return 2 * (x % d * d + y % d) + direction

    lines = ["MPP"]
    for x, y in np.ndindex(d, d):
        star = edge(x, y, 0), edge(x, y, 1), edge(x - 1, y, 0), edge(x, y - 1, 1)
        face = edge(x, y, 0), edge(x, y, 1), edge(x, y + 1, 0), edge(x + 1, y, 1)
        lines += ["*".join(f"X{q}" for q in star), "*".join(f"Z{q}" for q in face)]
    bare = stim.Circuit(" ".join(lines) + "\nTICK") * 4
    bare.append("M", range(2 * d * d))
    circuit = annotate(bare, noise="uniform", p=0.001)
    assert circuit.num_observables == 2
    assert matching_distance(circuit) == d
    # Only the product of all first-round stars has to be large.
    assert sorted(map(len, flatten(circuit).detectors))[-2:] == [5, d * d]


def test_missing_checks_are_reported_and_appended():
    old = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=4).flattened()
    assert not missing_checks(old)
    assert annotate(old) == old
    partial = old.copy()
    for index in [i for i, item in enumerate(old) if item.name == "DETECTOR"][::-5]:
        partial.pop(index)
    missing = missing_checks(partial)
    assert missing.num_detectors == old.num_detectors - partial.num_detectors == 7
    assert annotate(partial) == partial + missing
    assert set(flatten(partial + missing).detectors) == set(flatten(old).detectors)
    assert missing_checks(without(old, ["OBSERVABLE_INCLUDE"])).num_observables == 1


@pytest.mark.parametrize("gate", ["M", "MX", "MY"])
def test_an_input_code_tells_logicals_from_checks(gate):
    bare = stim.Circuit(f"{gate} 0 1 2 3 4 5 6")
    circuit = annotate(bare, input_code=StaticCode.named("steane"), noise="paper", p=0.01)
    assert (circuit.num_measurements, circuit.num_detectors, circuit.num_observables) == (7, 3, 1)
    limits = {
        "dont_explore_detection_event_sets_with_size_above": 3,
        "dont_explore_edges_with_degree_above": 3,
        "dont_explore_edges_increasing_symptom_degree": False,
    }
    assert len(circuit.search_for_undetectable_logical_errors(**limits)) == 3
    assert circuit == add_noise(
        annotate(bare, input_code=StaticCode.named("steane")), noise="paper", p=0.01
    )


def test_an_input_code_with_signs_ancillas_and_an_unmeasured_logical():
    bare = stim.Circuit("REPEAT 2 {\nCX 0 1 2 1\nMR 1\n}")
    circuit = annotate(bare, input_code=["-Z_Z"])
    assert circuit.compile_sampler().sample(5).all()
    assert (circuit.num_detectors, circuit.num_observables) == (2, 0)


def test_heralds_are_checks_and_padding_is_not():
    circuit = annotate(stim.Circuit("MPAD 1\nHERALDED_ERASE(0.1) 0\nMX 0"))
    assert flatten(circuit).detectors == [{1}]


def test_warns_where_logicals_cannot_be_told():
    bare = without(generate("ghz", p=0), ALL)
    with pytest.warns(InsituWarning, match="data cannot be told from ancillas"):
        assert annotate(bare).num_detectors == 31
    assert annotate(bare, find_logicals=False).num_detectors == 31


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("H 0\nM 0\nDETECTOR rec[-1]", {}, "Detector 0 is random"),
        ("MX 0\nOBSERVABLE_INCLUDE(2) rec[-1]", {}, "Observable 2 is random"),
        ("M 0\nDETECTOR rec[-2]", {}, r"rec\[-2\]"),
        ("M 0", {"input_code": ["ZZ"]}, "qubit 1, but the circuit has only 1"),
        ("M 0", {"noise": "paper"}, "go together"),
        ("REPEAT 999999999 {\nM 0\n}", {}, "Lower the REPEAT counts"),
    ],
)
def test_bad_input(text, options, message):
    with pytest.raises(InputError, match=message):
        annotate(stim.Circuit(text), **options)


def shuffled(circuit, seed):
    """The same circuit with each reset's and measurement's targets in a random order."""
    rng, out = np.random.default_rng(seed), stim.Circuit()
    for instruction in circuit.flattened():
        if instruction.name in ("M", "MX", "MR", "R", "RX"):
            qubits = [target.value for target in instruction.targets_copy()]
            instruction = stim.CircuitInstruction(
                instruction.name, rng.permutation(qubits).tolist()
            )
        out.append(instruction)
    return out


@pytest.mark.parametrize(("d", "rounds", "seed"), [(3, 1, 12), (5, 3, 0), (7, 2, 1)])
@pytest.mark.parametrize("task", MATCHABLE)
def test_the_order_of_measurements_does_not_matter(task, d, rounds, seed):
    old = stim.Circuit.generated(task, distance=d, rounds=rounds)
    new = annotate(shuffled(without(old, ALL), seed), noise="uniform", p=0.001)
    assert matching_distance(new) == d
    sizes = [sorted(map(len, flatten(circuit).detectors)) for circuit in (old, new)]
    assert sizes[0] == sizes[1]
