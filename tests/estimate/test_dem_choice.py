"""The choice of a fit's DEM. Statistical margins are five standard errors."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import stim
from lab import memory, mistakes

from stim_insitu import InputError, Leakage, fit, main, sample, with_leakage
from stim_insitu._estimate.dem.choice import CANDIDATES, DemCandidates
from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._model.model import Model
from stim_insitu._solve.rival import MomentFit

pytestmark = pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")


def repetition(rounds):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=0.02,
        before_measure_flip_probability=0.02,
    )


def leaky(circuit):
    leakage = Leakage.of(circuit.num_qubits, gate=0.004, seepage=0.1, partner_flip=0.5)
    return with_leakage(circuit, leakage)


def fractions(text):
    """How often a DEM fires each detector, from its lines."""
    dem = stim.DetectorErrorModel(text).flattened()
    means = np.ones(dem.num_detectors)
    for error in (line for line in dem if line.type == "error"):
        for target in error.targets_copy():
            if target.is_relative_detector_id():
                means[target.val] *= 1 - 2 * error.args_copy()[0]
    return (1 - means) / 2


def candidates(lines, moments):
    """Of a DEM that is its own prior, with the probabilities that the moments would give."""
    model = Model(stim.DetectorErrorModel(lines))
    return DemCandidates(FittedNoise(model, model.faults.prior), lambda: np.array(moments))


CHAIN = "error(0.2) D0 L0\nerror(0.02) D0 D1\nerror(0.02) D1"


def test_the_blend_is_the_favourite_until_a_rival_is_clearly_better():
    alike = candidates(CHAIN, [0.1, 0.04, 0.02])
    assert alike.choice.name == "blend"
    assert alike["blend"].probabilities == pytest.approx([0.15, 0.03, 0.02])
    assert alike["blend_with_prior"].probabilities == pytest.approx([0.5 / 3, 0.08 / 3, 0.02])
    wild = candidates(CHAIN, [1e-4, 0.49, 0.49]).choice
    assert wild.name == "fit" and wild.mistakes["blend"] > 1.5 * wild.mistakes["fit"]
    assert wild.mistakes.keys() == set(CANDIDATES) and wild.draws > wild.mistakes["moments"]


def test_the_prior_joins_where_matching_cannot_judge():
    choice = candidates(CHAIN + " D2 D3", [0.1, 0.04, 0.02]).choice
    assert (choice.name, choice.draws) == ("blend_with_prior", 0)
    assert "prior" in str(choice)


def test_a_model_that_agrees_with_its_shots_is_written_as_it_is():
    circuit = memory()
    result = fit(circuit, circuit.compile_detector_sampler(seed=1).sample(2000))
    assert result.dem_text() == result.dem_text(choice="fit")
    assert result.to_json()["dem_choice"]["name"] == result.dem_choice.name == "fit"
    with pytest.raises(InputError, match="'best' is unknown"):
        result.dem_text(choice="best")


@pytest.mark.parametrize("rounds", [6, 40], ids=["unrolled", "folded"])
def test_every_candidate_of_a_leaky_fit_fires_as_the_shots_do(rounds, monkeypatch):
    circuit, calls, call = repetition(rounds), [], MomentFit.__call__
    monkeypatch.setattr(MomentFit, "__call__", lambda self: calls.append(1) or call(self))
    shots = sample(leaky(circuit), 20_000, seed=1)
    result = fit(circuit, shots.detection_events)
    assert len(result.leakage) and bool(result.folded) == (rounds == 40)
    assert result.to_json()["dem_choice"] is None and result.circuit and not calls

    assert result.dem == stim.DetectorErrorModel(result.dem_text(choice=result.dem_choice.name))
    assert pickle.loads(pickle.dumps(result)).dem_text() == result.dem_text()
    assert len(calls) == 1 and ("repeat" in result.dem_text()) == (rounds == 40)
    texts = {name: result.dem_text(choice=name) for name in CANDIDATES}
    assert len(set(texts.values())) == len(texts)
    measured = shots.detection_events.mean()
    for name in ("fit", "moments", "blend"):
        assert fractions(texts[name]).mean() == pytest.approx(measured, rel=0.05), name
    prior = circuit.detector_error_model(decompose_errors=True)
    assert fractions(str(prior)).mean() < 0.85 * measured

    fresh = sample(leaky(circuit), 20_000, seed=2)
    ours, theirs = (
        mistakes(dem, fresh.detection_events, fresh.observable_flips) for dem in (result.dem, prior)
    )
    assert ours.sum() < theirs.sum() + 5 * np.sqrt((ours != theirs).sum())


def test_the_command_writes_the_same_dem_and_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    circuit = repetition(6)
    events = sample(leaky(circuit), 20_000, seed=1).detection_events
    circuit.to_file("c.stim")
    stim.write_shot_data_file(data=events, path="e.01", format="01", num_detectors=events.shape[1])
    words = "fit --circuit c.stim --in e.01 --dem_out out.dem --json_out out.json"
    assert main(command_line_args=words.split()) == 0
    result = fit(circuit, events)
    assert Path("out.dem").read_text() == result.dem_text()
    stated = json.loads(Path("out.json").read_text())["dem_choice"]
    assert stated["name"] == result.dem_choice.name != "fit"
    assert stated["mistakes"] == result.dem_choice.mistakes
    assert str(result.dem_choice) in capsys.readouterr().out


def test_raised_noise_fires_that_much_more():
    circuit = stim.Circuit("X_ERROR(0.01) 0\nX_ERROR(0.3) 1\nX_ERROR[fixed](0.01) 2\nM 0 1 2")
    circuit += stim.Circuit("DETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    model = Model(circuit)
    noise = FittedNoise(model, model.faults.prior, Leakage.of(3, gate=0.002)).raised(5)
    events, _ = noise.sample(40_000, np.random.default_rng(1))
    fired, expected = np.unpackbits(events, 1, 3, "little").mean(axis=0), np.r_[0.05, 0.5, 0.01]
    assert (np.abs(fired - expected) < 5 * np.sqrt(expected / 40_000)).all()
    assert noise.leakage["gate"] == pytest.approx(0.01)
