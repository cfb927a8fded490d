"""Derivatives of a solution. A compilation is slow, so each serves many cases."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import PAPER
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import qgrad_jax as qg

AS_GIVEN = {"method": PAPER, "max_evals": 1}
"""The answer is the start, which a test can put where it likes."""


def root(a):
    return jax.lax.while_loop(lambda y: abs(y * y - a) > 1e-14, lambda y: (y + a / y) / 2, a)


# The objective of (x, y, a) for y >= -1; a; the point; and the derivatives of x, y and the value.
CASES = {
    "smooth": (lambda x, y, a: (x - a) ** 2 + x**2 / 2 + y**2, 1.5, (1, 0), (2 / 3, 0, 1)),
    "nearly there": (lambda x, y, a: x**4 / 4 - a * x + y**2, 1, (1.003, 0), (1 / 3, 0, -1)),
    "not there": (lambda x, y, a: (x - a) ** 2 + y**2, 1, (0.9, 0), (nan, nan, nan)),
    "a saddle": (lambda x, y, a: (x - a) ** 2 - y**2, 1, (1, 0), (nan, nan, nan)),
    "held": (lambda x, y, a: (x + y) ** 2 + (y - a) ** 2, -2, (1, -1), (0, 0, -2)),
    "nearly held": (lambda x, y, a: x**2 + a * y, 2, (0, -0.999), (0, 0, -1)),
    "wrongly held": (lambda x, y, a: x**2 + (y - a) ** 2, -0.999, (0, -1), (0, 1, 0)),
    "barely held": (lambda x, y, a: x**2 + (y - a) ** 2 + a, -1, (0, -1), (nan, nan, 1)),
    "a kink": (lambda x, y, a: abs(x - a) + x**2 / 4 + y**2, 1, (1, 0), (nan, nan, nan)),
    "a tie": (lambda x, y, a: jnp.maximum(x - a, a - x) + x**2 + y**2, 0, (0, 0), (nan, nan, nan)),
    "a cliff": (lambda x, y, a: (x - a) ** 2 + (x < 1) + y**2, 0.995, (1, 0), (nan, nan, nan)),
    "no curvature": (lambda x, y, a: x**4 + a * x + y**2 + a + 1, 0, (1e-4, 0), (nan, nan, 1)),
    "unused": (lambda x, y, a: (x - a) ** 2 + a, 2, (2, 5), (1, nan, 1)),
    "a ring": (lambda x, y, a: a * ((x**2 + y**2 - 1) ** 2 - 3), 2, (0.6, 0.8), (nan, nan, -3)),
    "tilted": (lambda x, y, a: x**2 + a * y, 0, (0, 3), (nan, nan, nan)),
    "failed": (lambda x, y, a: jnp.log(x - a) + y**2, 2, (1, 0), (nan, nan, nan)),
    "odd units": (
        lambda x, y, a: (1e9 * x - a) ** 2 + (y / 1e6 - 1e9 * x) ** 2 + 3,
        2,
        (2e-9, 2e6),
        (1e-9, 1e6, 0),
    ),
}


@jax.jit
def both_modes(case, a, start):
    def solved(a):
        def fun(x):
            return jax.lax.switch(case, [each[0] for each in CASES.values()], *x, a)

        result = qg.minimize(fun, start, lower=np.array([-np.inf, -1]), **AS_GIVEN)
        return jnp.append(result.x, result.fun)

    return jax.jacfwd(solved)(a), jax.jacrev(solved)(a)


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_and_nan_where_there_is_no_derivative(name):
    _, a, start, expected = CASES[name]
    for found in both_modes(list(CASES).index(name), float(a), np.array(start, float)):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-10)


def test_float32_does_not_pass_off_a_kink_or_a_flat_minimum_as_smooth():
    def solved(a, centre, curvature, kink):
        def fun(x):
            z = x - centre
            return z**4 + curvature * (z - a) ** 2 + (curvature == 0) * a * z + kink * abs(z)

        return qg.minimize(fun, centre, **AS_GIVEN).x

    cases = [(0, 2, 1, 0), (1e-4, 0, 1, 6e-4), (0.2, 1000, 1, 1), (0, 1, 0, 0), (0, 10, 0, 0)]
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(solved)))(*jnp.array(cases).T)
    assert_allclose(slopes, [1, nan, nan, nan, nan], rtol=1e-5)


def test_a_real_search_in_float32_under_vmap():
    def solved(a):
        def fun(x, a):
            return jnp.sum((x - a) ** 2 + x**2 / 2)

        result = qg.minimize(fun, np.zeros(1), args=(a,), method=qg.QCG(), max_evals=200)
        return result.x[0]

    with jax.enable_x64(False):
        slopes = jax.grad(lambda a: jax.vmap(solved)(a).sum())(jnp.array([0, 1.5]))
    assert_allclose(slopes, 2 / 3, rtol=1e-5)


def test_a_fit_agrees_with_optimistix():
    times = np.linspace(0, 3, 12)
    data = 2 * np.exp(-0.7 * times) + 0.1 * np.random.default_rng(0).normal(size=12)
    start = {"height": jnp.array(1.0), "rate": jnp.array(1.0)}

    def misfit(p, data):
        return p["height"] * jnp.exp(-p["rate"] * times) - data

    def ours(data):
        options = {"method": qg.QBFGS(), "max_evals": 100, "history": 4}
        fit = qg.least_squares(misfit, start, args=(data,), **options)
        return fit.x, fit.fun, fit.residuals, jnp.append(fit.covariance, fit.history.fun[0])

    def theirs(data):
        x = optx.least_squares(misfit, optx.GaussNewton(1e-13, 1e-13), start, data).value
        return x, jnp.sum(misfit(x, data) ** 2), misfit(x, data)

    *found, others = jax.jit(jax.jacrev(ours))(data)
    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.jacrev(theirs))(data)
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(own, other, atol=1e-6)
    assert np.isnan(others).all()


@jax.jit
def programme(inputs, hessian, normals):
    def solved(inputs):
        costs, limits, lower, total = jnp.split(inputs, [4, 9, 13])

        def fun(x):
            return qg.Constrained(x @ hessian @ x / 2 + costs @ x, normals @ x - limits)

        twice = [NonlinearConstraint(jnp.sum, total, total)] * 2
        options = {"lower": lower, "upper": 2, "constraints": twice, "max_evals": 400}
        result = qg.minimize(fun, jnp.zeros(4), method=qg.QBFGS(), **options)
        return jnp.append(result.x, result.fun)

    return jax.jacfwd(solved)(inputs)


def by_enumeration(inputs, hessian, normals):
    """The best feasible point among those that some set of limits pins down."""
    costs, limits, lower, total = np.split(inputs, [4, 9, 13])
    rows = np.r_[np.ones((1, 4)), normals, -np.eye(4), np.eye(4)]
    sides, best = np.r_[total, limits, -lower, [2] * 4], [np.inf]
    for some in itertools.chain(*(itertools.combinations(range(1, 14), k) for k in range(4))):
        own = rows[[0, *some]]
        system = np.block([[hessian, own.T], [own, np.zeros((len(own), len(own)))]])
        if np.linalg.cond(system) < 1e10:
            x = np.linalg.solve(system, np.r_[-costs, sides[[0, *some]]])[:4]
            value = x @ hessian @ x / 2 + costs @ x
            best = (
                np.append(x, value) if value < best[-1] and max(rows @ x - sides) < 1e-12 else best
            )
    return best


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.booleans())
def test_random_linear_and_quadratic_programmes_agree_with_differences(seed, linear):
    rng = np.random.default_rng(seed)
    factor, normals, direction = (rng.normal(size=shape) for shape in ((4, 4), (5, 4), 14))
    inputs = np.r_[3 * rng.normal(size=4), 0.1 + rng.random(5), -0.1 - rng.random(4), 0]
    shape = (not linear) * (factor @ factor.T + np.eye(4)), normals
    ahead, behind = (by_enumeration(inputs + h * direction, *shape) for h in (1e-6, -1e-6))
    assert_allclose(programme(inputs, *shape) @ direction, (ahead - behind) / 2e-6, atol=1e-5)


def test_constraints_that_meet_and_integers():
    def solved(a):
        def fun(x):
            value = x[0] + (x[1] - a) ** 2 + (x[2] - a * x[1]) ** 2
            return qg.Constrained(value, ineq=[a - x[0], 2.2 - x[0]])

        start, options = jnp.array([3.0, 2, 0]), {"method": qg.QBFGS(), "max_evals": 300}
        result = qg.minimize(fun, start, integer=[False, True, False], **options)
        return jnp.append(result.x, result.fun)

    slopes = jax.jit(jax.vmap(jax.jacfwd(solved)))(jnp.array([2.1, 2.2, 2.3]))
    assert_allclose(slopes, [[0, 0, 2, 0.2], [nan] * 4, [1, 0, 2, 1.6]], atol=1e-9)


def test_a_run_that_has_none_spoils_no_other_and_the_aux_follows():
    def solved(a, starts):
        def fun(x):
            return jnp.where(x > 0, abs(x - a) ** 2, jnp.sqrt(x)), {"product": a.real * x}

        result = qg.minimize(fun, starts=starts, has_aux=True, **AS_GIVEN)
        return result.x, result.aux["product"], result.runs.x[0], result.runs.fun[2]

    def slopes(a, starts):
        pull = jax.vjp(solved, a, starts)[1]
        return jax.vmap(lambda row: pull(tuple(row)))(jnp.eye(4))

    by_a, by_starts = jax.jit(slopes)(2 + 1j, jnp.array([-5.0, 2, 7]))
    assert_allclose(by_a.real, [1, 4, nan, nan])
    assert_allclose(by_starts[:, 0], [0, 0, nan, nan])


@cache
def backwards_only():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))
    return sine


@pytest.mark.parametrize(
    ("fun", "start", "slope"),
    [
        (lambda x, a: (x - root(a)) ** 2, 2, 1 / 4),
        (lambda x, a: -backwards_only()(a * x), np.pi / 8, -np.pi / 32),
    ],
    ids=["while_loop", "custom_vjp"],
)
def test_an_objective_with_one_mode_gives_a_solution_with_both(fun, start, slope):
    def solved(a):
        def with_aux(x):
            return fun(x, a), fun(x, a)

        return qg.minimize(with_aux, float(start), has_aux=True, **AS_GIVEN).x

    slopes = jax.jit(lambda a: (jax.jvp(solved, (a,), (1.0,))[1], jax.grad(solved)(a)))(4.0)
    assert_allclose(slopes, slope, rtol=1e-8)


def called_back(x, a):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x[0] - a)


def shifted(x, a):
    return jnp.sum((x - a) ** 2)


@pytest.mark.parametrize(
    ("fun", "n", "options", "order", "error", "words"),
    [
        (called_back, 1, {}, 1, TypeError, "JAX cannot take.*custom_jvp"),
        (shifted, 1, {"noisy": True}, 1, ValueError, "fixed set of keys"),
        (shifted, 2001, {}, 1, ValueError, "up to 2,000 variables"),
        (shifted, 1, {}, 2, NotImplementedError, "first derivatives only"),
    ],
)
def test_refusals_and_their_remedy(fun, n, options, order, error, words):
    def value(a):
        return qg.minimize(fun, np.zeros(n), args=(a,), **options, **AS_GIVEN).fun

    with pytest.raises(error, match=words):
        jax.eval_shape(jax.grad(value) if order == 1 else jax.hessian(value), 1.0)
    jax.eval_shape(jax.grad(lambda a: a * value(jax.lax.stop_gradient(a))), 1.0)
