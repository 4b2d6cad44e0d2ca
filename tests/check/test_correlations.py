"""Errors that the model lacks are listed once, whole, and at their size."""

import numpy as np
import pytest
import stim
from check_devices import device, failed, flipped, learned, override, sample
from outside_data import SYCAMORE, outside

import stim_insitu
from stim_insitu import check
from stim_insitu._check.correlations import pairs as check_pairs
from stim_insitu._check.correlations import unmodelled as check_unmodelled


@pytest.fixture(scope="module")
def shots():
    return sample(device(5), 100_000)


@pytest.fixture(scope="module")
def fit():
    return learned()


def assert_listed(result, *errors):
    """These errors lead the list, each within five standard errors, and nothing else stands out."""
    rows = list(result.unmodelled)
    found = {tuple(row["detectors"]): row for row in rows[: len(errors)]}
    assert set(found) == {tuple(detectors) for detectors, _ in errors}, str(result)
    for detectors, probability in errors:
        row = found[tuple(detectors)]
        assert abs(row["probability"] - probability) < 5 * row["stderr"] < 0.7 * probability
    assert all(row["sigmas"] < 6.5 for row in rows[len(errors) :])
    assert list(result.unmodelled["sigmas"]) == sorted(result.unmodelled["sigmas"], reverse=True)


def test_crosstalk_between_distant_qubits_is_the_first_entry_with_all_its_detectors():
    truth = stim_insitu.add_channel(device(5), [(0.002, {14: "X14*X40"})], tag="hidden")
    dem = truth.detector_error_model(approximate_disjoint_errors=True)
    (line,) = [line for line in dem.flattened() if line.tag == "hidden"]
    detectors = [t.val for t in line.targets_copy() if t.is_relative_detector_id()]
    result = check(learned(), sample(truth, 100_000))
    assert len(detectors) == 4
    assert_listed(result, (detectors, 0.002))
    assert not result.consistent
    assert not result.drift
    assert f"in round 2 [D{detectors[0]} D{detectors[1]}" in result.findings[0]


@pytest.mark.parametrize(
    "errors",
    [
        [([3, 117], 0.002)],
        [([67], 0.02)],
        [([40, 41, 64], 0.003)],
        [(list(range(5, 120, 20)), 0.003)],
        [(list(range(5, 120, 10)), 0.003)],
        [([10, 100], 0.004), ([10, 50, 100], 0.004), ([20, 100], 0.01)],
    ],
    ids=["pair", "single", "triple", "six", "twelve", "overlapping"],
)
def test_errors_of_any_size_are_listed(fit, shots, errors):
    for detectors, probability in errors:
        shots = flipped(shots, detectors, probability)
    result = check(fit, shots)
    assert_listed(result, *errors)
    assert result.mismatch is None


def test_a_triple_is_found_where_the_classes_absorb_all_its_pairs():
    lines = ["D0", "D1", "D2", "D0 D1", "D1 D2", "D0 D2"]
    dem = stim.DetectorErrorModel("\n".join(f"error(0.02) {line}" for line in lines))
    result = check(dem, flipped(sample(dem, 100_000), [0, 1, 2], 0.005))
    assert result.p_values["triples"] < 1e-20 < result.p_values["pairs"]
    assert_listed(result, ([0, 1, 2], 0.005))


def test_a_pair_within_a_class_and_a_detector_that_nothing_flips_are_found():
    dem = stim.DetectorErrorModel("error(0.05) D0 D1 D2\nerror(0.02) D0\ndetector D3")
    shots = flipped(flipped(sample(dem, 100_000), [1, 2], 0.01), [3], 0.002)
    assert_listed(check(dem, shots), ([1, 2], 0.01), ([3], 0.002))


def test_the_standard_errors_are_right(fit):
    pairs, errors = [[a, 119 - a] for a in range(30)], []
    for seed in range(7):
        shots = sample(device(5), 50_000, 10 + seed)
        for pair in pairs:
            shots = flipped(shots, pair, 0.008, seed)
        table = check(fit, shots).unmodelled
        table = table.take([table["detectors"].index(pair) for pair in pairs])
        errors.append((table["probability"] - 0.008) / table["stderr"])
    # The root mean square of 210 normal draws has a standard deviation of 0.05.
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)


def test_one_coincidence_of_rare_events_is_no_correlation_but_a_dozen_are():
    dem = stim.DetectorErrorModel("\n".join(f"error(0.0001) D{d}" for d in range(10)))
    shots = sample(dem, 50_000)
    shots[123, [2, 7]] = True
    assert not len(check(dem, shots).unmodelled)
    shots[::4000, [2, 7]] = True
    assert check(dem, shots).unmodelled[0]["detectors"] == [2, 7]


def test_inverted_detectors_keep_the_sign_of_their_correlation():
    circuit = stim.Circuit(
        "X_ERROR[fixed](1) 0\nX_ERROR(0.03) 0 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
    )
    assert_listed(check(circuit, flipped(sample(circuit, 50_000), [0, 1], 0.01)), ([0, 1], 0.01))


def test_faults_that_exclude_each_other_undeclared_are_told_but_not_listed():
    ending = "\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
    truth = stim.Circuit("E(0.1) X0\nELSE_CORRELATED_ERROR(0.1) X1" + ending)
    result = check(stim.Circuit("X_ERROR(0.1) 0 1" + ending), sample(truth, 20_000))
    assert "pairs" in failed(result)
    assert not len(result.unmodelled)
    assert any(
        "too seldom, most of all q0 and q1 [D0 D1]" in finding for finding in result.findings
    )


def test_bands_and_threads_do_not_change_the_result(fit, shots, monkeypatch):
    shots = flipped(flipped(shots, [3, 117], 0.002), [60, 119], 0.003)
    whole = check(fit, shots).to_json()
    assert check(fit, shots, threads=3).to_json() == whole
    override(monkeypatch, check_pairs, pairs_per_pass=2000, pairs_at_once=700)
    banded = check(fit, shots).to_json()
    assert banded["p_values"] == pytest.approx(whole["p_values"], rel=1e-6, abs=0)
    assert [row["detectors"] for row in banded["unmodelled"]][:2] == [[60, 119], [3, 117]]


def test_a_search_that_reaches_its_limits_keeps_the_strongest_and_says_so(fit, shots, monkeypatch):
    override(monkeypatch, check_unmodelled, most_seeds=1, most_connected=10, most_triangles=200)
    result = check(fit, flipped(flipped(shots, [3, 117], 0.002), [30, 119], 0.01))
    assert result.unmodelled["detectors"] == [[30, 119]]
    assert "at least 1 error" in result.findings[0]


@pytest.mark.long
def test_sycamore_is_inconsistent_and_its_correlations_are_listed():
    folder = outside("sycamore", SYCAMORE[0])
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    result = check(circuit, folder / "detection_events.b8", leakage="off")
    assert {"event_variance", "pairs", "triples"} <= failed(result)
    assert result.mismatch is None
    assert not len(result.stuck_detectors)
    # As leakage would have it, detectors of one place are correlated over two rounds or more.
    place = circuit.get_detector_coordinates()
    ends = [(place[row[0]], place[row[-1]]) for row in result.unmodelled["detectors"]]
    assert sum(a[:2] == b[:2] and b[2] - a[2] >= 2 for a, b in ends) >= 3
    leaky = check(circuit, folder / "detection_events.b8")
    assert "is leaked" in leaky.findings[0] and not leaky.consistent
    assert len(leaky.unmodelled) < len(result.unmodelled) / 5
