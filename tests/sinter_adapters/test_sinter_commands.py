"""Through Sinter's own command line, in processes of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sinter
import stim
from lab import events, memory, stims_dem, uneven

from stim_insitu import fit, predict, sinter_stats

PRIOR = memory(3, 5, p=0.003)
TRUTH = uneven(PRIOR, spread=1.0, device=5)  # One on which knowing the noise matters much.


def sinter_command(folder, words, **environment):
    start = "import sys; from sinter._command._main import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", start, *words.split()],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stderr


def collect(folder, words, **environment):
    common = "--processes 2 --max_errors 1000000 --save_resume_filepath stats.csv --quiet"
    sinter_command(folder, f"collect {words} {common}", **environment)
    return sinter.read_stats_from_csv_files(folder / "stats.csv")


def sigmas(a, b):
    """By how many standard errors the first row's error rate is above the second's."""
    return (a.errors / a.shots - b.errors / b.shots) / np.hypot(
        a.errors**0.5 / a.shots, b.errors**0.5 / b.shots
    )


@pytest.mark.long
def test_the_self_calibrating_decoders_beat_their_uncalibrated_twins(tmp_path):
    TRUTH.to_file(tmp_path / "device.stim")
    stims_dem(PRIOR).to_file(tmp_path / "prior.dem")
    kinds, matchings = ("given-dem", "self-calibrating"), ("pymatching", "pymatching-correlated")
    names = " ".join(f"{kind}-{matching}" for kind in kinds for matching in matchings)
    rows = collect(
        tmp_path,
        f"--circuits device.stim --decoders {names} --max_shots 120000 "
        "--custom_decoders_module_function stim_insitu:sinter_decoders",
        STIM_INSITU_DEM="prior.dem",
    )
    found = {row.decoder: row for row in rows}
    for matching in matchings:  # Over 10 standard errors apart.
        assert sigmas(*(found[f"{kind}-{matching}"] for kind in kinds)) > 5


@pytest.mark.slow
@pytest.mark.long
def test_a_calibrated_circuit_fails_as_often_as_the_device(tmp_path):
    TRUTH.to_file(tmp_path / "device")
    PRIOR.to_file(tmp_path / "prior")
    (tmp_path / "calibrated").write_text(fit(PRIOR, events(TRUTH, 1_000_000)).circuit_text())
    rows = collect(
        tmp_path,
        "--circuits device prior calibrated --decoders pymatching --max_shots 300000 "
        "--metadata_func path",
    )
    found = {row.json_metadata: row for row in rows}
    assert abs(sigmas(found["calibrated"], found["device"])) < 5
    assert abs(sigmas(found["prior"], found["device"])) > 5


@pytest.mark.long
def test_sinter_plot_draws_predictions_far_below_any_sampling(tmp_path):
    lines = [sinter.CSV_HEADER]
    for p in (1e-2, 1e-5, 1e-9):
        dem = stim.DetectorErrorModel(f"error({p}) D0 L0\nerror({p}) D0 D1\nerror({p}) D1")
        lines.append(str(sinter_stats(predict(dem, seed=1), json_metadata={"p": p})))
    (tmp_path / "rows.csv").write_text("\n".join(lines))
    rows = sinter.read_stats_from_csv_files(tmp_path / "rows.csv")
    assert [r.errors / r.shots for r in rows] == pytest.approx([3e-4, 3e-10, 3e-18], rel=0.3, abs=0)
    sinter_command(tmp_path, "plot --in rows.csv --x_func m.p --xaxis [log]p --out plot.svg")
    # The axis of the rates reaches down to the lowest row.
    assert "10^{-18}" in (tmp_path / "plot.svg").read_text()
