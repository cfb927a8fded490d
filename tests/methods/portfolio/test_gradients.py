"""How well a search uses exact gradients, and how it copes with bad ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import rotated
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import qgrad_jax as qg


@pytest.mark.parametrize("n", [30, 300, 3000])
def test_a_smooth_function_takes_about_the_calls_of_lbfgs(n):
    rng = np.random.default_rng(n)
    weights, (centre, x0) = np.logspace(0, 2, n), rng.normal(size=(2, n))

    def both(x):
        return weights @ (x - centre) ** 2 + 7, 2 * weights * (x - centre)

    theirs = optimize.minimize(both, x0, jac=True, method="L-BFGS-B")
    ours = qg.minimize(both, x0, jac=True, host=True, target=theirs.fun)
    assert ours.success
    assert ours.nfev <= 1.5 * theirs.nfev


def steps(x):
    return np.sum(np.floor(abs(rotated(x)) + 0.5) ** 2)


def rastrigin(x):
    return np.sum((x - 1.3) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.3)))


def bowl(x):
    return np.sum(rotated(x) ** 2 * np.arange(1, 7))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (steps, np.zeros_like),
        (rastrigin, lambda x: 2 * (x - 1.3) + 20 * np.pi * np.sin(2 * np.pi * (x - 1.3))),
        (bowl, lambda x: np.nan * x),
        (bowl, lambda x: -optimize.approx_fprime(x, bowl)),
        (bowl, lambda x: optimize.approx_fprime(x, bowl) * (np.arange(6) > 0)),
    ],
    ids=["zero", "ripples", "NaN", "wrong", "partly zero"],
)
def test_a_gradient_that_misleads_is_set_aside(fun, jac):
    def calls(jac, **options):
        box = {"lower": np.full(6, -5), "upper": 5, "host": True, "target": 1e-6} | options
        runs = qg.minimize(fun, jac=jac, runs=3, max_evals=8000, **box).runs
        assert runs.success.all()
        return np.median(runs.nfev)

    with ThreadPoolExecutor(1) as executor:  # Then secants search alone, with no model.
        assert calls(jac) <= 2 * calls(None, executor=executor)


def test_a_wrong_gradient_does_not_keep_it_in_a_local_minimum():
    options = {"host": True, "runs": 10, "max_evals": 1500, "target": 1e-8}
    x0 = np.array([-1.2, 1, 0.5, 2, -1])
    runs = qg.minimize(rosen, x0, jac=lambda x: -rosen_der(x), **options).runs
    assert runs.success.all()
    assert (runs.njev < 300).all()
    assert_allclose([*map(rosen_der, runs.x)], 0, atol=0.01)


def test_hopping_finds_the_icosahedron():
    def both(x):
        apart = x[:, None] - x[None]
        squares = (apart**2).sum(axis=2) + np.diag(np.full(13, np.inf))
        sixth = squares**-3
        pulls = (24 * sixth - 48 * sixth**2) / squares
        return 2 * np.sum(sixth * (sixth - 1)), (pulls[..., None] * apart).sum(axis=1)

    box = {"lower": np.full((13, 3), -1.8), "upper": 1.8, "target": -44.3268}
    runs = qg.minimize(both, jac=True, host=True, runs=3, max_evals=6000, **box).runs
    assert runs.success.all()


@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_is_tiny_by_chance_costs_no_more(seed):
    x0, optimum = np.random.default_rng(seed).normal(size=(2, 300))

    def both(x):
        weighted = np.geomspace(1, 100, 300) * (x - optimum)
        return weighted @ (x - optimum), 2 * weighted

    usual, tiny = (
        qg.minimize(both, start, jac=True, host=True, target=1e-8).nfev
        for start in (x0, np.append(1e-9, x0[1:]))
    )
    assert tiny < 1.2 * usual
