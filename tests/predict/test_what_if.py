"""Scaled noise, the budget by operation and the retune list, against circuits written by hand."""

import json

import numpy as np
import pytest
import stim

from stim_insitu import InputError, Leakage, fit, logical_classes, predict, with_leakage
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.whatif.scale import Scale


def memory(gate=0.01, readout=0.01, idle=0.01, rounds=2):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=gate,
        before_measure_flip_probability=readout,
        before_round_data_depolarization=idle,
    )


def vote(*rates):
    """Bits that are reset and read, of which the decoder takes the likeliest value."""
    lines = [f"QUBIT_COORDS({q}, 7) {q}\nR {q}" for q in range(len(rates))]
    lines += ["TICK", *(f"X_ERROR[meter]({p}) {q}\nM {q}" for q, p in enumerate(rates))]
    lines += [f"DETECTOR rec[-{k}] rec[-{k + 1}]" for k in range(1, len(rates))]
    return stim.Circuit("\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"]))


def scaled(source, scale):
    noise = NoiseSampler.of(source)
    return Scale.of(scale, noise.model.source).applied(noise)


@pytest.mark.parametrize(
    ("circuit", "scale", "by_hand"),
    [
        (memory(), {"two_qubit_gate": 0.5, "idle": 2}, memory(gate=0.005, idle=0.02)),
        (memory(), {"measurement": 3}, memory(readout=0.03)),
        (vote(0.1, 0.1, 0.1), {"meter": 0.5, "qubit:1": 4}, vote(0.05, 0.2, 0.05)),
        (vote(0.1, 0.1, 0.1), {"qubit:2": 2}, vote(0.1, 0.1, 0.2)),
    ],
)
def test_scaled_noise_is_that_of_a_circuit_written_by_hand(circuit, scale, by_hand):
    found, expected = scaled(circuit, scale), NoiseSampler.of(by_hand)
    assert found.probabilities == pytest.approx(expected.probabilities)
    assert found.dem().approx_equals(expected.dem(), atol=1e-9)
    rate = predict(circuit, scale=scale, seed=1).logical_error_rate
    assert rate == pytest.approx(predict(by_hand, seed=1).logical_error_rate, rel=0.02)


def test_leakage_is_scaled_by_name_and_by_qubit_and_can_be_removed():
    leakage = Leakage.of(5, gate=0.002, measurement=0.001, seepage=0.1)
    circuit = with_leakage(memory(), leakage)
    factors = np.array([0.5, 1.5, 0.5, 0.5, 0.5])
    expected = leakage.replace(gate=0.002 * factors, measurement=0.001 * factors)
    found = scaled(circuit, {"leakage": 0.5, "qubit:1": 3})
    assert found.leakage.table == pytest.approx(expected.table)
    assert predict(circuit, scale={"leakage": 0}, seed=1).estimator == (
        predict(memory(), seed=1).estimator
    )


def test_a_scaled_fit_keeps_its_relative_errors():
    circuit = vote(0.02, 0.02, 0.02)
    result = fit(circuit, circuit.compile_detector_sampler().sample(3000), seed=1)
    plain = predict(result, method="rare", seed=1)
    halved = predict(result, scale={"measurement": 0.5}, method="rare", seed=1)
    assert halved.logical_error_rate == pytest.approx(plain.logical_error_rate / 4, rel=0.15)
    assert halved.fit_error == pytest.approx(plain.fit_error, rel=0.15)
    assert halved.fit_error > 0.05 and halved.scale == {"measurement": 0.5}


def test_a_folded_fit_is_scaled_in_every_round():
    circuit = memory(rounds=200)
    result = fit(circuit, circuit.compile_detector_sampler().sample(500), fold="on", seed=1)
    found = predict(result, scale={"two_qubit_gate": 0, "idle": 3}, fold="on", seed=1)
    truth = predict(memory(gate=0, idle=0.03, rounds=200), fold="on", seed=2).per_round
    assert found.extrapolated_from and found.fit_error > 0
    sigma = np.log(found.per_round.high / found.per_round.low) / 4
    assert abs(np.log(found.per_round.value / truth.value)) < 5 * sigma + 0.2
    shares = {row["operation"]: row["share"] for row in found.budget.operations}
    assert shares["two_qubit_gate"] == 0 and shares["idle"] > 0.6


@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        ({"gates": 0.5}, r"names 'gates'.*two_qubit_gate.*meter.*from 0 to 2"),
        ({"qubit:3": 0.5}, "from 0 to 2"),
        ({"leakage": 0.5}, "no such noise.*operations are: measurement"),
        ({"meter": -1}, "from 0 up"),
        ({"meter": float("nan")}, "from 0 up"),
        ({"meter": 20}, "above 1"),
        (["meter"], "must be a dict"),
    ],
)
def test_a_scale_that_means_nothing_is_refused(scale, cause):
    with pytest.raises(InputError, match=cause):
        predict(vote(0.1, 0.1, 0.1), scale=scale)


def test_a_dem_is_scaled_by_its_tags():
    dem = stim.DetectorErrorModel("error[a](0.1) D0 L0\nerror[b;c](0.1) D0")
    assert scaled(dem, {"b": 2}).probabilities == pytest.approx([0.1, 0.2])
    with pytest.raises(InputError, match=r"a tag of the detector error model \(a, b, b;c, c\)"):
        predict(dem, scale={"qubit:0": 2})


def test_the_operations_shares_are_those_of_the_closed_form():
    # Each bit flips with a + b, so the rate depends on that sum, of which a reset has a quarter.
    circuit = stim.Circuit("R 0 1 2\nX_ERROR(1e-4) 0 1 2\nTICK") + vote(*[3e-4] * 3)[6:]
    table = predict(circuit, seed=1).budget.operations
    assert table["operation"] == ["measurement", "reset"]
    assert table["share"] == pytest.approx([0.75, 0.25], abs=0.01)
    assert table["sensitivity"] == pytest.approx([1.5, 0.5], abs=0.05)
    # The shots cannot tell the two apart, so a fit leaves the shares open.
    strong = stim.Circuit(str(circuit).replace("0.000", "0.0"))
    result = fit(strong, strong.compile_detector_sampler().sample(20_000), seed=1)
    assert predict(result, method="rare", seed=1).budget.operations["stderr"][0] > 0.01


def test_the_retune_list_promises_what_exact_sums_give():
    rates = [0.002, 0.002, 0.006, 0.002, 0.004]
    found = predict(vote(*rates), precision=0.03, seed=1)
    assert found.retune["qubits"] == [[2], [4]]
    assert found.retune["coordinates"] == [[[2, 7]], [[4, 7]]]
    assert found.retune["operation"] == ["measurement"] * 2
    before = logical_classes(vote(*rates)).optimal_error_rate.value
    for row in found.retune:
        fixed = [0.002 if [q] == row["qubits"] else p for q, p in enumerate(rates)]
        after = logical_classes(vote(*fixed)).optimal_error_rate.value
        assert row["probability"] == pytest.approx(rates[row["qubits"][0]])
        assert row["median"] == pytest.approx(0.002)
        assert row["gain"] == pytest.approx(1 - after / before, rel=0.15)
    assert json.loads(json.dumps(found.to_json()))["retune"][0]["qubits"] == [2]


def test_an_even_device_has_nothing_to_retune_but_a_qubit_that_leaks_more():
    assert len(predict(memory(), seed=1).retune) == 0
    gate = [0.002, 0.002, 0.02, 0.002, 0.002]
    leaky, mended = (
        with_leakage(memory(), Leakage.of(5, gate=rates, seepage=0.1)) for rates in (gate, 0.002)
    )
    found, after = (predict(c, precision=0.02, seed=1) for c in (leaky, mended))
    (row,) = found.retune
    assert (row["operation"], row["qubits"]) == ("leakage", [2])
    gain = 1 - after.logical_error_rate / found.logical_error_rate
    assert row["gain"] == pytest.approx(gain, rel=0.25)
