import json
from pathlib import Path

import pytest
import stim
from lab import memory, rates, save, scaled, uneven

from stim_insitu import Device, fit_jointly, main

Z, X = memory(3, 3), memory(3, 2, basis="x")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, circuit in (("z", Z), ("x", X)):
        circuit.to_file(f"{name}.stim")
        save(f"{name}.b8", uneven(circuit, spread=0.4), 20_000)

    def command(words):
        return main(command_line_args=words.split()), *capsys.readouterr()

    return command


def test_a_joint_fit_from_shots_or_counts_is_that_of_python(run):
    joint = "fit --circuit z.stim --in z.b8 --jointly_with x.stim x.b8 --jointly_with z.stim z2.b8"
    save("z2.b8", uneven(Z, spread=0.4), 1000, seed=2)
    status, out, _ = run(f"{joint} --device_out both.json --dem_out z.dem")
    results = fit_jointly([(Z, "z.b8"), (X, "x.b8"), (Z, "z2.b8")])
    assert status == 0 and "z.stim: Fitted" in out and "x.stim: Fitted" in out
    assert Device.from_file("both.json") == Device.from_fit(results)
    assert Path("z.dem").read_text() == results[0].dem_text()
    for name in ("z", "x", "z2"):
        run(f"count --circuit {name[0]}.stim --in {name}.b8 --out {name}.counts")
    counted = joint.replace("--in", "--counts").replace(".b8", ".counts")
    assert run(f"{counted} --device_out counted.json")[0] == 0
    assert Path("counted.json").read_text() == Path("both.json").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("x.stim x.b8 --solver analytic", "Leave out --solver"),
        ("x.stim x.b8 --drop_outliers", "Leave out --drop_outliers"),
        ("x.stim x.b8 --dem_out x.b8", "x.b8"),
        ("x.stim absent.b8", "absent.b8"),
        ("x.stim x.b8 --measurements --sweep z.stim", "one experiment only"),
        ("x.stim", "expected 2 arguments"),
    ],
)
def test_a_bad_joint_fit_is_refused(run, flags, message):
    shots = Path("x.b8").read_bytes()
    status, _, err = run(f"fit --circuit z.stim --in z.b8 --jointly_with {flags}")
    assert status == 2 and message in err
    assert Path("x.b8").read_bytes() == shots


def test_fit_then_apply(run):
    long = memory(3, 9)
    long.to_file("long.stim")
    run("fit --circuit z.stim --in z.b8 --device_out device.json")
    status, out, err = run(
        "apply --device device.json --circuit long.stim --circuit_out new.stim --dem_out new.dem"
    )
    device = Device.from_file("device.json")
    assert (status, err) == (0, "") and f"{len(rates(long))} take the rates" in out
    assert stim.Circuit.from_file("new.stim") == device.apply(long)
    assert stim.DetectorErrorModel.from_file("new.dem") == device.dem_for(long)
    status, _, err = run("apply --device z.stim --circuit long.stim")
    assert status == 2 and "not a device file" in err


def test_compare_and_its_exit_status(run):
    save("later.b8", scaled(uneven(Z, spread=0.4), lambda *_: 2), 20_000)
    run("fit --circuit z.stim --in z.b8 --device_out a.json")
    run("fit --circuit z.stim --in later.b8 --device_out b.json")
    assert run("compare a.json a.json --strict")[:2] == (0, "No rate changed significantly.\n")
    assert run("compare a.json b.json --strict")[0] == 1
    status, out, _ = run("compare a.json b.json --json_out changes.json --csv_out changes.csv")
    record = json.loads(Path("changes.json").read_text())
    assert (status, record["format_version"]) == (0, 1)
    assert record["changes"][0]["ratio"] == pytest.approx(2, rel=0.25)
    assert out.startswith(f"{len(record['changes'])} significant")
    assert len(Path("changes.csv").read_text().splitlines()) == len(record["changes"]) + 1
