"""The default solver against devices whose rates are known."""

import numpy as np
import pytest
import stim
from lab import events, memory, mistakes, rates, scaled, stims_dem
from outside_data import outside

import stim_insitu
from stim_insitu._counts.plan import Plan
from stim_insitu._model.model import Model
from stim_insitu._solve.solve import Options, solve

PRIOR = memory(5, 5, p=0.003)


def true_classes(result, device):
    """Each class's probability in Stim's DEM of the device, which is right to first order."""
    found = {}
    for line in device.detector_error_model(approximate_disjoint_errors=True).flattened():
        if line.type == "error":
            key = tuple(t.val for t in line.targets_copy() if t.is_relative_detector_id())
            found[key] = found.get(key, 0) + line.args_copy()[0]
    return np.array([found[tuple(detectors)] for detectors in result.classes["detectors"]])


def exact_classes(result, device):
    """Each class's probability in Stim's DEM, with exclusive faults made independent exactly."""
    independent = stim.Circuit()
    for op in device.flattened():
        if not op.name.startswith("PAULI_CHANNEL"):
            independent.append(op)
            continue
        width = int(op.name[-1])
        paulis = list(stim.PauliString.iter_all(width))
        paulis.sort(key=lambda pauli: str(pauli).replace("_", "I"))
        anticommute = np.array([[not a.commutes(b) for b in paulis[1:]] for a in paulis[1:]])
        eigenvalues = 1 - 2 * anticommute @ op.gate_args_copy()
        chances = (1 - np.exp(np.linalg.solve(anticommute, np.log(eigenvalues)))) / 2
        for qubits in op.target_groups():
            for pauli, chance in zip(paulis[1:], chances, strict=True):
                targets = [
                    stim.target_pauli(q.value, p) for q, p in zip(qubits, pauli, strict=True) if p
                ]
                independent.append("E", targets, chance)
    return true_classes(result, independent)


def error(result, device, column="probability"):
    return np.mean(np.abs(result.classes[column] / true_classes(result, device) - 1))


def coverage(table, truth):
    return np.mean(np.abs(table["probability"] - truth) <= 1.96 * table["stderr"])


@pytest.fixture(scope="module")
def devices():
    return [stim_insitu.simulate_device(PRIOR, seed=seed) for seed in range(4)]


# The bounds are the benchmark's means and five standard errors of a mean over four devices.
@pytest.mark.parametrize(("shots", "bound"), [(1000, 0.40), (10_000, 0.225), (100_000, 0.11)])
def test_the_test_device_is_learned_within_its_error_bars(devices, shots, bound):
    pairs = [(stim_insitu.fit(PRIOR, events(device, shots)), device) for device in devices]
    assert np.mean([error(*pair) for pair in pairs]) < bound
    assert 0.91 < np.mean([coverage(r.classes, true_classes(r, d)) for r, d in pairs]) < 0.99
    assert 0.90 < np.mean([coverage(r.channels, rates(d)) for r, d in pairs]) < 0.99


def test_error_bars_do_not_hold_another_device(devices):
    result = stim_insitu.fit(PRIOR, events(devices[0], 100_000))
    assert coverage(result.classes, true_classes(result, devices[1])) < 0.6


@pytest.mark.long
def test_a_tenth_of_the_shots_beats_the_analytic_solver(devices):
    ours, theirs = (
        np.mean([error(stim_insitu.fit(PRIOR, events(d, shots), solver=name), d) for d in devices])
        for name, shots in (("pooled", 10_000), ("analytic", 100_000))
    )
    assert ours < theirs


@pytest.mark.parametrize("p", [0.0003, 0.03])
def test_a_prior_ten_times_off_costs_little(devices, p):
    shots = events(devices[0], 10_000)
    right, off = (error(stim_insitu.fit(c, shots), devices[0]) for c in (PRIOR, memory(5, 5, p=p)))
    assert off < 1.1 * right


def test_a_thousand_shots_give_most_of_the_gain_in_decoding():
    device = stim_insitu.simulate_device(PRIOR, spread=1.0, seed=3)
    learned = stim_insitu.fit(PRIOR, events(device, 1000)).dem
    fresh = device.compile_detector_sampler(seed=2).sample(100_000, separate_observables=True)
    prior, ours, truth = (
        mistakes(dem, *fresh).sum() for dem in (stims_dem(PRIOR), learned, stims_dem(device))
    )
    assert prior - ours > 0.5 * (prior - truth) > 50


def test_a_broken_gate_is_ranked_first_at_its_true_size():
    gate = [[4, 4], [5, 5]]
    device = scaled(PRIOR, lambda name, places: 10 if sorted(places) == gate else 1)
    device = stim_insitu.simulate_device(device, spread=0, seed=1)
    where = PRIOR.get_final_qubit_coordinates()
    for shots in (2000, 10_000):
        first = stim_insitu.fit(PRIOR, events(device, shots)).unusual_sites[0]
        assert sorted(where[qubit] for qubit in first["qubits"]) == gate
    assert first["probability"] == pytest.approx(rates(device).max(), rel=0.3)


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_one_bad_round_and_one_unusual_pauli_are_not_shrunk():
    flat = list(PRIOR.flattened())
    gates = [i for i, op in enumerate(flat) if op.name == "DEPOLARIZE2"]
    flat[gates[9]] = stim.CircuitInstruction("DEPOLARIZE2", flat[gates[9]].targets_copy(), [0.015])
    for i in gates[2::4]:
        targets = flat[i].targets_copy()
        flat[i] = (
            f"PAULI_CHANNEL_2({', '.join(['0.0002'] * 5 + ['0.01'] + ['0.0002'] * 9)}) "
            f"{targets[20].value} {targets[21].value}\n"
            f"DEPOLARIZE2(0.003) {' '.join(str(t.value) for t in targets[:20] + targets[22:])}"
        )
    device = stim.Circuit("\n".join(map(str, flat)))
    result = stim_insitu.fit(PRIOR, events(device, 20_000))
    layers = result.layers
    assert layers["probability"].max() == pytest.approx(0.015, rel=0.15)
    assert np.sort(layers["probability"])[-2] < 0.005
    truth = true_classes(result, device)
    raised = truth > 8 * result.classes["prior"]
    assert raised.sum() >= 3
    assert np.mean(result.classes["probability"][raised] / truth[raised]) > 0.8


def test_a_poor_preparation_does_not_loosen_the_roles_of_the_rounds():
    prior = memory(3, 5, p=0.003)
    device = stim.Circuit(str(prior).replace("X_ERROR(0.003)", "X_ERROR(0.02)", 2))
    spreads = stim_insitu.fit(prior, events(device, 20_000, seed=1)).spreads
    assert spreads["role"] < 0.15 < 0.5 < spreads["end_role"]


def test_a_lone_rate_has_the_binomial_error_bar():
    circuit = stim.Circuit("X_ERROR(0.03) 0 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    shots = events(circuit, 400_000)
    channels, binomial = stim_insitu.fit(circuit, shots).channels, np.sqrt(0.03 * 0.97 / 400_000)
    assert channels["probability"] == pytest.approx(shots.mean(axis=0), abs=binomial / 3)
    assert channels["stderr"] == pytest.approx([binomial] * 2, rel=0.15)
    assert list(channels["decided_by"]) == ["data", "data"]


@pytest.mark.parametrize("tie_rounds", [False, True])
def test_exact_expectations_give_the_class_rates(tie_rounds):
    prior = memory(3, 5)
    device = stim_insitu.simulate_device(prior, spread=1.0, seed=1)
    counts = stim_insitu.expected_counts(device)
    result = stim_insitu.fit(prior, counts, tie_rounds=tie_rounds)
    assert result.classes["probability"] == pytest.approx(exact_classes(result, device), rel=0.02)


def test_channels_keep_their_coverage_where_many_rounds_differ():
    prior, held = memory(3, 50, p=0.003), []
    for seed in (1, 2):
        device = stim_insitu.simulate_device(prior, every_channel=True, seed=seed)
        shots = device.compile_detector_sampler(seed=seed).sample(10_000)
        channels, model = stim_insitu.fit(prior, shots, fold="off").channels, Model(device)
        miss = channels["probability"] - model.sum_by_channel(model.faults.prior)
        held.append(np.mean(np.abs(miss) < 1.96 * channels["stderr"]))
    assert 0.88 < np.mean(held) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_rates_that_share_their_classes_do_not_part_under_a_loose_prior(seed):
    """A reset's flip and the next readout's, where idling is far from its prior."""
    idle = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=5, rounds=5,
        after_clifford_depolarization=0.003, before_round_data_depolarization=0.012,
        before_measure_flip_probability=0.003, after_reset_flip_probability=0.003,
    )  # fmt: skip
    device = stim_insitu.simulate_device(idle, every_channel=True, seed=seed)
    shots = device.compile_detector_sampler(seed=seed).sample(30_000)
    channels, model = stim_insitu.fit(PRIOR, shots).channels, Model(device)
    truth, roles = model.sum_by_channel(model.faults.prior), Model(PRIOR).channels
    for name in ("X_ERROR before measurement", "X_ERROR after MR in readout"):
        at = roles.role == roles.role_names.index(name)
        assert channels["probability"][at].sum() == pytest.approx(truth[at].sum(), rel=0.3)
        assert np.mean((abs(channels["probability"] - truth) < 1.96 * channels["stderr"])[at]) > 0.8


def test_the_kinds_of_a_large_model_are_unbiased():
    prior = memory(11, 11, p=0.003)
    device = stim_insitu.simulate_device(prior, seed=1)
    result = stim_insitu.fit(prior, events(device, 30_000))
    names, truth = np.array(result.channels["instruction"]), rates(device)
    for kind in result.kinds:
        assert kind["stderr"] < 0.1 * kind["probability"]
        mean = truth[names == kind["instruction"]].mean()
        assert abs(kind["probability"] - mean) < 5 * kind["stderr"]
    assert 0.92 < coverage(result.classes, true_classes(result, device)) < 0.98


@pytest.mark.parametrize("name", ["superdense_color_d5", "transversal_cx_d5"])
@pytest.mark.long
def test_an_outside_circuit_is_learned_better_than_its_prior(name):
    prior = stim.Circuit.from_file(outside("circuits", f"{name}.stim"))
    device = stim_insitu.simulate_device(prior, seed=1)
    result = stim_insitu.fit(prior, events(device, 100_000))
    assert error(result, device) < 0.7 * error(result, device, "prior")


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_effects_that_explain_the_same_excess_are_freed_once():
    # In a DEM without coordinates, a line's site, step and channel all reach the same class.
    lines = [f"error(0.01) D{d} D{d + 1}" for d in range(40)]
    prior = stim.DetectorErrorModel("\n".join(lines))
    device = stim.DetectorErrorModel("\n".join(["error(0.2) D0 D1", *lines[1:]]))
    counts = stim_insitu.count(prior, device.compile_sampler(seed=1).sample(20_000)[0])
    (result,), end = solve([(Plan(Model(prior)), counts)], Options())
    assert result.classes["probability"][0] == pytest.approx(0.2, abs=0.015)
    assert end.unusual.sum() == 1


@pytest.mark.parametrize("broken", ["X_ERROR", "DEPOLARIZE1"])
def test_an_excess_that_two_gates_could_explain_is_not_pinned_on_one(broken):
    # On an X ancilla, the noise of the Hadamards and that of the readout flip the same detectors.
    device = scaled(PRIOR, lambda name, places: 15 if (name, places) == (broken, [[4, 2]]) else 1)
    device = stim_insitu.simulate_device(device, spread=0.3, seed=1)
    channels, truth = stim_insitu.fit(PRIOR, events(device, 30_000)).channels, rates(device)
    raised = truth > 0.02
    assert raised.sum() >= 10
    assert (np.abs(channels["probability"] - truth) < 3 * channels["stderr"])[raised].all()
    assert set(channels["decided_by"][raised]) == {"prior"}
