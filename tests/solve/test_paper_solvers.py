"""The solvers that do not pool are exact from exact expectations, and obey their constraints."""

import numpy as np
import pytest
import stim
from brute_force import channels_of, convolved, random_circuit
from scipy import optimize, sparse
from scipy.linalg import hadamard

from stim_insitu import InputError, count, expected_counts, fit, generate, simulate_device
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.problem import Problem
from stim_insitu._model.model import Model
from stim_insitu._solve.unpooled import bounded as least_squares_bounded
from stim_insitu._solve.unpooled import least_squares
from stim_insitu._solve.unpooled import solver as unpooled
from stim_insitu._solve.unpooled.likelihood import Likelihood
from stim_insitu._solve.unpooled.split import Split

SOLVERS = ["analytic", "linear", "nonlinear", "likelihood"]
READOUT = "\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"


def memory(p, task="surface_code:rotated_memory_z", rounds=2):
    return stim.Circuit.generated(
        task,
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p,
    )


@pytest.fixture(autouse=True)
def no_bootstrap(monkeypatch):
    """These tests are of the rates. The error bars, which cost far more, have their own."""
    monkeypatch.setattr(unpooled, "_replicas", lambda moments, *_: np.zeros((len(moments), 4)))


def class_rates(device):
    """Each syndrome's rate, from a transform of the whole distribution of detection events."""
    chance = convolved(channels_of(device), device.num_detectors)
    signs = hadamard(len(chance))
    return -np.expm1(-2 * signs @ np.log(signs @ chance) / len(chance)) / 2


def exact_fit(prior, device, solver, **options):
    counts = expected_counts(device, windows=solver == "likelihood")
    return fit(prior, counts, solver=solver, **options)


def by_mask(result):
    masks = [sum(1 << d for d in row) for row in result.classes["detectors"]]
    return masks, result.classes["probability"]


def stims_rates(circuit):
    """Stim's DEM is exact for depolarizing noise."""
    errors = channels_of(circuit.detector_error_model(flatten_loops=True))
    means = {}
    for ((p, symptom),) in errors:
        syndrome = symptom % 2**circuit.num_detectors
        means[syndrome] = means.get(syndrome, 1) * (1 - 2 * p)
    return {syndrome: (1 - mean) / 2 for syndrome, mean in means.items()}


@pytest.mark.parametrize("split", ["prior", "uniform", "gate"])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("p", [0.003, 0.1])
def test_exact_on_the_surface_code(p, solver, split):
    device = simulate_device(memory(p), pauli_spread=0, seed=1)
    masks, found = by_mask(exact_fit(memory(p), device, solver, split=split))
    truth, prior = stims_rates(device), stims_rates(memory(p))
    assert sorted(masks) == sorted(truth.keys() - {0})
    assert np.abs(found - [truth[m] for m in masks]).max() < 1e-8
    assert np.abs(found - [prior[m] for m in masks]).max() > p / 3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(12))
def test_exact_on_strong_exclusive_channels_of_every_kind(seed, solver):
    prior = random_circuit(seed, strength=0.1)
    device = simulate_device(prior, every_channel=True, seed=seed)
    split = ("prior", "uniform", "gate")[seed % 3]
    masks, found = by_mask(exact_fit(prior, device, solver, split=split))
    assert np.abs(found - np.maximum(class_rates(device)[masks], 0)).max() < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("noise", "truth"),
    [
        ("E({}) X0\nELSE_CORRELATED_ERROR({}) X1", (0.1, 0.2)),
        (
            "E({}) X0\nELSE_CORRELATED_ERROR({}) X1\nELSE_CORRELATED_ERROR({}) X0 X1",
            (0.2, 0.2, 1e-3),
        ),
        ("E({}) X0 X1\nELSE_CORRELATED_ERROR({}) X1\nX_ERROR({}) 0", (0.1, 0.15, 0.01)),
        ("X_ERROR({}) 0\nX_ERROR({}) 1", (0.45, 1e-7)),
    ],
)
def test_each_fault_is_exact_where_pseudo_faults_are_negative(noise, truth, solver):
    prior, device = (stim.Circuit(noise.format(*p) + READOUT) for p in ([0.02] * 3, truth))
    found = exact_fit(prior, device, solver).circuit
    assert found.approx_equals(device, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("p", [0.001, 0.1, 1e-5])
def test_the_steane_code_gives_every_pauli_from_any_prior(p, solver):
    device = simulate_device(generate("steane", p=0.1), seed=0)
    found = exact_fit(generate("steane", p=p), device, solver)
    assert found.circuit.approx_equals(device, atol=1e-8)
    assert found.channels["identifiable"].all()


@pytest.mark.parametrize("solver", ["linear", "likelihood"])
def test_solvers_that_start_from_the_analytic_answer_do_not_need_it(solver):
    device = simulate_device(memory(0.01), pauli_spread=0, seed=2)
    plan, counts = Plan(Model(memory(0.01))), expected_counts(device, windows=True)
    moments = Moments(plan, counts)
    split = Split(Problem([moments], Constraints.of([plan.model])), "prior")
    start = split.at(np.ones(split.num_groups))
    if solver == "linear":
        found = least_squares.LeastSquares(split).linear(moments.signed_means, start)
    else:
        means = 1 - 2 * counts.window_odd / counts.shots
        found = Likelihood(split.problem).weights(means, start, steps=600)
    truth = stims_rates(device)
    masks = [sum(1 << d for d in row) for row in plan.classes.to_lists()]
    assert np.abs(-np.expm1(-2 * found) / 2 - [truth[m] for m in masks]).max() < 1e-8


def test_likelihood_finds_the_maximum_where_one_window_holds_everything():
    def dem(rates):
        targets = ["D0", "D0 D1", "D1 D2", "D2", "D0 D1 D2"]
        lines = (f"error({p}) {t}" for p, t in zip(rates, targets, strict=True))
        return stim.DetectorErrorModel("\n".join(lines))

    events = dem([0.05, 0.1, 0.03, 0.08, 0.04]).compile_sampler(seed=0).sample(3000)[0]
    seen = np.bincount(events @ [1, 2, 4], minlength=8)
    best = optimize.minimize(
        lambda rates: -seen @ np.log(convolved(channels_of(dem(rates)), 3)),
        [0.05] * 5,
        bounds=[(0.001, 0.3)] * 5,
    ).x
    found = fit(dem([0.01] * 5), events, solver="likelihood").channels["probability"]
    assert np.abs(found - best).max() < 3e-4  # A tenth of a standard error.


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("split", "ratios"), [("prior", [1, 6, 3]), ("uniform", [1, 1, 1]), ("gate", [2, 6, 2])]
)
def test_the_splits(split, ratios, solver):
    prior = stim.Circuit("X_ERROR[a](0.01) 0\nX_ERROR[b](0.06) 0\nX_ERROR[a](0.03) 0" + READOUT)
    found = exact_fit(prior, stim.Circuit("X_ERROR(0.2) 0" + READOUT), solver, split=split).channels
    rates = found["probability"]
    np.testing.assert_allclose(rates / rates[0], np.divide(ratios, ratios[0]), rtol=1e-9)
    assert np.prod(1 - 2 * rates) == pytest.approx(0.6, abs=1e-8)
    assert set(found["decided_by"]) == {"prior"} and (found["stderr"] > 0.1 * rates).all()


CONSTRAINED = {
    "fixed": ("X_ERROR[fixed](0.05) 0\nX_ERROR({}) 0", [0.1]),
    "a tie resolves a sum": (
        "X_ERROR[tie=a]({0}) 0\nX_ERROR({1}) 0\nX_ERROR[other;tie=a]({0}) 1",
        [0.1, 0.004],
    ),
    "two ties that only their difference tells apart": (
        "X_ERROR[tie=a]({0}) 0 1 1\nX_ERROR[tie=b]({1}) 0 1",
        [0.003, 0.1],
    ),
    "a tie teaches what no detector sees": ("X_ERROR[tie=a]({0}) 0 2", [0.1]),
    "uniform resolves a sum": ("DEPOLARIZE2[uniform]({}) 0 1\nX_ERROR({}) 0", [0.1, 0.005]),
    "uniform and tied": (
        "DEPOLARIZE1[uniform;tie=a]({0}) 0 1\nX_ERROR({1}) 1",
        [0.1, 0.03],
    ),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CONSTRAINED)
def test_tags_fix_what_the_classes_leave_open(case, solver):
    noise, truth = CONSTRAINED[case]
    prior, device = (stim.Circuit(noise.format(*p) + READOUT) for p in ([0.02] * 2, truth))
    assert exact_fit(prior, device, solver).circuit.approx_equals(device, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tied_rounds_are_exact(solver):
    prior = memory(0.01, "repetition_code:memory", rounds=5)
    device = simulate_device(prior, pauli_spread=0, seed=3)
    masks, found = by_mask(exact_fit(prior, device, solver, tie_rounds=True))
    truth = stims_rates(device)
    assert np.abs(found - [truth[m] for m in masks]).max() < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_ties_that_no_class_tells_apart_keep_their_ratio(solver):
    prior = stim.Circuit("X_ERROR[tie=a](0.001) 0 1\nX_ERROR[tie=b](0.01) 0 1" + READOUT)
    found = exact_fit(prior, stim.Circuit("X_ERROR(0.03) 0 1" + READOUT), solver).channels
    assert found["probability"][2] / found["probability"][0] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_model_that_is_all_fixed_comes_back_as_it_is(solver):
    prior = stim.Circuit("X_ERROR[fixed](0.1) 0 1" + READOUT)
    assert exact_fit(prior, prior, solver).circuit == prior


@pytest.mark.parametrize("solver", [*SOLVERS, "pooled"])
def test_constraints_hold_exactly_against_shots_that_break_them(solver):
    prior = stim.Circuit("""
        X_ERROR[tie=a](0.01) 0
        X_ERROR[tie=a](0.03) 1
        X_ERROR[fixed](0.004) 0
        PAULI_CHANNEL_1[uniform](0.01, 0.02, 0.04) 2
        M 0 1 2
        DETECTOR rec[-3]
        DETECTOR rec[-2]
        DETECTOR rec[-1]
    """)
    events = np.random.default_rng(0).random((2000, 3)) < [0.055, 0.045, 0.09]
    first, second, fixed, uniform = fit(prior, events, solver=solver).channels
    assert first["probability"] == second["probability"] == pytest.approx(0.048, abs=0.017)
    assert (fixed["probability"], fixed["stderr"], fixed["decided_by"]) == (0.004, 0, "fixed")
    x, y, z = uniform["paulis"].values()
    assert (y / x, z / x, x + y) == (
        pytest.approx(2),
        pytest.approx(4),
        pytest.approx(0.09, abs=0.03),
    )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ("X_ERROR[tie=a](0.1) 0\nDEPOLARIZE1[tie=a](0.1) 1", "do not have the same faults"),
        ("X_ERROR[tie=a](0.1) 0\nX_ERROR[tie=a;fixed](0.1) 1", "some are fixed"),
        ("X_ERROR[tie=a;tie=b](0.1) 0", "exactly one tie"),
        ("X_ERROR[tie=](0.1) 0", "exactly one tie"),
    ],
)
def test_ties_that_make_no_sense(noise, message):
    with pytest.raises(InputError, match=message):
        fit(stim.Circuit(noise + READOUT), [[0, 0]], solver="analytic")


def test_uniformity_helps_the_steane_code_on_few_shots_and_hurts_on_many():
    """The paper's appendix on intraclass uniformity."""
    prior = generate("steane", p=0.015)

    def distance(shots, uniformity):
        total = 0
        for seed in range(6):
            device = simulate_device(prior, spread=0, pauli_spread=0.3, seed=seed)
            counts = count(prior, device.compile_detector_sampler(seed=seed).sample(shots))
            result = fit(prior, counts, solver="nonlinear", uniformity=uniformity, seed=seed)
            total += np.abs(result.estimate.probabilities - Model(device).faults.prior).sum()
        return total

    assert distance(500, 21) < 0.8 * distance(500, 0)
    assert distance(200_000, 21) > 2 * distance(200_000, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "best"}, "solver is 'best'"),
        ({"solver": "linear", "split": "even"}, "split is 'even'"),
        ({"split": "uniform"}, "pooled learns its own"),
        ({"solver": "linear", "uniformity": 1}, "for the nonlinear solver"),
        ({"solver": "nonlinear", "uniformity": 22}, "only 21 faults"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit(generate("steane"), np.zeros((10, 6), bool), **options)


def test_least_squares_refuses_a_model_that_is_too_large(monkeypatch):
    monkeypatch.setattr(least_squares, "MAX_CLASSES", 20)
    with pytest.raises(InputError, match=r"21 classes.* at most 20"):
        fit(generate("steane"), np.zeros((10, 6), bool), solver="linear")


@pytest.mark.parametrize("most_dense", [0, 4000])
@pytest.mark.parametrize("shape", [(30, 30), (50, 30), (20, 30)])
def test_bounded_least_squares_against_scipys(shape, most_dense, monkeypatch):
    monkeypatch.setattr(least_squares_bounded, "_MOST_DENSE", most_dense)
    rng = np.random.default_rng(0)
    matrix = 1.0 * (rng.random(shape) < 0.3)
    solver = least_squares_bounded.BoundedSolver(sparse.csr_array(matrix))
    for _ in range(10):
        right, lower = matrix @ rng.normal(0.5, 1, 30), -0.1 * rng.random(30)
        found = solver.solve(right, lower)
        least = optimize.nnls(matrix, right - matrix @ lower)[1]
        assert (found >= lower).all()
        assert np.linalg.norm(matrix @ found - right) == pytest.approx(least, abs=1e-3, rel=1e-6)
