"""The descent on a quadratic model, with which `Auto` opens on the host."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import hypothesis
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


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(1, 6), st.integers(0, 1000))
def test_enough_near_points_give_the_quadratic_itself(n, seed):
    rng = np.random.default_rng(seed)
    slope, half = rng.normal(size=n), rng.normal(size=(n, n))
    steps = 0.5 * rng.normal(size=(5 * quadratic_model.coefficient_count(n) + 5, n)) / n**0.5
    rises = steps @ slope + np.einsum("ki,ij,kj->k", steps, half, steps)
    model, doubts = quadratic_model.fitted(np.zeros((n, n)), steps, rises, steps[1:])
    assert_allclose(model.slope, slope, atol=1e-2)
    assert_allclose(model.hessian, half + half.T, atol=5e-2)
    distances = np.linalg.norm(steps[1:], axis=1)
    assert (doubts <= distances**3 + distances).all()


@pytest.mark.parametrize("n", [1, 2, 4, 6])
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


def test_an_executor_gets_several_points_at_once():
    together, calls = threading.Barrier(4, timeout=60), itertools.count()

    def fun(x):
        if 1 <= next(calls) <= 4:
            together.wait()
        return (x - 1) @ (x - 1)

    with ThreadPoolExecutor(4) as executor:
        assert qg.minimize(fun, np.zeros(2), executor=executor, max_evals=50).fun < 1e-12


@pytest.mark.parametrize("penalty", [1e20, 1e300, np.nan])
def test_a_penalty_does_not_spoil_the_model(penalty):
    def cost(seed, penalty):
        matrix, centre = quadratic(3, seed)

        def fun(x):
            walled = penalty is not None and x[0] > centre[0] + 0.5
            return penalty if walled else (((x - centre) @ matrix) ** 2).sum()

        box = {"lower": -6, "upper": 6}
        return qg.minimize(fun, centre - 1.5, **box, key=seed, host=True, target=1e-6).nfev

    walled, free = ([cost(seed, each) for seed in range(9)] for each in (penalty, None))
    assert np.median(walled) < 2 * np.median(free)


@pytest.mark.parametrize("n", [2, 4, 6])
def test_a_far_minimum_is_not_walked_to(n):
    def fun(x):
        return (x - 100) ** 2 @ np.arange(1.0, n + 1)

    options = {"host": True, "target": 1e-6, "runs": 5}
    assert qg.minimize(fun, np.ones(n), max_evals=15 * n, **options).runs.success.all()
    misjudged = qg.minimize(fun, np.ones(n), scale=1, max_evals=40 * n, **options)
    assert misjudged.runs.success.all()


@pytest.mark.parametrize("way", ["at once", "row by row", "beaten by the start"])
def test_old_points_serve_however_they_come(way):
    for seed in range(3):
        matrix, centre = quadratic(8, seed)

        def fun(points, matrix=matrix, centre=centre):
            return (((points - centre) @ matrix) ** 2).sum(axis=1)

        old = np.random.default_rng(seed).uniform(-5, 5, (100, 8))
        x0 = centre + 0.1 if way == "beaten by the start" else np.full(8, 5.0)
        optimizer = qg.Optimizer(x0, lower=-5, upper=5, target=1e-6, max_evals=20)
        for rows in old[:, None] if way == "row by row" else [old]:
            optimizer.add(rows, fun(rows))
        while not optimizer.done:
            optimizer.tell(fun(optimizer.ask()))
        assert optimizer.result.success
