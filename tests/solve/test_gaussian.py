"""The pooled fit's linear solves, put back into their equations."""

import numpy as np
import pytest
from lab import memory
from scipy import sparse

import stim_insitu
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._estimate.problem import Problem
from stim_insitu._model.model import Model
from stim_insitu._solve.pooled.levels import TYPICAL, Effects
from stim_insitu._solve.pooled.linear import preconditioner
from stim_insitu._solve.pooled.linear.cholesky import Cholesky
from stim_insitu._solve.pooled.linear.gaussian import Gaussian
from stim_insitu._solve.pooled.linear.products import Operator


@pytest.mark.parametrize(("moved", "is_reused"), [(0.05, True), (0.5, False)])
def test_the_solve_is_exact_with_an_old_factor_or_a_new_one(monkeypatch, moved, is_reused):
    monkeypatch.setattr(preconditioner, "_FEWEST_ROWS_TO_REUSE", 0)
    circuit, rng = memory(5, 6), np.random.default_rng(1)
    plan = Plan(Model(circuit))
    constraints = Constraints.of([plan.model], tie_rounds=False)
    counts = stim_insitu.expected_counts(circuit, shots=100_000)
    problem = Problem([Moments(plan, counts, nulls=True)], constraints)
    effects, factors = Effects(problem.models, constraints), [None]
    for width in (0, moved):
        point = problem.at(rng.normal(0, width, len(problem.seen)))
        own, chance = own_variance(point.expected) / 100_000, problem.coincidence(point)
        variances = effects.variances(TYPICAL)
        gaussian = Gaussian(problem, effects, point.slope, variances, own, chance, factors[-1])
        factors.append(gaussian.factor)
    assert (factors[2] is factors[1]) == is_reused
    assert len(factors[2].wide)

    data = gaussian.matvec(gaussian.draw(rng, 2)) + gaussian.noise(rng, 2)
    x = gaussian.solve(data, tolerance=1e-3)
    image = gaussian.matvec(variances[:, None] * gaussian.rmatvec(x)) + own[:, None] * x
    unmix = problem.unmix.toarray()
    image += unmix @ (chance[:, None] * (unmix.T @ x))
    assert np.abs((image - data) / np.sqrt(gaussian.noise_variance)[:, None]).max() < 0.05


@pytest.mark.parametrize("width", [1, 4, 7])
@pytest.mark.parametrize("is_ordered", [False, True])
def test_the_kernels_agree_with_dense_algebra(width, is_ordered):
    rng = np.random.default_rng(2)
    dense = rng.normal(size=(30, 20)) * (rng.random((30, 20)) < 0.15)
    x, y = rng.normal(size=(20, width)), rng.normal(size=(30, width))
    operator = Operator(sparse.csr_array(dense))
    assert np.allclose(operator.times(x, y.copy()), y + dense @ x)
    assert np.allclose(operator.transposed_times(y), dense.T @ y)
    factors = Cholesky(sparse.csr_array(dense.T @ dense), is_ordered=is_ordered)
    solved = factors.backward(factors.forward(x) / factors.pivots)
    assert np.allclose(solved, np.linalg.solve(dense.T @ dense + np.eye(20), x))
