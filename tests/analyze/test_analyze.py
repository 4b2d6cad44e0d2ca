"""`analyze` against the paper's figures, dense linear algebra, Stim and real fits."""

import json
import pickle
from itertools import combinations

import numpy as np
import pytest
import stim
from brute_force import channels_of, convolved, random_circuit
from scipy.linalg import null_space

from stim_insitu import InputError, analyze, check, count, fit, generate
from stim_insitu._base.json_text import json_text

READOUT = "\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"


def test_the_papers_memory():
    found = analyze(generate("memory"))
    assert (found.num_detectors, found.num_faults, found.num_classes) == (76, 5208, 961)
    assert np.bincount(found.classes["span"])[1:3].tolist() == [331, 297]
    assert found.fault_tolerant and found.witness is None
    assert "331 classes lie within one layer, 297 span two" in str(found)


def with_faults(circuit, faults):
    """The circuit without noise, but with these faults for certain at the start of their layer."""
    result, layer = stim.Circuit(), 0
    for op in circuit.without_noise().flattened():
        result.append(op)
        layer += op.name == "TICK"
        for fault in (f for f in faults if op.name == "TICK" and f["layer"] == layer):
            for pauli, qubit in zip(fault["pauli"], fault["qubits"], strict=True):
                result.append(f"{pauli}_ERROR", [qubit], 1)
    return result


def test_stim_confirms_the_witness_of_the_swapped_memory():
    def flips(faults):
        sampler = with_faults(circuit, faults).compile_detector_sampler()
        return [np.flatnonzero(x).tolist() for x in sampler.sample(1, separate_observables=True)]

    circuit = generate("memory", swap_cx_order=True)
    found = analyze(circuit)
    assert not found.fault_tolerant and len(circuit.shortest_graphlike_error()) == 2
    first, second = found.witness
    assert flips([first, second]) == [[], [0]]
    for fault in (first, second):
        assert flips([fault]) == [fault["detectors"], fault["observables"]]
    assert first["detectors"] and first["channel"] != second["channel"]


def shared_classes(found):
    names = [f"{row['pauli']}{row['qubits'][0] + 1}" for row in found.faults]
    return sorted([names[k] for k in row] for row in found.classes["faults"] if len(row) > 1)


def test_the_papers_static_codes():
    surface, cube = analyze(generate("surface")), analyze(generate("color_832"))
    assert shared_classes(surface) == [["X1", "X4"], ["X6", "X9"], ["Z2", "Z3"], ["Z7", "Z8"]]
    assert surface.faults["learnable"].count("shared") == 8 and surface.fault_tolerant
    assert shared_classes(cube) == [[f"Z{q}" for q in range(1, 9)]] and not cube.fault_tolerant
    for name in ("steane", "bicycle_72"):
        found = analyze(generate(name))
        assert set(found.faults["learnable"]) == {"alone"} and found.fault_tolerant


def incidence(rows, size):
    table = np.zeros((len(rows), size))
    for k, row in enumerate(rows):
        table[k, row] = 1
    return table


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda n=n: generate(n)
            for n in ("memory", "surface", "color_832", "steane", "bicycle_72")
        ),
        lambda: generate("memory", swap_cx_order=True),
        *(lambda seed=seed: random_circuit(seed) for seed in range(5)),
    ],
)
def test_algorithm_1_has_a_row_for_each_class_and_full_rank(make):
    found = analyze(make())
    sets, classes = (
        incidence(t["detectors"], found.num_detectors) for t in (found.parities, found.classes)
    )
    flips = sets @ classes.T % 2
    assert flips.shape == (found.num_classes,) * 2
    assert np.linalg.matrix_rank(flips) == found.num_classes


def test_algorithm_1_takes_the_smallest_sets_that_will_do():
    found = analyze(generate("steane"))
    classes, sizes = (
        incidence(found.classes["detectors"], 6),
        list(map(len, found.parities["detectors"])),
    )
    for most in range(1, 7):
        every = [list(s) for k in range(most) for s in combinations(range(6), k + 1)]
        rank = np.linalg.matrix_rank(incidence(every, 6) @ classes.T % 2)
        assert sum(size <= most for size in sizes) == rank


@pytest.mark.parametrize("seed", range(30))
def test_fault_tolerance_against_all_pairs(seed):
    rng = np.random.default_rng(seed)
    lines = [rng.choice(["D0", "D1", "D2", "D3", "L0", "L1"], 3) for _ in range(4)]
    dem = stim.DetectorErrorModel("".join(f"error(0.1) {' '.join(x)}\n" for x in [["D3"], *lines]))
    symptoms = [0, *(symptom for ((_, symptom),) in channels_of(dem))]
    hidden = [a ^ b for a, b in combinations(symptoms, 2) if (a ^ b) % 16 == 0 and a != b]
    found = analyze(dem)
    assert found.fault_tolerant == (not hidden)
    if hidden:
        assert np.bitwise_xor.reduce([symptoms[1 + c] for c in found.witness["channel"]]) in hidden


@pytest.mark.parametrize("seed", range(20))
def test_what_is_learnable_against_a_dense_null_space(seed):
    rng = np.random.default_rng(seed)
    tags = rng.choice(["", "", "fixed", "uniform", "tie=a", "tie=b"], 6).tolist()
    noise = [f"PAULI_CHANNEL_1[{t}](0.01, 0.02, 0.04) {rng.integers(3)}" for t in tags]
    circuit = stim.Circuit(f"""
        H 0
        CX 0 3
        {chr(10).join(noise)}
        MPP X0*X3 Z0*Z3 Z1 Z2
        {"".join(f"DETECTOR rec[-{k}]{chr(10)}" for k in range(1, 5))}
    """)
    symptoms = np.array([s for channel in channels_of(circuit) for _, s in channel])
    unit = np.eye(18).reshape(6, 3, 18)
    rows = [1.0 * (symptoms == s) for s in set(symptoms) - {0}]
    for tag, (x, y, z) in zip(tags, unit, strict=True):
        rows += {"fixed": [x, y, z], "uniform": [2 * x - y, 4 * x - z]}.get(tag, [])
        rows += list([x, y, z] - unit[tags.index(tag)]) if "tie" in tag else []
    unseen = null_space(np.array(rows))

    def is_fixed(sums):
        return np.abs(sums @ unseen).max(initial=0) < 1e-9

    def status(k):
        if tags[k // 3] == "fixed":
            return "fixed"
        if is_fixed(np.eye(18)[k]):
            return "alone"
        if is_fixed((symptoms == symptoms[k]) & (np.arange(18) // 3 == k // 3)):
            return "in_sum"
        return "shared" if symptoms[k] else "undetectable"

    found = analyze(circuit)
    assert found.faults["learnable"] == [status(k) for k in range(18)]
    assert found.channels["total_learnable"].tolist() == [is_fixed(u.sum(axis=0)) for u in unit]
    assert len(found.undetectable) == (symptoms == 0).sum()


@pytest.mark.parametrize("p", [0.003, 0.1])
def test_shots_needed_is_the_inverse_fisher_information(p):
    # Every set of these detectors is a class, so nothing about them is assumed.
    rates = p * np.random.default_rng(0).uniform(0.2, 1.5, 7)
    targets = [" ".join(f"D{d}" for d in range(3) if mask >> d & 1) for mask in range(1, 8)]
    lines = (f"error({rate}) {text}" for rate, text in zip(rates, targets, strict=True))
    classes = analyze(stim.DetectorErrorModel("\n".join(lines)), precision=1e-3).classes

    def chances(rates):
        return convolved([[(rate, k + 1)] for k, rate in enumerate(rates)], 3)

    slopes = np.array([chances(rates + step) - chances(rates) for step in np.eye(7)])
    variances = np.diag(np.linalg.inv(slopes / chances(rates) @ slopes.T))
    order = [sum(1 << d for d in row) - 1 for row in classes["detectors"]]
    np.testing.assert_allclose(
        classes["shots_needed"], (variances / (1e-3 * rates) ** 2)[order], 1e-6
    )


@pytest.mark.filterwarnings("ignore:The shots do not agree")
def test_the_shots_needed_give_that_precision_in_real_fits():
    circuit = generate("memory", rounds=1)
    classes = analyze(circuit, precision=0.1).classes
    shots, sampler = int(np.median(classes["shots_needed"])), circuit.compile_detector_sampler()

    def spread(shots, runs):
        """Each class's measured relative error, over the promised one."""
        counts = (count(circuit, sampler.sample(shots)) for _ in range(runs))
        found = [fit(circuit, c, solver="analytic").classes["probability"] for c in counts]
        errors = np.sqrt(np.mean((np.array(found) / classes["prior"] - 1) ** 2, axis=0))
        return (errors / promised)[promised < 0.3]  # Beyond that, clipping at zero narrows it.

    promised = 0.1 * np.sqrt(classes["shots_needed"] / shots)
    ratios = spread(shots, 40)
    # Forty runs give each ratio to 11%.
    assert len(ratios) > 40 and ratios.min() > 0.45 and ratios.max() < 1.6
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)
    assert np.mean(spread(shots // 4, 10)) > 1.5


def test_fixed_and_saturated_classes():
    found = analyze(stim.Circuit("X_ERROR[fixed](0.1) 0\nDEPOLARIZE1(0.75) 1" + READOUT))
    assert found.classes["shots_needed"].tolist() == [0, np.inf]
    assert "1 class(es) are saturated" in str(found) and "no observables" in str(found)
    assert json.loads(json_text(found.to_json()))["classes"][1]["shots_needed"] is None


def test_a_fit_marks_the_rates_that_analyze_calls_open():
    circuit = generate("surface")
    result = fit(circuit, circuit.compile_detector_sampler().sample(500_000), solver="analytic")
    verdicts = [v for row in result.channels["pauli_decided_by"] for v in row.values()]
    found = analyze(circuit)
    assert verdicts == [{"alone": "data", "shared": "prior"}[s] for s in found.faults["learnable"]]
    assert result.channels["identifiable"].tolist() == found.channels["total_learnable"].tolist()


def test_a_fit_is_analyzed_at_its_learned_rates():
    prior = stim.Circuit("X_ERROR(0.01) 0 1" + READOUT)
    shots = np.zeros((10_000, 2), bool)
    shots[::5, 0] = shots[:200, 1] = True
    result = fit(prior, shots, solver="analytic")
    found = analyze(result)
    # A binomial rate p needs (1 - p) / (p * precision**2) shots.
    assert found.classes["shots_needed"] == pytest.approx([400, 4900], rel=0.01)
    assert found.classes["prior"] == pytest.approx([0.01, 0.01])
    assert analyze(prior).classes["shots_needed"] == pytest.approx([9900, 9900], rel=0.01)
    assert analyze(check(result, shots)).to_json() == found.to_json()


def test_tags_stay_text_and_the_result_pickles():
    found = analyze(stim.Circuit("X_ERROR[<b>&](0.1) 0" + READOUT))
    assert "&lt;b&gt;&amp;" in found._repr_html_() and "<b>&" in str(found)
    assert pickle.loads(pickle.dumps(found)).to_json() == found.to_json()


@pytest.mark.parametrize("precision", [0, -0.1, 10, float("nan"), "10%", None])
def test_bad_precision(precision):
    with pytest.raises(InputError, match="precision is"):
        analyze(generate("steane"), precision=precision)
