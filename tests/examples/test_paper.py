"""Each of the paper's experiments, in its quick form. Margins are wide enough for any seed."""

import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs a script, checks that it prints its tables and draws, and returns the tables."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name):
        figure = tmp_path / "figure.png"
        main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
        tables = main(["--quick", "--out", str(figure)])
        printed = capsys.readouterr().out
        assert all(column in printed for rows in tables for column in rows[0])
        pixels = matplotlib.image.imread(figure)[..., :3]
        assert (np.ptp(pixels, axis=2) > 0.3).sum() > 200  # Only data is drawn in colour.
        return tables

    return run


def pick(rows, **wanted):
    (row,) = (row for row in rows if wanted.items() <= row.items())
    return row


@pytest.mark.long
def test_static_codes(run):
    exact, sampled = run("static_codes")
    assert [row["classes"] for row in exact] == [21, 23, 216, 17]
    for row in exact:
        assert row["nonlinear classes"] < 1e-9 and row["pooled classes"] < 5e-3
        # Single Paulis are learned only where each is a class of its own.
        if row["faults"] == row["classes"]:
            assert row["nonlinear Paulis"] < 1e-9
        else:
            assert row["nonlinear Paulis"] > 1e-3
    for row in sampled:
        assert row["pooled"] < 0.08 and row["nonlinear"] < 0.2
        assert min(row["pooled held"], row["nonlinear held"]) > 0.65
    assert np.mean([row["prior"] for row in sampled]) > 0.11


@pytest.mark.long
def test_shots_needed(run):
    (small, large), solvers = run("shots_needed")
    assert large["classes"] > 5 * small["classes"]
    for solver in ("nonlinear", "analytic", "pooled"):
        assert 1 / 3 < large[solver] / small[solver] < 3
    for row in solvers:
        if row["shots"] == 1000:
            assert max(row["stopped"], row["pooled"]) < 0.7 * min(row["analytic"], row["linear"])
        else:
            assert max(row["analytic"], row["pooled"]) < 0.7 * row["prior"]
            assert row["stopped"] < 0.85 * row["prior"]


@pytest.mark.long
def test_memory_layers(run):
    (spans,), steady, drift = run("memory_layers")
    assert list(spans.values()) == [961, 331, 297]
    for solver in ("nonlinear", "pooled"):
        few, many = (pick(steady, solver=solver, shots=shots) for shots in (1000, 100_000))
        assert few["2Q layers"] < 0.3 and many["classes"] < min(few["classes"], 0.25)
    prior = pick(drift, solver="prior")
    assert pick(drift, solver="pooled", shots="exact")["2Q layers"] < 0.01 < prior["2Q layers"]
    exact = pick(drift, solver="nonlinear", shots="exact")
    assert exact["classes"] < 1e-6 and exact["2Q layers"] < 0.6 * prior["2Q layers"]
    # Three rounds of 10,000 shots beat the prior by under five sigma, so this only bounds the harm.
    for solver in ("nonlinear", "pooled"):
        assert pick(drift, solver=solver, shots=10_000)["2Q layers"] < 0.2


@pytest.mark.long
def test_memory_logical(run):
    (one, two), splits = run("memory_logical")
    for solver in ("nonlinear", "pooled"):
        for row in (one, two):
            # Five standard errors are 2.55 half-widths.
            assert abs(row[solver] - row["true"]) < 2.55 * row[f"{solver} +-"] < 0.5 * row["true"]
        assert abs(one[solver] - two["true"]) > 2.55 * one[f"{solver} +-"]
    for row in splits:
        rates = [row[split] for split in ("gate", "uniform", "consistent")]
        assert max(rates) / min(rates) < 1.2
        assert rates == pytest.approx([row["true"]] * 3, rel=0.25)


@pytest.mark.long
def test_logical_ghz(run):
    gates, fidelities, curve = run("logical_ghz")
    for tag in ("gate2", "measure"):
        row = pick(gates, gate=tag)
        assert abs(row["pooled"] - row["true"]) < 5 * row["pooled stderr"] < 0.6 * row["true"]
    true, pooled = (pick(fidelities, noise=name) for name in ("true", "pooled"))
    error = np.hypot(*((row["high"] - row["low"]) / 3.92 for row in (true, pooled)))
    assert abs(pooled["value"] - true["value"]) < 5 * error < 0.6 * true["value"]
    assert pooled["acceptance"] == pytest.approx(true["acceptance"], abs=0.05)
    assert curve[0]["pooled"] < 0.4 * curve[-1]["pooled"]
    assert curve[-1]["pooled"] == pytest.approx(pooled["value"], rel=0.35)


@pytest.mark.long
def test_low_logical_rates(run):
    rows = run("low_logical_rates")[0]
    for row in rows:
        assert np.log(row["error factor"]) < 2.55 * np.log(row["interval factor"])
    row = pick(rows, distance=7, solver="pooled")
    assert row["interval factor"] < 4 and row["predicted"] < 1e-8
    assert row["shots to count"] > 1000 * max(row["shots to learn"], 3000)


@pytest.mark.long
def test_small_codes(run):
    five_qubit, steane = run("small_codes")
    for row in five_qubit:
        assert row["classes"] < 1.8 and row["correcting"] < 1.8 and row["held"] > 0.7
    few, many = steane[0], steane[-1]
    assert few["21 constraints"] < few["0 constraints"]
    assert many["21 constraints"] > many["0 constraints"]
    assert many["pooled"] < 0.5 * few["pooled"]


def test_a_script_refuses_a_figure_that_it_could_not_write(tmp_path):
    command = [sys.executable, EXAMPLES / "small_codes.py", "--out", tmp_path / "absent" / "a.png"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2 and "--out is" in done.stderr and "Traceback" not in done.stderr
