"""What decoders read in a DEM beyond its meaning: the order of lines, their pieces, and tags."""

import random
from collections import Counter
from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim

from stim_insitu import InputError, generate
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter

AWKWARD = Path(__file__).parents[1] / "awkward"


def written(source, folded=False):
    model = folded_model(source, when="possible") if folded else Model(source)
    assert (model.fold is not None) == folded
    text = (model.fold.dem_text if folded else DemWriter(model).text)(model.faults.prior)
    return stim.DetectorErrorModel(text)


def errors(dem):
    """The tag, the probability, and the detectors and observables of each piece, of each line."""
    for error in dem.flattened():
        if error.type == "error":
            pieces = [
                tuple(
                    frozenset(t.val for t in group if t.is_logical_observable_id() == side)
                    for side in (False, True)
                )
                for group in error.target_groups()
            ]
            yield error.tag, error.args_copy()[0], pieces


def weights(dem, by_tag=False):
    result = Counter()
    for tag, p, pieces in errors(dem):
        detectors = observables = frozenset()
        for piece in pieces:
            detectors, observables = detectors ^ piece[0], observables ^ piece[1]
        result[tag * by_tag, detectors, observables] += -np.log1p(-2 * p)
    return {key: value for key, value in result.items() if value > 1e-20}


def misread_edges(dem):
    """How many edges PyMatching gives observables that are not the likeliest."""
    forms = {}
    for _, p, pieces in errors(dem):
        for detectors, observables in pieces:
            forms.setdefault(detectors, Counter())[observables] += p
    misread = 0
    for a, b, data in pymatching.Matching.from_detector_error_model(dem).edges():
        own = forms[frozenset({a, b} - {None})]
        misread += own[frozenset(data["fault_ids"])] < 0.99 * max(own.values())
    return misread


@pytest.mark.parametrize("seed", range(6))
def test_the_likeliest_parallel_edge_is_read_in_any_order_of_the_lines(seed):
    first, *lines = (AWKWARD / "parallel_edges.dem").read_text().splitlines()
    random.Random(seed).shuffle(lines)
    dem = stim.DetectorErrorModel("\n".join([first, *lines]))
    assert misread_edges(dem) == 2
    assert misread_edges(written(dem)) == 0
    assert sorted(map(str, written(dem)[:7])) == sorted(map(str, dem))


def test_lines_that_no_order_suits_get_a_negligible_one():
    dem = stim.DetectorErrorModel(
        "error(0.1) D0 L0 ^ D1\nerror(0.1) D0 ^ D1 L0\n"
        "error(0.1) D0 ^ D2 L0\nerror(0.1) D1 ^ D2\nerror(0.15) D2 L0 ^ D0"
    )
    assert misread_edges(dem) == 1
    assert misread_edges(written(dem)) == 0
    assert weights(written(dem)) == pytest.approx(weights(dem))


LOOPED_DEM = """
repeat 40 {
    error(0.001) D0 D1 L0 ^ D1 D2
    error(0.002) D0 L0 ^ L0
    error(0.02) D0 D1
    detector(0, 0) D0
    shift_detectors(0, 1) 1
}
detector(0, 0) D0
detector(0, 1) D1
"""


@pytest.mark.parametrize("folded", [False, True])
def test_a_looped_dem_is_made_safe_for_matching(folded):
    dem = stim.DetectorErrorModel(LOOPED_DEM)
    with pytest.raises(InputError, match=r"a detector in every piece.*D0 L0 \^ L0"):
        compile_decoder("pymatching-correlated", dem)
    assert misread_edges(dem) > 0
    ours = written(dem, folded)
    compile_decoder("pymatching-correlated", ours)
    assert misread_edges(ours) == 0
    assert weights(ours) == pytest.approx(weights(dem))


@pytest.mark.parametrize("folded", [False, True])
def test_a_circuit_with_hook_errors_is_made_safe_for_matching(folded):
    circuit = generate("memory", distance=3, rounds=30, swap_cx_order=True)
    assert misread_edges(circuit.detector_error_model(decompose_errors=True)) > 0
    assert misread_edges(written(circuit, folded)) == 0


def test_tags_are_kept_as_stim_keeps_them():
    circuit = stim.Circuit.from_file(AWKWARD / "detector_tags.stim")
    ours, stims = written(circuit), circuit.detector_error_model()
    assert weights(ours, by_tag=True) == pytest.approx(weights(stims, by_tag=True))
    assert [x for x in ours if x.type != "error"] == [x for x in stims if x.type != "error"]


@pytest.mark.parametrize("folded", [False, True])
def test_each_tag_gets_its_own_share_of_an_error(folded):
    circuit = stim.Circuit("""
        REPEAT 40 {
            X_ERROR[a\\Cb](0.01) 0
            X_ERROR(0.02) 0
            MR[read](0.04) 0
            DETECTOR[Z](0, 0) rec[-1]
            SHIFT_COORDS(0, 1)
            TICK
        }
    """)
    ours = written(circuit, folded)
    assert weights(ours, True) == pytest.approx(weights(circuit.detector_error_model(), True))
    assert {x.tag for x in ours.flattened() if x.type == "detector"} == {"Z"}
