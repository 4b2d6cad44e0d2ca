"""The default fit on real shots, each half decoded with a model from the other."""

import numpy as np
import pytest
import stim
from lab import mistakes, stims_dem
from outside_data import SYCAMORE, outside

import stim_insitu


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_sycamore_decodes_as_well_as_with_the_experimenters_own_models():
    totals = np.zeros(4)
    for name in SYCAMORE[:3]:
        folder = outside("sycamore", name)
        circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
        shots = stim.read_shot_data_file(
            path=folder / "detection_events.b8", format="b8", num_detectors=circuit.num_detectors
        )
        flips = stim.read_shot_data_file(
            path=folder / "obs_flips_actual.01", format="01", num_observables=1
        )
        row = np.zeros(4)
        for half, pij in enumerate(["pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem"]):
            fits = [stim_insitu.fit(circuit, shots[half::2][:n]) for n in (None, 1000)]
            assert len(fits[0].leakage) and fits[0].dem_choice.draws
            dems = [result.dem for result in fits]
            dems += [stims_dem(circuit), stim.DetectorErrorModel.from_file(folder / pij)]
            unseen = shots[1 - half :: 2], flips[1 - half :: 2]
            row += [mistakes(dem, *unseen).sum() for dem in dems]
        assert row[0] < row[2], name
        totals += row
    ours, from_few, own, theirs = totals
    assert ours <= 1.01 * theirs
    assert from_few <= 1.01 * own
