"""Awkward objectives and inputs, for the methods and the ways in."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, accelerator_branch
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

INF = np.inf
WAYS = ("compiled", "accelerator", "host", "ask_tell", "scipy", "batch")
COMPILED = WAYS[:2]
# Ask/tell and SciPy are fronts for the host loop, which knows no method. Two methods suffice there.
PAIRS = [
    (way, name)
    for name in METHODS
    for way in WAYS
    if way not in ("ask_tell", "scipy") or name in ("QGradient", "Auto")
]


def landscape(x, p, xp=jnp):
    """One function with switches, so that all the cases share a compilation."""
    z = (x - p["centre"]) / p["length"]
    value = (z**2).sum() + 0.5 * (z[0] + z[1]) ** 2
    value = xp.where(p["steps"], xp.floor(4 * value), value)
    value = value + p["noise"] * xp.sin(1e6 * (x * np.array([1.1, 2.3, 3.7])).sum())
    value = p["offset"] + p["factor"] * value
    value = xp.where(x[0] > p["wall"], p["failure"], value)
    # A compiled objective cannot report a point outside the box, so it makes that the best.
    return xp.where(((x < p["lower"]) | (x > p["upper"])).any(), -1e300, value)


def first_run_of(result):
    alone = jax.tree.map(lambda leaf: leaf[:1], result.runs)
    fields = ("x", "fun", "nit", "success", "status")
    return dataclasses.replace(result, runs=alone, **{f: getattr(alone, f)[0] for f in fields})


def landscape_for_lanes(x, p):
    """Another function, so that it shares nothing that was compiled for the CPU's branch."""
    return landscape(x, p)


class Way:
    def __init__(self, way, method):
        self.way, self.method = way, method

    def __call__(
        self, x0=(3.0, -2.0, 1.0), lower=-INF, upper=INF, max_evals=1500, key=0, target=None, **p
    ):
        p = {
            "centre": 0.5,
            "length": 1,
            "steps": 0,
            "noise": 0,
            "offset": 0,
            "factor": 1,
            "wall": INF,
            "failure": np.nan,
            "lower": lower,
            "upper": upper,
            **p,
        }
        vectors = ("centre", "length", "lower", "upper")
        p = {k: np.full(3 if k in vectors else (), v, float) for k, v in p.items()}
        options = {"method": self.method, "key": key, "max_evals": max_evals, "target": target}
        seen = []

        def fun(x):
            assert (x.dtype, type(x)) == (np.float64, np.ndarray)
            assert np.all((p["lower"] <= x) & (x <= p["upper"]))
            with np.errstate(all="ignore"):
                seen.append(float(landscape(x, p, np)))
            return seen[-1]

        if self.way == "compiled":
            result = qg.minimize(landscape, x0, args=(p,), lower=lower, upper=upper, **options)
        elif self.way == "accelerator":
            with accelerator_branch():  # Only a batch of runs is vectorized there.
                options |= {"lower": lower, "upper": upper, "runs": 2, "devices": 1}
                runs = qg.minimize(landscape_for_lanes, x0, args=(p,), **options)
            assert (runs.runs.nfev <= max_evals).all()
            assert runs.fun > -1e300
            result = first_run_of(runs)
        elif self.way in ("host", "batch"):
            options |= {"batch": 20} if self.way == "batch" else {}
            result = qg.minimize(fun, x0, lower=lower, upper=upper, host=True, **options)
        elif self.way == "scipy":
            bounds = scipy.optimize.Bounds(lower, upper)
            result = scipy.optimize.minimize(
                fun, x0, method=qg.scipy_method, bounds=bounds, options=options
            )
        else:
            optimizer = qg.Optimizer(x0, lower=lower, upper=upper, **options)
            while not optimizer.done:
                optimizer.tell([fun(x) for x in optimizer.ask()])
            result = optimizer.result
        assert result.nfev <= max_evals
        assert np.isfinite(result.x).all()
        assert -1e300 < result.fun <= INF
        if self.way not in COMPILED:
            assert result.nfev == len(seen)
            assert result.fun in seen or result.fun == INF
        if np.isfinite(result.fun) and not p["noise"]:
            assert_allclose(result.fun, landscape(np.asarray(result.x), p, np), rtol=1e-12)
        return result


@pytest.fixture(params=PAIRS, ids="-".join)
def search(request):
    way, name = request.param
    return Way(way, METHODS[name])


@pytest.mark.parametrize(
    ("failure", "wall"), [(np.nan, 0.8), (INF, 0.8), (-INF, 0.8), (np.nan, 3.1)]
)
def test_failures_over_part_of_the_space_or_at_the_start(search, failure, wall):
    result = search(failure=failure, wall=wall, target=1e-4, max_evals=5000)
    assert result.success
    assert result.success
    assert "target was reached" in result.message


def test_nan_everywhere(search):
    result = search(wall=-INF, max_evals=500)
    assert (result.success, result.status, result.fun) == (False, qg.Status.NONFINITE, INF)
    assert "NaN" in result.message


def test_constant_and_stepped_objectives(search):
    constant = search(factor=0, offset=7, max_evals=500)
    assert (constant.fun, constant.success, "used up" in constant.message) == (7, True, True)
    assert search(steps=1, target=0).fun == 0


def test_far_past_convergence(search):
    """The paper's method goes on cooling all the while, whereas the others soon restart."""
    cools = search.method is METHODS["QGradient"]
    budgets = {"compiled": 100_000, "accelerator": 100_000 if cools else 20_000}
    result = search(max_evals=budgets.get(search.way, 3000))
    assert_allclose(result.x, 0.5, atol=1e-5)


@pytest.mark.parametrize(("offset", "factor"), [(1e9, 1), (0, 1e-30), (0, 1e30)])
def test_offset_and_scaled_values(search, offset, factor):
    result = search(offset=offset, factor=factor, target=offset + 1e-5 * factor)
    assert_allclose(result.x, 0.5, atol=4e-3)


def test_noise(search):
    assert np.sum((search(noise=0.1).x - 0.5) ** 2) < 0.3


@pytest.mark.parametrize("x0", [[3, 3, 3], [0, 0, 0]])
def test_integers_and_zeros(search, x0):
    assert_allclose(search(x0, lower=-4, upper=4, target=1e-5).x, 0.5, atol=4e-3)


@pytest.mark.parametrize(
    ("x0", "lower", "upper", "centre", "expected"),
    [
        ([3, -2, 1], [1, -INF, -5], INF, 0.5, [1, 0.5 - 1 / 6, 0.5]),
        ([3, 2, 2], 1, 4, 0.5, [1, 1, 1]),
        ([99, 101, 100], 99, 101, 100.3, [100.3] * 3),
        ([3, -2, 1], -1e12, 1e12, 0.5, [0.5] * 3),
    ],
    ids=["face", "corner", "far box", "very wide"],
)
def test_bounds(search, x0, lower, upper, centre, expected):
    result = search(x0, lower, upper, centre=centre, max_evals=2000)
    assert_allclose(result.x, expected, atol=1e-3, rtol=0)


# The other compiled methods have fixed variables in test_budgets.py.
@pytest.mark.parametrize(
    ("way", "name"), [*(pair for pair in PAIRS if pair[0] not in COMPILED), ("compiled", "Auto")]
)
def test_one_variable_fixed(way, name):
    result = Way(way, METHODS[name])([3, -2, 1], [-5, -2, -5], [5, -2, 5], max_evals=2000)
    assert_allclose(result.x, [0.5 + 2.5 / 3, -2, 0.5], atol=1e-3, rtol=0)


def test_all_variables_fixed(search):
    result = search([0.1, 0.2, 0.3], [0.1, 0.2, 0.3], [0.1, 0.2, 0.3])
    assert_array_equal(result.x, [0.1, 0.2, 0.3])
    assert (result.nfev, result.success) == (1, True)


# QGradient works in units of x.
@pytest.mark.parametrize(("way", "name"), [pair for pair in PAIRS if pair[1] != "QGradient"])
def test_wildly_unequal_ranges(way, name):
    length = np.array([1e-9, 1, 1e9])
    result = Way(way, METHODS[name])(
        0.9 * length, 0, length, centre=0.3 * length, length=length, target=1e-16
    )
    assert_allclose(result.x / length, 0.3, atol=1e-8)


@pytest.mark.parametrize("max_evals", [1, 2, 9, 1e2])
def test_small_budgets(search, max_evals):
    assert max_evals - 7 <= search(max_evals=max_evals).nfev


def test_keys(search):
    before = np.random.get_state()[1].copy()
    keys = (7, 7, jax.random.key(7), jax.random.PRNGKey(7))
    first, *others = (search(key=key, noise=1, max_evals=600).x for key in keys)
    for other in others:
        assert_array_equal(first, other)
    assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [0, 2, 0], "upper": 1}, r"lower\[1\] = 2.0 is above upper\[1\]"),
        ({"lower": [-9, -9, np.nan]}, r"lower\[2\] is nan"),
        ({"x0": [0, np.nan, 0]}, r"x0\[1\] is nan"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": -5}, "max_evals"),
        ({"max_evals": 10.5}, "max_evals"),
    ],
)
def test_bad_input_is_named(search, options, message):
    with pytest.raises(ValueError, match=message):
        search(**options)


@pytest.fixture(params=COMPILED)
def branch(request):
    """Further options of a compiled search."""
    on_cpu = request.param == "compiled"
    with contextlib.nullcontext() if on_cpu else accelerator_branch():
        yield {} if on_cpu else {"runs": 2, "devices": 1}


@pytest.mark.parametrize("name", METHODS)
def test_one_variable_in_float32_at_any_scale_of_values(name, branch):
    def fun(x, factor):
        return factor * (x - 0.5) ** 2

    for factor in np.float32([1, 1e-25, 1e30, 5e37]):
        result = qg.minimize(
            fun,
            np.float32(3),
            args=factor,
            method=METHODS[name],
            max_evals=2000,
            target=-1,
            **branch,
        )
        assert (result.x.shape, result.x.dtype) == ((), np.float32)
        assert_allclose(result.x, 0.5, atol=1e-3)
        assert "x64" in result.message


@pytest.mark.parametrize("name", METHODS)
def test_pytrees_and_mixed_dtypes_compiled(name, branch):
    check_pytrees_and_mixed_dtypes(name, host=False, **branch)


@pytest.mark.parametrize("name", METHODS)
def test_pytrees_and_mixed_dtypes_on_the_host(name):
    check_pytrees_and_mixed_dtypes(name, host=True)


def check_pytrees_and_mixed_dtypes(name, host, **options):
    def fun(p):
        return (((p["w"] - 0.5) ** 2).sum() + (p["b"] - 0.5) ** 2).reshape(1)

    x0 = {"w": np.ones((1, 2), np.float32), "b": 2, "nothing": None}
    upper = {"w": None, "b": 3, "nothing": None}
    result = qg.minimize(
        fun, x0, upper=upper, method=METHODS[name], host=host, target=1e-6, **options
    )
    assert jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert result.x["w"].dtype == (np.float64 if host else np.float32)
    assert_allclose(result.x["w"], [[0.5, 0.5]], atol=1e-3)
    assert_allclose(result.fun, fun(result.x)[0], rtol=1e-5)
