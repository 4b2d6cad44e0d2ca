"""Counts summed over rounds, against NumPy on the long shots and against the unrolled model."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import Accumulator, Counts, InputError, InsituWarning, count, expected_counts
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.fold import long_classes
from stim_insitu._counts.fold.folding import Folding
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._counts.plan import Plan
from stim_insitu._model import limits
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model


def generated(task, distance, rounds, p=0.01):
    return stim.Circuit.generated(
        task,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def wide_faults(qubits, rounds):
    """Faults that flip up to `qubits` detectors, some of which differ only after the fourth."""
    flips = [range(qubits), range(qubits - 1), [0, 1, 2, 3, 5], [0, 1, 2, 3], [0], [3, 4]]
    noise = "\n".join(f"E(0.01) {' '.join(f'X{q}' for q in row)}" for row in flips)
    read = f"M(0.01) {' '.join(map(str, range(qubits)))}"
    pairs = "\n".join(f"DETECTOR rec[{q - qubits}] rec[{q - 2 * qubits}]" for q in range(qubits))
    return stim.Circuit(f"{read}\nREPEAT {rounds} {{\n{noise}\n{read}\n{pairs}\n}}")


SURFACE = generated("surface_code:rotated_memory_z", 3, 30)
CIRCUITS = {
    "surface": SURFACE,
    "few rounds": generated("surface_code:rotated_memory_x", 3, 10),
    "many rounds": generated("surface_code:rotated_memory_z", 3, 300),
    "repetition": generated("repetition_code:memory", 4, 700),
    "colour": generated("color_code:memory_xyz", 3, 60),
    "tied classes": wide_faults(7, 200),
    "large classes": wide_faults(13, 40),
}
each_circuit = pytest.mark.parametrize("name", CIRCUITS)
EVENTS = SURFACE.compile_detector_sampler(seed=1).sample(600)


@cache
def plans(name):
    folded = plan_for(CIRCUITS[name], None, "on")
    assert folded.period is not None
    return folded, Plan(Model(CIRCUITS[name]))


def random_shots(plan, shots):
    events = np.random.default_rng(shots).random((shots, plan.num_detectors)) < 0.3
    return events, np.packbits(events, axis=1, bitorder="little")


@each_circuit
def test_the_fingerprint_is_the_unrolled_models(name, monkeypatch):
    folded, unrolled = plans(name)
    assert folded.fingerprint == unrolled.model.fingerprint != folded.model.fingerprint
    monkeypatch.setattr(long_classes, "_CLASSES_AT_ONCE", 100)
    assert Plan(folded.model).fingerprint == folded.fingerprint


@each_circuit
def test_the_views_are_sums_over_the_long_shots(name):
    plan, _ = plans(name)
    events, packed = random_shots(plan, 37)
    counts, period = Counter.of(plan).count(iter([packed])), plan.period
    assert counts.fired.tolist() == events.sum(axis=0).tolist()
    assert np.repeat(np.arange(len(counts.events)), counts.events).tolist() == sorted(
        events.sum(axis=1)
    )
    sets, classes = plan.parities.sets, plan.classes
    first, last = classes.values[classes.starts[:-1]], classes.values[classes.starts[1:] - 1]
    shifts = np.arange(period.copies) * period.detectors
    # Any class that holds a detector of a part may be a superset of one of its rows.
    near = (
        first < period.start,
        (first < period.end) & (last >= period.start),
        last >= period.end,
    )
    for view, own, where in zip(
        plan.views(counts), (shifts[:1], shifts, shifts[-1:]), near, strict=True
    ):
        tables = plan.parities.subsets(plan.parities.of_class[where])
        for k in np.unique(np.concatenate([table[:, 1:].ravel() for _, table in tables])):
            assert view[k] == (events[:, own[:, None] + sets[k]].sum(axis=2) % 2).sum()


@each_circuit
@pytest.mark.parametrize("shots", [1, 4500])
def test_counting_folded_equals_folding_the_unrolled_counts(name, shots):
    folded, unrolled = plans(name)
    _, packed = random_shots(folded, shots)
    expected = folded.adopt(Counter.of(unrolled).count(iter([packed])))
    assert Counter.of(folded).count(iter([packed])) == expected
    batches = np.split(packed[::-1], [0, 3, 700, 701])
    assert Counter.of(folded).count(iter(batches), threads=3) == expected


@each_circuit
def test_expected_counts_are_the_unrolled_ones_folded(name):
    folded = expected_counts(CIRCUITS[name], shots=10**9, fold="on")
    unrolled = plans(name)[0].adopt(expected_counts(CIRCUITS[name], shots=10**9, fold="off"))
    for key in ("odd", "end_odd", "fired", "events"):
        np.testing.assert_allclose(getattr(folded, key), getattr(unrolled, key), rtol=1e-7)


def test_expected_counts_of_many_rounds_do_not_overflow(tmp_path):
    circuit = generated("repetition_code:memory", 3, 100_000)
    counts = expected_counts(circuit)
    assert counts.shots == 2**45 and counts.odd.min() > 0
    counts.to_file(tmp_path / "a")
    assert Counts.from_file(tmp_path / "a") == counts
    with pytest.raises(InputError, match="at most 46,"):
        expected_counts(circuit, shots=2**50)
    with pytest.raises(InputError, match="64 bits"):
        sum([counts] * 3)


def test_where_each_choice_folds():
    short = CIRCUITS["few rounds"]
    for fold, expected in {
        "auto": [True, False],
        "on": [True, True],
        "off": [False, False],
    }.items():
        assert [plan_for(c, None, fold).period is not None for c in (SURFACE, short)] == expected
    assert plan_for(SURFACE, folds_by_default=False).period is None
    assert count(SURFACE, EVENTS, windows=True).period is None
    folded, unrolled = count(SURFACE, EVENTS), count(SURFACE, EVENTS, fold="off")
    assert count(SURFACE, unrolled) == unrolled != folded
    assert count(SURFACE, folded) == count(SURFACE, unrolled, fold="on") == folded
    for shots, options, message in [
        (folded, {"fold": "off"}, "cannot be taken apart"),
        (folded, {"windows": True}, "needs windows"),
        (EVENTS, {"fold": "on", "windows": True}, "cannot be summed over rounds"),
        (EVENTS, {"fold": True}, "fold"),
    ]:
        with pytest.raises(InputError, match=message):
            count(SURFACE, shots, **options)


def test_a_model_too_large_to_unroll_is_folded_or_says_why_not(monkeypatch):
    circuit = generated("repetition_code:memory", 3, 10_000)
    monkeypatch.setattr(limits, "machine_memory", lambda: 10**8)
    assert plan_for(circuit, folds_by_default=False).period is not None
    with pytest.raises(InputError, match="too large to unroll, and the windows"):
        plan_for(circuit, windows=True)
    with pytest.raises(InputError, match="too large"):
        plan_for(circuit, None, "off")


def test_folded_counts_of_another_circuit_are_refused_by_name():
    counts = replace(count(SURFACE, EVENTS), name="monday")
    for other in (generated("surface_code:rotated_memory_x", 3, 30), CIRCUITS["repetition"]):
        with pytest.raises(InputError, match="monday were counted for another circuit"):
            count(other, counts)


@pytest.mark.filterwarnings("ignore:The pattern counts .* leave out")
def test_unrolled_counts_join_folded_ones_without_a_model():
    old, new = count(SURFACE, EVENTS[:100], fold="off"), count(SURFACE, EVENTS[100:])
    for a, b in ((old, new), (new, old)):
        with pytest.warns(InsituWarning, match="loses the parities of each single round"):
            assert a + b == count(SURFACE, EVENTS)


def refolded(later, fewer):
    """SURFACE's counts with a body that starts `later` periods on, and has `fewer` copies."""
    usual = plan_for(SURFACE).period
    period = Period(usual.start + later * usual.detectors, usual.detectors, usual.copies - fewer)
    counter = Counter.of(Plan(folded_model(SURFACE, period=period)))
    return counter.count(iter([np.packbits(EVENTS, axis=1, bitorder="little")]))


@pytest.mark.filterwarnings("ignore:The pattern counts .* leave out")
def test_different_folds_merge_if_one_follows_from_the_other():
    twice = count(SURFACE, np.tile(EVENTS, (2, 1)))
    assert refolded(2, 3) + refolded(0, 0) == refolded(0, 0) + refolded(2, 3) == twice
    with pytest.raises(InputError, match=r"folded \(.* from D.*cannot be taken apart"):
        refolded(2, 2) + refolded(0, 2)


@given(st.data())
def test_refolding_equals_folding_the_long_array(data):
    long = np.random.default_rng(0).integers(0, 1000, 60)

    def folding():
        head, body = data.draw(st.integers(0, 12)), data.draw(st.sampled_from([1, 2, 4]))
        copies = data.draw(st.integers(2, (60 - head) // body))
        return Folding(Period(0, 1, copies), head, body, data.draw(st.integers(0, copies // 2)))

    def folded(f):
        stop = f.head_sets + f.period.copies * f.body_sets
        copies = long[f.head_sets : stop].reshape(-1, f.body_sets)
        ends = [*copies[: f.end_copies], *copies[len(copies) - f.end_copies :]]
        odd = np.concatenate([long[: f.head_sets], copies.sum(axis=0), long[stop:]])
        return odd, np.array(ends, np.int64).ravel()

    a, b = folding(), folding()
    assert all(map(np.array_equal, a.refold(long, long[:0], None), folded(a)))
    if a.follows_from(b):
        assert all(map(np.array_equal, a.refold(*folded(b), b), folded(a)))


@pytest.mark.filterwarnings("ignore:The pattern counts .* leave out")
def test_the_accumulator_takes_counts_of_either_kind():
    old, new = count(SURFACE, EVENTS[:100], fold="off"), count(SURFACE, EVENTS[100:200])
    for solver in ("pooled", "analytic"):
        accumulator = Accumulator(SURFACE, solver=solver)
        assert (accumulator.counts.period is None) == (solver == "analytic")
        with pytest.warns(InsituWarning, match="the sum is folded"):
            for part in (old, new, EVENTS[200:]):
                accumulator.add(part)
        assert accumulator.counts == count(SURFACE, EVENTS)
    unrolled = Accumulator(SURFACE, fold="off")
    with pytest.raises(InputError, match="cannot be taken apart"):
        unrolled.add(new)
    unrolled.add(old)
    assert unrolled.counts == old


def test_a_few_very_long_shots_take_little_memory():
    circuit = generated("surface_code:rotated_memory_z", 3, 100_000)
    plan = plan_for(circuit)
    packed = np.random.default_rng(0).integers(0, 256, (4, plan.num_detectors // 8), np.uint8)
    counter = Counter.of(plan)
    counter.count(iter([packed[:1]]))  # Loads the kernels.
    tracemalloc.start()
    counts = counter.count(iter([packed]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * counts.fired.nbytes  # A block of whole shots would take 64 times that.
    assert np.array_equal(
        counts.fired, np.unpackbits(packed, axis=1, bitorder="little").sum(axis=0)
    )
    first = plan.period.start
    own = counts.fired[first : first + plan.period.cut + 1 : plan.period.detectors]
    assert counts.odd[plan.folding.head_sets] == own.sum()
