import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim
from command_line import (
    BAD_CIRCUITS,
    CIRCUIT,
    DEVICE,
    EVENTS,
    FLIPS,
    RAW,
    SHOTS,
    Shell,
    save,
    strict_json,
)
from outside_data import SYCAMORE, outside

from stim_insitu import fit
from stim_insitu._shots import layout

OUTPUTS = "--circuit_out out.stim --dem_out out.dem --json_out out.json"


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    return Shell(tmp_path, monkeypatch, capsysbinary)


def test_the_outputs_and_their_keys(run):
    out, err = run(f"fit --circuit c.stim --in a.b8 {OUTPUTS} --csv_out out.csv")
    assert b"6,400 shots (pooled)" in out and not err
    found, result = strict_json("out.json"), fit(CIRCUIT, EVENTS)
    assert (found["format_version"], found["shots"]) == (1, SHOTS)
    assert stim.Circuit.from_file("out.stim") == result.circuit
    dem = stim.DetectorErrorModel.from_file("out.dem")
    assert dem == result.dem and pymatching.Matching(dem).num_detectors == 24

    means = {}
    for error in (line for line in dem if line.type == "error"):
        detectors = [t.val for t in error.targets_copy() if t.is_relative_detector_id()]
        key = tuple(np.flatnonzero(np.bincount(detectors) % 2))
        means[key] = means.get(key, 1) * (1 - 2 * error.args_copy()[0])
    classes = {tuple(row["detectors"]): row["probability"] for row in found["classes"]}
    assert classes == pytest.approx({key: (1 - mean) / 2 for key, mean in means.items()}, rel=1e-6)
    assert all(row["stderr"] > 0 for row in found["classes"] + found["channels"])

    first = next(row for row in found["channels"] if row["instruction"] == "DEPOLARIZE2")
    assert (first["tag"], first["qubits"], first["layer"]) == ("", [2, 3], 2)
    assert len(first["paulis"]) == 15 and "XZ" in first["paulis"]
    assert sum(first["paulis"].values()) == pytest.approx(first["probability"])
    with Path("out.csv").open(newline="", encoding="utf-8-sig") as file:
        rates = [float(row["probability"]) for row in csv.DictReader(file)]
    assert rates == [row["probability"] for row in found["channels"]]


def test_every_form_of_the_shots_gives_the_same_fit(run):
    def fitted(flags, piped=None):
        stdin = Path(piped).read_bytes() if piped else b""
        return run(f"fit --circuit c.stim --solver analytic {flags} --dem_out -", stdin=stdin)[0]

    expected = fitted("--in a.b8")
    assert stim.DetectorErrorModel(expected.decode()).num_detectors == 24
    for format in ("01", "r8", "ptb64", "hits", "dets"):
        assert fitted(f"--in {save('a.' + format)}") == expected
        assert fitted(f"--in - --in-format {format}", f"a.{format}") == expected
    assert fitted("--in -", "a.01") == expected
    assert fitted(f"--in {save('x.01', EVENTS[:9])} {save('y.b8', EVENTS[9:])}") == expected
    save("both.b8", np.c_[EVENTS, FLIPS], num_detectors=24, num_observables=1)
    assert fitted("--in both.b8 --in_includes_appended_observables") == expected
    Path(save("flips.b8", FLIPS)).rename("flips.dat")
    assert fitted("--in a.b8 --obs_in flips.dat --obs_in_format b8") == expected
    assert fitted(f"--in {save('raw.01', RAW)} --measurements") == expected


def test_a_real_pipe_and_paths_with_spaces_and_accents(run):
    Path("c.stim").rename("mémoire 1.stim")
    words = ["fit", "--circuit", "mémoire 1.stim", "--in", "-", "--in_format", "b8"]
    done = subprocess.run(
        [sys.executable, "-m", "stim_insitu", *words, "--solver=analytic", "--dem-out", "-"],
        input=Path("a.b8").read_bytes(),
        capture_output=True,
        check=True,
    )
    assert done.stdout.decode() == fit(CIRCUIT, EVENTS, solver="analytic").dem_text()
    assert b"6,400 shots" in done.stderr


@pytest.mark.parametrize("solver", ["pooled", "analytic", "linear"])
def test_a_seed_gives_the_same_bytes_on_any_number_of_threads(run, solver, monkeypatch):
    monkeypatch.setattr(layout, "BATCH_BYTES", 1)
    line = f"fit --circuit c.stim --in a.b8 --solver {solver} --json_out -"
    one, three, other = (
        run(f"{line} --seed {seed} --threads {threads}")[0]
        for seed, threads in ((7, 1), (7, 3), (8, 1))
    )
    assert one == three != other


def test_a_dem_and_a_bare_circuit_as_the_model(run):
    run("fit --dem c.dem --in a.b8 --dem_out out.dem --json_out out.json --quiet")
    old, new = (stim.DetectorErrorModel.from_file(name) for name in ("c.dem", "out.dem"))
    assert new.num_errors == old.num_errors == len(strict_json("out.json")["channels"])
    CIRCUIT.without_noise().to_file("bare.stim")
    run("fit --circuit bare.stim --noise uniform --p 0.002 --in a.b8 --circuit_out out.stim")
    assert "[gate2]" in Path("out.stim").read_text()


def test_sinter_collects_a_calibrated_circuit_at_the_devices_error_rate(run):
    save("many.b8", DEVICE.compile_detector_sampler().sample(200_000))
    run(
        "fit --circuit c.stim --in many.b8 --circuit_out out.stim --tie_rounds --independent_errors"
    )
    learned = stim.Circuit.from_file("out.stim")
    assert "REPEAT" in str(learned) and learned.detector_error_model(decompose_errors=True)
    halved = stim.Circuit(str(CIRCUIT).replace("0.005", "0.0025"))
    circuits, shots = [DEVICE, learned, halved], 200_000
    tasks = [sinter.Task(circuit=c, json_metadata=k) for k, c in enumerate(circuits)]
    stats = sinter.collect(num_workers=1, tasks=tasks, decoders=["pymatching"], max_shots=shots)
    true, ours, wrong = (s.errors for s in sorted(stats, key=lambda s: s.json_metadata))
    assert abs(ours - true) < 5 * np.sqrt(2 * true) < abs(wrong - true)


@pytest.mark.long
def test_sycamore_measurements_give_the_fit_of_its_detection_events(run):
    folder = outside("sycamore", SYCAMORE[0])
    words = ["fit", "--circuit", folder / "circuit_noisy.stim", "--json_out", "-", "--in"]
    raw = [*words, folder / "measurements.b8", "--measurements"]
    from_raw, _ = run([*raw, "--sweep", folder / "sweep.b8"])
    from_events, err = run([*words, folder / "detection_events.b8"])
    assert from_raw == from_events and b'"shots": 50000' in from_raw
    assert "warning: The shots do not agree with the model" in err
    run.refuses(raw, "--sweep FILE")


@pytest.mark.parametrize(("text", "cause"), BAD_CIRCUITS)
def test_bad_circuits(run, text, cause):
    Path("bad.stim").write_text(text)
    Path("out.dem").write_text("old")
    run.refuses(f"fit --circuit bad.stim --in a.b8 {OUTPUTS}", cause)


@pytest.mark.parametrize(
    ("name", "bits", "keep", "cause"),
    [
        ("bad.01", EVENTS[:, 1:], None, "24 detectors"),
        ("bad.b8", np.c_[EVENTS, FLIPS], None, "--in_includes_appended_observables"),
        ("bad.01", RAW, None, "--measurements"),
        ("bad.b8", EVENTS, -1, "bad.b8 holds 19199 bytes"),
        ("bad.01", EVENTS, -5, "6400"),
        ("bad.ptb64", EVENTS, -8, "bad.ptb64 holds"),
        ("bad.b8", EVENTS, 0, "no shots"),
        ("bad.01", EVENTS, 0, "no shots"),
    ],
)
def test_bad_shots(run, name, bits, keep, cause):
    path = Path(save(name, bits))
    path.write_bytes(path.read_bytes()[:keep])
    Path("out.dem").write_text("old")
    run.refuses(f"fit --circuit c.stim --in {name} {OUTPUTS}", cause)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--circuit c.stim", "--in FILE"),
        ("--circuit c.stim --in -", "no shots"),
        ("--circuit c.stim --in absent.b8", "absent.b8 does not exist"),
        ("--circuit c.stim --in a.b8 --in_format 01", "b8"),
        ("--circuit c.stim --in a.b8 --solver best", "invalid choice"),
        ("--circuit c.stim --in a.b8 --split gate", "pooled learns its own"),
        ("--circuit c.stim --in a.b8 --threads 0", "--threads"),
        ("--circuit c.stim --in a.b8 --circuit_out c.stim", "also an input"),
        ("--circuit c.stim --in a.b8 --circuit_out no/out.stim", "does not exist"),
        ("--dem c.dem --in a.b8 --circuit_out out.stim", "need a circuit"),
        ("--dem c.dem --in a.b8 --measurements", "need the circuit"),
    ],
)
def test_bad_usage(run, flags, cause):
    run.refuses(f"fit {flags} --dem_out out.dem", cause)
