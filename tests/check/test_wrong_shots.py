"""Stuck detectors, and shots that are not the circuit's detection events."""

import numpy as np
import pytest
from check_devices import assert_quiet, device, failed, learned, sample, surface

import stim_insitu
from stim_insitu import check

# On such shots the fit may not settle, and says so.
pytestmark = pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")


@pytest.fixture(scope="module")
def shots():
    return sample(device(5), 20_000)


@pytest.fixture(scope="module")
def fit():
    return learned()


def test_stuck_inverted_and_random_detectors_are_told_apart():
    shots = sample(device(), 30_000)
    shots[:, 6], shots[:, 10], shots[:, 14] = False, ~shots[:, 10], True
    shots[:, 18] = np.random.default_rng(0).random(len(shots)) < 0.5
    result = check(surface(), shots)
    states = {row["detector"]: row["state"] for row in result.stuck_detectors}
    assert states == {6: "silent", 10: "inverted", 14: "always", 18: "random"}
    assert "detectors" in failed(result)
    assert result.mismatch is None
    assert "D6" in result.findings[0]
    assert len(result.unmodelled) <= 1


def by_place(key):
    places = surface(5).get_detector_coordinates()
    return sorted(places, key=lambda detector: key(*places[detector]))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (np.arange(120) ^ 7, "bits of each byte are reversed"),
        (np.roll(np.arange(120), 1), "first 1 bit(s) are moved to its end"),
        (np.roll(np.arange(120), -1), "last 1 bit(s) are moved to its start"),
        (by_place(lambda x, y, t: (t, x, y)), "those of a round are taken as sorted"),
        (by_place(lambda x, y, t: (x, y, t)), "sorted by place and then by round"),
        (np.random.default_rng(0).permutation(120), "another circuit, or to have their detectors"),
    ],
    ids=["big-endian", "observable-first", "shifted", "by-column", "by-place", "shuffled"],
)
def test_another_order_is_diagnosed_and_is_the_only_finding(fit, shots, columns, words):
    result = check(fit, shots[:, columns])
    assert not result.consistent
    assert words in result.mismatch
    assert result.findings == (result.mismatch,)
    assert "sigmas" not in str(result)


def test_shots_of_the_other_basis_are_diagnosed(fit):
    result = check(fit, sample(surface(5, basis="x"), 20_000))
    assert "another circuit" in result.mismatch


def test_counts_suffice_to_see_that_the_correlations_are_gone(fit, shots):
    counts = stim_insitu.count(surface(5), np.random.default_rng(0).permuted(shots, axis=0))
    assert "another circuit" in check(fit, counts).mismatch


def test_raw_measurements_are_diagnosed_and_pass_once_declared():
    measurements = device().compile_sampler(seed=0).sample(5000)
    assert "pass --measurements" in check(surface(), measurements[:, :24]).mismatch
    assert_quiet(check(surface(), measurements, measurements=True))
