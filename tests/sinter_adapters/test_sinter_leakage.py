import numpy as np
import pymatching
import pytest
import sinter
import stim
from lab import memory
from leaky_frames import leaky_shots

from stim_insitu import InputError, InsituWarning, fit, sinter_decoders, sinter_tasks

PRIOR = memory(3, 8, p=0.001)
RATES = {"partners": "depolarized", "gate": 0.003, "seepage": 0.02}


@pytest.fixture(scope="module")
def result():
    return fit(PRIOR, leaky_shots(PRIOR, 50_000, **RATES).events, seed=1)


def test_tasks_warn_unless_their_decoder_is_named(result):
    with pytest.warns(InsituWarning, match="leakage-pymatching"):
        assert sinter_tasks(result)[0].json_metadata["leakage"] is True
    with pytest.raises(InputError, match="a decoder's name"):
        sinter_tasks(result, decoder=sinter_decoders()["leakage-pymatching"])


def test_the_sampler_decodes_with_a_given_dem(result):
    task = sinter.Task(circuit=result.circuit, detector_error_model=result.dem)
    other = stim.DetectorErrorModel("error(0.1) D0 L0")
    with pytest.raises(InputError, match="the given DEM has 1 detectors"):
        sinter_decoders(dem=other)["leakage-pymatching"].compiled_sampler_for_task(task)


@pytest.mark.slow
def test_collect_counts_the_device_s_errors_only_with_the_leakage_sampler(result):
    shots, names = 100_000, ("leakage-pymatching", "pymatching")
    tasks = [sinter_tasks(result, decoder_dems="learned", decoder=name)[0] for name in names]
    rows = sinter.collect(
        tasks=tasks, custom_decoders=sinter_decoders(), num_workers=1, max_shots=shots
    )
    fresh = leaky_shots(PRIOR, shots, seed=2, **RATES)
    errors = (pymatching.Matching(result.dem).decode_batch(fresh.events) != fresh.flips).sum()
    # The fit's own error is about as large as that of either count.
    sigmas = {row.decoder: abs(row.errors - errors) / np.sqrt(3 * errors) for row in rows}
    assert sigmas["leakage-pymatching"] < 5 < sigmas["pymatching"]
