import pickle
import sys
import tomllib
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

from stim_insitu import InputError, predict, sinter_decoders, tune
from stim_insitu._base.extras import PACKAGES
from stim_insitu._command.main import main
from stim_insitu._decode.decoders import CheckedDecoder, compile_decoder
from stim_insitu._decode.registry import DECODERS, resolve_decoder

ROOT = Path(__file__).parents[2]
MODULES = {
    "bposd": "ldpc.bposd_decoder",
    "bplsd": "ldpc.bplsd_decoder",
    "tesseract": "tesseract_decoder",
    "chromobius": "chromobius",
    "relay-bp": "relay_bp",
    "beliefmatching": "beliefmatching",
}
# The `test` extra leaves these out, or may.
ABSENT_BECAUSE = {
    "relay-bp": "it has wheels for few platforms",
    "beliefmatching": "it requires an old NumPy",
}


def installed(names):
    def marks(name):
        if name not in ABSENT_BECAUSE or find_spec(MODULES[name]):
            return []
        return [pytest.mark.skip(reason=f"{name} is absent: {ABSENT_BECAUSE[name]}")]

    return [pytest.param(name, marks=marks(name)) for name in names]


GENERAL = installed(name for name in PACKAGES if name != "chromobius")
SURFACE = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=3, rounds=2, after_clifford_depolarization=0.01
).detector_error_model(decompose_errors=True)
# The Steane code: a red, a green and a blue check, with bit flips.
COLOUR = stim.DetectorErrorModel("""
    error(0.05) D0 L0
    error(0.05) D1 L0
    error(0.05) D2
    error(0.05) D0 D1 L0
    error(0.05) D0 D2
    error(0.05) D1 D2
    error(0.05) D0 D1 D2
    detector(0, 0, 0, 3) D0
    detector(1, 0, 0, 4) D1
    detector(2, 0, 0, 5) D2
""")


def mistakes(compiled, dem, shots):
    events, flips, _ = dem.compile_sampler(seed=1).sample(shots, bit_packed=True)
    return int((compiled.decode(events)[0] != flips).any(axis=1).sum()), int(flips.sum())


@pytest.mark.parametrize("name", GENERAL)
def test_each_decoder_corrects_most_flips(name):
    decoder = pickle.loads(pickle.dumps(resolve_decoder(name)))
    wrong, flips = mistakes(compile_decoder(decoder, SURFACE), SURFACE, 4000)
    assert wrong < flips / 3


@pytest.mark.parametrize("name", GENERAL)
def test_each_decoder_takes_the_likelier_of_two_errors_with_one_syndrome(name):
    for lines in (["error(0.1) D0 L0", "error(0.01) D0"], ["error(0.01) D0", "error(0.1) D0 L0"]):
        dem = stim.DetectorErrorModel("\n".join([*lines, "error(0.01) D0 D1", "error(0.01) D1"]))
        assert compile_decoder(name, dem).decode(np.uint8([[1]]))[0].tolist() == [[1]]


def test_chromobius_corrects_each_fault_and_asks_for_colours():
    events = np.uint8([[1], [2], [4], [3], [5], [6], [7]])
    flips = compile_decoder("chromobius", COLOUR).decode(events)[0]
    assert flips.ravel().tolist() == [1, 1, 0, 1, 0, 0, 0]
    with pytest.raises(InputError, match="fourth coordinate"):
        compile_decoder("chromobius", SURFACE)


@pytest.mark.parametrize("name", PACKAGES)
def test_a_missing_package_is_named_with_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, MODULES[name], None)
    with pytest.raises(InputError, match=rf"pip install {PACKAGES[name]}`.*\.\[{name}\]"):
        compile_decoder(name, SURFACE)
    with pytest.raises(InputError, match=f"pip install {PACKAGES[name]}`"):
        sinter_decoders()[name].compile_decoder_for_dem(dem=SURFACE)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"][name][0].startswith(PACKAGES[name])


@pytest.mark.parametrize("name", PACKAGES)
def test_a_missing_package_is_named_before_any_shot_is_read(name, monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, MODULES[name].partition(".")[0], None)
    with pytest.raises(InputError, match=f"pip install {PACKAGES[name]}`"):
        tune(SURFACE, "absent.b8", decoder=name, from_syndromes=True)
    SURFACE.to_file(dem := tmp_path / "model.dem")
    assert (
        main(command_line_args=["tune", "--dem", dem, "--in", "absent.b8", "--decoder", name]) == 2
    )
    assert f"pip install {PACKAGES[name]}`" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", installed(n for n, e in DECODERS.items() if e.capabilities.reweighable)
)
def test_new_weights_act_as_a_new_compilation(name):
    lines = [line for line in SURFACE.flattened() if line.type == "error"]
    chances = np.exp(np.random.default_rng(0).uniform(-9, -2, len(lines)))
    other = stim.DetectorErrorModel()
    for line, chance in zip(lines, chances, strict=True):
        other.append("error", chance, line.targets_copy())
    events = SURFACE.compile_sampler(seed=1).sample(500, bit_packed=True)[0]
    compiled = CheckedDecoder(name, SURFACE, reweighable=True)
    before = compiled.decode(events)[0]
    compiled.reweigh(chances)
    assert np.array_equal(
        compiled.decode(events)[0], compile_decoder(name, other).decode(events)[0]
    )
    assert not np.array_equal(compiled.decode(events)[0], before)


@pytest.mark.parametrize("name", installed(["chromobius", "tesseract", "relay-bp", "bplsd"]))
def test_predict_and_tune_take_them(name):
    exact = 0.0415  # The Steane code fails on 21 pairs, 7 triples and 28 quadruples of flips.
    rate = predict(COLOUR, decoder=name, precision=0.04, seed=1).logical_error_rate
    # BP can settle on a costlier correction than the best.
    assert 0.88 * exact < rate < (1.12 if name in ("chromobius", "tesseract") else 2) * exact
    events, flips, _ = COLOUR.compile_sampler(seed=1).sample(2000)
    assert tune(COLOUR, events, flips, decoder=name).method == "search"


def test_bp_keeps_the_order_of_the_errors():
    """Shuffled columns stall the elimination of `ldpc` on large codes."""
    dem = stim.DetectorErrorModel("\n".join(f"error(0.1) D{k} D{k + 1}" for k in range(20)))
    matrix = resolve_decoder("bposd").compile_decoder_for_dem(dem=dem)._matrix.toarray()
    assert matrix.argmax(axis=0).tolist() == list(range(20))


@pytest.mark.parametrize("name", installed(PACKAGES))
def test_sinter_takes_each_by_name_with_the_tasks_dem_or_a_given_one(name):
    dem = COLOUR if name == "chromobius" else stim.DetectorErrorModel("error(0.1) D0 L0")
    blind = stim.DetectorErrorModel(str(dem).replace(" L0", "") + "\nlogical_observable L0")
    decoders = pickle.loads(pickle.dumps(sinter_decoders(dem=blind)))
    first_fires = np.arange(dem.num_detectors)[None] == 0
    for prefix in ("", "given-dem-", "self-calibrating-", "leakage-"):
        flips = sinter.predict_observables(
            dem=dem, dets=first_fires, decoder=prefix + name, custom_decoders=decoders
        )
        assert flips.tolist() == [[not prefix]]


def test_the_help_lists_them(capsys):
    with suppress(SystemExit):
        main(command_line_args=["tune", "--help"])
    text = "".join(capsys.readouterr().out.split())
    assert all(name in text for name in PACKAGES)
