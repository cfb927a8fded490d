"""`success` is false, and the message says why, whenever the search fell short."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import PAPER, bowl
from numpy.testing import assert_array_equal

import qgrad_jax as qg

X0 = np.array([3.0, -2.0])
on_host = partial(qg.minimize, host=True)


def by_ask_and_tell(fun, x0, **options):
    optimizer = qg.Optimizer(x0, **options)
    while not optimizer.done:
        optimizer.tell([fun(x) for x in optimizer.ask()])
    return optimizer.result


def by_scipy(fun, x0, **options):
    result = scipy.optimize.minimize(fun, x0, method=qg.scipy_method, options=options)
    assert (result.status == 0) == result.success
    return result


def finite_only_at_the_start(x):
    return bowl(x) + (jnp if isinstance(x, jax.Array) else np).where((x == X0).all(), 0, np.nan)


SHORTFALLS = {
    "tol": (bowl, {"tol": 1e-9, "max_evals": 100}, "not converged to tol"),
    "target": (bowl, {"target": -1, "max_evals": 100}, "target was not reached"),
    "one evaluation": (bowl, {"max_evals": 1}, "Too few"),
    "failures": (finite_only_at_the_start, {"max_evals": 1000}, "999 of 1,000 evaluations failed"),
    "running off": (lambda x: x.sum(), {"max_evals": 300}, "infinity"),
    "overflow": (lambda x: x.sum(), {"max_evals": 3000}, "infinity"),
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("search", [on_host, by_ask_and_tell, by_scipy])
@pytest.mark.parametrize("name", SHORTFALLS)
def test_a_shortfall_is_no_success_and_is_named(name, search):
    fun, options, cause = SHORTFALLS[name]
    result = search(fun, X0, **options)
    assert not result.success
    assert cause in result.message


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("scale", [None, 1])
@pytest.mark.parametrize("n", [1, 4, 9])
def test_an_endless_slope_is_no_success_whatever_the_budget(n, scale):
    for key, budget in itertools.product(range(3), (50, 80, 200)):
        result = on_host(np.sum, np.ones(n), scale=scale, max_evals=budget, key=key)
        assert "infinity" in result.message
        assert not result.success


def test_shortfalls_under_vmap():
    def fun(x, case):
        return jnp.stack([bowl(x), x.sum(), finite_only_at_the_start(x), bowl(x)])[case]

    def search(case, budget):
        return qg.minimize(fun, X0, args=(case,), method=qg.QBFGS(), max_evals=budget)

    results = jax.vmap(search)(jnp.arange(4), jnp.array([300, 300, 300, 1]))
    assert_array_equal(results.success, [True, False, False, False])
    for cause in ("infinity", "Too few", "of 901 evaluations failed"):
        assert cause in results.message


@pytest.mark.parametrize("host", [False, True])
def test_failures_are_counted_exactly(host, tmp_path):
    def walled(x):
        calls.append(x[0] < 2.7)
        return np.nan if calls[-1] else bowl(x)

    def called(x):
        return jax.experimental.io_callback(lambda x: np.float64(walled(x)), x[0], x)

    for method in (PAPER, qg.QBFGS()):
        calls = []
        result = qg.minimize(walled if host else called, X0, host=host, method=method, max_evals=41)
        assert f"{sum(calls)} of {len(calls)} evaluations failed" in result.message


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("budget", [100, 1000])
@pytest.mark.parametrize(
    ("fun", "bounded"),
    [
        (lambda x: -x @ x, False),
        (lambda x: x[1] ** 2 - np.exp(x[0]), False),
        (lambda x: x[1] ** 2 - np.log1p(abs(x[0])), False),
        (lambda x: bowl(x - 1e9), True),
        (lambda x: 1e30 * (bowl(x) - 1), True),
    ],
)
def test_a_far_minimum_is_told_from_none(fun, bounded, budget):
    assert on_host(fun, X0, max_evals=budget).success == bounded


def test_a_minimum_on_a_far_bound_is_a_success():
    result = on_host(np.sum, X0, lower=-1e12, max_evals=2000)
    assert (result.fun, result.success) == (-2e12, True)


def test_starts_that_a_callback_left_unevaluated():
    starts = np.random.default_rng(0).normal(size=(50, 2))
    result = on_host(bowl, starts=starts, batch=4, callback=lambda result: True)
    assert not result.success
    assert "never evaluated their starts" in result.message


@pytest.mark.parametrize(("last", "still_failing"), [(25, 0), (40, 15)])
def test_failed_points_are_tried_again_before_a_lattice_is_exhausted(last, still_failing):
    calls, values = itertools.count(1), []

    def flaky(x):
        values.append(np.nan if 4 <= next(calls) <= last else ((x - 2) ** 2).sum())
        return values[-1]

    result = on_host(flaky, np.zeros(2), lower=0, upper=4, integer=True)
    assert (result.status, result.nfev) == (qg.Status.EXHAUSTED, 25 + 22)
    assert result.fun == (np.nanmin(values) if still_failing else 0)
    assert (f"{still_failing} of 25 points still failed" in result.message) == bool(still_failing)


def decay(p, xp=np):
    times = np.linspace(0, 9, 30)
    return p[0] * xp.exp(-p[1] * times) + p[2] - 200 * np.exp(-times / 3) - np.cos(99 * times)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("host", [False, True])
def test_a_fit_that_ends_in_mid_descent_has_no_standard_errors(host):
    least = (scipy.optimize.least_squares(decay, [200, 0.3, 0]).fun ** 2).sum()
    residuals = partial(decay, xp=np if host else jnp)
    for budget in (25, 40, 1000):
        fit = qg.least_squares(residuals, [1.0, 5.0, 1.0], host=host, max_evals=budget)
        converged = fit.fun < 1.01 * least
        assert fit.success == np.isfinite(fit.standard_errors).all() == converged == (budget > 40)
        assert ("not converged" in fit.message) != converged


@pytest.mark.parametrize("budget", [300, 3000])
def test_an_unbounded_linear_program(budget):
    result = on_host(lambda x: qg.Constrained(-x.sum(), x[0] - x[1] - 1), X0, max_evals=budget)
    assert not result.success
    assert "infinity" in result.message
