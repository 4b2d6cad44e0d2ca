"""`tune` from end to end. Statistical margins are five standard errors unless stated."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim
from lab import memory
from outside_data import SYCAMORE, outside

from stim_insitu import InputError, fit, simulate_device, tune
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._estimate.dem.choice import paired_gain
from stim_insitu._tune import tune as tuning
from stim_insitu._tune.draws import Draws
from stim_insitu._tune.matching import descent
from stim_insitu._tune.matching.settings import SETTINGS
from stim_insitu._tune.registry import TUNERS, TunerEntry, choose_tuner
from stim_insitu._tune.tuner import TuningProblem

pytestmark = pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")

MATCHING = sinter.BUILT_IN_DECODERS["pymatching"]
# No syndrome tells the last two errors apart, so only the flips can show that `D0 D1 L0` is likely.
PRIOR = "error(0.1) D0 L0\nerror(0.1) D1\nerror(0.03) D0 D1\n"
TRUTH = "error(0.1) D0 L0\nerror(0.1) D1\nerror(0.03) D0 D1 L0\n"


class Opaque(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        return MATCHING.compile_decoder_for_dem(dem=dem)


class OnlyFiles(sinter.Decoder):
    def decode_via_files(self, **paths):
        MATCHING.decode_via_files(**paths)


@pytest.fixture
def short_pretraining(monkeypatch):
    """For tests of the plumbing. Every test of a gain runs the shipped settings."""
    short = dataclasses.replace(SETTINGS, pretraining_steps=3, drawn_shots=6000)
    monkeypatch.setattr(descent, "SETTINGS", short)


def sample(source, shots, seed=1, **options):
    if isinstance(source, stim.Circuit):
        sampler = source.compile_detector_sampler(seed=seed)
        return sampler.sample(shots, separate_observables=True, **options)
    return (
        stim.DetectorErrorModel(str(source)).compile_sampler(seed=seed).sample(shots, **options)[:2]
    )


def fresh_gain(result, decoder, truth, shots=40_000):
    events, flips = sample(truth, shots, seed=2, bit_packed=True)
    before, after = (
        (compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1)
        for dem in (result.fit.dem, result.dem)
    )
    return paired_gain(before, after)


def copies(text, count):
    """Independent copies, each with detectors and an observable of its own."""
    return "".join(text.replace("L0", f"L{k}") + "shift_detectors 2\n" for k in range(count))


def rival_errors(odds):
    """Two errors of the same three detectors, at these odds on the one that flips `L0`."""
    return (
        f"error({0.06 / (1 + odds)}) D0 D1 D2\nerror({0.06 * odds / (1 + odds)}) D0 D1 D2 L0\n"
        "error(0.02) D0\nerror(0.02) D1\nerror(0.02) D2\n"
    )


@pytest.mark.parametrize(
    ("decoder", "decoder_dem", "truth", "method"),
    [
        ("pymatching", PRIOR, TRUTH, "gap"),
        ("pymatching-correlated", PRIOR, TRUTH, "gap"),
        (MATCHING, copies(PRIOR, 9), copies(TRUTH, 9), "gap"),
        (Opaque(), PRIOR, TRUTH, "search"),
        (OnlyFiles(), copies(PRIOR, 2), copies(TRUTH, 2), "search"),
        ("bposd", rival_errors(0.7), rival_errors(9), "search"),
    ],
    ids=["plain", "correlated", "nine observables", "opaque", "files", "unmatchable"],
)
def test_learns_what_only_the_flips_show(decoder, decoder_dem, truth, method):
    if decoder == "bposd":
        pytest.importorskip("ldpc")
    decoder_dem = stim.DetectorErrorModel(decoder_dem)
    result = tune(decoder_dem, *sample(truth, 8000), decoder=decoder)
    assert (result.improved, result.method, result.shots) == (True, method, 8000)
    assert result.gain == pytest.approx(1 - result.tuned_mistakes / result.fit_mistakes)
    gain, stderr = fresh_gain(result, decoder, truth)
    assert gain > 0.4
    assert abs(result.gain - gain) < 5 * np.hypot(result.gain_stderr, stderr)
    assert result.dem.num_detectors == decoder_dem.num_detectors
    assert result.dem.num_observables == decoder_dem.num_observables
    assert "not physical noise" in result.dem_text().splitlines()[0]
    assert stim.DetectorErrorModel(result.dem_text()) == result.dem


@pytest.mark.parametrize("decoder", ["pymatching", Opaque()], ids=["gap", "search"])
def test_a_fit_that_is_optimal_comes_back_unchanged(decoder):
    events, flips = sample(PRIOR, 8000)
    fitted = fit(stim.DetectorErrorModel(PRIOR), events)
    result = tune(fitted, events, flips, decoder=decoder)
    assert result.fit_mistakes > 20 and not result.improved
    assert result.fit is fitted and result.dem == fitted.dem
    assert "unchanged" in result.dem_text().splitlines()[0] and "unchanged" in str(result)


def test_a_fit_without_mistakes_comes_back_unchanged():
    dem = stim.DetectorErrorModel("error(0.1) D0 L0")
    result = tune(dem, *sample(dem, 500))
    assert (result.method, result.gain, result.improved) == ("none", 0, False)
    assert result.dem == result.fit.dem


@pytest.fixture(scope="module")
def device():
    truth = simulate_device(memory(p=0.008), seed=3)
    events, flips = sample(truth, 1000, bit_packed=True)
    return truth, fit(memory(p=0.008), events, bit_packed=True), events, flips


@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-correlated", Opaque()])
def test_is_not_worse_than_the_fit_from_1000_shots(device, decoder, monkeypatch):
    # From so few shots `tune` would return the fit itself, so it is made to keep what it tuned.
    monkeypatch.setattr(tuning, "REQUIRED_SIGMAS", -np.inf)
    truth, fitted, events, flips = device
    result = tune(fitted, events, flips, decoder=decoder, bit_packed=True)
    assert result.dem != fitted.dem
    gain, stderr = fresh_gain(result, decoder, truth, shots=300_000)
    # The worst of the 90 runs in docs/tune.md lost 2%.
    assert gain > -0.02 - 5 * stderr > -0.06


def test_flips_that_mislead_do_make_the_dem_worse(device, monkeypatch):
    monkeypatch.setattr(tuning, "REQUIRED_SIGMAS", -np.inf)
    truth, fitted, _, _ = device
    events, flips = sample(truth, 10_000, bit_packed=True)
    result = tune(fitted, events, flips ^ 1, bit_packed=True)
    gain, stderr = fresh_gain(result, "pymatching", truth, shots=300_000)
    assert gain < -0.02 - 5 * stderr


@pytest.mark.usefixtures("short_pretraining")
@pytest.mark.parametrize("decoder", ["pymatching-correlated", Opaque()], ids=["gap", "search"])
def test_held_out_flips_have_no_say(device, decoder):
    _, fitted, events, flips = device
    allowed = np.arange(len(events)) % 4 > 0

    def trained(change):
        rng = np.random.default_rng(0)
        draws = Draws(fitted._dems["fit"], np.uint8([]), wanted=3000)
        problem = TuningProblem(fitted.dem, decoder, draws, events, flips ^ change, rng)
        return choose_tuner(problem)[1].train(allowed)

    kept, held_out_changed, training_changed = map(
        trained, (False, ~allowed[:, None], allowed[:, None])
    )
    assert np.array_equal(kept, held_out_changed)
    assert not np.allclose(kept, training_changed)


def test_each_shot_is_scored_by_a_model_that_did_not_see_its_flips(monkeypatch):
    # Each shot has a detector of its own, so a tuner can learn by heart all that it is shown.
    size = 200
    flips = np.random.default_rng(5).random((size, 1)) < 0.5

    class ByHeart:
        def train(self, allowed):
            return 1.0 * (flips[:, 0] & allowed)

        def text(self, effects, factor=1.0):
            lines = [f"error(0.01) D{k}{' L0' if e else ''}\n" for k, e in enumerate(effects)]
            return "".join(lines) + "logical_observable L0"

    monkeypatch.setitem(TUNERS, "gap", TunerEntry(lambda _: True, lambda _: ByHeart()))
    dem, events = stim.DetectorErrorModel(ByHeart().text(np.zeros(size))), np.eye(size, dtype=bool)
    result = tune(fit(dem, events, solver="analytic"), events, flips)
    assert result.tuned_mistakes == result.fit_mistakes == flips.sum()
    assert not result.improved


@pytest.mark.usefixtures("short_pretraining")
def test_is_repeatable_however_the_shots_are_given():
    dem, (events, flips) = stim.DetectorErrorModel(PRIOR), sample(TRUTH, 4000)
    first = tune(dem, events, flips, seed=7)
    packed = (np.packbits(bits, axis=1, bitorder="little") for bits in (events, flips))
    assert tune(dem, *packed, bit_packed=True, seed=7, threads=2).dem_text() == first.dem_text()
    assert tune(first.fit, events, flips[:, 0], seed=7).dem_text() == first.dem_text()
    assert tune(dem, events, flips, seed=8).dem_text() != first.dem_text()
    assert json.loads(json.dumps(first.to_json()))["improved"] is True
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.improved = False


def test_the_search_is_the_same_on_any_threads():
    dem, shots = stim.DetectorErrorModel(PRIOR), sample(TRUTH, 4000)
    one, two = (tune(dem, *shots, decoder=Opaque(), threads=threads) for threads in (1, 2))
    assert one.improved and one.dem_text() == two.dem_text()


@pytest.mark.usefixtures("short_pretraining")
def test_max_shots_limits_the_tuning_and_not_the_fit():
    events, flips = sample(TRUTH, 4000)
    result = tune(stim.DetectorErrorModel(PRIOR), events, flips, max_shots=1500)
    assert (result.shots, result.fit.shots) == (1500, 4000)
    assert result.dem == tune(result.fit, events[:1500], flips[:1500]).dem


@pytest.mark.parametrize(
    "text",
    [
        "error(0.2) D0 D1 L0\nerror(0.2) D1 D2\nerror(0.2) D2 D0",
        "error(0.9) D0 L0\nerror(0.2) D0 D1\nerror(0.2) D1",
        "error(0.1) L0\nerror(0.1) D0",
    ],
    ids=["ring", "negative weight", "undetectable"],
)
def test_graphs_without_a_gap_are_searched(text):
    dem = stim.DetectorErrorModel(text)
    result = tune(dem, *sample(dem, 2000))
    assert result.method == "search" and result.fit_mistakes > 20
    assert result.dem == result.fit.dem


def test_parallel_errors_and_bare_observables_survive(monkeypatch):
    dem = stim.DetectorErrorModel.from_file(Path(__file__).parents[1] / "awkward/same_syndrome.dem")
    shots, decoder = sample(dem, 2000), "pymatching-correlated"
    result = tune(dem, *shots, decoder=decoder)
    assert result.fit_mistakes > 0 and result.dem == result.fit.dem
    monkeypatch.setattr(tuning, "REQUIRED_SIGMAS", -np.inf)
    kept = tune(result.fit, *shots, decoder=decoder)
    assert kept.dem != result.fit.dem
    assert kept.dem.num_detectors == dem.num_detectors
    assert kept.dem.num_observables == dem.num_observables
    gain, stderr = fresh_gain(kept, decoder, dem)
    assert gain > -5 * stderr


def test_bad_input_is_refused():
    dem, (events, flips) = stim.DetectorErrorModel(PRIOR), sample(PRIOR, 100)
    hyper = stim.DetectorErrorModel(rival_errors(1))
    for message, arguments, options in [
        ("needs the observable flips.*Pass observable_flips.*from_syndromes", (dem, events), {}),
        ("(?s)(100.*99|99.*100)", (dem, events, flips[:99]), {}),
        ("observable_flips has shape", (dem, events, np.hstack([flips, flips])), {}),
        ("no observables", (stim.DetectorErrorModel("error(0.1) D0 D1"), events, flips), {}),
        ("Expected a stim.Circuit", ("model.dem", events, flips), {}),
        ("'magic' is unknown", (dem, events, flips), {"decoder": "magic"}),
        ("max_shots is 0", (dem, events, flips), {"max_shots": 0}),
        ("threads is 0", (fit(dem, events), events, flips), {"threads": 0}),
        ("draws is 0", (dem, events, flips), {"draws": 0}),
        ("needs the detection events", (dem,), {"from_syndromes": True}),
        ("needs the detection events", (fit(dem, events),), {}),
        ("seed is -1", (dem, events, flips), {"seed": -1}),
        ("not matchable.*bposd", (hyper, *sample(hyper, 100)), {}),
    ]:
        with pytest.raises(InputError, match=message):
            tune(*arguments, **options)


@pytest.mark.long
def test_beats_pij_on_hardware():
    folder = outside("sycamore", SYCAMORE[0])
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    events = np.fromfile(folder / "detection_events.b8", np.uint8).reshape(50_000, -1)
    flips = np.loadtxt(folder / "obs_flips_actual.01", np.uint8)[:, None]
    decoder = "pymatching-correlated"
    result = tune(circuit, events[::2], flips[::2], decoder=decoder, bit_packed=True)
    pij, tuned = (
        (compile_decoder(decoder, dem).decode(events[1::2])[0] != flips[1::2]).sum()
        for dem in (
            stim.DetectorErrorModel.from_file(folder / "pij_from_even_for_odd.dem"),
            result.dem,
        )
    )
    assert result.improved and tuned < 0.96 * pij
