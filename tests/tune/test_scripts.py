"""The `tune` command, and the example on a folder laid out as Google's."""

import json
import runpy
import sys
import types
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import sinter
import stim

from stim_insitu import main

EXAMPLE = Path(__file__).parents[2] / "examples" / "google_data.py"
# The last fault flips both detectors, and on the device the observable too.
CIRCUIT = """
    X_ERROR(0.1) 0 2
    E(0.03) {}
    M 0 1 2
    DETECTOR rec[-3] rec[-2]
    DETECTOR rec[-2] rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-3]
"""
PRIOR, DEVICE = stim.Circuit(CIRCUIT.format("X1")), stim.Circuit(CIRCUIT.format("X0 X2"))
SHOTS = "--circuit circuit_noisy.stim --in detection_events.b8"
FLIPS = "--obs_in obs_flips_actual.01"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "experiment"
    folder.mkdir()
    monkeypatch.chdir(folder)
    PRIOR.to_file("circuit_noisy.stim")
    DEVICE.compile_detector_sampler(seed=1).sample_write(
        10_000, filepath="detection_events.b8", format="b8", obs_out_filepath="obs_flips_actual.01"
    )
    for name in ("even_for_odd", "odd_for_even"):
        PRIOR.detector_error_model().to_file(f"pij_from_{name}.dem")
    return folder


def run(words):
    return main(command_line_args=f"tune {words} --dem_out out.dem --json_out out.json".split())


def test_writes_a_labelled_dem_and_the_held_out_figure(capsys):
    assert run(f"{SHOTS} {FLIPS} --decoder pymatching-correlated --seed 1") == 0
    result, text = json.loads(Path("out.json").read_text()), Path("out.dem").read_text()
    assert result.keys() == {
        *("format_version", "decoder", "method", "improved", "gain", "gain_stderr"),
        *("shots", "fit_mistakes", "tuned_mistakes"),
        *("gain_from", "expected_gain", "expected_gain_stderr", "noise_factor"),
    }
    assert result["improved"] and result["gain"] > 5 * result["gain_stderr"] > 0
    assert text.startswith("# A decoder's prior, tuned for 'pymatching-correlated'. It is not phys")
    assert stim.DetectorErrorModel(text).num_detectors == 2
    assert f"{result['gain']:.1%} +- {result['gain_stderr']:.1%}" in capsys.readouterr().out


def test_takes_raw_measurements_and_a_custom_decoder(monkeypatch):
    class Mine(sinter.Decoder):
        compile_decoder_for_dem = sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem

    monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(all=lambda: {"mine": Mine()}))
    DEVICE.compile_sampler(seed=1).sample_write(10_000, filepath="raw.01")
    custom = "--decoder mine --custom_decoders_module_function mine:all --max_shots 8000"
    assert run(f"--circuit circuit_noisy.stim --in raw.01 --measurements {custom}") == 0
    result = json.loads(Path("out.json").read_text())
    assert (result["method"], result["shots"], result["improved"]) == ("search", 8000, True)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (SHOTS, ["needs the observable flips", "--obs_in"]),
        (f"{SHOTS} --obs_in short.01", ["holds 10000 shots", "short.01 holds 7"]),
        (f"{SHOTS} --obs_in short.01 --max_shots 5", ["short.01"]),
        (f"{SHOTS} {FLIPS} --decoder magic", ["'magic' is unknown"]),
        (f"{SHOTS} {FLIPS} --custom_decoders_module_function json:absent", ["MODULE:FUNCTION"]),
        ("--circuit circuit_noisy.stim", ["--in"]),
    ],
)
def test_bad_input_writes_nothing(capsys, words, expected):
    Path("short.01").write_text("0\n" * 7)
    assert run(words) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in expected), message
    assert not list(Path().glob("out.*"))


def test_the_example_prints_and_plots(folder, capsys):
    example = runpy.run_path(str(EXAMPLE))["main"]
    (rows,) = example([str(folder.parent), "--quick", "--out", "figure.png"])
    assert [row["training shots"] for row in rows] == [1000, 5000]
    last = rows[-1]
    assert last["circuit"] == last["pij"] == last["fit"] > 2 * last["tuned"]
    rates = [-np.log(1 - 2 * last[name] / 10_000) for name in ("tuned", "pij")]
    assert last["tuned gain %"] == pytest.approx(100 * (1 - rates[0] / rates[1]), abs=0.06)
    assert "training shots" in capsys.readouterr().out
    pixels = matplotlib.image.imread("figure.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.3).sum() > 200  # Only data is drawn in colour.

    Path("pij_from_odd_for_even.dem").unlink()
    with pytest.raises(SystemExit):
        example([str(folder)])
    assert "pij_from_odd_for_even.dem is missing" in capsys.readouterr().err
