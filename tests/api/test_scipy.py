import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import METHODS, PAPER, bowl
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

X0 = np.array([3.0, -2.0, 1.0])


def in_scipy(fun=bowl, x0=X0, bounds=((None, None),) * 3, **options):
    return scipy.optimize.minimize(fun, x0, method=qg.scipy_method, bounds=bounds, **options)


@pytest.mark.parametrize("name", METHODS)
def test_scipy_args_pairs_and_tol(name):
    bounds, options = [(1, None), (None, None), (-3, 3)], {"method": METHODS[name], "maxfev": 1e5}
    result = in_scipy(
        lambda x, c: bowl(x - c), bounds=bounds, args=(0.25,), tol=1e-6, options=options
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert_allclose(result.x, [1, 0.75, 0.75], atol=1e-3)
    assert (result.status, result.success) == (0, True)
    assert result.nfev < 30_000


def test_scipy_callbacks():
    points, values = [], []

    def newer(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = in_scipy(callback=points.append, options={"max_evals": 50})
    assert_array_equal(points[-1], result.x)
    result = in_scipy(callback=newer)
    assert (result.status, result.fun, len(values)) == (qg.Status.CALLBACK, values[-1], 3)
    assert not result.success


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (6,)},
        [{"type": "eq", "fun": lambda x: x.sum() - 6, "jac": np.ones_like}],
        scipy.optimize.LinearConstraint(np.ones(3), 6),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array(np.ones((1, 3))), 6, 6),
        (scipy.optimize.NonlinearConstraint(np.sum, 6, 9), {"type": "ineq", "fun": lambda x: x}),
    ],
)
def test_every_form_of_constraint(constraints):
    # A search may use all of its tolerance, which moves x by about the square root of it.
    result = in_scipy(constraints=constraints, options={"max_evals": 100, "constraint_tol": 1e-13})
    assert_allclose(result.x, 2, atol=1e-6)
    assert result.success
    assert result.maxcv < 1e-6


def test_scipy_refusals_and_warnings():
    with pytest.raises(ValueError, match="'ineq'"):
        in_scipy(constraints={"type": "at least", "fun": bowl})
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxitr"):
        in_scipy(options={"maxitr": 3, "max_evals": 5})
    with pytest.warns(scipy.optimize.OptimizeWarning, match="moved inside"):
        assert_array_equal(in_scipy(bounds=[(0, 1)] * 3, options={"max_evals": 1}).x, [1, 0, 1])


def test_as_the_local_method_of_basinhopping():
    local = {
        "method": qg.scipy_method,
        "bounds": [(None, None)] * 3,
        "tol": 1e-8,
        "options": {"method": qg.QBFGS()},
    }
    result = scipy.optimize.basinhopping(bowl, X0, niter=3, minimizer_kwargs=local, rng=0)
    assert_allclose(result.x, 0.5, atol=1e-7)


@pytest.mark.parametrize("name", ["seed", "rng"])
@pytest.mark.parametrize(
    "make", [int, np.random.default_rng, np.random.RandomState, np.random.SeedSequence]
)
def test_seeds(name, make):
    first, again, other = (
        in_scipy(options={name: make(seed), "method": PAPER, "maxfev": 30}).fun
        for seed in (0, 0, 1)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, 2.5),
        ({"bounds": (-4, 2)}, 2),
        ({"bounds": (3, np.inf)}, 3),
        ({"bracket": (10, 20)}, 2.5),
        ({"bracket": (0, 2, 9)}, 2.5),
    ],
)
def test_minimize_scalar(given, expected):
    def fun(x, centre):
        assert isinstance(x, float)
        return (x - centre) ** 2

    options = {"method": qg.QGradient(0.5, 3.0, 0.9, True), "maxfev": 600}
    result = scipy.optimize.minimize_scalar(
        fun, args=(2.5,), method=qg.scipy_method, options=options, **given
    )
    assert (np.shape(result.x), result.success) == ((), True)
    assert result.x == pytest.approx(expected, abs=1e-6)


def test_scipys_other_spellings():
    seen, nothing = [], {"type": "ineq", "fun": lambda x: np.empty(0)}
    result = in_scipy(
        bounds=[(np.array([1.0]), np.array([5.0])), (None, None), (None, np.array([2.0]))],
        constraints=(each for each in [nothing, {"type": "ineq", "fun": lambda x: x[1] - 2}]),
        callback=lambda x, state: seen.append(state.fun == bowl(x)),
        options={"maxfev": np.inf, "fatol": 1e-6},
    )
    assert_allclose(result.x, [1, 2, 0.5], atol=1e-4)
    assert (result.success, result.nfev < 10_000, set(seen)) == (True, True, {True})


def test_a_constraint_with_no_values_alone():
    result = in_scipy(constraints={"type": "eq", "fun": lambda x: []}, options={"maxfev": 50})
    assert_allclose(result.x, 0.5, atol=1e-6)


@pytest.mark.parametrize("limit", [None, 300])
def test_lmfit_gets_the_best_point_and_not_the_last(limit):
    minimizer = lmfit.Minimizer(lambda p: np.array([p["a"] - 2, 1]), lmfit.create_params(a=9))
    found = minimizer.scalar_minimize(qg.scipy_method, max_nfev=limit)
    assert (found.params["a"].value, found.success) == (pytest.approx(2), True)
