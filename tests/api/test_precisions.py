"""Every feature of a compiled search in float32, in float64, and in float32 under x64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

WEIGHTS = np.array([7804, 6094, 5088, 3158, 3462, 1326, 1600, 1132, 2402, 7506, 6194, 8302])


@pytest.fixture(params=[(False, "float32"), (True, "float32"), (True, "float64")], ids=str)
def dtype(request):
    with jax.enable_x64(request.param[0]):
        yield np.dtype(request.param[1])


def test_constraints_integers_residuals_aux_and_a_checkpoint(dtype, tmp_path):
    def residuals(x):
        return qg.Constrained(x - 0.3, ineq=2.5 - x[0], eq=x.sum() - 5), x[1]

    options = {"integer": [False, False, True], "lower": -9, "upper": 9, "has_aux": True}
    options |= {"history": True, "checkpoint": tmp_path / "run", "method": qg.QBFGS()}
    qg.least_squares(residuals, jnp.zeros(3, dtype), max_evals=20, **options)
    fit = qg.least_squares(residuals, jnp.zeros(3, dtype), max_evals=300, **options)
    assert_allclose([*fit.x, fit.aux], [2.5, 1.5, 1, 1.5], atol=1e-3)
    assert (fit.x.dtype, fit.success) == (dtype, True)


def test_a_fit_with_its_errors_in_batches(dtype):
    x = np.linspace(0, 2, 20, dtype=dtype)
    y = 1 + 2 * x + np.cos(99 * x) / 10
    best, covariance = np.polyfit(x.astype(float), y.astype(float), 1, cov=True)
    options = {"method": qg.QBFGS(), "batch": 4, "max_evals": 200}
    fit = qg.least_squares(lambda p: p[0] * x + p[1] - y, jnp.ones(2, dtype), **options)
    assert_allclose(fit.x, best, rtol=1e-3)
    assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_runs_of_the_papers_method(dtype):
    options = {"method": PAPER, "runs": 3, "tol": 1e-6, "lower": -4, "upper": 4}
    result = qg.minimize(lambda x: ((x - 0.5) ** 2).sum(), jnp.zeros(2, dtype), **options)
    assert_allclose(result.runs.x, 0.5, atol=1e-2)
    assert result.runs.success.all()


@pytest.mark.parametrize("x64", [False, True])
def test_exact_arithmetic_in_float32_earns_no_tolerance(x64):
    def search(total):
        def fun(x, total):
            return qg.Constrained(x.sum(), eq=WEIGHTS.astype(x.dtype) @ x - total)

        box = {"lower": 0, "upper": 1, "integer": True}
        return qg.minimize(fun, jnp.zeros(12, "float32"), args=(np.float32(total),), **box)

    with jax.enable_x64(x64):
        even, odd = search(19988), search(19987)
    assert (WEIGHTS @ np.asarray(even.x), even.success) == (19988, True)
    assert (odd.status, odd.success) == (qg.Status.INFEASIBLE, False)


def test_rounding_at_large_x_excuses_neither_a_contradiction_nor_a_miss_at_small_x():
    def fun(x, gaps, goal):
        return qg.Constrained((((x - goal) / 1e3) ** 2).sum(), eq=x[0] - x[1] - gaps)

    def search(gaps, goal, key):
        args = np.float32(gaps), np.float32(goal)
        box = {"lower": np.zeros(2, "float32"), "upper": 1e7}
        return qg.minimize(fun, args=args, **box, key=key, max_evals=2000)

    for key in range(3):
        assert not search([0, 1], [2e7, 2e7], key).feasible
        near = search([0, 0], [1, 2], key)
        assert_allclose(near.x, 1.5, atol=1e-2)
        assert "widened" not in near.message
        far = search([0.3, 0.3], [9e6, 9e6], key)
        assert_array_equal([far.success, far.violation < 1, "widened to" in far.message], True)
        assert_allclose(far.x, 9e6, rtol=1e-3)
