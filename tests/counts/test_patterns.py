"""Pattern counts against NumPy, in part of the shots, in sums and in files."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import Counts, InputError, InsituWarning, fit
from stim_insitu._base.arrays import Ragged
from stim_insitu._base.errors import collected_warnings
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.from_shots import count_shots, plan_for
from stim_insitu._counts.patterns import MAX_WINDOW, Windows
from stim_insitu._counts.sliced.one_pass import chosen_shots
from stim_insitu._fit.count import expected_for


def repetition(rounds, p=0.02):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=4,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def windows_of(sets, copies, stride=3, enough_shots=None):
    return Windows(Ragged.from_lists(sets), np.array(copies, np.int64), stride, enough_shots)


def by_numpy(events, windows):
    parts = []
    for detectors, copies in zip(windows.detectors.to_lists(), windows.copies, strict=True):
        bits = events[:, windows.stride * np.arange(copies)[:, None] + detectors]
        patterns = bits @ (1 << np.arange(len(detectors)))
        parts.append(np.bincount(patterns.ravel(), minlength=1 << len(detectors)))
    return np.concatenate(parts)


LONG, PLAN = plan_for(repetition(900)), plan_for(repetition(40))
WINDOWS = windows_of([[0, 1, 4], [20, 21, 22, 23, 24, 26, 27, 29], [121]], [1, 30, 1])
EVENTS = repetition(40).compile_detector_sampler(seed=0).sample(9000)
STORED = Path(__file__).with_name("version_2.counts")
STORED_SHOTS = np.arange(1, 301)[:, None] ** 2 * np.arange(1, 124) % 97 < 12


def counted(events, windows=WINDOWS, **options):
    return count_shots(PLAN, events, patterns={"w": windows} if windows else {}, **options)[0]


@given(st.data())
def test_patterns_equal_numpys(data):
    stride, size = data.draw(st.sampled_from([1, 3, 8, 50])), LONG.num_detectors
    sets, copies = [], []
    for _ in range(data.draw(st.integers(1, 4))):
        length, first = data.draw(st.integers(1, MAX_WINDOW)), data.draw(st.integers(0, size - 90))
        own = data.draw(st.sets(st.integers(first, first + 89), min_size=length, max_size=length))
        most = (size - 1 - max(own)) // stride + 1
        sets.append(sorted(own))
        copies.append(data.draw(st.sampled_from([1, most, (most + 1) // 2])))
    windows, shots = windows_of(sets, copies, stride), data.draw(st.sampled_from([1, 3, 70]))
    density = data.draw(st.sampled_from([0, 0.05, 0.5, 1]))
    events = np.random.default_rng(0).random((shots, size)) < density
    found = count_shots(LONG, events, patterns={"w": windows})[0].patterns["w"]
    assert found.shots == shots
    assert np.array_equal(found.histogram, by_numpy(events, windows))


@pytest.mark.parametrize("density", [0.003, 0.016, 0.3])
@pytest.mark.parametrize("size", [7, 8, 9])
def test_full_blocks_of_sparse_and_dense_shots(size, density):
    events = np.random.default_rng(0).random((9000, PLAN.num_detectors)) < density
    windows = windows_of([range(size), range(5, 5 + size)], [20, 1])
    found = counted(events, windows).patterns["w"]
    assert np.array_equal(found.histogram, by_numpy(events, windows))


def test_enough_shots_are_spread_over_all_whatever_the_threads_and_batches():
    limited = replace(WINDOWS, enough_shots=1000)
    counter = Counter.of(PLAN, patterns={"all": WINDOWS, "some": limited})
    packed, chosen = np.packbits(EVENTS, axis=1, bitorder="little"), chosen_shots(0, 9000, 1 / 9)
    counts = counter.count(iter(np.split(packed, [1, 2, 5000])), threads=3, total=9000)
    assert counts.patterns["some"] == counted(EVENTS, limited).patterns["w"]
    assert np.array_equal(counts.patterns["some"].histogram, by_numpy(EVENTS[chosen], WINDOWS))
    assert np.array_equal(counts.patterns["all"].histogram, by_numpy(EVENTS, WINDOWS))
    assert np.array_equal(counts.odd, counted(EVENTS).odd)
    for by_part in (chosen.reshape(10, -1).sum(axis=1), chosen.reshape(-1, 10).sum(axis=0)):
        assert np.abs(by_part - 100).max() <= 5
    shards = [counter.count(iter([packed[k : k + 4500]]), total=9000, first=k) for k in (0, 4500)]
    assert sum(shards) == counts
    assert counter.count(iter([packed])).patterns["some"].shots == 9000


def test_expected_patterns_are_those_of_stims_shots():
    found = counted(EVENTS).patterns["w"].histogram

    def worst(p):
        expected = expected_for(plan_for(repetition(40, p)), 9000 * 1000, patterns={"w": WINDOWS})
        mean = expected.patterns["w"].histogram / 1000
        # Overlapping copies at most double the variance.
        return (np.abs(found - mean) / np.sqrt(2 * mean + 2)).max()

    assert worst(0.02) < 5 < worst(0.025)


def test_a_sum_keeps_the_patterns_that_there_are():
    rich, poor = counted(EVENTS[:100]), replace(counted(EVENTS[100:], None), name="monday")
    other = replace(counted(EVENTS[100:150], windows_of([[5, 6]], [9])), name="monday")
    for lacking in (poor, other):
        for a, b in ((rich, lacking), (lacking, rich)):
            with pytest.warns(InsituWarning, match=f"leave out the {lacking.shots:,} .* monday"):
                total = a + b
            assert total.patterns == rich.patterns and total.shots == 100 + lacking.shots
    assert (total + rich).patterns["w"].shots == 200
    assert rich + counted(EVENTS[100:]) == counted(EVENTS)


def test_a_version_1_file_of_many_rounds_is_fitted_as_its_shots_and_joins_folded_counts():
    old, circuit = Counts.from_file(STORED.with_name("version_1_rounds.counts")), repetition(40)
    with collected_warnings():  # These shots are of no device.
        ours, theirs = (fit(circuit, x, solver="analytic") for x in (STORED_SHOTS, old))
    assert ours.dem_text() == theirs.dem_text()
    with pytest.warns(InsituWarning) as said:
        total = old + counted(EVENTS)
    assert "loses the parities" in str(said[0].message) and "leave out the 300" in str(
        said[1].message
    )
    whole = counted(np.vstack([STORED_SHOTS, EVENTS]))
    assert total == replace(whole, patterns=counted(EVENTS).patterns)


def test_a_version_2_file_still_means_the_same(tmp_path):
    plan = plan_for(repetition(40), Counts.from_file(STORED))  # Folds as the file is folded.
    patterns = {"w": replace(WINDOWS, enough_shots=100)}
    counts, _ = count_shots(plan, STORED_SHOTS, patterns=patterns)
    assert counts.period is not None and counts.patterns["w"].shots < counts.shots
    counts.to_file(tmp_path / "a")
    assert Counts.from_file(STORED) == Counts.from_file(tmp_path / "a") == counts


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("patterns", {"shots": 99}),
        ("patterns", {"shots": 10**30}),
        ("patterns", {"stride": 0}),
        ("patterns", {"stride": 4}),
        ("fold", {"copies": 1}),
        ("fold", {"copies": 1000}),
        ("fold", {"body_sets": 0}),
        ("fold", {"head_sets": 10**6}),
        ("fold", {"end_copies": 1}),
        ("fold", {"start": "3"}),
        ("widths", {"odd": 9}),
        ("widths", {"fired": 3}),
    ],
)
def test_a_header_that_does_not_fit_its_arrays_is_refused(tmp_path, part, change):
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "a.counts", "w") as new:
        header = json.loads(old.read("header.json"))
        (header[part][0] if part == "patterns" else header[part]).update(change)
        new.writestr("header.json", json.dumps(header))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match=r"a\.counts is (cut off|damaged)"):
        Counts.from_file(tmp_path / "a.counts")
