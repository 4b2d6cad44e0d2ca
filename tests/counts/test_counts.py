"""Counts add, keep in a file, and feed the accumulator."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim

from stim_insitu import Accumulator, Counts, InputError, InsituWarning, count, expected_counts, fit
from stim_insitu import simulate_device as uneven

STORED = Path(__file__).with_name("version_1.counts")
# The model and the shots behind the stored file. Two of its classes differ only after their fourth
# detector, and one is too large to be counted whole.
STORED_MODEL = stim.DetectorErrorModel("""
    error(0.1) D0
    error(0.1) D1 D2
    error(0.1) D0 D2 D11 L0
    error(0.1) D0 D1 D2 D3 D4
    error(0.1) D0 D1 D2 D3 D5
    error(0.1) D0 D1 D2 D3 D4 D5 D6 D7 D8 D9 D10 D11
""")
STORED_SHOTS = np.arange(1, 501)[:, None] ** 2 * np.arange(1, 13) % 97 < np.arange(10, 46, 3)


def memory(p, rounds=3):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


PRIOR = memory(0.005)
EVENTS = uneven(PRIOR, seed=1).compile_detector_sampler(seed=1).sample(20_000)


def test_a_version_1_file_still_means_the_same():
    assert Counts.from_file(STORED) == count(STORED_MODEL, STORED_SHOTS, windows=True)


def test_the_file_is_as_documented(tmp_path):
    dem, shots = stim.DetectorErrorModel("error(0.1) D0 D1"), [[1, 1], [1, 0], [1, 1], [0, 0]]
    count(dem, shots * 100).to_file(tmp_path / "a")
    with zipfile.ZipFile(tmp_path / "a") as archive:
        header = json.loads(archive.read("header.json"))
        arrays = {name: list(archive.read(name)) for name in archive.namelist()[1:]}
    assert len(header.pop("fingerprint")) == 32
    assert header == {
        "format": "stim-insitu counts",
        "format_version": 2,
        "shots": 400,
        "fold": None,
        "patterns": [{"name": "classes", "stride": 0, "shots": 400}],
        "widths": {name: 2 if name in ("odd", "fired") else 1 for name in arrays},
    }
    assert arrays == {
        "odd": [300 - 256, 100, 200, 1, 0, 0],
        "fired": [300 - 256, 200, 1, 0],
        "events": [100, 100, 200],
        "window_odd": [],
        "end_odd": [],
        "patterns/0/sizes": [2],
        "patterns/0/detectors": [0, 1],
        "patterns/0/copies": [1],
        "patterns/0/histogram": [100, 100, 0, 200],
    }


@pytest.mark.parametrize("windows", [False, True])
def test_merged_files_equal_one_pass(tmp_path, windows):
    for k, part in enumerate(np.split(EVENTS, [1, 4097, 9000])):
        count(PRIOR, part, windows=windows).to_file(tmp_path / f"{k}")
    merged = sum(Counts.from_file(tmp_path / f"{k}") for k in (2, 0, 3, 1))
    assert merged == count(PRIOR, EVENTS, windows=windows) != count(PRIOR, EVENTS[1:])
    solver = "analytic" if windows else "pooled"
    assert (
        fit(PRIOR, merged, solver=solver).to_json() == fit(PRIOR, EVENTS, solver=solver).to_json()
    )


def test_windows_survive_a_merge_only_if_both_have_them():
    with pytest.warns(InsituWarning, match="the sum has none"):
        merged = count(PRIOR, EVENTS[:50], windows=True) + count(PRIOR, EVENTS[50:])
    assert merged == count(PRIOR, EVENTS)
    with pytest.raises(InputError, match="needs windows"):
        fit(PRIOR, merged, solver="likelihood")


def test_models_with_the_same_classes_share_counts():
    counts = count(PRIOR, EVENTS)
    for same in (memory(0.02), uneven(PRIOR), PRIOR.detector_error_model(decompose_errors=True)):
        assert count(same, EVENTS) == counts
    # Only the first of these has a pseudo-fault that flips both detectors.
    readout = "\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    exclusive, independent = (
        count(stim.Circuit(noise + readout), [[1, 0]])
        for noise in ("E(0.1) X0\nELSE_CORRELATED_ERROR(0.1) X1", "X_ERROR(0.1) 0 1")
    )
    assert exclusive == independent


def test_counts_of_another_circuit_are_refused_by_name(tmp_path):
    other = stim.Circuit.generated(
        "surface_code:rotated_memory_x", distance=3, rounds=3, after_clifford_depolarization=0.01
    )
    count(other, EVENTS).to_file(tmp_path / "monday.counts")
    foreign = Counts.from_file(tmp_path / "monday.counts")
    for use in (
        lambda: fit(PRIOR, foreign),
        lambda: count(PRIOR, EVENTS) + foreign,
        lambda: Accumulator(PRIOR).add(foreign),
        lambda: Accumulator(PRIOR, solver="likelihood").add(foreign),
    ):
        with pytest.raises(InputError, match=r"monday\.counts were counted for another circuit"):
            use()


def test_a_file_cut_off_anywhere_is_refused_by_name(tmp_path):
    data, path = STORED.read_bytes(), tmp_path / "cut.counts"
    for size in [*range(0, len(data), 7), len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.counts is cut off"):
            Counts.from_file(path)


def test_no_changed_byte_gives_other_counts(tmp_path):
    counts, path = replace(count(STORED_MODEL, STORED_SHOTS), patterns={}), tmp_path / "a.counts"
    counts.to_file(path)
    data, refused = path.read_bytes(), 0
    for at in range(len(data)):
        for change in (1, 6, 0x80):
            path.write_bytes(data[:at] + bytes([data[at] ^ change]) + data[at + 1 :])
            try:
                assert Counts.from_file(path) == counts
            except InputError as error:
                assert "a.counts" in str(error)
                refused += 1
    assert refused > len(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "counts format 3.*Upgrade"),
        ({"format": "something else"}, "not a counts file"),
        ({"shots": 3}, "do not add up"),
        ({"shots": None}, "not a counts file"),
    ],
)
def test_other_headers(tmp_path, change, message):
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "a", "w") as new:
        new.writestr("header.json", json.dumps(json.loads(old.read("header.json")) | change))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match=message):
        Counts.from_file(tmp_path / "a")


def test_a_billion_billion_shots_fit_in_a_file(tmp_path):
    counts = expected_counts(PRIOR, shots=10**18)
    counts.to_file(tmp_path / "a")
    assert Counts.from_file(tmp_path / "a") == counts != replace(counts, shots=1)


def test_the_accumulator_agrees_with_one_fit():
    accumulator, errors = Accumulator(PRIOR), []
    for part in np.split(EVENTS, [500, 5000]):
        accumulator.add(part if len(errors) != 1 else count(PRIOR, part, windows=True))
        result = accumulator.fit()
        errors.append(np.median(result.classes["stderr"]))
    assert accumulator.counts == count(PRIOR, EVENTS)
    assert errors == sorted(errors, reverse=True)
    once = fit(PRIOR, EVENTS).classes
    sigmas = (result.classes["probability"] - once["probability"]) / once["stderr"]
    # The two start from different points, and each stops well within the shot noise.
    assert np.sqrt(np.mean(sigmas**2)) < 0.3
    assert np.sqrt(np.mean(((once["prior"] - once["probability"]) / once["stderr"]) ** 2)) > 1


def test_the_accumulator_keeps_nothing_that_it_refuses(tmp_path):
    accumulator = Accumulator(PRIOR, solver="likelihood")
    with pytest.raises(InputError, match="no shots in the accumulator"):
        accumulator.fit()
    accumulator.add(EVENTS[:100])
    (tmp_path / "a.01").write_text(("0" * 24 + "\n") * 300_000 + "01")
    for bad, message in [
        (EVENTS[:, 1:], "23"),
        (tmp_path / "a.01", r"a\.01"),
        (count(PRIOR, EVENTS), "needs windows"),
    ]:
        with pytest.raises(InputError, match=message):
            accumulator.add(bad)
    assert accumulator.counts == count(PRIOR, EVENTS[:100], windows=True)
