import json
import sys
import types

import pytest
import sinter
import stim

from stim_insitu._command.main import main

CHAIN = "error(1e-5) D0 L0\nerror(1e-5) D0 D1\nerror(1e-5) D1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.dem").write_text(CHAIN)

    def command(words):
        status = main(command_line_args=["predict", *words.split(), "--json_out", "out.json"])
        written = tmp_path / "out.json"
        return status, json.loads(written.read_text()) if status == 0 else None, capsys.readouterr()

    return command


def memory(p):
    return stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=3, after_clifford_depolarization=p
    )


def test_predicts_a_rate_beyond_sampling(run):
    status, result, output = run("--dem chain.dem --seed 1 --rounds 3")
    assert (status, result["method"], result["format_version"], output.err) == (0, "rare", 1, "")
    assert result["low"] < result["logical_error_rate"] < result["high"]
    assert result["logical_error_rate"] == pytest.approx(3e-10, rel=0.05)
    assert result["per_round"]["value"] == pytest.approx(1e-10, rel=0.05)
    assert result["budget"]["total"]["sensitivity"] == pytest.approx(2, abs=0.05)
    assert "per shot" in output.out and "error budget" in output.out
    assert run("--dem chain.dem --seed 1 --rounds 3 --threads 2")[1] == result


def test_scale_changes_the_rate_and_the_summary_says_what_to_retune(run, tmp_path):
    (tmp_path / "vote.stim").write_text(
        "QUBIT_COORDS(4, 5) 1\nX_ERROR[a=b](1e-4) 0 1 2\nM 0 1 2\nDETECTOR rec[-1] rec[-2]\n"
        "DETECTOR rec[-2] rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    _, result, output = run("--circuit vote.stim --scale a=b=0.5 --scale qubit:1=3 --seed 1")
    assert result["logical_error_rate"] == pytest.approx(7 * 5e-5**2, rel=0.05)
    assert result["scale"] == {"a=b": 0.5, "qubit:1": 3}
    assert [row["operation"] for row in result["budget"]["operations"]] == ["measurement"]
    assert result["retune"][0]["coordinates"] == [[4, 5]]
    assert "measurement, X_ERROR[a=b] q1 (4, 5): 0.00015, median 5e-05" in output.out
    for flags, cause in (("idle", "WHAT=FACTOR"), ("a=b=1 --scale a=b=2", "twice")):
        status, _, output = run(f"--circuit vote.stim --scale {flags}")
        assert status == 2 and cause in output.err


def test_the_decoders_dem_is_apart_from_the_noise(run, tmp_path):
    (tmp_path / "prior.dem").write_text("error(1e-9) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1")
    result = run("--dem chain.dem --decoder_dem prior.dem --seed 1")[1]
    assert result["logical_error_rate"] == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize(
    "flags",
    [
        "--postselected_detectors 0 1",
        "--postselect_detectors_with_non_zero_4th_coord",
        "--max_flags 0",
    ],
)
def test_postselection(run, tmp_path, flags):
    marks = "detector(0, 0, 0, 1) D0\ndetector(1, 0, 0, 1) D1"
    (tmp_path / "flags.dem").write_text(CHAIN.replace("1e-5", "0.2") + marks)
    _, result, output = run(f"--dem flags.dem {flags} --precision 0.03 --seed 1")
    assert result["acceptance"]["value"] == pytest.approx(0.52, rel=0.02)
    assert result["logical_error_rate"] == pytest.approx(0.008 / 0.52, rel=0.08)
    assert "acceptance" in output.out


def test_shots_are_fitted_and_counted(run, tmp_path):
    memory(0.01).to_file(tmp_path / "prior.stim")
    sampler = memory(0.04).compile_detector_sampler(seed=1)
    sampler.sample_write(50_000, filepath="shots.b8", format="b8", append_observables=True)
    status, result, output = run(
        "--circuit prior.stim --in shots.b8 --in_includes_appended_observables --seed 1"
    )
    counted = result["counted"]
    assert (status, counted["shots"]) == (0, 50_000)
    margin = 5.5 / counted["failures"] ** 0.5
    assert result["logical_error_rate"] == pytest.approx(counted["rate"]["value"], rel=margin)
    assert result["fit_error"] > 0 and result["low"] < result["estimator"]["low"]
    assert "counted" in output.out and "from the fit" in output.out
    unfitted = run("--circuit prior.stim --seed 1")[1]
    assert unfitted["high"] < result["low"] / 4 and unfitted["fit_error"] is None


def test_no_convergence_is_said(run):
    status, result, output = run("--dem chain.dem --method direct --max_decodes 1e4")
    assert (status, result["converged"], result["low"]) == (0, False, 0)
    assert "NOT CONVERGED" in output.out and "warning:" in output.err


def test_custom_decoders(run, monkeypatch):
    module = types.ModuleType("my_decoders")
    module.every = lambda: {"lazy": sinter.BUILT_IN_DECODERS["vacuous"]}
    monkeypatch.setitem(sys.modules, "my_decoders", module)
    flags = "--decoder lazy --custom_decoders_module_function my_decoders:every --seed 1"
    result = run(f"--dem chain.dem {flags}")[1]
    assert result["logical_error_rate"] == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (CHAIN, "--decoder magic", "'magic' is unknown"),
        ("error(0.1) D0 D1 D2 L0", "", "at most two detectors"),
        ("error(0.1) D0", "", "no observables"),
        (CHAIN, "--precision 0", "precision is 0"),
        (CHAIN, "--solver linear", "without --in"),
        (CHAIN, "--postselected_detectors 2", "has 2 detectors"),
        (CHAIN, "--postselect_detectors_with_non_zero_4th_coord", "fourth coordinate"),
        (CHAIN, "--custom_decoders_module_function json", "MODULE:FUNCTION"),
    ],
)
def test_bad_input(run, tmp_path, text, flags, message):
    (tmp_path / "model.dem").write_text(text)
    status, _, output = run(f"--dem model.dem {flags}")
    assert status == 2 and message in output.err
    assert not (tmp_path / "out.json").exists()
