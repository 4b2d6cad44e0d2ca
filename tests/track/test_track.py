import csv
import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import stim
from command_line import Shell, strict_json
from moving import DEM, PRIOR, device, distance, save, shots

import stim_insitu
from stim_insitu import InputError, InsituWarning, track
from stim_insitu._track.infer.wander import TimeModes, Wander

# Steady stretches disagree with their model by chance in some runs, which is not under test.
pytestmark = pytest.mark.filterwarnings("ignore:The shots do not agree")
PARTS = [shots(4000, 5.0 if k in (6, 7) else 1.0, 4, seed=k) for k in range(12)]
STEP = np.concatenate([shots(30_700, seed=1), shots(29_300, 0.5, seed=2)])


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return [save(folder / f"={k}<b>.b8", part) for k, part in enumerate(PARTS)]


@pytest.fixture(scope="module")
def result(paths):
    return track(PRIOR, paths, blocks=24, leakage="off")


def test_a_bad_qubit_is_named_with_its_files_and_its_factor(result, paths):
    change = result.changes[0]
    assert (change["qubits"], change["files"]) == ([4], paths[6:8])
    assert (change["first_shot"], change["last_shot"], change["ongoing"]) == (24_000, 31_999, False)
    assert abs(change["factor"] - 5) < 2.5 * (change["high"] - change["factor"])
    assert change["high"] / change["low"] < 2
    assert "All noise on q4 was" in result.findings[0] and "=6<b>.b8 to" in result.findings[0]


def test_the_series_moves_where_the_device_did_and_nowhere_else(result):
    series = result.series
    is_hit = np.array([4 in qubits for qubits in series["qubits"]])
    is_hit &= (series["first_shot"] >= 24_000) & (series["last_shot"] < 32_000)
    misses = np.abs(series["probability"] - np.where(is_hit, 0.05, 0.01)) / series["stderr"]
    assert misses.max() < 5 and np.median(series["stderr"] / series["probability"]) < 0.3
    assert distance(result.dem, PRIOR) < 0.15 < distance(result.mean.dem, PRIOR)
    assert distance(result.fit.dem, PRIOR) < 0.15


def test_the_report_keeps_names_as_text(result):
    page = stim_insitu.report(result, title="<i>")
    assert "=6&lt;b&gt;.b8" in page and "<b>" not in page and "<i>" not in page
    assert page.count("<svg") >= 3 and "Sites against time" in page


def test_counts_give_the_same_change(result):
    counts = (stim_insitu.count(PRIOR, part) for part in PARTS)
    ours, theirs = track(PRIOR, counts, leakage="off").changes[0], result.changes[0]
    assert [ours[key] for key in ("qubits", "file_indices")] == [[4], [6, 7]]
    assert ours["factor"] == pytest.approx(theirs["factor"], rel=0.1)


@pytest.mark.parametrize("source", [PRIOR, DEM], ids=["circuit", "dem"])
def test_a_step_is_placed_within_its_block(source):
    change = track(source, STEP, blocks=10, leakage="off").changes[0]
    assert (change["kind"], change["qubits"], change["ongoing"]) == ("device", [], True)
    assert abs(change["first_shot"] - 30_700) < 600
    assert change["factor"] == pytest.approx(0.5, abs=0.05)


def test_a_bad_start_is_told_as_such():
    change = track(PRIOR, np.concatenate(PARTS[7:] + PARTS[:6]), leakage="off").changes[0]
    assert change["first_shot"] == 0 and abs(change["last_shot"] - 4000) < 400
    assert change["qubits"] == [4] and 3.5 < change["factor"] < 6.5


def test_a_dead_qubit_is_one_change():
    events = shots(30_000, seed=1)
    events[24_000:, 1:12:4] = np.random.default_rng(0).random((6000, 3)) < 0.5
    changes = track(PRIOR, events, blocks=30, leakage="off").changes
    assert [(row["qubits"], row["saturated"]) for row in changes] == [([3], True)]


def test_a_fault_that_no_detector_sees_does_not_hold_a_factor_back():
    def readout(p):
        return stim.Circuit(f"PAULI_CHANNEL_1({p}, 0, 0.4) 0\nM 0\nDETECTOR rec[-1]")

    parts = [readout(p).compile_detector_sampler(seed=1).sample(20_000) for p in (0.1, 0.02)]
    found = track(readout(0.06), np.concatenate(parts), blocks=10)
    assert found.changes[0]["factor"] == pytest.approx(0.2, abs=0.05)
    assert distance(found.dem, readout(0.02)) < 0.25


def test_a_steady_device_is_steady():
    runs = [track(PRIOR, shots(20_000, seed=k), blocks=20, leakage="off") for k in range(4)]
    assert sum(len(run.changes) > 0 or run.drifts for run in runs) <= 1


def test_slow_drift_is_followed_as_drift():
    levels = np.linspace(0.7, 1.3, 20)
    events = np.concatenate([shots(3000, level, seed=k) for k, level in enumerate(levels)])
    found = track(PRIOR, events, blocks=20, leakage="off")
    assert found.drifts and len(found.changes) <= 1
    assert (np.abs(found.blocks["level"] - levels) < 5 * found.blocks["stderr"] + 0.01).all()
    assert found.blocks["stderr"].max() < 0.03


@pytest.mark.slow
def test_a_qubit_that_leaks_more_is_told_from_one_with_more_errors():
    noise = {"before_round_data_depolarization": 0.01, "before_measure_flip_probability": 0.01}
    prior = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=12, **noise)
    parts = []
    for rate in (0.001, 0.005):
        gate = [0.001, 0, rate, 0, 0.001]
        leakage = stim_insitu.Leakage.of(5, gate=gate, seepage=0.1, partner_flip=0.3)
        leaky = stim_insitu.with_leakage(prior, leakage)
        parts.append(stim_insitu.sample(leaky, 30_000, seed=len(parts)).detection_events)
    found = track(prior, np.concatenate(parts), blocks=12)
    change = found.changes[0]
    assert (change["kind"], change["qubits"]) == ("leakage", [2]) and 3 < change["factor"] < 9
    (row,) = (row for row in found.to_json()["leakage"] if row["qubit"] == 2)
    assert row["high"][0] < row["low"][-1] and len(row["population"]) == 12


def test_a_burst_is_listed():
    events = shots(20_000, 0.3, seed=1)
    events[12_345:12_350] = True
    bursts = track(PRIOR, events, blocks=4, leakage="off").bursts
    assert [(row["first_shot"], row["last_shot"]) for row in bursts] == [(12_345, 12_349)]


def test_shots_from_a_histogram_have_no_time():
    events = shots(8000, seed=1)
    with pytest.warns(InsituWarning, match="sorted or grouped"):
        found = track(PRIOR, events[np.lexsort(events.T)], leakage="off")
    assert len(found.blocks) == 1 and not len(found.changes)
    assert "Nothing can be said about time" in str(found)


def test_postselection_keeps_the_numbers_of_the_shots():
    mask = np.arange(PRIOR.num_detectors) == 0
    with pytest.warns(InsituWarning) as caught:
        found = track(PRIOR, STEP, postselection_mask=mask, blocks=10)
    assert any("Left out" in str(each.message) for each in caught)
    assert found.blocks["shots"].sum() == (~STEP[:, 0]).sum()
    assert abs(found.changes[0]["first_shot"] - 30_700) < 600


@pytest.mark.filterwarnings("ignore:The detection events may be reversed")
def test_folded_rounds_are_tracked():
    def memory(p):
        noise = {"before_round_data_depolarization": 0.02, "before_measure_flip_probability": p}
        return stim.Circuit.generated("repetition_code:memory", distance=3, rounds=40, **noise)

    parts = [memory(p).compile_detector_sampler(seed=1).sample(4000) for p in (0.01, 0.03)]
    found = track(memory(0.01), np.concatenate(parts), blocks=8, fold="on", leakage="off")
    assert found.mean.folded and abs(found.changes[0]["first_shot"] - 4000) < 300
    assert distance(found.dem, memory(0.03)) < 0.3 < distance(found.mean.dem, memory(0.01))


def test_the_wander_has_the_likelihood_of_the_dense_model():
    rng = np.random.default_rng(0)
    edges, weights = np.array([0, 1, 3, 4, 8]) * 50_000, rng.uniform(1, 5, 4)
    loading, data = rng.normal(size=(3, 2)), rng.normal(size=(4, 3))
    time, gram = TimeModes.of(edges, weights), loading @ loading.T
    # A walk of many small steps, averaged over each block.
    fine = (np.arange(800) + 0.5) * 500
    means = np.array([(a < fine) & (fine < b) for a, b in pairwise(edges)])
    means = means / means.sum(axis=1, keepdims=True)
    walk = means @ np.minimum.outer(fine, fine) @ means.T / 100_000
    contrasts = np.kron(np.diff(np.eye(4), axis=0), np.eye(3))

    def dense(theta, phi):
        covariance = theta * np.kron(walk, gram) + phi * np.diag(np.repeat(1 / weights, 3))
        covariance, seen = contrasts @ covariance @ contrasts.T, contrasts @ data.ravel()
        return seen @ np.linalg.solve(covariance, seen) + np.linalg.slogdet(covariance)[1]

    def ours(theta, phi):
        return Wander(time, [gram], np.array([theta]), phi).deviance(time.forward @ data)

    assert ours(0.7, 1.3) - ours(0, 1) == pytest.approx(dense(0.7, 1.3) - dense(0, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("events", "options", "cause"),
    [
        (STEP, {"blocks": 1}, "blocks is 1"),
        (STEP[:, 1:], {}, "detectors"),
        (stim_insitu.count(PRIOR, STEP[:10]), {}, "One Counts has no order"),
        ([stim_insitu.count(PRIOR, STEP[:10]), STEP], {}, "Item 1 is a ndarray"),
        (iter([]), {}, "is empty"),
    ],
)
def test_bad_arguments(events, options, cause):
    with pytest.raises(InputError, match=cause):
        track(PRIOR, events, **options)


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    shell = Shell(tmp_path, monkeypatch, capsysbinary)
    PRIOR.to_file("c.stim")
    return shell


def test_the_command(run, result):
    names = [save(f"={k}.b8", part) for k, part in enumerate(PARTS)]
    outputs = "--json_out t.json --csv_out t.csv --dem_out t.dem"
    out, _ = run(
        f"track --circuit c.stim --in {' '.join(names)} --blocks 24 --leakage off {outputs}"
    )
    assert b"All noise on q4 was" in out
    found = strict_json("t.json")
    assert found["changes"][0]["files"] == ["=6.b8", "=7.b8"] and found["format_version"] == 1
    assert found["sites"] == json.loads(json.dumps(result.to_json()["sites"]))
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert len(rows) == 24 * len(found["sites"]) and rows[0]["file"] == "'=0.b8"
    assert Path("t.dem").read_text() == result.dem_text()
    assert distance(stim.DetectorErrorModel.from_file("t.dem"), device()) < 0.15


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "Pass one of --in"),
        ("--in a.b8 --follow .", "Pass one of --in"),
        ("--in a.b8 --state s", "--state has no effect"),
        ("--counts a.b8 a.b8", "one file twice"),
        ("--follow .", "needs a place for its state"),
        ("--follow absent --state s", "not a folder"),
        ("--follow . --state a.b8", "no state of a followed folder"),
        ("--follow . --dem_out -", "Name files"),
        ("--follow . --state s --sweep a.b8", "goes with --in"),
        ("--follow . --state s --settle_seconds nan", "number of seconds"),
    ],
)
def test_the_command_refuses(run, flags, cause):
    run.refuses(f"track --circuit c.stim {flags}", cause)
