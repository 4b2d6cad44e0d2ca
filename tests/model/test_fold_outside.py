"""Circuits that others wrote fold exactly, and as their DEMs do."""

import re

import pytest
import stim
from folding import assert_exact, assert_same_classes
from outside_data import outside

from stim_insitu import add_noise
from stim_insitu._model.fold.folding import folded_model


def longer_honeycomb(text):
    """The circuit with six of its layers of checks six more times."""
    starts = [m.start() for m in re.finditer(r"^DEPOLARIZE2.*\nMPP", text, re.MULTILINE)]
    return text[: starts[6]] + text[starts[6] : starts[12]] * 6 + text[starts[6] :]


def longer_loop(text):
    return re.sub(r"REPEAT \d+", "REPEAT 9", text)


@pytest.mark.parametrize(
    ("path", "lengthen"),
    [
        ("sycamore_more/surface_code_bX_d3_r21_center_3_5/circuit_noisy.stim", str),
        ("willow/d3_r10.stim", str),
        ("ibm/surface_d3_r20/circuit_ideal.stim", str),
        ("circuits_more/honeycomb_em3_v1.stim", longer_honeycomb),
        ("circuits/superdense_color_d5.stim", longer_loop),
        ("circuits/bivariate_bicycle_72.stim", str),
    ],
)
@pytest.mark.long
def test_a_circuit_and_its_dem_fold_alike(path, lengthen):
    circuit = stim.Circuit(lengthen(outside(path).read_text()))
    if "ideal" in path:
        circuit = add_noise(circuit, noise="si1000", p=0.003)
    short = folded_model(circuit, when="possible")
    if short.fold.num_faults < 10_000:
        assert_exact(short, same_pieces=False)
    else:
        assert_same_classes(short, short.fold.unrolled()[0])
    dem = circuit.detector_error_model(approximate_disjoint_errors=True)
    assert folded_model(dem, when="possible").fold.period == short.fold.period
