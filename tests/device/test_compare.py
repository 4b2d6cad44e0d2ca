import numpy as np
import pytest
import stim
from lab import events, memory, scaled, uneven

from stim_insitu import Device, InputError, InsituWarning, fit
from stim_insitu._device.changes import RatePair, changes
from stim_insitu._device.steps import KindMean, StepKey

PRIOR = memory(3, 5)
TRUTH = uneven(PRIOR, spread=0.3)
COUPLER = [[3.0, 3.0], [2.0, 2.0]]


def device(truth, seed, prior=PRIOR, shots=100_000):
    return Device.from_fit(fit(prior, events(truth, shots, seed)))


@pytest.fixture(scope="module")
def before():
    return device(TRUTH, 1)


def test_an_unchanged_device_lists_nothing(before):
    after = device(TRUTH, 2)
    assert len(before.compare(after, significance=1e-6)) == 0
    # So strict a level would also pass error bars that are much too small.
    gaps = after.steps["probability"] - before.steps["probability"]
    assert np.mean((gaps / np.hypot(before.steps["stderr"], after.steps["stderr"])) ** 2) < 1.5


def test_anything_unchanged_is_listed_as_often_as_the_significance_says():
    rng, key = np.random.default_rng(0), StepKey("X_ERROR", "", (0,), "start")

    def lists_anything():
        rates = rng.normal(0.01, 1e-5, (20, 2)).tolist()
        means = [[KindMean("X_ERROR", "", rate, 1e-5, "data") for rate in row] for row in rates]
        pairs = [RatePair(key, *row) for row in means]
        return len(changes(pairs, significance=0.1, draws=10**6)) > 0

    # 2,000 trials give the share to 0.007. Without Holm's correction it would be 0.88.
    assert np.mean([lists_anything() for _ in range(2000)]) == pytest.approx(0.095, abs=0.035)


def test_a_worse_coupler_comes_first_with_its_factor(before):
    worse = scaled(TRUTH, lambda _, where: 5 if where == COUPLER else 1)
    after = device(worse, 3, prior=before.apply(PRIOR))
    first = next(row for row in before.compare(after) if row["qubits"])
    assert (first["qubits"], first["role"]) == (COUPLER, "after CX")
    assert first["name"] == "two-qubit gate on (3, 3) and (2, 2)"
    assert first["ratio"] == pytest.approx(5, rel=0.35)
    assert first["sigmas"] > 5 and first["p_value"] < 1e-3
    assert next(row for row in after.compare(before) if row["qubits"])["sigmas"] < -5


def test_a_slight_change_everywhere_shows_in_the_mean_of_a_kind(before):
    first = before.compare(device(scaled(TRUTH, lambda *_: 1.3), 4))[0]
    assert (first["role"], first["qubits"]) == ("all", [])
    assert first["ratio"] == pytest.approx(1.3, abs=0.15)


def test_many_steps_do_not_drown_a_mean():
    def listed(role):
        same, moved = (KindMean("X_ERROR", "", p, 1e-4 / 2**0.5, "data") for p in (0.01, 0.01047))
        pairs = [RatePair(StepKey("X_ERROR", "", (q,), "start"), same, same) for q in range(1000)]
        pairs += [RatePair(StepKey("M", str(k), (), "all"), same, same) for k in range(15)]
        pairs.append(RatePair(StepKey("X_ERROR", "", (), role), same, moved))
        return changes(pairs, significance=0.01, draws=32)["name"]

    assert (listed("all"), listed("start")) == (["X_ERROR, mean"], [])


def test_means_are_compared_between_lengths_and_by_operation():
    # A shorter circuit has more of its X_ERRORs on data qubits, which alone moves their mean.
    def noisy_data(circuit, factor=1):
        def factor_of(name, where):
            is_data = len(where) == 1 and where[0][0] % 2 == 1
            return factor * (3 if is_data and name == "X_ERROR" else 1)

        return scaled(circuit, factor_of)

    short = memory(3, 2)
    long = device(noisy_data(PRIOR), 6, noisy_data(PRIOR))
    same, worse = (device(noisy_data(short, f), 7, noisy_data(short)) for f in (1, 1.5))
    plain = [{k["instruction"]: k for k in d.to_json()["kinds"]}["X_ERROR"] for d in (long, same)]
    gap = plain[1]["probability"] - plain[0]["probability"]
    assert gap > 5 * np.hypot(plain[0]["stderr"], plain[1]["stderr"])
    assert len(long.compare(same, significance=1e-4)) == 0
    means = {row["name"]: row["ratio"] for row in long.compare(worse) if row["role"] == "all"}
    assert means["measurement, mean"] == pytest.approx(1.5, abs=0.25)
    assert means["X_ERROR, mean"] == pytest.approx(1.5, abs=0.25)


@pytest.mark.filterwarnings("ignore:.*saturated", "ignore:The shots")
def test_a_qubit_that_dies_is_listed():
    text = "X_ERROR({}) 0\nX_ERROR(0.02) 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    well, dead = stim.Circuit(text.format(0.02)), stim.Circuit(text.format(0.55))
    rows = device(well, 1, well, 5000).compare(device(dead, 2, well, 5000)).to_records()
    (row,) = (row for row in rows if row["qubits"] == [0])
    assert (row["after_decided_by"], row["after_stderr"]) == ("saturated", None)


def test_only_shared_steps_are_compared(before):
    other = memory(3, 5, basis="x")
    with pytest.warns(InsituWarning, match="Only the .* steps that both devices have"):
        found = before.compare(device(uneven(other, spread=0.3), 5, other), significance=1e-6)
    assert len(found) == 0


def test_bad_arguments(before):
    lone = stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]")
    with pytest.raises(InputError, match="no step in common"):
        before.compare(device(lone, 1, lone, 100))
    with pytest.raises(InputError, match="Expected a Device"):
        before.compare(PRIOR)
    with pytest.raises(InputError, match="between 0 and 1"):
        before.compare(before, significance=0)
