import json
from pathlib import Path

import pytest
import stim
from lab import events, memory

from stim_insitu import Device, InputError, fit

# Written by release 0.1.0. Every later release must read it, so it is never written again.
STORED = Path(__file__).with_name("version_1.json")
AWKWARD = sorted((Path(__file__).parents[1] / "awkward").glob("*.stim"))
CIRCUIT = """
    QUBIT_COORDS(0, 0) 0
    QUBIT_COORDS(1, 0) 1
    R 0 1 2
    X_ERROR[reset]({}) 2
    CX 0 1
    PAULI_CHANNEL_2({}, 0, 0, {}, {}, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0) 0 1
    TICK
    Z 2
    X_ERROR({}) 3
    M({}) 4
    M 0 1 2 3
"""
TRUE, PRIOR = (0.03, 0.02, 0.04, 0.01, 0.06, 0.05), (0.02,) * 6


def test_a_stored_version_1_file_is_read_and_applied():
    device = Device.from_file(STORED)
    assert (device.shots, device.consistent) == (10**6, True)
    assert device.steps["role"] == ["after R", "after CX", "before measurement", "measurement"]
    assert device.steps["qubits"] == [[2], [[0, 0], [1, 0]], [3], [4]]
    assert device.steps["decided_by"][-1] == "data"
    prior = stim.Circuit(CIRCUIT.format(*PRIOR))
    assert device.coverage(prior)["step"] == 4
    assert device.apply(prior).approx_equals(stim.Circuit(CIRCUIT.format(*TRUE)), atol=3e-4)
    assert device.to_json() == json.loads(STORED.read_text())


@pytest.mark.filterwarnings("ignore:.*saturated", "ignore:The shots")
@pytest.mark.parametrize("path", AWKWARD, ids=lambda path: path.stem)
def test_awkward_noise_comes_back_as_it_was_fitted(path, tmp_path):
    circuit = stim.Circuit.from_file(path)
    result = fit(circuit, events(circuit, 2000))
    Device.from_fit(result).to_file(tmp_path / "device.json.gz")
    device = Device.from_file(tmp_path / "device.json.gz")
    assert device == Device.from_fit(result)
    assert device.apply(circuit).approx_equals(result.circuit, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The shots")
@pytest.mark.parametrize("solver", ["pooled", "analytic", "nonlinear"])
def test_a_fit_of_no_events_is_a_valid_device(solver, tmp_path):
    circuit = memory(3, 2)
    device = Device.from_fit(fit(circuit, events(circuit, 200) & False, solver=solver))
    device.to_file(tmp_path / "device.json")
    assert len(Device.from_file(tmp_path / "device.json").compare(device)) == 0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format_version=3), "format version 3.*Upgrade"),
        (lambda d: d.update(format_version=2), "leakage is missing"),
        (lambda d: d.pop("format"), "not a device file"),
        (lambda d: d.update(steps=[]), "steps is"),
        (lambda d: d["steps"][1].pop("role"), r"steps\[1\].role is missing"),
        (lambda d: d["steps"][0].update(paulis={"X": 1.5}), "sum to at most 1"),
        (lambda d: d["steps"][0].update(paulis={"Z": 0.1}), "different Paulis"),
        (lambda d: d["steps"][0].update(stderr=float("nan")), "stderr is nan"),
        (lambda d: d["kinds"][0].update(decided_by="me"), "data, prior or saturated"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    record = json.loads(STORED.read_text())
    damage(record)
    (tmp_path / "device.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=message):
        Device.from_file(tmp_path / "device.json")


def test_a_cut_off_file_is_refused(tmp_path):
    (tmp_path / "device.json").write_text(STORED.read_text()[:300])
    with pytest.raises(InputError, match="cut-off"):
        Device.from_file(tmp_path / "device.json")
