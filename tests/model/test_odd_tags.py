"""Characters that end a line or a word for Python, but are plain text in a tag for Stim."""

from pathlib import Path

import pytest
import stim
from command_line import Shell, save, strict_json

import stim_insitu
from stim_insitu._base.stim_text import read_dem
from stim_insitu._convert.files import read_any_circuit
from stim_insitu._sinter.decoders import _trusting_silence

# Each break is followed by what would be a line of its own.
TAG = "a\u2028repeated\u2029}\x85error\x0bshift_detectors 1\x0c#\x1cdetector D9\xa0z"
ROUND = f"X_ERROR[{TAG}](0.05) 0\nMR[{TAG}](0.02) 0\nDETECTOR[{TAG}] rec[-1]\nTICK[{TAG}]\n"
CIRCUIT = f"REPEAT[{TAG}] 8 {{\n{ROUND}}}\nOBSERVABLE_INCLUDE[{TAG}](0) rec[-1]\n"
DEM = (
    f"repeat[{TAG}] 8 {{\nerror[{TAG}](0.05) D0 L0\ndetector[{TAG}] D0\n"
    f"shift_detectors[{TAG}] 1\n}}\nlogical_observable[{TAG}] L0\n"
)


@pytest.mark.parametrize("fold", ["off", "on"])
@pytest.mark.parametrize(("flag", "text"), [("--circuit", CIRCUIT), ("--dem", DEM)], ids=["c", "d"])
def test_a_fit_is_that_of_a_plain_tag(flag, text, fold, tmp_path, monkeypatch, capsysbinary):
    shell = Shell(tmp_path, monkeypatch, capsysbinary)
    save("s.01", stim.Circuit(CIRCUIT).compile_detector_sampler(seed=1).sample(2000))
    outputs = {"--dem_out": "out.dem"}
    if flag == "--circuit":
        outputs["--circuit_out"] = "out.stim"
    written = {}
    for tag in ("plain", TAG):
        Path("model").write_text(text.replace(TAG, tag), encoding="utf-8")
        words = " ".join(f"{option} {name}" for option, name in outputs.items())
        shell(f"fit {flag} model --in s.01 --fold {fold} --solver analytic {words} --json_out j")
        assert {row["tag"] for row in strict_json("j")["channels"]} == {tag}
        written[tag] = [Path(name).read_bytes().decode() for name in outputs.values()]
    assert [each.replace(TAG, "plain") for each in written[TAG]] == written["plain"]
    assert read_dem("out.dem").num_detectors == 8


def test_the_other_commands_keep_it(tmp_path, monkeypatch, capsysbinary):
    shell = Shell(tmp_path, monkeypatch, capsysbinary)
    Path("t.stim").write_text(CIRCUIT, encoding="utf-8")
    shell("sample --circuit t.stim --shots 2000 --seed 1 --out s.01 --obs_out o.01")
    shell("fit --circuit t.stim --in s.01 --device_out device.json")
    shell("apply --circuit t.stim --device device.json --circuit_out a.stim")
    shell("annotate --circuit t.stim --out b.stim")
    for name in ("a.stim", "b.stim"):
        assert {op.tag for op in read_any_circuit(name)[0].flattened()} - {""} == {TAG}
    shell("tune --circuit t.stim --in s.01 --obs_in o.01 --dem_out t.dem")
    assert TAG in {line.tag for line in read_dem("t.dem").flattened()}
    shell("predict --circuit t.stim --seed 1")


def test_so_do_the_self_calibrating_decoders():
    dem = stim.DetectorErrorModel(DEM)
    result = stim_insitu.fit(dem, dem.compile_sampler(seed=1).sample(1000)[0], solver="analytic")
    assert _trusting_silence(result) == result.dem
