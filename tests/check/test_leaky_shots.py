"""`check` on a device that leaks, from a frame simulation that shares no code with it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import stim
from check_devices import flipped
from lab import memory
from leaky_frames import leaky_shots

import stim_insitu
from stim_insitu import InputError, InsituWarning, check
from stim_insitu._check import findings
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.outliers import Outliers
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement

PRIOR, LONG = memory(3, 6, p=0.002), memory(3, 40, p=0.002)
WORST = 10  # The data qubit in the middle.
PAIR = [17, 38]


def chain(rounds=8):
    """A circuit that is quick to fit, for tests of what is done with a fit."""
    noise = {"after_clifford_depolarization": 0.004, "before_measure_flip_probability": 0.004}
    return stim.Circuit.generated("repetition_code:memory", distance=3, rounds=rounds, **noise)


def leaky_chain(rounds=8, shots=10_000, seepage=0.08):
    gate = np.array([2e-4, 2e-4, 4e-3, 2e-4, 2e-4])
    return leaky_shots(
        chain(rounds), shots, partners="depolarized", seed=0, gate=gate, seepage=seepage
    ).events


def leaky(circuit=PRIOR, shots=30_000, partners="depolarized", worst=2e-3, seed=0):
    gate = np.full(circuit.num_qubits, 2e-4)
    gate[WORST] = worst
    return leaky_shots(circuit, shots, partners=partners, seed=seed, gate=gate, seepage=0.08).events


@pytest.fixture(scope="module")
def shots():
    return leaky()


@pytest.fixture(scope="module")
def result(shots):
    return check(PRIOR, shots)


def assert_only_leakage(result):
    assert result.findings[0].startswith("Qubit 10 at (3, 3) is leaked")
    assert result.consistent_with_leakage and not result.layer_drift
    assert not len(result.unmodelled) and not len(result.outlier_shots)
    assert not any("distant detectors" in finding for finding in result.findings)


def test_the_leaky_qubit_comes_first_in_place_of_many_errors(result, shots):
    assert_only_leakage(result)
    assert result.to_json()["leakage"][0]["qubit"] == WORST and "for about" in result.findings[0]
    pauli = check(PRIOR, shots, leakage="off")
    assert len(pauli.unmodelled) > 20 and not len(pauli.leakage)
    assert not pauli.consistent_with_leakage


@pytest.mark.parametrize("partners", ["dephased", "skipped"])
@pytest.mark.long
def test_so_it_does_whatever_its_partners_suffer(partners):
    assert_only_leakage(check(PRIOR, leaky(partners=partners)))


def test_a_circuit_is_consistent_only_if_leakage_is_part_of_it(result, shots):
    assert not result.consistent and "NOT agree with the model, which lacks leakage" in str(result)
    assert check(result.fit, shots).consistent
    assert check(result.fit.circuit, shots[:5000]).consistent
    with pytest.raises(InputError, match="does not match the fit"):
        check(result.fit, shots, leakage="off")


def test_strict_fails_leakage_unless_it_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain().to_file("c.stim")
    stim.write_shot_data_file(data=leaky_chain(), path="s.b8", format="b8", num_detectors=18)
    words = "check --circuit c.stim --in s.b8 --strict --json_out out.json"
    for more, status in (("", 1), (" --leakage on", 0)):
        assert stim_insitu.main(command_line_args=(words + more).split()) == status
        written = json.loads((tmp_path / "out.json").read_text())
        assert written["consistent_with_leakage"] and written["consistent"] == (status == 0)


def test_unseen_shots_agree_unless_their_leakage_differs(result):
    unseen = leaky(seed=1)
    assert check(result, unseen).consistent
    counts = stim_insitu.count(PRIOR, unseen)
    bare = check(result, replace(counts, patterns={}))
    assert bare.consistent and "distant pairs" in bare.skipped["event_variance"]
    assert check(result, leaky(seed=1, worst=4e-3)).p_values["worst_residual"] < 1e-6


def test_crosstalk_beside_leakage_is_found(shots):
    (error,) = check(PRIOR, flipped(shots, PAIR, 0.005)).unmodelled
    assert error["detectors"] == PAIR and abs(error["probability"] - 0.005) < 5 * error["stderr"]


def test_and_it_is_all_that_is_added():
    planted = flipped(leaky_chain(), [2, 15], 0.02)
    with pytest.warns(InsituWarning, match="Added 1 error"):
        fitted = stim_insitu.fit(chain(), planted, add_unmodelled=True, drop_outliers=True)
    assert fitted.shots == len(planted) and fitted.leakage[0]["qubit"] == 2
    assert fitted.consistent


@pytest.mark.long
def test_folded_rounds_allow_for_it_and_still_show_an_error_in_every_round():
    own, unseen = np.split(leaky(LONG, 16_000), 2)
    result = check(LONG, own, fold="on")
    assert result.fit.folded is not None
    assert_only_leakage(result)
    assert check(result, unseen).consistent
    first = np.arange(17, LONG.num_detectors - 40, 8)
    fires = np.random.default_rng(0).random((len(own), len(first))) < 0.002
    for offset in (0, 21):
        own[:, first + offset] ^= fires
    (error,) = check(LONG, own, fold="on").unmodelled
    assert np.diff(error["detectors"]).tolist() == [21] and error["copies"] > 30


@pytest.mark.long
def test_rare_long_episodes_are_no_bursts_but_real_bursts_are():
    circuit = memory(3, 20, p=0.0005)
    rates = {"gate": np.where(np.arange(circuit.num_qubits) == WORST, 1e-4, 0), "seepage": 0.02}
    shots = leaky_shots(circuit, 20_000, partners="depolarized", **rates).events
    fitted = stim_insitu.fit(circuit, shots, fold="off", leakage="on")._fitted
    leakage = FittedLeakage.of(Plan(fitted.model), fitted)

    def outliers(leakage):
        histogram = np.bincount(shots.sum(axis=1), minlength=shots.shape[1] + 1)
        return Outliers.of(fitted, histogram, leakage).number

    assert outliers(leakage) == 0 and outliers(None) > 20
    episodes = leakage.episodes_by_size()
    events = episodes @ np.arange(len(episodes))
    assert events == pytest.approx(leakage.detector_weights.sum(), rel=0.05)
    shots[:20] = True
    assert outliers(leakage) == 20


def test_blocks_are_fitted_with_leakage_too():
    blocks = check(chain(), leaky_chain(), blocks=2, fit_blocks=True).block_fits
    assert [block.leakage[0]["qubit"] for block in blocks] == [2, 2]


def test_a_lifetime_that_outlasts_the_shots_is_not_stated():
    result = check(chain(4), leaky_chain(4, 30_000, seepage=0))
    assert result.leakage[0]["lifetime_decided_by"] == "prior"
    assert result.findings[0].endswith("These shots do not fix for how long.")


@pytest.mark.parametrize(
    ("key", "words"), [("detection_fractions", "fires the detectors"), ("saturation", "saturated")]
)
def test_an_unhealthy_fit_has_a_sentence_for_its_cause(key, words):
    (sentence,) = findings.of_agreement(Agreement({"residuals": 1.0, key: 0.0}, (1, 1)), True)
    assert words in sentence


def test_drift_that_passes_for_leakage_is_named_first():
    noise = dict.fromkeys(
        ["before_round_data_depolarization", "before_measure_flip_probability"], 0.02
    )
    prior = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=5, **noise)
    devices = [stim_insitu.simulate_device(prior, scale=scale, seed=1) for scale in (3, 1)]
    shots = np.vstack([each.compile_detector_sampler().sample(100_000) for each in devices])
    result = check(prior, shots)
    assert len(result.leakage) and "leakage" not in result.p_values
    assert result.findings[0].startswith("The noise drifts")
    assert any("may be the drift" in finding for finding in result.findings)
