"""The joint fit of leakage, against a frame simulation that shares no code with it."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import stim
from lab import events, memory
from leaky_frames import leaky_shots

import stim_insitu
from stim_insitu import InputError, InsituWarning
from stim_insitu._command.main import main

PRIOR = memory(3, 10, p=0.002)
WORST = 10  # The data qubit in the middle.


def leaky(partners, circuit=PRIOR, shots=40_000):
    gate = np.full(circuit.num_qubits, 2e-4)
    gate[WORST] = 2e-3
    return leaky_shots(circuit, shots, partners=partners, gate=gate, seepage=0.08)


@pytest.fixture(scope="module")
def shots():
    return leaky("depolarized")


@pytest.fixture(scope="module")
def result(shots):
    return stim_insitu.fit(PRIOR, shots.events)


def two_qubit_error(result):
    return next(kind for kind in result.kinds if kind["instruction"] == "DEPOLARIZE2")


def assert_found(result, shots):
    worst, gates = result.leakage[0], two_qubit_error(result)
    assert (worst["qubit"], worst["decided_by"]) == (WORST, "data")
    assert abs(worst["population"] - shots.population[WORST]) < 5 * worst["stderr"]
    assert worst["stderr"] < 0.08 * worst["population"]
    assert abs(worst["lifetime"] - 1 / (4 * 0.08)) < 5 * worst["lifetime_stderr"] < 1.5
    assert abs(gates["probability"] - 0.002) < 5 * gates["stderr"] < 0.001


def test_the_leaky_qubit_is_found_and_the_gates_are_not_blamed(result, shots):
    assert_found(result, shots)
    assert result.converged and "Qubit 10 at (3, 3) is leaked" in str(result)
    with pytest.warns(InsituWarning, match="do not agree"):
        pauli = stim_insitu.fit(PRIOR, shots.events, leakage="off")
    assert not len(pauli.leakage) and two_qubit_error(pauli)["probability"] > 0.003
    unseen = leaky_shots(PRIOR, 10_000, partners="depolarized", seed=1, gate=5e-4, seepage=0.08)
    assert result.log_likelihood(unseen.events) > pauli.log_likelihood(unseen.events)


@pytest.mark.parametrize("partners", ["dephased", "skipped"])
def test_the_partners_errors_are_learned(partners):
    shots = leaky(partners)
    result = stim_insitu.fit(PRIOR, shots.events)
    assert_found(result, shots)
    leakage = stim_insitu.split_leakage(result.circuit)[1]
    assert leakage["partner_flip"][WORST] < 0.1
    assert (leakage["partner_phase"][WORST] > 0.25) == (partners == "dephased")


def with_spreading(circuit, spread):
    leakage = stim_insitu.Leakage.of(circuit.num_qubits, spread=spread)
    return stim_insitu.with_leakage(circuit, leakage)


@pytest.mark.parametrize(("spread", "within"), [(0, 0.01), (0.06, 0.02)])
def test_spreading_is_fitted_where_the_circuit_carries_it(spread, within):
    circuit = memory(3, 5, p=0.002)
    rates = {"gate": 0.002, "seepage": 0.1, "spread": spread}
    shots = leaky_shots(circuit, 100_000, partners="depolarized", **rates).events
    result = stim_insitu.fit(with_spreading(circuit, 0.02), shots[::2])
    table, gates = result.leakage, two_qubit_error(result)
    assert (np.abs(table["spread"] - spread) < 3 * table["spread_stderr"]).all()
    assert abs(table["spread"].mean() - spread) < within
    written = stim_insitu.split_leakage(result.circuit)[1]["spread"]
    assert written[table["qubit"]] == pytest.approx(table["spread"], rel=1e-3)
    assert abs(gates["probability"] - 0.002) < 3 * gates["stderr"] < 0.0006
    if spread:
        with warnings.catch_warnings(action="ignore", category=InsituWarning):
            without = stim_insitu.fit(circuit, shots[::2])
        assert "spread" not in without.leakage[0]
        assert result.log_likelihood(shots[1::2]) > without.log_likelihood(shots[1::2])


def test_only_the_qubits_that_are_said_to_spread_do_in_a_folded_or_joint_fit():
    circuit = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=40, after_clifford_depolarization=0.005
    )
    rates = {"gate": 0.002, "seepage": 0.15, "spread": [0, 0, 0.1, 0, 0]}
    shots = leaky_shots(circuit, 3000, partners="depolarized", **rates).events
    stated = with_spreading(circuit, [0, 0, 0.05, 0, 0])
    fits = stim_insitu.fit_jointly([(stated, shots[::2]), (circuit, shots[1::2])], fold="on")
    assert all(fit.folded for fit in fits)
    first, second = (stim_insitu.split_leakage(fit.circuit)[1]["spread"] for fit in fits)
    assert np.flatnonzero(first).tolist() == [2] and not second.any()
    assert np.isfinite(fits[0].log_likelihood(shots[1::2]))


def test_folded_rounds_give_the_same_and_their_build_up_is_no_drift():
    circuit = memory(3, 40, p=0.002)
    shots = leaky("depolarized", circuit, 10_000)
    result = stim_insitu.fit(circuit, shots.events, fold="on")
    assert_found(result, shots)
    assert len(result.rounds) > 20 and (result.rounds["factor"] == 1).all()
    assert "REPEAT" in result.circuit_text()


def test_the_written_circuit_gives_stim_the_fractions_and_us_the_correlations(result, shots):
    def variance(found):
        return found.sum(axis=1).var()

    plain = events(result.circuit, 40_000)
    ours = stim_insitu.sample(result.circuit, 40_000, seed=1).detection_events
    for found in (plain, ours):
        assert found.mean() == pytest.approx(shots.events.mean(), rel=0.03)
    assert variance(ours) == pytest.approx(variance(shots.events), rel=0.08)
    assert variance(plain) < 0.85 * variance(shots.events)


def test_a_later_fit_starts_from_the_leakage_that_a_circuit_carries(result, shots):
    again = stim_insitu.fit(result.circuit, shots.events[:300])
    assert again.leakage[0]["qubit"] == WORST
    assert again.circuit_text().count("leakage_format") == 1
    assert len(again.channels) == len(result.channels)


def test_counts_give_the_same_fit_unless_they_lack_the_pairs(result, shots):
    counts = sum(stim_insitu.count(PRIOR, part) for part in np.split(shots.events, 2))
    assert stim_insitu.fit(PRIOR, counts).to_json() == result.to_json()
    bare = replace(counts, patterns={})
    with pytest.warns(InsituWarning) as caught:
        assert not len(stim_insitu.fit(PRIOR, bare).leakage)
    assert "no distant pairs" in str(caught[0].message)
    with pytest.raises(InputError, match="no distant pairs"):
        stim_insitu.fit(PRIOR, bare, leakage="on")


def test_a_device_without_leakage_gets_none_and_next_to_none_on_request():
    shots = events(stim_insitu.simulate_device(PRIOR, seed=1), 40_000)
    assert not len(stim_insitu.fit(PRIOR, shots).leakage)
    assert stim_insitu.fit(PRIOR, shots, leakage="on").leakage["population"].max() < 0.002


def test_noise_that_drifts_is_not_taken_for_leakage():
    shots = np.concatenate([events(memory(3, 10, p=p), 20_000) for p in (0.002, 0.004)])
    with pytest.warns(InsituWarning, match="do not agree"):
        assert not len(stim_insitu.fit(PRIOR, shots).leakage)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (PRIOR.detector_error_model(), {"leakage": "on"}, "detector error model lacks"),
        (PRIOR, {"leakage": "on", "solver": "analytic"}, "Pauli channels alone"),
        (PRIOR, {"leakage": True}, "auto"),
        (stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]"), {"leakage": "on"}, "more rounds"),
    ],
)
def test_what_cannot_be_fitted_is_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        stim_insitu.fit(source, np.zeros((100, source.num_detectors), bool), **options)


def test_the_command_lists_the_leakage_worst_first(tmp_path, monkeypatch, shots, result):
    monkeypatch.chdir(tmp_path)
    PRIOR.to_file("c.stim")
    np.packbits(shots.events, axis=1, bitorder="little").tofile("s.b8")
    assert (
        main(
            command_line_args=["fit", "--circuit", "c.stim", "--in", "s.b8", "--json_out", "f.json"]
        )
        == 0
    )
    rows = json.loads((tmp_path / "f.json").read_text())["leakage"]
    assert [row["population"] for row in rows] == sorted(result.leakage["population"], reverse=True)
    assert rows[0]["coordinates"] == [3, 3] and {"qubit", "stderr", "lifetime"} < set(rows[0])
