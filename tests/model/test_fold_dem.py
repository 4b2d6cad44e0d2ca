"""A DEM's short model stands exactly for the unrolled one, or there is none."""

import numpy as np
import pytest
import stim
from folding import assert_exact, dem_lines, memory, random_rates
from hypothesis import given, settings
from hypothesis import strategies as st

import stim_insitu
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model

REPETITION = "repetition_code:memory"
ROUND = "error(0.01) D0 D1\nerror(0.02) D0 D2\nerror(0.03) D1 D3 ^ D0 L0\nshift_detectors 2\n"


def folded(source, **options):
    dem = stim.DetectorErrorModel(source) if isinstance(source, str) else source
    return folded_model(dem, when="possible", **options)


DEMS = {
    "surface": memory(16).detector_error_model(decompose_errors=True),
    "clipped": memory(90, 3, REPETITION).detector_error_model(decompose_errors=True),
    "flat": memory(20, 3, REPETITION).detector_error_model().flattened(),
    "nested": f"repeat 30 {{\nrepeat 25 {{\n{ROUND}}}\n{ROUND}}}",
    "two loops": f"repeat 40 {{\n{ROUND}}}\nrepeat 50 {{\n{ROUND.replace('0.02', '0.04')}}}",
    "undetectable": f"repeat 60 {{\nerror(0.001) L0\nerror(0) D1\n{ROUND}}}",
    "fixed": f"repeat 60 {{\nerror[fixed](0.1) D1\nerror(0.9) D0\n{ROUND}}}",
    "inexact shifts": f"repeat 60 {{\ndetector(0.1, 0) D0\nshift_detectors(0, 0.1) 0\n{ROUND}}}",
}


@pytest.mark.parametrize("name", DEMS)
def test_the_short_model_is_exact(name):
    short = folded(DEMS[name])
    assert_exact(short)
    shared = short.fold.long_probabilities(short.faults.prior)
    long = short.fold.unrolled()[0]
    assert shared.sum() == pytest.approx(long.faults.prior.sum(), rel=1e-3)
    if name != "two loops":
        np.testing.assert_allclose(shared, long.faults.prior, rtol=1e-9)


def test_a_flat_dem_keeps_its_lines_in_their_order():
    short = folded(DEMS["flat"])
    written = stim.DetectorErrorModel(short.fold.dem_text(*random_rates(short)))
    assert Model(written).lines.texts == Model(DEMS["flat"]).lines.texts


def test_a_long_loop_is_never_unrolled():
    dem = stim.DetectorErrorModel(f"repeat 1000 {{\nrepeat 1000 {{\n{ROUND}}}\n}}")
    short = folded_model(dem)
    assert len(short.channels) < 40
    assert short.fold.num_faults == dem.num_errors
    written = stim.DetectorErrorModel(short.fold.dem_text(short.faults.prior))
    assert (written.num_errors, written.num_detectors) == (dem.num_errors, dem.num_detectors)


def test_a_dem_takes_a_period_of_several_of_its_own():
    own = folded(DEMS["undetectable"]).fold.period
    longer = type(own)(own.start, 3 * own.detectors, own.copies // 3)
    assert_exact(folded(DEMS["undetectable"], period=longer))


def test_fixed_rates_that_differ_are_not_averaged():
    loops = [f"repeat {n} {{\nerror[fixed]({p}) D1\n{ROUND}}}\n" for n, p in ((24, 0.1), (6, 0.2))]
    short = folded("".join(loops))
    ours = dem_lines(short.fold.dem_text(short.faults.prior))[0]
    assert ours == pytest.approx(dem_lines("".join(loops))[0])


def test_a_row_of_qubits_is_not_taken_for_rounds():
    lines = "".join(f"error(0.01) D{k} D{k + 1}\n" for k in range(60))
    places = "".join(f"detector({k}, 0) D{k}\n" for k in range(61))
    assert folded(lines + places).fold is None
    assert folded_model(stim.DetectorErrorModel(lines)).fold is None


def test_tied_rounds_are_those_of_the_unrolled_loop():
    short = folded(DEMS["fixed"], tie_rounds=True)
    assert len(set(short.fold.leader)) == 5


def test_counts_of_a_circuit_fit_its_dem():
    circuit = memory(60, 3, REPETITION, p=0.01)
    shots = circuit.compile_detector_sampler(seed=0).sample(4000)
    counts = stim_insitu.count(circuit, shots, fold="on")
    wrong = memory(60, 3, REPETITION, p=0.005).detector_error_model()
    result = stim_insitu.fit(wrong, counts)
    assert result.folded is not None
    truth = sum(dem_lines(str(circuit.detector_error_model()))[0].values())
    # The shots hold 40,000 events, so the total is known to under 1%.
    assert sum(dem_lines(result.dem_text())[0].values()) == pytest.approx(truth, rel=0.05)


_TARGETS = st.lists(
    st.sampled_from(["D0", "D1", "D2", "D5", "L0"]), min_size=1, max_size=3, unique=True
)
_LINE = st.builds(
    lambda start, pieces: f"{start} {' ^ '.join(map(' '.join, pieces))}\n",
    st.sampled_from(["error(0.01)", "error(0.02)", "error(0)", "error[a](0.1)", "error(0.7)"]),
    st.lists(_TARGETS, min_size=1, max_size=2),
)
_OTHER = st.sampled_from(["shift_detectors(0, 1) 1\n", "detector(1, 0) D0\n", "error(0.1) D40\n"])
_PART = st.lists(st.one_of(_LINE, _LINE, _OTHER), max_size=4).map("".join)


@settings(max_examples=60)
@given(_PART, _PART, _PART, _PART, st.integers(1, 3), st.integers(10, 130), st.booleans())
def test_random_dems_fold_exactly_or_not_at_all(head, outer, inner, tail, few, many, flat):
    loop = f"repeat {few} {{\n{inner}error(0.01) D0\nshift_detectors 1\n}}\n"
    dem = stim.DetectorErrorModel(f"{head}repeat {many} {{\n{outer}{loop}}}\n{tail}")
    short = folded(dem.flattened() if flat else dem)
    if short.fold is None:
        assert short.fingerprint == Model(dem).fingerprint
    else:
        assert_exact(short)
