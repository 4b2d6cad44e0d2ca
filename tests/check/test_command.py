"""`stim-insitu check`, and how a result shows itself."""

import dataclasses
import io
import json
import sys

import pytest
import stim
from check_devices import flipped, sample

import stim_insitu

DEM = stim.DetectorErrorModel("error(0.02) D0 D1 L0\nerror(0.02) D2\nerror(0.02) D3")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DEM.to_file("model.dem")
    # Fixed shots, so that the verdict does not depend on Stim's sampler.
    good = flipped(
        flipped(flipped(sample(DEM, 20_000) & False, [0, 1], 0.02), [2], 0.02), [3], 0.02
    )
    for name, shots in (("good.01", good), ("bad.01", flipped(good, [2, 3], 0.01))):
        stim.write_shot_data_file(data=shots, path=name, format="01", num_detectors=4)

    def run(words, command="check"):
        status = stim_insitu.main(command_line_args=[command, "--dem", "model.dem", *words.split()])
        return status, "".join(capsys.readouterr())

    return run


def test_the_exit_status_is_one_only_for_a_negative_verdict_under_strict(run):
    cases = ("good.01", "good.01 --strict", "bad.01", "bad.01 --strict")
    assert [run(f"--in {case}")[0] for case in cases] == [0, 0, 0, 1]


def test_the_outputs_hold_the_verdict_and_the_findings(run, tmp_path):
    status, text = run("--in bad.01 --json_out a.json --report_out a.html --blocks 2 --fit_blocks")
    record = json.loads((tmp_path / "a.json").read_text())
    assert (status, record["format_version"], record["consistent"]) == (0, 1, False)
    assert (record["drift"], record["outlier_shots"], record["mismatch"]) == (False, [], None)
    assert record["unmodelled"][0]["detectors"] == [2, 3]
    assert record["unmodelled"][0]["probability"] == pytest.approx(0.01, rel=0.35)
    assert len(record["blocks"]) == len(record["block_fits"]) == 2
    assert "do NOT agree" in text
    assert record["findings"][0] in text
    assert "flips D2 D3" in (tmp_path / "a.html").read_text()


def test_standard_input_is_read_though_there_are_several_passes(run, tmp_path, monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO((tmp_path / "bad.01").read_bytes()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert run("--in -") == run("--in bad.01")


def test_counts_stand_in_for_shots(run):
    assert run("--in bad.01 --out bad.counts", "count")[0] == 0
    status, text = run("--counts bad.counts --strict")
    assert status == 1
    assert "Not tested, since counts do not keep the shots" in text


def test_fit_tells_what_it_added(run, tmp_path):
    status, text = run("--in bad.01 --add_unmodelled --dem_out out.dem", "fit")
    assert status == 0
    assert "Added 1 error(s)" in text
    assert "error[unmodelled]" in (tmp_path / "out.dem").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Pass either the shots"),
        ("--in good.01 --blocks 1", "at least 2"),
        ("--in good.01 --fit_blocks", "no effect without --json_out"),
        ("--in missing.01", "missing.01"),
    ],
)
def test_bad_usage_exits_with_two(run, words, message):
    status, text = run(words)
    assert status == 2
    assert message in text


def test_a_result_is_frozen_and_shows_its_findings_as_text():
    result = stim_insitu.check(DEM, flipped(sample(DEM, 20_000), [2, 3], 0.01))
    assert "They do NOT agree" in repr(result)
    assert "<td>D2 D3</td>" in result._repr_html_()
    assert "&lt;b&gt;" in dataclasses.replace(result, findings=("<b>",))._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.mismatch = "none"
