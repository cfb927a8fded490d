"""Known starts, one for each run."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import PAPER, assert_same, bowl
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

STARTS = np.array([[3.0, -2.0], [1.0, 1.5], [-4.0, 0.0]])


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "starts", [STARTS, STARTS.tolist(), list(STARTS), [*map(jnp.array, STARTS)]]
)
def test_each_run_begins_at_its_start(starts, host):
    result = qg.minimize(bowl, starts=starts, host=host, method=PAPER, max_evals=1)
    assert_array_equal(result.runs.x, STARTS)
    assert_array_equal(result.runs.fun, list(map(bowl, STARTS)))


@pytest.mark.parametrize("host", [False, True])
def test_a_run_is_that_of_its_start_as_x0(host):
    options = {"method": PAPER, "max_evals": 100, "host": host, "runs": 3}
    runs = qg.minimize(bowl, starts=STARTS, **options).runs
    for index, start in enumerate(STARTS):
        assert_array_equal(runs.x[index], qg.minimize(bowl, start, **options).runs.x[index])


def test_pytrees_and_scalars():
    def fun(p):
        return bowl(p["w"]) + p["b"] ** 2

    starts, options = {"w": STARTS, "b": [1, 2, 3]}, {"host": True, "max_evals": 1}
    result = qg.minimize(fun, starts=starts, **options)
    assert_same(result.runs.x, {"w": STARTS, "b": np.array([1.0, 2, 3])})
    listed = [{"w": w, "b": b} for w, b in zip(STARTS, (1, 2, 3), strict=True)]
    assert_same(qg.minimize(fun, starts=listed, **options), result)
    assert qg.minimize(abs, starts=[3, -1.0], **options).x == -1


def test_traced_starts_and_the_dtype_of_x0():
    def search(starts):
        x0 = np.zeros(2, np.float32)
        return qg.minimize(bowl, x0, starts=starts, lower=-5, method=PAPER, max_evals=1).runs

    runs = jax.jit(search)(STARTS - [2, 0] * np.eye(3, 2)[::-1])
    assert runs.x.dtype == np.float32
    assert_array_equal(runs.x[:2], STARTS[:2])
    assert runs.status[2] == qg.Status.INVALID_INPUT


def test_a_table_is_matched_by_label():
    table, x0 = pd.DataFrame(STARTS, columns=["a", "b"]), pd.Series({"b": 0.0, "a": 0.0})
    result = qg.minimize(bowl, x0, starts=table, host=True, max_evals=1)
    assert_array_equal(result.runs.x, STARTS[:, ::-1])


@pytest.mark.parametrize("x0", [None, pd.Series({"a": 5.0, "b": 5.0})])
def test_listed_starts_and_their_bounds_are_matched_by_label(x0):
    starts = [pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 20.0, "a": 10.0})]
    options = {"starts": starts, "lower": pd.Series({"b": -9.0, "a": 1.0}), "host": True}
    assert_array_equal(qg.minimize(bowl, x0, max_evals=1, **options).runs.x, [[1, 2], [10, 20]])
    assert_allclose(qg.minimize(bowl, x0, max_evals=300, **options).x, [1, 0.5], atol=1e-6)


@pytest.mark.parametrize("second", [STARTS + 1, STARTS[:, 0]])
def test_a_tuple_of_arrays_is_a_pytree_with_a_leading_axis(second):
    assert_same(qg.Optimizer(starts=(STARTS, second)).ask(), (STARTS, second))


def test_a_tuple_lists_starts_if_x0_or_its_numbers_say_so():
    assert_array_equal(qg.Optimizer(STARTS[0], starts=tuple(STARTS)).ask(), STARTS)
    assert_array_equal(qg.Optimizer(starts=((1, 2), (3, 4))).ask(), [[1, 2], [3, 4]])


def test_ask_and_tell_and_scipy():
    assert_array_equal(qg.Optimizer(starts=STARTS).ask(), STARTS)
    options = {"starts": STARTS, "maxfev": 1}
    found = scipy.optimize.minimize(bowl, [9, 9], method=qg.scipy_method, options=options)
    assert_allclose(found.x, STARTS[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 2}, "runs=2, but starts has 3"),
        ({"init": lambda key: STARTS[0]}, "starts or init"),
        ({"x0": np.zeros(3)}, "structure and shapes of x0"),
        ({"lower": -3}, r"starts\[2\]\[0\] = -4.0 is outside the bounds"),
        ({"starts": [[0, 1], [np.nan, 1]]}, r"starts\[1\]\[0\] is nan"),
        ({"starts": 1.0}, "leading axis"),
        ({"starts": np.empty((0, 2))}, "not empty"),
        ({"starts": []}, "not empty"),
        ({"starts": {"a": np.ones(2), "b": np.ones(3)}}, "one length"),
        ({"starts": [[1, 2], [3]]}, "alike"),
    ],
)
def test_bad_starts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        qg.minimize(bowl, **{"starts": STARTS} | options)
