"""The parts of the gap method, against brute force and against PyMatching itself."""

import numpy as np
import pymatching
import pytest
import stim
from lab import memory

from stim_insitu._model.rounds import detector_grid
from stim_insitu._tune.matching.effects import SharedEffects
from stim_insitu._tune.matching.gaps import MAX_GAP, find_gaps
from stim_insitu._tune.matching.graph import MatchingGraph
from stim_insitu._tune.matching.loss import Margins, calibrate, negative_log_likelihood

DEM = memory(p=0.01).detector_error_model(decompose_errors=True)
EVENTS, FLIPS, _ = DEM.compile_sampler(seed=1).sample(2000, bit_packed=True)


def decoded(dem, correlated):
    matcher = pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated)
    return matcher.decode_batch(EVENTS, bit_packed_shots=True, enable_correlations=correlated)


def shaken(correlated, size=0.5):
    graph = MatchingGraph(DEM, correlated=correlated)
    shared = SharedEffects(graph, detector_grid(DEM))
    return graph, shared, size * np.random.default_rng(2).standard_normal(len(shared))


@pytest.mark.parametrize("seed", range(4))
def test_gaps_are_those_of_brute_force(seed):
    # A two by three patch, with a second observable on its other side.
    edges = ["D0 L0", "D3 L0", "D2 L1", "D5 L1"]
    edges += [f"D{a} D{b}" for a, b in ("01", "12", "34", "45", "03", "14", "25", "04", "15")]
    chances = np.random.default_rng(seed).uniform(0.02, 0.3, len(edges))
    lines = [f"error({p}) {edge}" for p, edge in zip(chances, edges, strict=True)]
    names = [*(f"D{k}" for k in range(6)), "L0", "L1"]
    masks = [sum(1 << names.index(name) for name in edge.split()) for edge in edges]
    sets = (np.arange(1 << len(edges))[:, None] >> np.arange(len(edges))) & 1
    least = np.full(256, np.inf)
    np.minimum.at(
        least, np.bitwise_xor.reduce(sets * masks, axis=1), sets @ np.log(1 / chances - 1)
    )
    least = least.reshape(2, 2, 64)  # L1, L0, syndrome.
    exact = [np.diff(least.min(axis=other), axis=0)[0] for other in (0, 1)]

    graph = MatchingGraph(stim.DetectorErrorModel("\n".join(lines)), correlated=False)
    syndromes = np.arange(64, dtype=np.uint8)[:, None]
    own = graph.probabilities(graph.costs, graph.discounts)
    gaps = find_gaps(graph, *own, syndromes, 0 * syndromes)
    assert np.abs(exact).max() < MAX_GAP
    assert gaps.shot.tolist() == 2 * list(range(64))
    assert gaps.margins == pytest.approx(np.concatenate(exact), abs=1e-5)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_rewritten_dem_decodes_as_the_original(correlated):
    graph, shared, effects = shaken(correlated)
    same, other = (
        stim.DetectorErrorModel(graph.text(*shared.probabilities(k * effects))) for k in (0, 3)
    )
    assert same.get_detector_coordinates() == DEM.get_detector_coordinates()
    # Only ties, and pairs that act both ways with one discount, may change an answer.
    assert (decoded(same, correlated) != decoded(DEM, correlated)).mean() < 0.008
    assert (decoded(other, correlated) != decoded(DEM, correlated)).mean() > 0.008


def test_a_detector_named_twice_cancels():
    dem = stim.DetectorErrorModel("error(0.1) D1 D0\nerror(0.1) D0 L0\nerror(0.1) D1 D1")
    assert MatchingGraph(dem, correlated=False).ends.tolist() == [[0, 1], [0, 2]]


def test_a_dem_for_plain_matching_keeps_its_correlations():
    graph, shared, effects = shaken(False, size=0)
    dem = stim.DetectorErrorModel(graph.text(*shared.probabilities(effects)))
    assert (decoded(dem, True) != decoded(DEM, True)).mean() < 0.008
    assert (decoded(DEM, False) != decoded(DEM, True)).mean() > 0.015


@pytest.mark.parametrize("correlated", [False, True])
def test_margins_follow_the_decoder(correlated):
    graph, shared, effects = shaken(correlated)
    chances = shared.probabilities(effects)
    gaps = find_gaps(graph, *chances, EVENTS, FLIPS)
    wrong = (decoded(stim.DetectorErrorModel(graph.text(*chances)), correlated) != FLIPS)[:, 0]
    assert wrong.sum() > 50
    assert (wrong[gaps.shot] != (gaps.margins < 0)).sum() <= 2
    margins = Margins(graph, shared, gaps)
    # The largest discount is blurred, which moves a margin a little.
    assert np.abs(margins.at(effects) - gaps.margins).mean() < (0.05 if correlated else 1e-6)
    assert np.abs(margins.at(-effects) - gaps.margins).mean() > 0.15


def test_the_gradient_is_that_of_the_loss():
    graph, shared, effects = shaken(True)
    margins = Margins(
        graph, shared, find_gaps(graph, *shared.probabilities(effects), EVENTS, FLIPS)
    )
    gradient = margins.gradient(negative_log_likelihood(margins.at(effects), 0.05)[1])
    for step in 1e-6 * np.random.default_rng(3).standard_normal((3, len(effects))):
        up, down = (
            negative_log_likelihood(margins.at(effects + s), 0.05)[0].sum() for s in (step, -step)
        )
        assert (up - down) / 2 == pytest.approx(gradient @ step, rel=1e-3)


def test_calibration_finds_the_scale_and_the_label_noise():
    rng = np.random.default_rng(4)
    gaps = rng.uniform(0, 12, 100_000)
    right = rng.random(len(gaps)) < 0.1 + 0.8 / (1 + np.exp(-0.6 * gaps))
    assert calibrate(np.where(right, gaps, -gaps)) == pytest.approx((0.6, 0.1), rel=0.15)
