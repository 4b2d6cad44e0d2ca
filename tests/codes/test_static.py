from collections import defaultdict

import numpy as np
import pytest
import scipy.sparse
import stim

from stim_insitu._base.errors import InputError
from stim_insitu._codes.static import StaticCode
from stim_insitu._spacetime.code import SpacetimeCode


def shared_classes(code):
    """The classes of single-qubit faults with more than one member, numbered from 1."""
    spacetime, classes = SpacetimeCode.from_circuit(code.circuit()), defaultdict(set)
    for q in range(code.num_qubits):
        for letter in "XYZ":
            classes[spacetime.syndrome({1: f"{letter}{q}"})].add(f"{letter}{q + 1}")
    assert () not in classes
    return sorted(sorted(faults) for faults in classes.values() if len(faults) > 1)


def test_the_papers_classes():
    assert shared_classes(StaticCode.named("surface")) == [
        ["X1", "X4"], ["X6", "X9"], ["Z2", "Z3"], ["Z7", "Z8"]
    ]  # fmt: skip
    assert shared_classes(StaticCode.named("color_832")) == [[f"Z{q}" for q in range(1, 9)]]
    for name in ("five_qubit", "steane", "bicycle_72"):
        assert shared_classes(StaticCode.named(name)) == []


@pytest.mark.parametrize(
    ("name", "n", "k"),
    [
        ("repetition", 3, 1),
        ("five_qubit", 5, 1),
        ("steane", 7, 1),
        ("surface", 9, 1),
        ("color_832", 8, 3),
        ("bicycle_72", 72, 12),
        ("bicycle_144", 144, 12),
    ],
)
def test_sizes_and_logicals(name, n, k):
    code = StaticCode.named(name)
    assert (code.num_qubits, code.num_logical_qubits) == (n, k)
    logicals = [pauli for pair in code.logicals for pauli in pair]
    for i, pauli in enumerate(logicals):
        assert all(pauli.commutes(stabilizer) for stabilizer in code.stabilizers)
        assert [j for j, other in enumerate(logicals) if not pauli.commutes(other)] == [i ^ 1]
    dem = code.circuit().detector_error_model()
    assert (dem.num_detectors, dem.num_observables) == (len(code.stabilizers), 2 * k)
    assert code.circuit(basis="X").detector_error_model().num_observables == k


def test_bicycle_72_has_distance_6():
    """Meets in the middle: a logical on w qubits is two faults with one syndrome."""
    code = StaticCode.named("bicycle_72")
    for letter in "XZ":
        operators = [*code.stabilizers, *(pauli for pair in code.logicals for pauli in pair)]
        columns = [
            sum(
                (not p.commutes(stim.PauliString(f"{letter}{q}"))) << i
                for i, p in enumerate(operators)
            )
            for q in range(72)
        ]
        sizes = {0: 0}
        for size in (1, 2, 3):
            sizes = {f ^ c: size for f in sizes for c in columns} | sizes
        by_syndrome = defaultdict(list)
        for symptom, size in sizes.items():
            by_syndrome[symptom % 2**72].append(size)
        assert min(sum(sorted(w)[:2]) for w in by_syndrome.values() if len(w) > 1) == 6


def test_check_matrices():
    hamming = [[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]]
    sparse = scipy.sparse.csr_array(hamming)
    assert StaticCode.from_check_matrices(x_checks=hamming, z_checks=sparse) == StaticCode.named(
        "steane"
    )


def test_overlapping_channels_are_sampled_as_declared():
    code = StaticCode.from_stabilizers(["Z0", "-Z1", "Z2", "Z0*Z2"])
    channels = [{"X0": 0.1, "Y0*X2": 0.2}, {"XXX": 0.3, "_X_": 0.3}, {"Y1": 0.05}]
    exact = np.zeros(8)
    for a, p in ((0, 0.7), (1, 0.1), (5, 0.2)):
        for b, q in ((0, 0.4), (7, 0.3), (2, 0.3)):
            for c, r in ((0, 0.95), (2, 0.05)):
                exact[a ^ b ^ c] += p * q * r

    def worst_sigma(channels):
        shots = code.circuit(channels).compile_detector_sampler().sample(50_000)
        assert np.array_equal(shots[:, 3], shots[:, 0] ^ shots[:, 2])
        seen = np.bincount(shots[:, :3] @ [1, 2, 4], minlength=8) / len(shots)
        return np.max(np.abs(seen - exact) / np.sqrt(exact * (1 - exact) / len(shots)))

    assert worst_sigma(channels) < 5
    assert worst_sigma([{pauli: p} for channel in channels for pauli, p in channel.items()]) > 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StaticCode.from_stabilizers(["ZZ", "X_"]), r"0 \(\+ZZ\) and 1 \(\+X_\) anti"),
        (lambda: StaticCode.from_stabilizers(["ZQ"]), "must be a Pauli string"),
        (lambda: StaticCode.from_stabilizers("ZZ"), "must be a list"),
        (lambda: StaticCode.from_stabilizers(["iZZ"]), "sign"),
        (lambda: StaticCode.from_stabilizers([]), "at least one"),
        (lambda: StaticCode.from_check_matrices(x_checks=[[1, 1]], z_checks=[[1, 0]]), "anti"),
        (lambda: StaticCode.from_check_matrices(x_checks=[[1, 1]], z_checks=[[1]]), "columns"),
        (lambda: StaticCode.from_check_matrices(x_checks=[[2, 1]]), "zeros and ones"),
        (
            lambda: StaticCode.named("steane").circuit([{"X7": 0.1}]),
            "qubit 7, but there are only 7",
        ),
        (lambda: StaticCode.named("steane").circuit([{"X0": 0.6, "Z0": 0.6}]), "at most 1"),
        (lambda: StaticCode.named("steane").circuit({"X0": 0.1}), "list of dicts"),
        (lambda: StaticCode.named("steane").circuit([{"X0": 0.1}], tags=[]), "one for each"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
