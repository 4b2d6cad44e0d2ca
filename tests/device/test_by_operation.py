"""A device on circuits that write their noise in other ways, against Stim's samples of both."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from lab import events, memory, uneven

from stim_insitu import Device, InputError, InsituWarning, add_noise, expected_counts, fit
from stim_insitu._device.text_channels import TextChannels
from stim_insitu._device.transfer import Transfer
from stim_insitu._device.uncertainty import applied_noise

BARE = memory(3, 3).without_noise()
PAIR = "R{b} 0 1\nTICK\n{gate}\nTICK\n{flip}\nM{b}{p} 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"


def device_of(circuit):
    return Device.from_fit(fit(circuit, expected_counts(circuit, shots=10**8), leakage="off"))


def fractions(circuit):
    """Each detector's exact chance to fire, by Stim."""
    means = np.ones(circuit.num_detectors)
    for error in circuit.detector_error_model(approximate_disjoint_errors=True).flattened():
        for target in error.targets_copy() if error.type == "error" else ():
            if target.is_relative_detector_id():
                means[target.val] *= 1 - 2 * error.args_copy()[0]
    return (1 - means) / 2


@pytest.fixture(scope="module")
def truth():
    return uneven(add_noise(BARE, noise="si1000", p=0.002), spread=0.7).without_tags()


@pytest.fixture(scope="module")
def device(truth):
    return device_of(truth)


@pytest.mark.parametrize("noise", ["si1000", "uniform", "paper"])
def test_any_standard_model_takes_the_devices_noise(device, truth, noise, tmp_path):
    target = add_noise(BARE, noise=noise, p=0.01)
    device.to_file(tmp_path / "device.json")
    applied = Device.from_file(tmp_path / "device.json").apply(target)
    assert applied.without_noise() == target.without_noise()
    coverage = device.coverage(target)
    assert coverage["operation"] == sum(coverage.values())
    assert fractions(applied) == pytest.approx(fractions(truth), rel=0.08)
    assert fractions(target) != pytest.approx(fractions(truth), rel=0.5)


def test_a_larger_code_takes_the_mean_of_each_operation():
    small = add_noise(BARE, noise="si1000", p=0.002).without_tags()
    bare = memory(5, 3).without_noise()
    device, target = device_of(small), add_noise(bare, noise="uniform", p=0.01)
    assert device.coverage(target)["operation_mean"] > 500
    expected = fractions(add_noise(bare, noise="si1000", p=0.002))
    assert fractions(device.apply(target)) == pytest.approx(expected, rel=0.1)
    drawn = device.apply(target, draw_new_sites=True, seed=1)
    assert drawn == device.apply(target, draw_new_sites=True, seed=1) != device.apply(target)


def test_idling_that_is_written_once_a_round_keeps_its_total():
    lumped = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=4, before_round_data_depolarization=0.03
    )
    spread = add_noise(lumped.without_noise(), noise="si1000", p=0.001)

    def idling(circuit):
        channels = (op for op in circuit.flattened() if op.tag in ("idle", "wait"))
        return sum(sum(op.gate_args_copy()) * len(op.targets_copy()) for op in channels)

    with pytest.warns(InsituWarning, match="keep their prior"):
        assert idling(device_of(lumped).apply(spread)) == pytest.approx(12 * 0.03, rel=0.02)
    with pytest.warns(InsituWarning, match=r"no channels for the device's noise of.*two-qubit"):
        back = device_of(spread).apply(lumped)
    # A data qubit waits through each readout, and through the first reset.
    assert sum(back.flattened()[2].gate_args_copy()) == pytest.approx(0.0022, rel=0.15)


def test_a_flip_is_a_flip_in_any_instruction_and_basis():
    device = device_of(stim.Circuit(PAIR.format(b="", gate="", flip="X_ERROR(0.03) 0 1", p="")))
    for flip, p in (("", "(0.001)"), ("DEPOLARIZE1[measure](0.001) 0 1", "")):
        applied = device.apply(stim.Circuit(PAIR.format(b="X", gate="", flip=flip, p=p)))
        assert fractions(applied) == pytest.approx([0.03, 0.03], rel=0.01)


def test_a_file_without_operations_says_why_nothing_matches(device, tmp_path):
    old = Device.from_file(Path(__file__).with_name("version_1.json"))
    circuit = add_noise(BARE, noise="si1000", p=0.002)
    with pytest.warns(InsituWarning) as caught:
        old.apply(circuit)
    assert "did not save operations" in str(caught[0].message)
    record = device.to_json()
    record["operation_sites"][2]["operation"] = "teleport"
    (tmp_path / "bad.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=r"operation_sites\[2\].operation is 'teleport'"):
        Device.from_file(tmp_path / "bad.json")


def test_the_errors_of_a_fit_are_carried_to_another_circuit(truth, tmp_path):
    result = fit(truth, events(truth, 5000), leakage="off")
    device, own = Device.from_fit(result), result.estimate.deviations[:, :4].sum(axis=0)
    same = applied_noise(device, add_noise(BARE, noise="si1000", p=0.01), draws=4)
    assert same.deviations.sum(axis=0) == pytest.approx(own, rel=1e-3, abs=1e-5)
    assert not same.of_new_sites.any()
    larger = applied_noise(device, memory(5, 2), draws=2)
    assert larger.of_new_sites.any(axis=1).mean() > 0.5
    device.to_file(tmp_path / "device.json")
    with pytest.raises(InputError, match=r"Device\.from_fit"):
        applied_noise(Device.from_file(tmp_path / "device.json"), truth)


def test_distinct_channels_take_the_rates_of_those_that_they_stand_for(truth):
    device = Device.from_fit(fit(truth, events(truth, 5000), leakage="off"))
    longer = add_noise(memory(3, 6).without_noise().flattened(), noise="si1000", p=0.01)
    for circuit in (longer, memory(5, 4).flattened()):
        whole = Transfer(device, TextChannels(circuit))
        distinct, index_of = whole.channels.distinct()
        rates = Transfer(device, distinct).rates
        assert 2 * len(rates) < len(whole.rates)
        assert [p for k in index_of for p in rates[k]] == pytest.approx(
            [p for each in whole.rates for p in each]
        )
