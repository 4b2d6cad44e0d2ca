"""Tuning on draws, and priors for other numbers of rounds. Margins are five standard errors."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

from stim_insitu import (
    InputError,
    InsituWarning,
    Leakage,
    fit,
    generate,
    main,
    sample,
    transfer_prior,
    tune,
    with_leakage,
)
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._estimate.dem.choice import paired_gain
from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._tune import tune as tuning
from stim_insitu._tune.draws import Draws
from stim_insitu._tune.verdict import Comparison

pytestmark = pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
CORRELATED = "pymatching-correlated"


def memory(rounds, p=0.002, basis="z"):
    return stim.Circuit.generated(
        f"surface_code:rotated_memory_{basis}",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def dem_of(circuit):
    return circuit.flattened().detector_error_model(decompose_errors=True)


def shots_of(rounds, shots, seed):
    circuit = memory(rounds)
    leakage = Leakage.of(circuit.num_qubits, gate=0.001, seepage=0.05, partner_flip=0.5)
    drawn = sample(with_leakage(circuit, leakage), shots, seed=seed, bit_packed=True)
    return drawn.detection_events, drawn.observable_flips


def gain_on(shots, before, after, decoder=CORRELATED):
    events, flips = shots
    wrong = [
        (compile_decoder(decoder, d).decode(events)[0] != flips)[:, 0] for d in (before, after)
    ]
    return paired_gain(*wrong)


@pytest.fixture(scope="module")
def folded():
    """A leaky device, tuned from the syndromes of 30 rounds."""
    events, _ = shots_of(30, 10_000, seed=1)
    options = {"decoder": CORRELATED, "from_syndromes": True, "draws": 80_000}
    return tune(memory(30), events, bit_packed=True, **options)


def test_a_leaky_device_gains_without_any_flips(folded):
    assert folded.fit.folded and len(folded.fit.leakage) and "repeat" in folded.dem_text()
    assert (folded.improved, folded.method, folded.gain_from) == (True, "gap", "draws")
    assert folded.expected_gain == folded.gain and "model's own expectation" in str(folded)
    gain, stderr = gain_on(shots_of(30, 40_000, seed=2), folded.fit.dem, folded.dem)
    assert gain > 5 * stderr


def test_the_prior_serves_another_number_of_rounds(folded):
    untuned, tuned = (transfer_prior(each, memory(10)) for each in (folded.fit.dem, folded))
    assert tuned.get_detector_coordinates() == memory(10).get_detector_coordinates()
    gain, stderr = gain_on(shots_of(10, 80_000, seed=3), untuned, tuned)
    assert gain > 5 * stderr


def chances(dem):
    """The log of `1 - 2 p` for each set of pieces."""
    found = defaultdict(float)
    for error in (line for line in dem.flattened() if line.type == "error"):
        pieces = frozenset(" ".join(map(str, piece)) for piece in error.target_groups())
        found[pieces] += np.log1p(-2 * error.args_copy()[0])
    return dict(found)


@pytest.mark.parametrize(("source", "target"), [(10, 60), (6, 20), (20, 9)])
def test_stims_own_dem_is_carried_over_exactly(source, target):
    carried = transfer_prior(dem_of(memory(source)), memory(target, p=0.01))
    assert chances(carried) == pytest.approx(chances(dem_of(memory(target))))
    assert chances(carried) != pytest.approx(chances(dem_of(memory(target, p=0.01))))
    assert carried.get_detector_coordinates() == memory(target).get_detector_coordinates()


def with_parallel_edges(rounds):
    return generate("memory", distance=3, rounds=rounds, basis="Z", swap_cx_order=True)


def test_parallel_edges_keep_the_observables_of_their_likeliest():
    def written(rounds):
        model = Model(with_parallel_edges(rounds))
        return stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))

    def observables(dem):
        edges = pymatching.Matching.from_detector_error_model(dem).edges()
        return {(a, b): edge["fault_ids"] for a, b, edge in edges}

    wanted = observables(written(30))
    assert observables(dem_of(with_parallel_edges(30))) != wanted
    assert observables(transfer_prior(written(10), with_parallel_edges(30))) == wanted


def test_a_long_experiment_with_parallel_edges_is_tuned():
    circuit = with_parallel_edges(150)
    fitted = fit(circuit, circuit.compile_detector_sampler(seed=1).sample(500))
    assert fitted.folded
    result = tune(fitted, from_syndromes=True, draws=2000, decoder="pymatching")
    assert result.method == "gap" and result.dem.num_detectors == circuit.num_detectors


def test_a_prior_of_another_experiment_is_refused():
    dem, text = dem_of(memory(10)), str(memory(20))
    other_logical = text.replace(
        "INCLUDE(0) rec[-7] rec[-8] rec[-9]", "INCLUDE(0) rec[-1] rec[-2] rec[-3]"
    )
    for message, prior, target in [
        ("tuned prior has too few rounds", dem_of(memory(3)), memory(20)),
        ("no rounds that repeat", dem, memory(2)),
        ("other coordinates", dem, memory(20, basis="x")),
        ("other observables", dem, stim.Circuit(other_logical)),
        ("repeats every 8", stim.DetectorErrorModel("error(0.1) D0 L0"), memory(20)),
        ("Expected the result of tune", "tuned.dem", memory(20)),
    ]:
        with pytest.raises(InputError, match=message):
            transfer_prior(prior, target)


def test_rare_failures_are_drawn_at_raised_noise():
    circuit = memory(3, p=0.0005)
    events, flips = circuit.compile_detector_sampler(seed=1).sample(3000, separate_observables=True)
    fitted = fit(circuit, events)
    result = tune(fitted, from_syndromes=True, draws=20_000, decoder=CORRELATED)
    assert result.noise_factor > 4 and result.fit_mistakes > 0.01 * result.shots
    assert f"{result.noise_factor:.2g} times its noise" in str(result)
    # So few real mistakes cannot decide, and the draws are asked too.
    judged = tune(fitted, events, flips, draws=20_000, decoder=CORRELATED)
    assert judged.gain_from == "flips" and judged.fit_mistakes < 20
    assert judged.expected_gain_stderr < judged.gain_stderr


@pytest.mark.parametrize(("shots", "kept"), [(100, True), (20_000, False)])
def test_enough_flips_overrule_what_the_draws_promise(shots, kept, monkeypatch):
    # No prior decodes this model better, but the draws are made to promise a gain.
    monkeypatch.setattr(tuning, "on_draws", lambda *_: Comparison(10**5, 1000, 800, 0.2, 0.01))
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.1) D1\nerror(0.03) D0 D1")
    events, flips, _ = dem.compile_sampler(seed=1).sample(shots)
    result = tune(dem, events, flips, draws=5000)
    assert result.improved == kept == (result.dem != result.fit.dem)
    assert result.expected_gain == 0.2 and "the model expects a gain of 20.0%" in str(result)


def test_flips_have_no_say_from_syndromes_and_a_search_compiles_few_times():
    class Counting(sinter.Decoder):
        compilations = 0

        def compile_decoder_for_dem(self, *, dem):
            self.compilations += 1
            return sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)

    circuit, decoder = memory(3, p=0.01), Counting()
    events, flips = circuit.compile_detector_sampler(seed=1).sample(2000, separate_observables=True)
    options = {"decoder": decoder, "from_syndromes": True, "draws": 2000}
    alone = tune(circuit, events, **options)
    assert alone.method == "search" and decoder.compilations < 40
    with pytest.warns(InsituWarning, match="flips are not used"):
        assert tune(circuit, events, ~flips, threads=2, **options).to_json() == alone.to_json()


def test_the_commands(tmp_path, monkeypatch, capsys):
    def run(words):
        return main(command_line_args=f"tune {words}".split())

    monkeypatch.chdir(tmp_path)
    memory(8, p=0.005).to_file("short.stim")
    memory(250).to_file("long.stim")
    memory(8, p=0.005).compile_detector_sampler(seed=1).sample_write(2000, filepath="e.01")
    outputs = "--dem_out short.dem --json_out out.json"
    assert run(f"--circuit short.stim --in e.01 --from_syndromes --draws 3000 {outputs}") == 0
    assert json.loads(Path("out.json").read_text())["gain_from"] == "draws"
    assert "model's own expectation" in capsys.readouterr().out
    assert run("--circuit long.stim --transfer short.dem --dem_out long.dem") == 0
    expected = transfer_prior(stim.DetectorErrorModel.from_file("short.dem"), memory(250))
    assert stim.DetectorErrorModel.from_file("long.dem") == expected
    assert "not physical noise" in Path("long.dem").read_text().splitlines()[0]
    assert run("--circuit long.stim --transfer short.dem --in e.01 --dem_out other.dem") == 2
    assert "reads no shots" in capsys.readouterr().err and not Path("other.dem").exists()


@pytest.mark.parametrize("from_syndromes", [True, False])
def test_only_the_shots_that_pass_post_selection_count(from_syndromes):
    device = stim.DetectorErrorModel("""
        error(0.1) D0 L0
        error(0.1) D0 D1
        error(0.1) D1
        error(0.4) D2 L0
        error(0.3) D2
    """)
    events, flips, _ = device.compile_sampler().sample(20_000)
    options = {"from_syndromes": from_syndromes, "draws": 10_000}
    result = tune(device, events, flips, postselection_mask=[False, False, True], **options)
    assert result.shots == (10_000 if from_syndromes else (~events[:, 2]).sum())
    # Both errors on D2 fire in 2/9 of the kept shots, so 23.8% of those fail, and 31% of all.
    assert result.noise_factor == 1
    assert 0.21 < result.fit_mistakes / result.shots < 0.27
    with pytest.raises(InputError, match="not the 1 that the fit"):
        tune(result.fit, postselection_mask=[False, True, False], from_syndromes=True)


def test_post_selection_that_keeps_too_few_draws_is_refused():
    heralds = "".join(f"error(0.4) D{k}\n" for k in range(1, 21))
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.05) D0\n" + heralds)
    events = dem.compile_sampler().sample(1000)[0] & (np.arange(21) == 0)
    with pytest.raises(InputError, match="too few to tune on"):
        tune(dem, events, postselection_mask=np.arange(21) > 0, from_syndromes=True)


def test_a_decoder_that_never_fails_is_said_to():
    dem = stim.DetectorErrorModel("error(0.1) D0 L0")
    result = tune(dem, dem.compile_sampler().sample(500)[0], from_syndromes=True)
    assert "no mistake to learn from" in str(result) and not result.improved


@pytest.mark.parametrize(
    ("detectors", "failures"), [(24, 4000), (120, 2500), (1320, 947), (15_600, 80)]
)
def test_the_verdict_sees_enough_failures_at_a_bounded_cost(detectors, failures):
    model = Model(stim.DetectorErrorModel(f"error(0.1) D{detectors - 1} L0"))
    draws = Draws(FittedNoise(model, model.faults.prior), np.uint8([]), failure_rate=0.025)
    assert draws.verdict_shots * 0.025 == pytest.approx(failures, abs=1)
