"""Folded fits, against the device, against the unrolled fit, and on rounds that differ."""

import json
import re

import lab
import long_devices
import numpy as np
import pytest
import stim
from long_devices import PRIOR, ROUNDS, coverage, device, scattered, with_one_round

from stim_insitu import InputError, InsituWarning, count, fit, fit_jointly, main, plot
from stim_insitu._model.fold.fold import Fold

STEADY = device()
EVENTS = lab.events(STEADY, 4000)
NAMES = {
    "classes": ["detectors"],
    "channels": ["instruction", "qubits", "layer"],
    "layers": ["instruction", "layer", "channels"],
    "sites": ["instruction", "qubits", "channels"],
    "kinds": ["instruction", "channels"],
}


@pytest.fixture(scope="module")
def folded():
    return fit(PRIOR, EVENTS)


@pytest.fixture(scope="module")
def unrolled():
    return fit(PRIOR, EVENTS, fold="off")


def test_only_long_experiments_fold_by_default(folded, unrolled):
    short = lab.memory(3, 5)
    assert folded.folded
    assert not unrolled.folded
    assert not fit(short, lab.events(short, 200)).folded
    assert not fit(PRIOR, EVENTS, solver="analytic").folded
    with pytest.raises(InputError, match="fold"):
        fit(PRIOR, EVENTS, fold="yes")


@pytest.mark.parametrize("name", NAMES)
def test_the_tables_have_the_rows_and_the_rates_of_the_unrolled_fit(folded, unrolled, name):
    ours, theirs = getattr(folded, name), getattr(unrolled, name)
    assert ours.columns == theirs.columns
    assert ours.select(*NAMES[name]).to_records() == theirs.select(*NAMES[name]).to_records()
    assert ours["prior"] == pytest.approx(theirs["prior"])
    apart = np.abs(ours["probability"] - theirs["probability"])
    assert (apart < 5 * np.maximum(ours["stderr"], theirs["stderr"])).all()


def test_the_error_bars_cover_the_device_and_not_another(folded):
    assert min(coverage(folded, STEADY)) > 0.8
    assert max(coverage(folded, device(p=0.008))) < 0.5


def test_a_steady_device_keeps_its_loops_and_all_outputs_agree(folded):
    assert (folded.rounds["factor"] == 1).all()
    assert "REPEAT" in folded.circuit_text()
    assert "repeat" in folded.dem_text()
    assert lab.rates(folded.circuit) == pytest.approx(folded.channels["probability"])
    stated = long_devices.class_truth(folded.circuit, folded.classes)
    assert stated == pytest.approx(folded.classes["probability"], rel=0.02)


def test_folded_counts_give_the_fit_of_their_shots(folded):
    again = fit(PRIOR, count(PRIOR, EVENTS, fold="on"))
    assert again.sites["probability"] == pytest.approx(folded.sites["probability"])


def test_a_joint_fit_may_fold_one_experiment_and_not_the_other():
    other = device(np.ones(4))
    long, short = fit_jointly([(PRIOR, EVENTS), (lab.memory(3, 4), lab.events(other, 100))])
    assert long.folded
    assert not short.folded
    assert min(coverage(short, other)) > 0.8


@pytest.mark.parametrize("solver", ["analytic", "nonlinear"])
def test_the_other_solvers_fold_on_request(solver):
    classes = fit(PRIOR, EVENTS, solver=solver, fold="on").classes
    for circuit, is_true in ((STEADY, True), (device(p=0.008), False)):
        sigmas = long_devices.sigmas(classes, long_devices.class_truth(circuit, classes))
        assert (np.mean(np.abs(sigmas) < 1.96) > 0.85) == is_true


def test_a_drift_is_followed():
    ramp = np.linspace(0.6, 1.4, ROUNDS)
    result = fit(PRIOR, lab.events(device(ramp), 4000))
    rounds = result.rounds
    truth = ramp[rounds["round"]] / ramp[rounds["round"]].mean()
    assert (np.abs(rounds["factor"] - truth) < 5 * rounds["stderr"]).all()
    assert (np.abs(rounds["factor"] - 1) > 5 * rounds["stderr"]).any()
    assert "drifts" in str(result)
    assert min(coverage(result, device(ramp))) > 0.8
    assert lab.rates(result.circuit) == pytest.approx(result.channels["probability"])
    assert np.abs(result.detectors["model"] / result.detectors["measured"] - 1).mean() < 0.08


def test_one_bad_round_of_250_is_named_and_set_apart():
    made = device(with_one_round(137, 3, 250))
    with pytest.warns(InsituWarning, match="Round 137 stands out"):
        result = fit(lab.memory(3, 250), lab.events(made, 3000))
    (row,) = result.rounds.take(result.rounds["stands_out"])
    assert abs(row["factor"] - 3) < 5 * row["stderr"] < 1.5
    assert (np.delete(result.rounds["factor"], row["round"] - result.rounds[0]["round"]) == 1).all()
    assert result.folded.to_json()["stand_out"] == [137]
    assert result.circuit_text().count("REPEAT") == 2


def test_rounds_that_scatter_are_unrolled_or_else_get_wider_error_bars():
    events = lab.events(scattered(), 3000)
    assert not fit(PRIOR, events).folded
    with pytest.warns(InsituWarning) as caught:
        result = fit(PRIOR, events, fold="on")
    assert any("more than a common factor" in str(each.message) for each in caught)
    assert min(coverage(result, scattered())) > 0.8


def test_error_bars_allow_for_scatter_that_few_shots_cannot_prove(folded):
    result = fit(PRIOR, lab.events(scattered(), 150))
    assert not result.folded.found.scatter.matters
    assert min(coverage(result, scattered())) > 0.75
    assert folded.folded.found.scatter.of_channels < 0.15


def test_tied_rounds_fold_and_keep_the_whole_loop_and_say_what_they_hide():
    events = lab.events(device(with_one_round(30, 3)), 2000)
    with pytest.warns(InsituWarning) as caught:
        result = fit(PRIOR, events, tie_rounds=True)
    assert any("Round 30 stands out" in str(each.message) for each in caught)
    assert result.folded
    assert f"REPEAT {ROUNDS - 1} " in result.circuit_text()


@pytest.fixture
def endless(tmp_path, monkeypatch):
    """Runs `fit` on 3,000 rounds, and fails if the model is unrolled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Fold, "unrolled", lambda _: pytest.fail("The model was unrolled."))
    lab.memory(3, 3000).to_file("prior.stim")
    lab.save("shots.b8", device(np.ones(3000)), 20)
    start = ["fit", "--circuit", "prior.stim", "--in", "shots.b8"]
    return lambda *flags: main(command_line_args=[*start, *flags])


def test_the_circuit_the_dem_and_the_summary_never_unroll(endless, capsys):
    assert endless("--circuit_out", "out.stim", "--dem_out", "out.dem") == 0
    assert "were folded" in capsys.readouterr().out
    assert stim.Circuit.from_file("out.stim").num_detectors == 24_000
    assert stim.DetectorErrorModel.from_file("out.dem").num_detectors == 24_000


def test_too_many_rows_are_written_once_with_their_copies(endless, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("stim_insitu._model.limits.machine_memory", lambda: 10**8)
    assert endless("--json_out", "out.json", "--csv_out", "out.csv") == 0
    assert "`copies`" in capsys.readouterr().err
    found, prior = json.loads((tmp_path / "out.json").read_text()), lab.memory(3, 3000)
    assert not found["folded"]["unrolled_rows"]
    channels = sum(row["channels"] for row in found["kinds"])
    assert sum(row["copies"] for row in found["channels"]) == channels == len(lab.totals(prior))
    assert sum(row["copies"] * row["channels"] for row in found["layers"]) == channels
    assert found["channels"][-1]["layer"] == prior.num_ticks
    assert max(max(row["detectors"]) for row in found["classes"]) == prior.num_detectors - 1
    assert "copies" in (tmp_path / "out.csv").read_text().splitlines()[0]


@pytest.mark.parametrize("form", ["with coordinates", "without", "without, and flat"])
def test_a_folded_dem_has_the_tables_of_an_unrolled_one(form):
    dem = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=60, after_clifford_depolarization=0.01
    ).detector_error_model(decompose_errors=True)
    if form != "with coordinates":
        dem = stim.DetectorErrorModel(re.sub(r"(detectors?)\(.*\)", r"\1", str(dem)))
    dem = dem.flattened() if "flat" in form else dem
    shots = dem.compile_sampler(seed=1).sample(500)[0]
    folded, unrolled = (fit(dem, shots, fold=fold) for fold in ("on", "off"))
    assert folded.folded and f"of {dem.num_errors} channels" in str(folded)
    for name, tolerance in (("sites", 1e-9), ("kinds", 0.005)):
        ours, theirs = getattr(folded, name), getattr(unrolled, name)
        assert ours["channels"].tolist() == theirs["channels"].tolist()
        assert ours["prior"] == pytest.approx(theirs["prior"], rel=tolerance)
    assert folded.kinds["probability"] == pytest.approx(unrolled.kinds["probability"], rel=0.03)
    assert folded.operations["count"].tolist() == [dem.num_errors]
    assert plot(folded, "kinds").lines
