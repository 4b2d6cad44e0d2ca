"""`check` on folded models: long shots of correct devices, and of devices that do more."""

import json
import tracemalloc
from functools import cache

import numpy as np
import pytest
import stim
from check_devices import assert_quiet, failed, flipped, sample, surface
from long_devices import device, with_one_round

from stim_insitu import InputError, check, count, main
from stim_insitu._check.correlations.kernels import sum_products

ROUNDS = 120
PRIOR = surface(3, ROUNDS)
STEADY = np.ones(ROUNDS)
LONG = surface(3, 2500)


@cache
def steady(shots=4000):
    return sample(device(STEADY), shots)


@cache
def checked():
    return check(PRIOR, steady())


def with_repeated_error(shots, detectors, probability):
    """The shots with one more error in every round, the first on these detectors."""
    result, rng = shots.copy(), np.random.default_rng(detectors)
    shifts = np.arange(0, shots.shape[1] - max(detectors), 8)
    fires = rng.random((len(shots), len(shifts))) < probability
    for detector in detectors:
        result[:, detector + shifts] ^= fires
    return result


def test_sums_of_products_equal_numpys():
    values, sums = np.random.default_rng(0).random(5000), np.zeros(3)
    a, b, copies = np.array([[0, 5, 4000], [9, 6, 4999], [1600, 512, 1]])
    sum_products(values, a, b, copies, 3, sums)
    expected = [values[i::3][:n] @ values[j::3][:n] for i, j, n in zip(a, b, copies, strict=True)]
    np.testing.assert_allclose(sums, expected)


def test_a_correct_model_passes():
    result = checked()
    assert result.fit.folded and not result.skipped and not len(result.unmodelled)
    assert_quiet(result)
    assert np.abs((result.layers["factor"] - 1) / (result.layers["stderr"] + 1e-3)).max() < 5


def test_an_error_in_every_round_is_listed_once_with_its_copies():
    pair, four = (4, 31), (5, 10, 29, 35)
    shots = with_repeated_error(with_repeated_error(steady(), pair, 0.002), four, 0.002)
    result = check(PRIOR, shots, threads=2)
    repeated = [row for row in result.unmodelled if row["copies"] > 1]
    repeated.sort(key=lambda row: len(row["detectors"]))
    for error, detectors in zip(repeated, (pair, four), strict=True):
        shifts = set(np.subtract(error["detectors"], detectors))
        assert len(shifts) == 1 and shifts.pop() % 8 == 0
        assert error["stride"] == 8 and error["copies"] > ROUNDS - 15
        assert abs(error["probability"] - 0.002) < 5 * error["stderr"] < 0.001
    assert "every 8 detectors later" in str(result) and "pairs" in failed(result)


def test_errors_in_the_head_the_tail_or_one_round_keep_their_detectors_and_do_not_repeat():
    shots = steady()
    for detectors, probability in (([1, 30], 1 / 15), ([500, 527], 1 / 8), ([952, 959], 1 / 15)):
        shots = flipped(shots, detectors, probability)
    head, middle, tail = sorted(check(PRIOR, shots).unmodelled, key=lambda row: row["detectors"])
    assert [row["detectors"] for row in (head, middle, tail)] == [[1, 30], [500, 527], [952, 959]]
    assert head["copies"] == middle["copies"] == tail["copies"] == 1
    assert abs(middle["probability"] - 1 / 8) < 5 * middle["stderr"] < 0.05


@pytest.mark.parametrize("times", [3, 10])
def test_a_round_that_stands_out_is_named_and_is_no_correlation(times):
    shots = sample(device(with_one_round(70, times, ROUNDS)), 20_000)
    result = check(PRIOR, shots)
    assert any(f.startswith("Round 70 stands out") for f in result.findings)
    worst = result.layers[int(result.layers["factor"].argmax())]
    assert result.layer_drift and (worst["layer"] - 1) // 7 == 70  # A round has seven layers.
    assert worst["factor"] == pytest.approx(times, rel=0.2)
    assert_quiet(result)


def test_drift_over_the_rounds_is_allowed_for_and_drift_over_the_shots_is_not():
    rising = device(0.6 + np.arange(ROUNDS) / 150)
    result = check(PRIOR, sample(rising, 10_000))
    assert_quiet(result)
    assert result.layer_drift and "drifts over the rounds" in str(result)
    assert_quiet(check(result, sample(rising, 10_000, 1)))
    later = sample(device(STEADY, p=0.0044), 2000, 1)
    result = check(PRIOR, np.vstack([steady()[:2000], later]))
    assert result.drift and not len(result.unmodelled) and not len(result.drifting_detectors)
    assert (
        np.abs(
            (result.blocks["factor"] - np.repeat([1, 1.1], 10) / 1.05) / result.blocks["stderr"]
        ).max()
        < 5
    )


def test_a_fit_of_other_shots_is_tested_too():
    learned = checked().fit
    assert_quiet(check(learned, sample(device(STEADY), 4000, 1)))
    assert not check(learned, sample(device(STEADY, p=0.0048), 4000, 1)).consistent
    with pytest.raises(InputError, match="does not match the fit"):
        check(learned, steady(), fold="off")


@pytest.mark.parametrize("shots", [1, 5])
def test_a_few_very_long_shots(shots):
    events = sample(surface(3, 2500, p=0.004), shots)
    assert_quiet(check(LONG, events))
    planted = with_repeated_error(events, (4, 31), 0.03)
    result = check(LONG, planted)
    assert [np.ptp(row) for row in result.unmodelled["detectors"]] == [27]
    tracemalloc.start()  # Tracing the fit too would take ten times as long.
    check(result, planted)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5e7  # A table of all pairs would take a hundred times that.
    assert result.fit._fitted.model.num_detectors < 200  # Nor does the fit unroll the rounds.


@pytest.mark.long
def test_a_stuck_readout_and_wrong_shots_show_in_a_few_long_shots():
    events = sample(LONG, 8)
    silent = events.copy()
    silent[:, 6::8] = False
    stuck = check(LONG, silent).stuck_detectors
    assert set(stuck["detector"] % 8) == {6} and set(stuck["state"]) == {"silent"}
    larger = surface(5, 600)  # At distance 3, errors on single detectors would explain them.
    shuffled = np.random.default_rng(0).permutation(sample(larger, 10), axis=1)
    assert "another circuit" in check(larger, shuffled).mismatch
    tosses = np.random.default_rng(0).random(events.shape) < 0.5
    assert "raw measurements" in check(LONG, tosses).mismatch


def test_when_a_check_folds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    circuit = surface(3, 30)
    events = sample(circuit, 500)
    unrolled = check(circuit, events)
    assert unrolled.fit.folded is None
    assert check(circuit, count(circuit, events)).fit.folded
    circuit.to_file("c.stim")
    stim.write_shot_data_file(data=events, path="a.b8", format="b8", num_detectors=240)
    words = "check --circuit c.stim --in a.b8 --fold on --blocks 2 --fit_blocks --json_out a.json"
    assert main(command_line_args=words.split()) == 0
    found = json.loads((tmp_path / "a.json").read_text())
    assert [row["layer"] for row in found["layers"]] == unrolled.layers["layer"].tolist()
    assert len(found["block_fits"]) == 2 and "rounds were folded" in " ".join(found["findings"])
