"""Whatever takes a fit as a decoder's DEM takes the result of `tune`."""

import numpy as np
import pytest
import stim

import stim_insitu
from stim_insitu import InsituWarning, predict

COMMON = "error(0.1) D0 L0\nerror(0.1) D1\n"
PRIOR = stim.DetectorErrorModel(COMMON + "error(0.03) D0 D1")
DEVICE = stim.DetectorErrorModel(COMMON + "error(0.03) D0 D1 L0")
# The tuned DEM makes no mistake on the device itself, so this one has a rate left to predict.
NOISE = DEVICE + stim.DetectorErrorModel("error(0.003) L0")


@pytest.fixture(scope="module")
def tuned():
    events, flips, _ = DEVICE.compile_sampler(seed=1).sample(8000)
    return stim_insitu.tune(PRIOR, events, flips)


@pytest.mark.parametrize(
    "rate",
    [
        lambda *a, **k: predict(*a, **k).logical_error_rate,
        lambda *a, **k: stim_insitu.sliding_scale(*a, **k)[-1].error_rate.value,
        lambda *a, **k: stim_insitu.logical_fidelity(*a, **k).infidelity.value,
    ],
    ids=["predict", "sliding_scale", "logical_fidelity"],
)
def test_predictions_decode_with_the_tuned_dem(tuned, rate):
    found = rate(NOISE, decoder_dem=tuned, seed=1)
    assert found == rate(NOISE, decoder_dem=tuned.dem, seed=1)
    assert found < 0.5 * rate(NOISE, decoder_dem=tuned.fit, seed=1)
    as_source = rate(tuned, seed=1)
    assert as_source == rate(tuned.fit, decoder_dem=tuned.dem, seed=1) != rate(tuned.fit, seed=1)


def test_another_decoder_is_warned_of(tuned):
    with pytest.warns(InsituWarning, match="tuned for 'pymatching'.*'pymatching-correlated'"):
        predict(NOISE, decoder="pymatching-correlated", decoder_dem=tuned, seed=1)


def test_sinter_decodes_with_the_tuned_dem_and_samples_the_fit(tuned):
    learned, prior = stim_insitu.sinter_tasks(tuned)
    assert learned.detector_error_model == tuned.dem != tuned.fit.dem
    assert learned.circuit == stim_insitu.sinter_tasks(tuned.fit)[0].circuit
    assert learned.json_metadata["tuned_for"] == "pymatching"
    assert "tuned_for" not in prior.json_metadata

    decoders, both_fire = stim_insitu.sinter_decoders(dem=tuned), np.uint8([[3]])
    for name, flip in (("given-dem-pymatching", 1), ("self-calibrating-pymatching", 0)):
        compiled = decoders[name].compile_decoder_for_dem(dem=PRIOR)
        assert compiled.decode_shots_bit_packed(bit_packed_detection_event_data=both_fire) == flip


def test_tuning_again_starts_from_the_fit(tuned):
    events, flips, _ = DEVICE.compile_sampler(seed=2).sample(100)
    assert stim_insitu.tune(tuned, events, flips).fit is tuned.fit
