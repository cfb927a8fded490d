"""The descent on a quadratic model, with which `Auto` opens on a costly objective."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import qgrad_jax as qg
from qgrad_jax._methods.phases.local import quadratic_model


def quadratic(n, seed):
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 10, n)
    return matrix, rng.uniform(-3, 3, n)


def costly(fun):
    """The same values, after a long loop."""

    def slowly(x, *args):
        wait = jax.lax.fori_loop(0, 3, lambda _, v: jnp.sin(v), jnp.full(2_000, x[0]))
        return jnp.where(wait.max() > 2, 0, fun(x, *args))

    return slowly


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(1, 6), st.integers(0, 1000))
def test_enough_near_points_give_the_quadratic_itself(n, seed):
    rng = np.random.default_rng(seed)
    slope, half = rng.normal(size=n), rng.normal(size=(n, n))
    steps = 0.5 * rng.normal(size=(5 * quadratic_model.coefficient_count(n) + 5, n)) / n**0.5
    rises = steps @ slope + np.einsum("ki,ij,kj->k", steps, half, steps)
    rises[0] = np.inf
    model, doubts = quadratic_model.fitted(np.zeros((n, n)), steps, rises, steps[1:])
    assert_allclose(model.slope, slope, atol=1e-2)
    assert_allclose(model.hessian, half + half.T, atol=5e-2)
    distances = np.linalg.norm(steps[1:], axis=1)
    assert (doubts <= distances**3 + distances).all()


@pytest.mark.parametrize("n", [1, 2, 5, 10])
@pytest.mark.parametrize(("unit", "height"), [(1, 1), (1e-9, 1e6 * np.pi), (1e8, 1e-20)])
def test_a_quadratic_takes_little_more_than_its_coefficients(n, unit, height):
    def cost(seed):
        matrix, centre = quadratic(n, seed)
        result = qg.minimize(
            lambda x: height * (5 + (((x / unit - centre) @ matrix) ** 2).sum()),
            lower=np.full(n, -5.0 * unit),
            upper=6 * unit,
            scale=5 * unit,
            key=seed,
            host=True,
            target=height * (5 + 1e-6),
        )
        assert result.success
        return result.nfev

    assert np.median([*map(cost, range(5))]) <= 2 * quadratic_model.coefficient_count(n) + 6


@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_on_the_bounds(seed):
    matrix, centre = quadratic(5, seed)
    expected = optimize.lsq_linear(matrix.T, 2 * centre @ matrix, (-2, 2), "bvls")
    assert expected.active_mask.any()
    result = qg.minimize(
        lambda x: (((x - 2 * centre) @ matrix) ** 2).sum(),
        lower=np.full(5, -2.0),
        upper=2,
        key=seed,
        host=True,
        max_evals=100,
    )
    assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_costly_objective_gets_it_in_compiled_code(dtype):
    """Also under `vmap`, and with a variable that traced bounds fix."""
    matrix, centre = (part.astype(dtype) for part in quadratic(4, 0))

    def cost(fun, key, upper):
        box = {"lower": jnp.full(5, -5, dtype), "upper": upper}
        return qg.minimize(fun, **box, key=key, target=1e-5, max_evals=300).nfev

    def fun(x):
        return (((x[:4] - centre) @ matrix) ** 2).sum()

    keys, upper = jax.random.split(jax.random.key(0), 7), jnp.array([5, 5, 5, 5, -5], dtype)
    with_it, without = (
        np.median(jax.jit(jax.vmap(lambda k, u, f=f: cost(f, k, u), (0, None)))(keys, upper))
        for f in (costly(fun), fun)
    )
    assert with_it < 0.75 * without
