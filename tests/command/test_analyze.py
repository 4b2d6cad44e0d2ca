from pathlib import Path

import pytest
from command_line import BAD_CIRCUITS, CIRCUIT, Shell, strict_json


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    return Shell(tmp_path, monkeypatch, capsysbinary)


def test_the_papers_memory_from_gen(run):
    text, _ = run("gen memory")
    out, err = run("analyze --circuit - --json-out a.json --strict", stdin=text)
    found = strict_json("a.json")
    keys = ("format_version", "num_detectors", "num_faults", "num_classes", "fault_tolerant")
    assert [found[key] for key in keys] == [1, 76, 5208, 961, True]
    assert len(found["classes"]) == len(found["parities"]) == 961 and found["witness"] is None
    assert sum(len(c["faults"]) for c in found["classes"]) + len(found["undetectable"]) == 5208
    assert b"961 classes" in out and b"Fault tolerant" in out and not err


def test_a_negative_verdict_fails_only_under_strict(run):
    run("gen memory --rounds 2 --swap_cx_order --out swapped.stim")
    out, _ = run("analyze --circuit swapped.stim")
    assert b"NOT fault tolerant" in out
    assert run("analyze --circuit swapped.stim --strict --quiet --json_out a.json", status=1) == (
        b"",
        "",
    )
    first, second = strict_json("a.json")["witness"]
    assert first["detectors"] == second["detectors"]
    assert first["observables"] != second["observables"]


def test_a_dem_has_its_circuits_classes_and_half_the_error_takes_four_times_the_shots(run):
    run("analyze --circuit c.stim --json_out a.json")
    run("analyze --dem c.dem --precision 0.05 --json_out b.json")
    for a, b in zip(
        strict_json("a.json")["classes"], strict_json("b.json")["classes"], strict=True
    ):
        assert a["detectors"] == b["detectors"]
        assert b["shots_needed"] == pytest.approx(4 * a["shots_needed"], rel=1e-3)


def test_noise_for_a_bare_circuit(run):
    CIRCUIT.without_noise().to_file("bare.stim")
    run("analyze --circuit bare.stim --noise si1000 --p 0.001 --json_out a.json")
    assert {"gate2", "idle", "measure"} <= {kind["tag"] for kind in strict_json("a.json")["kinds"]}


@pytest.mark.parametrize(("text", "cause"), BAD_CIRCUITS)
def test_bad_circuits(run, text, cause):
    Path("bad.stim").write_text(text)
    run.refuses("analyze --circuit bad.stim --json_out a.json", cause)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--circuit c.stim --precision 10", "such as 0.1 for 10%"),
        ("--circuit c.stim --precision nan", "precision is nan"),
        ("--circuit c.stim --json_out c.stim", "also an input"),
        ("--circuit absent.stim", "absent.stim does not exist"),
        ("--dem c.stim", "Pass it with --circuit"),
        ("", "--circuit --dem is required"),
    ],
)
def test_bad_usage(run, flags, cause):
    run.refuses(f"analyze {flags}", cause)
