"""Bursts and drift are named as the cause, and do not pass for correlations."""

import tracemalloc

import numpy as np
import pytest
import stim
from check_devices import (
    assert_quiet,
    device,
    drifting,
    failed,
    flipped,
    learned,
    sample,
    surface,
    with_bursts,
)

import stim_insitu
from stim_insitu import check

ON_COUNTS = ("residuals", "worst_residual", "event_variance")


@pytest.fixture(scope="module")
def fit():
    return learned()


@pytest.mark.parametrize("every", [1000, 20])
def test_bursts_are_found_and_do_not_hide_a_correlation(fit, every):
    shots, bursts = with_bursts(200_000, every)  # More than one batch.
    result = check(fit, flipped(shots, [3, 117], 0.002))
    found = np.isin(result.outlier_shots, bursts).sum()
    assert found >= 0.95 * len(bursts)
    assert len(result.outlier_shots) - found <= 0.05 * len(bursts)
    assert result.findings[0].startswith(f"Bursts: {len(result.outlier_shots):,} of the 200,000")
    assert result.blocks["shots"].sum() == 200_000 - len(result.outlier_shots)
    assert result.p_values["drift"] > 1e-5
    assert result.unmodelled[0]["detectors"] == [3, 117]
    assert len(result.unmodelled) <= 2


def test_counts_show_bursts_too(fit):
    result = check(fit, stim_insitu.count(surface(5), with_bursts(20_000)[0]))
    assert "outliers" in failed(result)
    assert result.findings[0].startswith("Bursts")


@pytest.mark.parametrize("rise", [0.3, 4])
def test_drift_is_reported_with_the_factor_of_each_block(rise):
    shots, factors = drifting(100_000, rise)
    result = check(surface(), shots, blocks=5)
    assert result.drift
    assert not result.consistent
    assert result.findings[0].startswith("The noise drifts")
    assert result.blocks["first_shot"].tolist() == list(range(0, 100_000, 20_000))
    assert (np.abs(result.blocks["factor"] - factors) < 5 * result.blocks["stderr"]).all()
    assert (result.blocks["stderr"] < 0.02).all()
    assert len(result.drifting_detectors) <= 1
    assert_quiet(result, "drift", *ON_COUNTS)


def test_without_drift_the_blocks_scatter_by_their_standard_errors():
    blocks = check(surface(), sample(device(), 100_000), blocks=200).blocks
    assert np.std((blocks["factor"] - 1) / blocks["stderr"]) == pytest.approx(1, abs=0.25)


def test_shuffled_drift_is_a_common_factor_and_no_list_of_pairs(fit):
    shots, factors = drifting(100_000, 2, distance=5)
    result = check(fit, np.random.default_rng(0).permutation(shots))
    assert "event_variance" in failed(result)
    assert_quiet(result, *ON_COUNTS)
    percent = int(result.findings[0].split("together by ")[1].split("%")[0])
    assert percent == pytest.approx(100 * factors.std(), abs=7)


def test_a_drifting_qubit_is_named():
    shots = sample(device(), 60_000)
    shots[40_000:] = flipped(flipped(shots[40_000:], [5], 0.05), [21], 0.05)
    result = check(surface(), shots)
    assert result.drift
    assert sorted(result.drifting_detectors["detector"][:2]) == [5, 21]
    assert [5, 21] not in result.unmodelled["detectors"]


def test_each_block_can_have_a_fit_of_its_own():
    shots = np.vstack([sample(device(), 10_000), sample(device(scale=2), 10_000)])
    result = check(surface(), shots, blocks=2, fit_blocks=True)
    early, late = (fit.channels["probability"].sum() for fit in result.block_fits)
    assert late / early == pytest.approx(2, rel=0.15)
    alone = stim_insitu.fit(surface(), shots[10_000:], seed=0)
    assert result.block_fits[1].dem_text() == alone.dem_text()
    assert [fit["shots"] for fit in result.to_json()["block_fits"]] == [10_000, 10_000]


@pytest.mark.parametrize("as_dem", [False, True])
def test_noise_that_rises_over_the_layers_is_reported_but_is_consistent(as_dem):
    prior, truth = surface(rounds=6), stim.Circuit()
    for op in prior.flattened():
        if op.name.endswith("_ERROR") or op.name.startswith("DEPOLARIZE"):
            rate = 0.003 * (1 + truth.num_ticks / prior.num_ticks)
            op = stim.CircuitInstruction(op.name, op.targets_copy(), [rate])
        truth.append(op)
    source = prior.detector_error_model() if as_dem else prior
    result, steady = (check(source, sample(circuit, 50_000)) for circuit in (truth, prior))
    assert result.layer_drift
    assert_quiet(result)
    assert "from first layer to last" in result.findings[-1]
    factor, half = result.layers["factor"], len(result.layers) // 2
    assert factor[-half:].mean() / factor[:half].mean() == pytest.approx(1.4, abs=0.25)
    assert (np.abs(steady.layers["factor"] - 1) < 5 * steady.layers["stderr"]).all()


def test_post_selection_is_named():
    shots = sample(device(), 50_000)
    assert "post-selected" in check(surface(), shots[shots.sum(axis=1) < 3]).findings[0]


@pytest.mark.long
def test_memory_does_not_grow_with_the_shots(tmp_path):
    dem = stim.DetectorErrorModel("\n".join(f"error(0.01) D{d}" for d in range(256)))
    rows = dem.compile_sampler(seed=0).sample(1_000_000, bit_packed=True)[0]
    fit, peaks = check(dem, rows[:1000], bit_packed=True).fit, []
    for shots in (250_000, 1_000_000):
        rows[:shots].tofile(tmp_path / "shots.b8")
        tracemalloc.start()
        assert check(fit, tmp_path / "shots.b8").shots == shots
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * rows.nbytes
