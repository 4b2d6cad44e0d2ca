"""`fit` with `drop_outliers` and `add_unmodelled`."""

import warnings

import numpy as np
import pymatching
import pytest
import stim
from check_devices import assert_quiet, device, flipped, sample, surface, with_bursts

import stim_insitu
from stim_insitu import InputError, InsituWarning, check
from stim_insitu._fit.amend.circuit import circuit_with
from stim_insitu._fit.amend.errors import NewError


def fit(*arguments, **options):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InsituWarning)
        result = stim_insitu.fit(*arguments, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


def symptoms(dem, tag=None):
    """The probability of each set of targets, to first order."""
    found = {}
    for line in dem.flattened():
        if line.type == "error" and tag in (None, line.tag):
            targets = frozenset()
            for group in line.target_groups():
                targets ^= set(map(str, group))
            found[targets] = found.get(targets, 0) + line.args_copy()[0]
    return found


@pytest.mark.long
def test_dropping_outliers_fits_the_other_shots_and_restores_the_rates():
    shots, bursts = with_bursts(50_000, 200)
    dropped, told = fit(surface(5), shots, drop_outliers=True, solver="analytic")
    assert f"Left out {50_000 - dropped.shots} of the 50,000 shots" in told
    assert dropped.shots == pytest.approx(50_000 - len(bursts), abs=12)
    quietest = np.argsort(shots.sum(axis=1))[: dropped.shots]
    assert np.array_equal(dropped.detectors["measured"], shots[quietest].mean(axis=0))
    parts = np.delete(shots, bursts, 0), shots
    clean, kept = (fit(surface(5), part, solver="analytic")[0] for part in parts)
    total = clean.classes["probability"].sum()
    assert dropped.classes["probability"].sum() == pytest.approx(total, rel=0.005)
    assert kept.classes["probability"].sum() > 1.01 * total


def test_clean_shots_are_fitted_as_without_the_options():
    shots = sample(device(), 3000)
    result, told = fit(surface(), shots, drop_outliers=True, add_unmodelled=True)
    assert (result.dem_text(), told) == (fit(surface(), shots)[0].dem_text(), "")


@pytest.mark.parametrize("as_dem", [False, True])
def test_crosstalk_is_added_with_its_observable_and_the_model_then_agrees(as_dem):
    truth = stim_insitu.add_channel(device(), [(0.01, {7: "X5", 21: "X15"})], tag="hidden")
    (hidden,) = symptoms(truth.detector_error_model(approximate_disjoint_errors=True), "hidden")
    assert "L0" in hidden
    source = surface().detector_error_model(decompose_errors=True) if as_dem else surface()
    shots = sample(truth, 100_000)
    result, told = fit(source, shots, add_unmodelled=True)
    assert "Added 1 error(s)" in told
    assert symptoms(result.dem)[hidden] == pytest.approx(0.01, rel=0.2)
    assert "unmodelled" in result.kinds["tag"]
    assert_quiet(check(result, shots))
    if not as_dem:
        written = stim.Circuit(result.circuit_text())
        assert written.num_measurements == source.num_measurements
        assert written.get_detector_coordinates() == source.get_detector_coordinates()
        assert_quiet(check(result, sample(written, 100_000)))
        first = check(surface(), sample(written, 100_000)).unmodelled[0]
        assert {f"D{d}" for d in first["detectors"]} == hidden - {"L0"}


@pytest.mark.parametrize("as_dem", [False, True])
def test_any_added_error_leaves_a_dem_that_matching_loads(as_dem):
    errors = [[0, 22], [13], [1, 9, 23], [2, 6, 11, 15, 18], [4, 7, 16, 19]]
    shots = sample(device(), 100_000)
    for detectors in errors:
        shots = flipped(shots, detectors, 0.01)
    source = surface().detector_error_model(decompose_errors=True) if as_dem else surface()
    result, told = fit(source, shots, add_unmodelled=True)
    assert "not added" not in told
    rates = {tuple(row["detectors"]): row["probability"] for row in result.classes}
    assert [rates[tuple(e)] for e in errors if len(e) > 1] == pytest.approx([0.01] * 4, rel=0.3)
    for correlated in (False, True):
        matching = pymatching.Matching.from_detector_error_model(
            result.dem, enable_correlations=correlated
        )
        assert matching.decode_batch(shots[:99], enable_correlations=correlated).shape == (99, 1)
    assert matching.has_edge(0, 22)
    lines = [line for line in result.dem if line.type == "error"]
    pieces = (group for line in lines for group in line.target_groups())
    assert max(sum(t.is_relative_detector_id() for t in group) for group in pieces) == 2


@pytest.mark.parametrize("solver", ["likelihood", "analytic"])
def test_other_solvers_take_added_errors_and_hyperedges_stay_whole(solver):
    dem = stim.DetectorErrorModel("error(0.02) D0 D1 D2 L0\nerror(0.02) D3\nerror(0.02) D4")
    shots = flipped(sample(dem, 50_000), [0, 1, 2, 4], 0.01)
    result, _ = fit(dem, shots, add_unmodelled=True, solver=solver)
    (line,) = [line for line in result.dem if line.tag == "unmodelled"]
    assert str(line).endswith(") D0 D1 D2 D4 L0")
    assert line.args_copy()[0] == pytest.approx(0.01, rel=0.25)


def test_an_error_can_flip_any_kind_of_measurement_and_changes_nothing_else():
    circuit = stim.Circuit("""
        RX 1 4 5
        RY 2
        M(0.01) 0 !0
        MRX 1 1
        MY 2
        MR 3
        CX rec[-1] 6
        M 6
        MXX 4 5
        MPP X4*X5*Z0 !Y2*Z3
        HERALDED_ERASE(0.01) 7
        MPAD 0
    """)
    for k in range(12):
        circuit.append("DETECTOR", [stim.target_rec(k - 12)])
    sets = [(k,) for k in range(12)] + [(0, 3, 5, 9)]
    errors = [NewError(0.01 + k / 1e3, ((s, frozenset()),)) for k, s in enumerate(sets)]
    written, added = circuit_with(circuit, errors)
    assert added == errors[:10] + errors[12:]  # No qubit can flip a herald or a pad.
    before, after = (
        c.detector_error_model(approximate_disjoint_errors=True) for c in (circuit, written)
    )
    assert symptoms(after, "") == symptoms(before)
    wanted = {frozenset(f"D{d}" for d in e.whole[0]): e.probability for e in added}
    assert symptoms(after, "unmodelled") == wanted
    assert np.array_equal(written.reference_sample(), circuit.reference_sample())


def test_the_user_is_told_of_an_error_that_the_circuit_cannot_state():
    circuit = stim.Circuit("X_ERROR(0.02) 0\nM 0\nMPAD(0.02) 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    result, told = fit(circuit, flipped(sample(circuit, 20_000), [0, 1], 0.01), add_unmodelled=True)
    assert "1 unmodelled error(s) were not added" in told
    assert "Added" not in told
    assert len(result.classes) == 2


def test_adding_errors_does_not_hide_shots_in_another_order():
    shots = sample(device(), 20_000)[:, np.arange(24) ^ 7]
    assert "another order" in fit(surface(), shots, add_unmodelled=True)[1]


def test_tied_rounds_cannot_take_added_errors():
    with pytest.raises(InputError, match="only one of add_unmodelled and tie_rounds"):
        fit(surface(), sample(device(), 100), add_unmodelled=True, tie_rounds=True)


@pytest.mark.parametrize("known_from", ["the shots", "the circuit", "flags"])
def test_the_spare_qubits_of_added_errors_do_not_leak(known_from):
    prior = stim.Circuit.generated(
        "repetition_code:memory", distance=5, rounds=8, after_clifford_depolarization=0.005
    )
    leakage = stim_insitu.Leakage.of(prior.num_qubits, gate=0.002, seepage=0.1, partner_flip=0.5)
    leaky = stim_insitu.with_leakage(prior, leakage)
    shots = stim_insitu.sample(leaky, 10_000, seed=1, leakage_flags=True)
    events = shots.detection_events.copy()
    events[:, [8, 23]] ^= np.random.default_rng(0).random((len(events), 1)) < 0.05
    flags = shots.leakage_flags if known_from == "flags" else None
    source = leaky if known_from == "the circuit" else prior
    result, told = fit(source, events, add_unmodelled=True, leakage_flags=flags)
    assert "Added 1 error" in told and result.circuit.num_qubits == prior.num_qubits + 1
    assert sorted(result.leakage["qubit"]) == list(range(prior.num_qubits))
    (row,) = [row for row in result.operations if row["operation"] == "leakage"]
    assert row["count"] == 8 * (16 + 4) + 5  # Each qubit's part in a gate or a measurement.
