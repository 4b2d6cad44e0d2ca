"""The error bars of the solvers that do not pool hold the truth of simulated devices."""

import numpy as np
import pytest
import stim

from stim_insitu import fit, simulate_device
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model

# Once in a few hundred fits, a correct model is called inconsistent.
pytestmark = pytest.mark.filterwarnings("ignore:The shots do not agree")
SOLVERS = ["analytic", "linear", "nonlinear", "likelihood"]


def memory(gates=0.003, flips=0.003, rounds=2):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=gates,
        before_round_data_depolarization=gates,
        before_measure_flip_probability=flips,
        after_reset_flip_probability=flips,
    )


def sigmas(result, device):
    """For each table, how many standard errors each row is from the device's rate."""
    model, channels = Model(device), result.estimate.model.channels
    totals = model.sum_by_channel(model.faults.prior)
    truth = {
        "classes": probability_of(model.class_weights(model.faults.prior)),
        "channels": totals,
        "sites": np.bincount(channels.site, totals) / np.bincount(channels.site),
        "kinds": np.bincount(channels.kind, totals) / np.bincount(channels.kind),
    }
    tables = {name: getattr(result, name) for name in truth}
    return {name: (t["probability"] - truth[name]) / t["stderr"] for name, t in tables.items()}


def coverage(prior, base, shots, devices, *, shift=0, **options):
    found = []
    for seed in range(devices):
        device = simulate_device(base, seed=seed)
        result = fit(prior, device.compile_detector_sampler(seed=seed).sample(shots), **options)
        found.append(sigmas(result, simulate_device(base, seed=seed + shift)))
    return {name: np.abs([each[name] for each in found]) for name in found[0]}


def assert_calibrated(found, names=("classes", "channels", "sites")):
    # A normal error is within 1.96 sigma 95% of the time and within 0.67 half of the time. The
    # second bound fails error bars that are twice too wide.
    for name in names:
        assert np.mean(found[name] < 1.96) > 0.87, name
        assert np.mean(found[name] < 0.67) < 0.78, name


@pytest.mark.parametrize(
    ("solver", "shots"),
    [
        *((solver, shots) for solver in SOLVERS[:2] for shots in (1000, 10_000, 100_000)),
        *((solver, 30_000) for solver in SOLVERS[2:]),
    ],
)
@pytest.mark.long
def test_the_test_device(solver, shots):
    found = coverage(memory(), memory(), shots, 3 if solver == "likelihood" else 5, solver=solver)
    assert_calibrated(found)
    assert found["kinds"].max() < 5


def test_another_device_is_not_covered():
    found = coverage(memory(), memory(), 100_000, 3, shift=100, solver="analytic")
    assert np.mean(found["classes"] < 1.96) < 0.7


@pytest.mark.parametrize("solver", ["analytic", "nonlinear"])
@pytest.mark.long
def test_tied_rounds(solver):
    prior = memory(rounds=4)
    assert_calibrated(coverage(prior, prior, 100_000, 4, solver=solver, tie_rounds=True))


def test_a_prior_that_is_wrong_for_a_whole_kind_widens_that_kinds_bar():
    found = coverage(memory(), memory(gates=0.002, flips=0.012), 100_000, 6, solver="analytic")
    assert_calibrated(found, ["classes"])
    assert np.mean(found["kinds"] < 1.96) > 0.7 and np.mean(found["sites"] < 1.96) > 0.87


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("p", [0.01, 0.3])
def test_a_lone_rate_has_the_binomial_error(solver, p):
    dem, shots = stim.DetectorErrorModel(f"error({p}) D0"), 50_000
    (row,) = fit(dem, dem.compile_sampler(seed=0).sample(shots)[0], solver=solver).channels
    # It is the spread of 100 or more draws, and so known to 7%.
    assert row["stderr"] == pytest.approx(np.sqrt(p * (1 - p) / shots), rel=0.35)
    assert row["decided_by"] == "data"
