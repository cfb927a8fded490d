from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from helpers import OPEN, PAPER, bowl, output_of, python

import qgrad_jax as qg


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x0": None}, ValueError, "x0, or init, or both lower and upper"),
        ({"x0": None, "lower": [0, 0], "upper": [1, None]}, ValueError, r"x0 is needed.*\[1\]"),
        ({"x0": []}, ValueError, "no variables"),
        ({"x0": [1j]}, TypeError, "real numbers"),
        (
            {"x0": {"a": np.ones((2, 2))}, "upper": 0},
            ValueError,
            r"x0\['a'\]\[0, 0\] = 1.0 is outside",
        ),
        (
            {"x0": {"a": 1.0}, "lower": {"b": 0}},
            ValueError,
            r"lower names \['b'\], but x has only \['a'\]",
        ),
        ({"lower": [0, 0]}, ValueError, r"lower has shape \(2,\)"),
        ({"scale": [1, 0, 1]}, ValueError, r"scale\[1\]"),
        ({"runs": 0}, ValueError, "runs"),
        ({"runs": 10**12}, ValueError, "The limit is half"),
        ({"history": 10**12}, ValueError, "The limit is half"),
        ({"key": 1.5}, TypeError, "key"),
        ({"target": np.nan}, ValueError, "target"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_time": 0}, ValueError, "max_time"),
        ({"executor": ThreadPoolExecutor}, TypeError, r"such as ThreadPoolExecutor\(4\)"),
        ({"eval_timeout": 1}, ValueError, "needs an executor"),
        ({"eval_timeout": -1}, ValueError, "eval_timeout must be"),
        ({"has_aux": True, "method": PAPER, **OPEN}, TypeError, "must return a pair"),
        ({"x0": scipy.optimize.Bounds(0, 1)}, TypeError, "lower=bounds.lb"),
        ({"method": "auto"}, TypeError, r"qg.Auto\(\)"),
        ({"method": qg.QBFGS(), "x0": np.ones(5000)}, ValueError, "at most 2,000"),
        ({"checkpoint": "no/such/folder/file"}, ValueError, "folder"),
    ],
)
@pytest.mark.parametrize("host", [False, True])
def test_bad_input_is_named(options, error, message, host):
    with pytest.raises(error, match=message):
        qg.minimize(bowl, **{"x0": np.ones(3), "host": host, **options})


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[1],
        lambda x: x[1:].sum(),
        lambda x: sum(x),
        lambda x: max(*x),
        lambda x: x / len(x),
        lambda x: x @ x,
        lambda x: x.reshape(2, 2).sum(),
    ],
)
def test_scalar_bounds_without_a_start_explain_why_x_is_no_vector(fun, host):
    def notes(*start):
        with pytest.raises((IndexError, TypeError, ValueError)) as caught:
            qg.minimize(fun, *start, lower=-1, upper=1, host=host)
        return " ".join(getattr(caught.value, "__notes__", ()))

    assert "x is a single number" in notes()
    assert "x is a single number" not in notes(0.0)


@pytest.mark.parametrize(
    "parameters", [(-1, 1, 0.5), (1, -1, 0.5), (1, 1, 1.1), (1, 1, 0), (1, 1, np.nan)]
)
def test_bad_hyperparameters_are_named(parameters):
    name = "sigma0" if parameters[0] != 1 else "alpha0" if parameters[1] != 1 else "beta"
    for make in (qg.QGradient, lambda *p: qg.q_gradient_descent(*p, key=0)):
        with pytest.raises(ValueError, match=name):
            make(*parameters)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x[:2], r"shape \(2,\)"),
        (lambda x: (x[0], x[1]), "tuple.*has_aux"),
        (lambda x: [x[0], {}], "list.*has_aux"),
        (lambda x: "1.5", "str"),
        (lambda x: x[0] + 1j, "complex"),
        (lambda x: None, "None.*`return`"),
    ],
)
def test_what_the_objective_returned_is_named(fun, message, host):
    with pytest.raises(TypeError, match=message):
        qg.minimize(fun, np.ones(3), method=PAPER, lower=-np.inf, host=host)


@pytest.mark.parametrize(
    "fun", [lambda x: np.sin(x).sum(), lambda x: x[0] if x[0] > 0 else 0, lambda x: float(x[0])]
)
def test_a_python_objective_is_pointed_to_the_host(fun):
    with pytest.raises(TypeError, match="host=True"):
        qg.minimize(fun, np.ones(3))


def brief(fun=bowl, x0=None, **options):
    return qg.minimize(fun, x0, **{"method": PAPER, "max_evals": 1, "host": True, **options})


@pytest.mark.parametrize(
    ("host", "wrap"),
    [
        (False, lambda v: [v]),
        *((True, wrap) for wrap in (lambda v: [v], lambda v: ([v],), Decimal, xr.DataArray)),
        (True, lambda v: pd.Series([v], index=["loss"])),
        (True, lambda v: pd.Series([v], dtype=object)),
        (True, lambda v: pd.DataFrame([[v]])),
    ],
)
def test_one_value_in_a_container(host, wrap):
    assert brief(lambda x: wrap(bowl(x)), np.ones(3), host=host, **OPEN).fun == 0.75


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [
        ("bounds", "lower= and upper="),
        ("seed", "key="),
        ("maxiter", "max_evals="),
        ("maxfev", "max_evals="),
        ("max_eval", "max_evals="),
        ("workers", "executor="),
    ],
)
def test_another_librarys_keyword_is_pointed_to_ours(keyword, ours):
    takers = [qg.minimize] if keyword == "workers" else [qg.minimize, qg.tune, qg.Optimizer]
    for taker in takers:
        with pytest.raises(TypeError, match=f"'{keyword}'.*{ours}"):
            taker(bowl, **{keyword: 1})


@pytest.mark.parametrize("x0", [[(-1, 1), (-1, 1)], ([0, 2], [3, 4.5])])
def test_bounds_in_place_of_the_start(x0):
    with pytest.warns(UserWarning, match="lower= and upper=") as caught:
        assert brief(x0=x0).x.shape == (2, 2)
    assert caught[0].filename == __file__
    assert brief(x0=np.array(x0)).x.shape == (2, 2)


@pytest.mark.parametrize("host", [False, True])
def test_an_init_that_ignores_its_key(host):
    options = {"runs": 2, "host": host, **OPEN}
    for init in (lambda key: jnp.ones(3), lambda key: np.random.default_rng(0).normal(size=3)):
        with pytest.warns(UserWarning, match="ignores its key"):
            brief(init=init, **options)
    assert np.ptp(brief(init=lambda key: jax.random.normal(key, (3,)), **options).runs.fun) > 0
    assert brief(init=lambda key: jax.random.randint(key, (3,), 1, 2), **options).fun == 0.75


def test_the_warning_of_an_ignored_key_names_the_users_line_even_under_jit():
    def search():
        return qg.minimize(jnp.sum, init=lambda key: jnp.ones(3), runs=2, method=PAPER).fun

    with pytest.warns(UserWarning, match="ignores its key") as caught:
        jax.eval_shape(search)
    assert caught[0].filename == __file__


START, REVERSED = pd.Series({"a": 1, "b": 2}), pd.Series({"b": 5, "a": 3})
TABLE = pd.DataFrame([[3, 5], [7, 9]], index=["r", "s"], columns=["a", "b"])
GRID = xr.DataArray(TABLE, dims=("row", "column"))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"x0": START, "upper": REVERSED}, [3, 5]),
        ({"x0": START, "upper": pd.Series([3, 5])}, [3, 5]),
        ({"x0": {"p": START}, "upper": {"p": REVERSED}}, [3, 5]),
        ({"lower": START, "upper": REVERSED}, [3, 5]),
        ({"init": lambda key: START, "upper": REVERSED}, [3, 5]),
        ({"x0": START, "init": lambda key: REVERSED, "upper": REVERSED}, [3, 5]),
        ({"x0": 0 * TABLE, "upper": TABLE.iloc[::-1, ::-1]}, [3, 5, 7, 9]),
        ({"x0": 0 * TABLE.reset_index(drop=True), "upper": TABLE.iloc[:, ::-1]}, [3, 5, 7, 9]),
        ({"x0": 0 * GRID, "upper": GRID.T[::-1]}, [3, 5, 7, 9]),
    ],
)
def test_bounds_are_matched_by_label(given, expected):
    result = brief(lambda x: -jax.tree.leaves(x)[0].sum(), max_evals=400, **given)
    assert jax.tree.leaves(result.x)[0].ravel().tolist() == expected


@pytest.mark.parametrize(
    "given",
    [
        {"x0": START, "upper": pd.Series({"a": 5, "c": 3})},
        {"x0": START, "scale": pd.Series({"c": 5, "a": 3})},
        {"x0": np.ones(2), "lower": START - 1, "upper": REVERSED},
        {"x0": pd.Series([1.0, 1.0]), "lower": START - 1, "upper": REVERSED},
        {"x0": np.ones(2), "lower": pd.Series({"a": 0, "c": 0}), "upper": REVERSED},
    ],
)
def test_labels_that_cannot_be_matched_are_refused(given):
    with pytest.raises(ValueError, match="labels"):
        brief(**given)


def test_float32_bounds_are_rounded_inward():
    result = qg.minimize(jnp.sum, np.float32([1, 0.7]), lower=0.7, method=PAPER, max_evals=200)
    assert np.all(np.asarray(result.x, float) >= 0.7)
    assert result.fun == pytest.approx(1.4)


def test_with_x64_off():
    code = """
        import jax
        before = dict(jax.config.values)
        import jax.numpy as jnp, numpy as np, pytest, qgrad_jax as qg
        assert all(jax.config.values[name] == value for name, value in before.items())
        method = qg.QGradient(1, 1, 0.9)

        def on_host(x):
            assert x.dtype == np.float64 and not jax.config.jax_enable_x64
            return (x[0] - 0.1) ** 2

        result = qg.minimize(on_host, [1.0], host=True, method=method, max_evals=600)
        assert abs(result.x[0] - 0.1) < 1e-11 and not jax.config.jax_enable_x64

        def many(key):
            return qg.minimize(
                qg.functions.ellipsoidal, jnp.ones(100_000), method=method, key=key, runs=2,
                max_evals=2**31 - 1, target=1e30,
            )

        result = jax.jit(many)(0)
        assert result.x.dtype == jnp.float32
        spent = jax.tree.map(lambda a: a * (2**31 - 1) if a is result.runs.nfev else a, result)
        assert spent.nfev == 2**32 - 2 and jax.jit(lambda r: r.nfev)(spent) == 2.0**32
        with pytest.raises(ValueError, match="x64"):
            qg.minimize(jnp.sum, [1.0], max_evals=1e10)
        print("checked")
    """
    assert output_of(python(code)) == "checked\n"


class Network(eqx.Module):
    layers: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    repeats: int
    order: jax.Array

    def __call__(self, inputs):
        assert (self.dropout.p, self.repeats) == (0.5, 2)
        return self.layers(inputs[self.order])[0]


NETWORK = Network(
    eqx.nn.MLP(2, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), eqx.nn.Dropout(), 2, jnp.array([1, 0])
)


def misfit(network):
    return (network(jnp.array([1.0, 2.0])) - 0.7) ** 2


@pytest.mark.parametrize("host", [False, True])
def test_the_float_arrays_of_an_equinox_module_are_the_variables(host):
    box = {"lower": jax.tree.map(lambda _: -2, eqx.filter(NETWORK, eqx.is_inexact_array))}
    options = {"method": PAPER, "target": 1e-3, "host": host, "history": True, **box}
    for start in ({"x0": NETWORK}, {"starts": [NETWORK] * 2}):
        result = qg.minimize(misfit, **start, **options)
        assert result.success
        assert misfit(result.x) == pytest.approx(float(result.fun))
        assert "activation" in repr(result)


def test_the_q_gradient_of_an_equinox_module():
    found, expected = qg.q_grad(misfit)(NETWORK, 1.0), eqx.filter_grad(misfit)(NETWORK)
    assert eqx.tree_equal(found, expected, atol=1e-12)


def test_a_dict_of_bounds_may_leave_keys_out():
    x0, lower = {"a": 3.0, "b": {"c": 3.0, "d": 3.0}}, {"a": 1, "b": {"d": 2}}
    options = {"lower": lower, "scale": {"b": 2}, "host": True, "max_evals": 200}
    x = qg.minimize(lambda x: bowl(np.array(jax.tree.leaves(x))), x0, **options).x
    np.testing.assert_allclose(jax.tree.leaves(x), [1, 0.5, 2], atol=1e-6)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("x0", [10**23, [10**23, 2 * 10**23]])
def test_python_ints_beyond_64_bits(x0, host):
    options = {"lower": 0, "upper": 10**24, "scale": 10**23, "target": 1e-12, "host": host}
    assert qg.minimize(lambda x: bowl(x / 1e23), x0, method=qg.QBFGS(), **options).success
