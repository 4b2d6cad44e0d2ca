"""The counting kernels and the sets that they count, against plain NumPy and Python."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import InputError, count
from stim_insitu._base.arrays import Ragged
from stim_insitu._counts.counting import Counter, on_threads, sliced_blocks
from stim_insitu._counts.kernels import BLOCK, WORDS
from stim_insitu._counts.parities import MAX_ORDER, Parities
from stim_insitu._counts.plan import WINDOW, Plan
from stim_insitu._model.model import Model
from stim_insitu._shots import layout

CIRCUIT = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=3, rounds=9, after_clifford_depolarization=0.01
)
families = st.lists(
    st.frozensets(st.integers(0, 70), min_size=1, max_size=6), min_size=1, max_size=12, unique=True
).map(lambda sets: [sorted(s) for s in sets])


def dem_of(classes):
    lines = (f"error(0.01) {' '.join(f'D{d}' for d in row)}" for row in classes)
    return stim.DetectorErrorModel("\n".join(lines))


def odd_shots(events, sets):
    return [int((events[:, row].sum(axis=1) % 2).sum()) for row in sets.to_lists()]


@pytest.mark.parametrize("detectors", [1, 8, 63, 64, 65, 200])
@pytest.mark.parametrize("shots", [1, 65, BLOCK - 1, BLOCK, 2 * BLOCK + 7])
def test_slicing_is_a_transpose(detectors, shots):
    events = np.random.default_rng(shots).random((shots, detectors)) < 0.4
    packed, start = np.packbits(events, axis=1, bitorder="little"), 0
    for sliced, per_shot in sliced_blocks([packed], detectors):
        block = np.zeros((BLOCK, len(sliced)), np.uint64)
        block[: len(per_shot), :detectors] = events[start : start + BLOCK]
        bits = block.T.reshape(-1, 64, WORDS) << np.arange(64, dtype=np.uint64)[:, None]
        assert np.array_equal(sliced, bits.sum(axis=1))
        assert np.array_equal(per_shot, events[start : start + BLOCK].sum(axis=1))
        start += len(per_shot)
    assert start == shots


@given(families)
def test_the_parities_are_every_subset_in_dictionary_order(classes):
    parities = Parities.of(Ragged.from_lists(classes))
    sets = parities.sets.to_lists()
    subsets = {s for row in classes for k in range(len(row)) for s in combinations(row, k + 1)}
    assert sets == sorted(map(list, subsets))
    assert [sets[k] for k in parities.of_class] == classes
    lacking = [[d for d in row if d != gone] for row in sets for gone in row]
    assert [[*sets, []][k] for k in parities.without] == lacking


@given(families, families)
def test_within_finds_the_sets_of_known_and_unknown_classes(classes, others):
    parities, asked = Parities.of(Ragged.from_lists(classes)), classes + others
    found = zip(*parities.within(Ragged.from_lists(asked)), strict=True)
    assert sorted(found) == [
        (i, j)
        for i, row in enumerate(parities.sets.to_lists())
        for j, holder in enumerate(asked)
        if set(row) <= set(holder)
    ]


@given(families, st.sampled_from([1, 100, BLOCK + 1]), st.sampled_from([0, 0.05, 0.5, 1]))
def test_counts_equal_numpys(classes, shots, density):
    dem = dem_of(classes)
    events = np.random.default_rng(0).random((shots, dem.num_detectors)) < density
    counts, plan = count(dem, events, windows=True), Plan(Model(dem))
    assert counts.shots == shots
    assert counts.odd.tolist() == odd_shots(events, plan.parities.sets)
    assert counts.window_odd.tolist() == odd_shots(events, plan.windows.sets)
    assert counts.fired.tolist() == events.sum(axis=0).tolist()
    histogram = np.bincount(events.sum(axis=1), minlength=dem.num_detectors + 1)
    assert counts.events.tolist() == histogram.tolist()


def test_a_window_holds_its_class():
    plan = Plan(Model(CIRCUIT))
    windows = plan.windows.sets.take(plan.windows.of_class).to_lists()
    for window, detectors in zip(windows, plan.classes.to_lists(), strict=True):
        assert set(detectors) < set(window)
    assert max(map(len, windows)) == WINDOW


def test_a_very_large_class_is_read_through_detectors_that_tell_it_apart():
    classes = [list(range(30)), list(range(29)), list(range(1, 31)), [0, 29]]
    parities = Parities.of(Ragged.from_lists(classes))
    for own, index in zip(classes, parities.of_class, strict=True):
        signature = set(parities.sets[index].tolist())
        assert len(signature) <= MAX_ORDER and signature <= set(own)
        assert all(set(own) <= set(other) for other in classes if signature <= set(other))
    everything = list(range(12))
    with pytest.raises(InputError, match="flips 12 detectors"):
        Parities.of(Ragged.from_lists([everything, *combinations(everything, 11)]))


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_any_number_of_threads_gives_the_same_counts(monkeypatch, threads):
    events = CIRCUIT.compile_detector_sampler(seed=0).sample(20_001, bit_packed=True)
    whole = count(CIRCUIT, events, bit_packed=True)
    monkeypatch.setattr(layout, "BATCH_BYTES", 1)
    assert count(CIRCUIT, events, bit_packed=True, threads=threads) == whole


@pytest.mark.parametrize("detectors", [1, 1320, 3360, 15_600])
def test_batches_fill_the_kernels_blocks(detectors):
    assert layout.ShotLayout.of_bits(detectors).batch_size % BLOCK == 0


def test_an_error_on_any_thread_reaches_the_caller():
    def batches():
        yield from range(50)
        raise InputError("cut off")

    for threads in (1, 4):
        with pytest.raises(InputError, match="cut off"):
            on_threads(list, batches(), threads)
    assert sorted(k for part in on_threads(list, iter(range(999)), 4) for k in part) == [
        *range(999)
    ]


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2", None])
def test_bad_threads(threads):
    with pytest.raises(InputError, match="threads is"):
        count(CIRCUIT, np.zeros((5, 72), bool), threads=threads)


def test_ten_times_the_shots_take_no_more_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "BATCH_BYTES", 1 << 16)
    counter, peaks = Counter.of(Plan(Model(CIRCUIT))), []
    data = CIRCUIT.compile_detector_sampler(seed=0).sample(100_000, bit_packed=True)
    assert counter.count(iter([data])).shots == 100_000  # Loads the kernels.
    for times in (1, 10):
        (tmp_path / "a.b8").write_bytes(data.tobytes() * times)
        tracemalloc.start()
        shots = count(CIRCUIT, tmp_path / "a.b8").shots
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert shots == times * 100_000
    assert peaks[1] < 1.1 * peaks[0]
