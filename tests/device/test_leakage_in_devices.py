import json
from pathlib import Path

import numpy as np
import pytest
import stim
from lab import memory

from stim_insitu import (
    Device,
    InputError,
    InsituWarning,
    Leakage,
    analyze,
    fit,
    main,
    sample,
    split_leakage,
    with_leakage,
)

# Written by the first release with leakage. Every later one must read it.
STORED = Path(__file__).with_name("version_2.json")
PRIOR, CENTRE = memory(3, 8, p=0.002), 10


def fitted(centre, seed=1):
    gate = np.where(np.arange(PRIOR.num_qubits) == CENTRE, centre, 0.0005)
    leakage = Leakage.of(PRIOR.num_qubits, gate=gate * (centre > 0), seepage=0.07, partner_flip=0.3)
    shots = sample(with_leakage(PRIOR, leakage), 30_000, seed=seed).detection_events
    return fit(PRIOR, shots, leakage="on" if centre else "off", fold="off", seed=seed)


@pytest.fixture(scope="module")
def result():
    return fitted(0.003)


def test_leakage_is_an_operation_of_the_fit(result):
    (row,) = (row for row in result.operations if row["operation"] == "leakage")
    # A round has 24 gates and 8 measurements, and the centre takes part in 4 of the gates.
    assert row["count"] == 8 * (2 * 24 + 8) + 9
    truth = 8 * (44 * 0.0005 + 4 * 0.003) / row["count"]
    assert row["stderr"] < truth / 3
    assert row["probability"] == pytest.approx(truth, abs=5 * row["stderr"])


def test_a_saved_device_gives_the_fit_its_leakage_back(result, tmp_path):
    Device.from_fit(result).to_file(tmp_path / "device.json")
    device = Device.from_file(tmp_path / "device.json")
    assert device == Device.from_fit(result)
    ours, theirs = (split_leakage(each)[1] for each in (device.apply(PRIOR), result.circuit))
    used = result.leakage["qubit"]
    assert ours.table[used] == pytest.approx(theirs.table[used], rel=1e-12)
    assert device.apply(device.apply(PRIOR)).approx_equals(device.apply(PRIOR), atol=1e-9)
    worst = device.leakage[int(device.leakage["leak"].argmax())]
    assert (worst["qubit"], worst["role"]) == ([3, 3], "data")
    assert abs(worst["leak"] - 0.003) < 5 * worst["leak_stderr"] < 0.0025


def test_a_larger_code_matches_by_coordinates_and_gives_new_qubits_their_role_s_mean(result):
    device, larger = Device.from_fit(result), memory(5, 4, p=0.002)
    index = {tuple(at): q for q, at in larger.get_final_qubit_coordinates().items()}
    known = {tuple(row["qubit"]): row for row in device.leakage}
    gate = split_leakage(device.apply(larger))[1]["gate"]
    assert gate[index[3, 3]] == known[3, 3]["rates"]["gate"]
    data = [row["rates"]["gate"] for row in known.values() if row["role"] == "data"]
    assert gate[index[9, 9]] == gate[index[7, 9]] == pytest.approx(np.mean(data))
    drawn = split_leakage(device.apply(larger, draw_new_sites=True, seed=1))[1]["gate"]
    assert drawn[index[9, 9]] != drawn[index[7, 9]]
    assert drawn[index[3, 3]] == gate[index[3, 3]]


def test_compare_lists_a_qubit_that_leaks_more_or_has_begun_to(result):
    device = Device.from_fit(result)
    assert len(device.compare(Device.from_fit(fitted(0.003, seed=2)), significance=1e-6)) == 0
    first = Device.from_fit(fitted(0.0005, seed=3)).compare(device)[0]
    assert (first["instruction"], first["qubits"], first["role"]) == ("leakage", [[3, 3]], "leak")
    assert first["ratio"] > 3
    healthy = Device.from_fit(fitted(0, seed=4))
    with pytest.warns(InsituWarning, match="Only the later device has leakage"):
        begun = healthy.compare(device)[0]
    with pytest.warns(InsituWarning, match="Only the earlier device has leakage"):
        ended = device.compare(healthy)[0]
    assert (begun["qubits"], begun["before"], ended["after"]) == ([[3, 3]], 0, 0)
    assert begun["sigmas"] == -ended["sigmas"] > 5
    with pytest.warns(InsituWarning, match="leakage is left out"):
        assert split_leakage(healthy.apply(result.circuit))[1] is None


def test_the_analysis_says_that_it_leaves_leakage_out(result):
    for source in (result, result.circuit):
        with pytest.warns(InsituWarning, match="leaves out the leakage"):
            assert analyze(source).num_channels == len(result.channels)


def test_a_stored_version_2_file_is_applied_at_any_length(tmp_path, capsys):
    assert Device.from_file(STORED).to_json() == json.loads(STORED.read_text())
    text = "REPEAT 100000000 {\nM(0.01) 0 1\n}\nDETECTOR rec[-2] rec[-4]"
    (tmp_path / "long.stim").write_text(text)
    words = f"apply --device {STORED} --circuit {tmp_path}/long.stim --circuit_out {tmp_path}/out"
    assert main(command_line_args=words.split()) == 0
    assert "1 are new" in capsys.readouterr().out
    plain, leakage = split_leakage(stim.Circuit.from_file(tmp_path / "out"))
    assert plain.num_measurements == 2 * 10**8
    assert leakage["measurement"] == pytest.approx([0.01, 0.01], rel=0.3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda q: q["rates"].update(gate=2), r"leakage\[0\].rates is"),
        (lambda q: q["rates"].pop("spread"), "a probability for each of"),
        (lambda q: q.update(role="ancilla"), "one of data, measured, reset"),
        (lambda q: q["measures"]["leak"].pop("stderr"), "measures.leak.stderr is missing"),
    ],
)
def test_damaged_leakage_is_refused(damage, message, tmp_path):
    record = json.loads(STORED.read_text())
    damage(record["leakage"][0])
    (tmp_path / "device.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=message):
        Device.from_file(tmp_path / "device.json")
