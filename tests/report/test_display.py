"""Progress bars, `--quiet`, Jupyter, CSV, and the commands that write a report."""

import csv
import io
import json
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import stim
import tqdm
from lab import events

from stim_insitu import Device, Table, analyze, check, fit, main

TAGS = ["=1+1", "<script>", "@SUM(A1)", " -2", 'a,"b"']
CIRCUIT = stim.Circuit(
    "\n".join(f"X_ERROR[{tag}](0.05) {k}\nM {k}\nDETECTOR rec[-1]" for k, tag in enumerate(TAGS))
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("c.stim")
    stim.write_shot_data_file(data=events(CIRCUIT, 4000), path="s.01", format="01", num_detectors=5)


def run(words):
    return main(command_line_args=words.split())


@pytest.fixture
def screen(monkeypatch):
    """Runs a function with standard error on a terminal or not, as if all work were long."""
    monkeypatch.setattr(tqdm, "tqdm", partial(eager, tqdm.tqdm))

    def shown(function, *, terminal):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            function()
        return stream.getvalue()

    return shown


def eager(bar, **options):
    return bar(**{**options, "delay": 0})


def test_progress_shows_on_a_terminal_only_and_not_under_quiet(screen, capsys):
    command = "fit --circuit c.stim --in s.01"
    assert "counting" in screen(lambda: run(command), terminal=True)
    assert "Fitted 5 classes" in capsys.readouterr().out
    assert screen(lambda: run(command), terminal=False) == ""
    assert "counting" not in capsys.readouterr().out
    assert screen(lambda: run(f"{command} --quiet"), terminal=True) == ""
    assert screen(lambda: fit(CIRCUIT, "s.01"), terminal=True) == ""
    assert capsys.readouterr().out == ""


def test_quiet_keeps_warnings_and_a_closed_standard_error_is_no_failure(capsys, monkeypatch):
    Path("dead.01").write_text("10000\n00000\n10000\n" * 500)
    assert run("fit --circuit c.stim --in dead.01 --quiet") == 0
    out, err = capsys.readouterr()
    assert out == "" and "saturated" in err
    monkeypatch.setattr(sys, "stderr", None)
    assert run("fit --circuit c.stim --in s.01") == 0


def test_results_display_in_jupyter_with_tags_as_text():
    result = fit(CIRCUIT, "s.01")
    for shown in (result, result.channels, analyze(CIRCUIT), Device.from_fit(result)):
        page = shown._repr_html_()
        assert "<td>&lt;script&gt;</td>" in page and "<td>=1+1</td>" in page
        assert "<script" not in page
    assert "<table" in check(result, "s.01")._repr_html_()
    long = Table({"x": np.arange(1000)})
    assert long._repr_html_().count("<tr>") == 13 and "12 of 1,000 rows" in long._repr_html_()
    assert not hasattr(long, "_ipython_display_")


def test_csv_keeps_tags_as_text_and_numbers_in_full():
    assert run("fit --circuit c.stim --in s.01 --csv_out rates.csv") == 0
    rows = list(csv.DictReader(Path("rates.csv").read_text().splitlines()))
    assert [row["tag"] for row in rows] == ["'=1+1", "<script>", "'@SUM(A1)", "' -2", 'a,"b"']
    expected = fit(CIRCUIT, "s.01").channels["probability"].tolist()
    assert [float(row["probability"]) for row in rows] == expected
    table = Table({"x": np.array([-1.5, np.nan]), "at": [[[-1.0, 2.0], [0.0, 2.0]], [3]]})
    assert table.to_csv().splitlines() == ["x,at", "-1.5,'-1.0 2.0; 0.0 2.0", ",3"]


@pytest.mark.long
def test_fit_reports_correlations_even_from_a_pipe_and_says_why_not_from_counts(capsys):
    shots = events(CIRCUIT, 2000)
    shots[::20, [0, 3]] ^= True
    reader, writer = os.pipe()
    os.write(writer, "".join(f"{''.join(map(str, row))}\n" for row in shots.astype(int)).encode())
    os.close(writer)
    try:
        assert run(f"fit --circuit c.stim --in /dev/fd/{reader} --report_out piped.html") == 0
    finally:
        os.close(reader)
    assert "warning: The shots" in capsys.readouterr().err
    assert "<td>D0 D3</td>" in Path("piped.html").read_text()
    run("count --circuit c.stim --in s.01 --out s.counts")
    assert run("fit --circuit c.stim --counts s.counts --report_out counted.html") == 0
    assert "second pass over the shots" in Path("counted.html").read_text()


@pytest.mark.long
def test_the_demo_improves_the_decoder_and_leaves_files_that_refit(capsys):
    assert run("demo --seed 5 --out_dir new/folder") == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    prior, learned, true = (int(w[1]) for w in lines if w[:1] in (["prior"], ["learned"], ["true"]))
    assert prior - learned > 0.5 * (prior - true) > 50
    os.chdir("new/folder")
    assert Path("report.html").read_text().count("<section") == 10
    assert stim.Circuit.from_file("calibrated.stim").num_detectors == 120
    assert stim.DetectorErrorModel.from_file("calibrated.dem").num_detectors == 120
    assert run("fit --circuit prior.stim --in detection_events.b8 --json_out again.json") == 0
    first, again = (
        [kind["probability"] for kind in json.loads(Path(name).read_text())["kinds"]]
        for name in ("fit.json", "again.json")
    )
    assert again == pytest.approx(first, rel=0.1)
    assert run("demo --out_dir fit.json") == 2
    assert "is a file" in capsys.readouterr().err
