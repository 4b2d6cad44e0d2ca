import itertools

import numpy as np
import pytest
import stim
from leaky_cases import (
    MIXED,
    exact_means,
    largest_z,
    memory,
    random_leakage,
    small_sets,
    without_resets,
)
from leaky_frames import leaky_shots

from stim_insitu._base.arrays import Ragged
from stim_insitu._counts.patterns import Windows
from stim_insitu._leakage import sweep
from stim_insitu._leakage.errors import episode_errors
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.pairs import distant_pairs
from stim_insitu._leakage.rates import NAMES, Leakage
from stim_insitu._leakage.summary import population
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model

PARTNERS = {"depolarized": {"partner_flip": 0.5}, "dephased": {"partner_phase": 0.5}, "skipped": {}}


def subsets(window):
    return [[d for k, d in enumerate(window) if s >> k & 1] for s in range(1 << len(window))]


def summed_over_episodes(line, leakage, sets):
    """The mean signs as a sum over where episodes start and end, with no matrices."""
    members = np.array([np.isin(np.arange(max(map(max, sets)) + 1), each) for each in sets])

    def chances(step, spawned):
        kind, row = line.kind[step], dict(zip(NAMES, leakage.table[line.qubit[step]], strict=True))
        if kind == sweep.RESET_STEP:
            return 0, 1 if spawned else row["reset"]
        if kind in (sweep.START_STEP, sweep.KICK_STEP):
            return row["start"] * (kind == sweep.START_STEP), 0
        return row["measurement" if kind == sweep.MEASURE_STEP else "gate"], row["seepage"]

    def sign(first, last):
        result = np.ones(len(sets))
        probabilities, targets = episode_errors(line, leakage, first, last)
        for p, flipped in zip(probabilities, targets.to_lists(), strict=True):
            result *= 1 - 2 * p * (members[:, flipped].sum(axis=1) % 2)
        return result

    def episode(first, spawned):
        total, reach = 0, 1
        for last in range(first + 1, line.starts[line.qubit[first] + 1]):
            if not spawned and last in spawns:
                spread = leakage["spread"][line.qubit[last]]
                reach = reach * (1 - spread + spread * spawns[last])
            returns = chances(last, spawned)[1]
            total += reach * returns * sign(first, last) * (1 if spawned else later[last + 1])
            reach = reach * (1 - returns)
        return total + reach * sign(first, None)

    spawns = {s: episode(line.partner[s], True) for s in np.flatnonzero(line.partner >= 0)}
    result = 1
    for low, high in itertools.pairwise(line.starts):
        later = {high: 1}
        for step in range(high - 1, low - 1, -1):
            leaks = chances(step, False)[0]
            later[step] = (1 - leaks) * later[step + 1] + leaks * episode(step, False)
        result = result * later[low]
    return result


@pytest.mark.parametrize("circuit", [MIXED, without_resets(4), memory("repetition_code:memory", 2)])
@pytest.mark.parametrize("spread", [False, True])
def test_means_are_the_sum_over_all_paths(circuit, spread):
    line, leakage = Timeline(circuit), random_leakage(circuit.num_qubits, spread=spread)
    window = list(range(circuit.num_detectors + circuit.num_observables))
    expected = summed_over_episodes(line, leakage, subsets(window)[1:])
    assert exact_means(circuit, leakage, subsets(window)[1:]) == pytest.approx(expected, rel=1e-11)
    assert expected.min() < 0.9


@pytest.mark.parametrize("spread", [False, True])
def test_windows_are_their_subsets(spread):
    circuit, rng = memory(), np.random.default_rng(1)
    leakage = random_leakage(circuit.num_qubits, scale=0.02, spread=spread)
    windows = [sorted(rng.choice(33, k, replace=False).tolist()) for k in (1, 8, 3, 12, 0, 5)]
    windows += [windows[1], [*windows[1][1:], 0]]
    compiled = LeakageMeans.of_windows(
        Timeline(circuit), Ragged.from_lists(windows), spreading=leakage["spread"] > 0
    )
    expected = exact_means(circuit, leakage, [s for each in windows for s in subsets(each)])
    assert np.exp(compiled.at(leakage).log_means) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("compile_rows", [LeakageMeans.of_sets, LeakageMeans.of_windows])
@pytest.mark.parametrize("circuit", [MIXED, memory("repetition_code:memory", rounds=6)])
def test_derivatives_are_finite_differences(circuit, compile_rows):
    size, rng = circuit.num_qubits, np.random.default_rng(2)
    rows = Ragged.from_lists([[0, 1, 3], [2], [1, 2, 4, 5], [0, 4]])
    compiled = compile_rows(
        Timeline(circuit), rows, copies=[1, 3, 1, 2], stride=2, spreading=np.ones(size, bool)
    )
    leakage = random_leakage(size)
    point, steps = compiled.at(leakage), 1e-6 * np.eye(leakage.table.size).reshape(-1, size, 10)
    up, down = (
        [compiled.at(Leakage(leakage.table + k * s)).log_means for s in steps] for k in (1, -1)
    )
    expected = np.subtract(up, down).T / 2e-6
    weights, direction = rng.normal(size=len(expected)), rng.normal(size=(size, 10))
    assert point.jacobian().toarray() == pytest.approx(expected, abs=1e-7)
    assert point.gradient(weights).ravel() == pytest.approx(weights @ expected, abs=1e-6)
    assert point.derivative(direction) == pytest.approx(expected @ direction.ravel(), abs=1e-6)
    some = expected.reshape(len(expected), size, 10)[:, :, [3, 1]].reshape(len(expected), -1)
    assert point.jacobian(("seepage", "gate")).toarray() == pytest.approx(some, abs=1e-7)


def test_spreading_must_be_declared():
    compiled = LeakageMeans.of_sets(Timeline(MIXED), Ragged.from_lists([[0]]))
    with pytest.raises(ValueError, match="spreading"):
        compiled.at(random_leakage(4))


@pytest.mark.parametrize("seepage", [0.03, 0])
def test_copies_give_the_mean_over_the_long_circuit(seepage):
    circuit = memory(rounds=40)
    gate = 0.003 * (np.arange(circuit.num_qubits) == 10)
    leakage = Leakage.of(len(gate), gate=gate, seepage=seepage, partner_phase=0.3)
    window = np.array([12, 14, 17, 22, 41])
    folded = LeakageMeans.of_windows(
        Timeline(circuit), Ragged.from_lists([window]), copies=[30], stride=8
    )
    each = [exact_means(circuit, leakage, subsets(window + 8 * k)) for k in range(30)]
    assert np.exp(folded.at(leakage).log_means) == pytest.approx(np.mean(each, axis=0), rel=1e-10)
    assert each[0] != pytest.approx(each[-1], rel=0.01)


def test_distant_pairs_share_a_qubit_and_no_class():
    circuit = memory("repetition_code:memory", rounds=40)
    line, model = Timeline(circuit), Model(circuit)
    pairs = distant_pairs(line, model, rounds=4).detectors.to_lists()
    # Detectors 40 and 41 are one round. The fourth round after it is at the edge of the reach.
    assert set(range(44, 48)) <= {b for a, b in pairs if a == 40} <= set(range(44, 50))
    assert not any(set(pair) <= set(c) for pair in pairs for c in model.classes.to_lists())
    leakage = Leakage.of(5, start=0.01, gate=0.01, seepage=0.1, partner_flip=0.5)
    both, a, b = (exact_means(circuit, leakage, s) for s in (pairs, *np.array(pairs).T[..., None]))
    assert (both > a * b * (1 + 1e-6)).all()

    short = folded_model(circuit, when="possible")
    folded = Windows(*distant_pairs(line, short, rounds=4))
    rows = zip(folded.detectors.to_lists(), folded.copies, strict=True)
    spread = [(a + 2 * k, b + 2 * k) for (a, b), copies in rows for k in range(copies)]
    assert len(folded) < len(pairs) / 3 and folded.fit_in(circuit.num_detectors)
    assert len(set(spread)) == len(spread) > 0.85 * len(pairs)
    assert set(spread) <= set(map(tuple, pairs))


def z_against_frames(circuit, partners, model, shots=40_000, reads=None, **rates):
    """The largest z-score of the model, in a frame simulation without Pauli noise."""
    drawn = leaky_shots(circuit.without_noise(), shots, partners=partners, reads=reads, **rates)
    leakage = Leakage.of(circuit.num_qubits, **(rates | model))
    bits = np.hstack([drawn.events, drawn.flips])
    sets = small_sets(bits.shape[1])
    if circuit.num_ticks and "spread" not in model:
        assert population(Timeline(circuit), leakage) == pytest.approx(drawn.population, abs=0.004)
    return largest_z(bits, sets, exact_means(circuit, leakage, sets))


@pytest.mark.parametrize("partners", PARTNERS)
def test_a_frame_simulation_agrees(partners):
    rates = {"start": 0.01, "gate": 0.002, "measurement": 0.004, "seepage": 0.08, "reset": 0.9}
    used = np.isin(np.arange(26), Timeline(memory()).qubit)
    # A qubit in a product state can miss its gates unseen, which no Pauli error imitates.
    rates["start"] *= used * (partners != "skipped")
    scores = {k: z_against_frames(memory(), partners, v, **rates) for k, v in PARTNERS.items()}
    assert scores.pop(partners) < 5
    assert min(scores.values()) > 6


def test_lost_atoms_and_pair_measurements():
    assert z_against_frames(memory("surface_code:rotated_memory_x"), "skipped", {}, gate=0.002) < 5
    checks = "".join(f"DETECTOR rec[-{k}] rec[-{k + 3}]\n" for k in (1, 2, 3))
    layer = "MPP X0*X1*X2*X3\nMZZ 0 1 2 3\n"
    circuit = stim.Circuit(f"{layer}REPEAT 4 {{\n{layer}{checks}}}")
    rates = {"gate": 0.01, "seepage": 0.2}
    assert z_against_frames(circuit, "depolarized", PARTNERS["depolarized"], **rates) < 5
    assert z_against_frames(circuit, "depolarized", {}, **rates) > 6


def test_spreading_to_measure_qubits():
    circuit, data = memory(), np.arange(26) == 10
    rates = {"gate": 0.01 * data, "seepage": 0.1, "spread": 0.3 * data}
    assert z_against_frames(circuit, "dephased", PARTNERS["dephased"], **rates) < 5
    assert z_against_frames(circuit, "dephased", {"partner_phase": 0.5, "spread": 0}, **rates) > 6
