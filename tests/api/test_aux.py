from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, OPEN, PAPER, assert_same, bowl
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

X0 = np.array([3.0, -2.0, 1.0])


def with_aux(x):
    return bowl(x), {"misses": x - 0.5, "unit": "m"}


def search(fun=with_aux, **options):
    options = {"has_aux": True, "method": PAPER, "max_evals": 100, "runs": 2, **OPEN, **options}
    return qg.minimize(fun, X0, **options)


@pytest.mark.parametrize("host", [False, True])
def test_the_aux_is_that_of_the_best_point(host, tmp_path):
    def check(result):
        assert result.aux["unit"] == "m"
        assert_array_equal(result.aux["misses"], result.x - 0.5)
        assert_array_equal(result.runs.aux["misses"], result.runs.x - 0.5)

    for _ in range(2):  # The second finds a finished search.
        result = search(host=host, callback=check, checkpoint=tmp_path / "run")
        check(result)
    plain = search(bowl, host=host, has_aux=False)
    assert_same((result.runs.x, result.nfev), (plain.runs.x, plain.nfev))
    assert plain.aux is plain.runs.aux is None


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("later_budget", [300, 303])
def test_a_resumed_noisy_search_has_the_aux_of_each_answer(host, later_budget, tmp_path):
    def noisy(x, key):
        draw = np.random.default_rng(key).normal() if host else jax.random.normal(key)
        return bowl(x) + 0.1 * draw, {"at": x}

    options = {"takes_key": True, "has_aux": True, "runs": 2, "checkpoint": tmp_path / "saved"}
    for budget in (300, later_budget):
        result = qg.minimize(noisy, X0, host=host, max_evals=budget, **options)
        assert_array_equal(result.runs.aux["at"], result.runs.x)


def test_constants_in_the_aux_stay_exact():
    constants = {"id": np.array([2**40 + 1]), "stamp": 2**62 + 1, "time": 1700000001.5}
    with jax.enable_x64(False):
        result = search(lambda x: (bowl(x), constants))
        _, aux = qg.q_grad(lambda x: (bowl(x), constants), has_aux=True)(X0, 2.0)
        _, each = qg.q_derivative(lambda x: (x, constants), has_aux=True)(X0, 2.0)
    assert_same([result.aux, aux], [constants] * 2)
    assert result.runs.aux["id"].tolist() == [[2**40 + 1]] * 2
    assert each["stamp"].tolist() == [2**62 + 1] * 3


def test_under_jit_and_vmap():
    def fit(centre):
        return search(lambda x: (bowl(x - centre), (x - centre, x[0] > 0)), runs=None)

    result = jax.jit(jax.vmap(fit))(jnp.array([-2.0, 2.0]))
    assert_allclose(result.aux[0], result.x - np.array([[-2], [2]]))
    assert result.aux[1].tolist() == [False, True]


@pytest.mark.parametrize("workers", [0, 3])
@pytest.mark.parametrize("name", ["QGradient", "QCG", "Auto"])
def test_on_the_host_it_comes_from_the_very_evaluation(name, workers):
    random, seen, buffer = np.random.default_rng(0), [], np.zeros(3)

    def noisy(x):
        own = x.copy() if workers else buffer
        own[:], value = x, np.floor(bowl(x) + random.random())  # With many ties.
        seen.append(value)
        return value, (own, value, [0] * (len(seen) % 3))

    with ThreadPoolExecutor(3) as pool:
        result = search(noisy, method=METHODS[name], host=True, executor=pool if workers else None)
    assert_same(result.aux[:2], (result.x, result.fun))
    assert len(seen) == result.nfev


def test_it_survives_an_exception():
    values = [1.0, 3.0, 2.0]
    with pytest.raises(IndexError) as caught:
        search(lambda x: (values.pop(), len(values)), host=True, method=qg.Auto(), runs=1)
    assert caught.value.qgrad_result.aux == 0


def test_vectorized():
    result = search(lambda x: (((x - 0.5) ** 2).sum(axis=1), {"twice": 2 * x}), vectorized=True)
    assert_array_equal(result.runs.aux["twice"], 2 * result.runs.x)
    with pytest.raises(ValueError, match="a row for each"):
        search(lambda x: (x[:, 0], 7), vectorized=True)


def test_through_scipy():
    options = {"has_aux": True, "method": PAPER, "maxfev": 30}
    result = scipy.optimize.minimize(with_aux, X0, method=qg.scipy_method, options=options)
    assert_array_equal(result.aux["misses"], result.x - 0.5)


@pytest.mark.parametrize("n", [3, 30])
def test_the_q_grad_family(n):
    x = np.resize(X0, n)
    (value, aux), slopes = qg.value_and_q_grad(with_aux, has_aux=True)(x, 2.0)
    assert_same((value, aux), with_aux(x))
    assert_allclose(slopes, 3 * x - 1)
    assert_same(qg.q_grad(with_aux, has_aux=True)(x, 2.0), (slopes, aux))
    assert qg.explain(with_aux, x, has_aux=True) == qg.explain(bowl, x)
    with pytest.raises(TypeError, match="has_aux=True"):
        qg.q_grad(with_aux)(x, 2.0)


def test_q_derivative():
    x = {"a": X0.reshape(3, 1), "b": 2.0}
    slopes, aux = qg.q_derivative(lambda x: (x**2, jnp.stack([x, -x])), has_aux=True)(x, 2.0)
    assert_allclose(slopes["a"], 3 * x["a"])
    assert_same(aux, {"a": np.stack([x["a"], -x["a"]], axis=-1), "b": np.array([2, -2])})


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: qg.replace_with_q_gradient(0.1, 0, **options),
        lambda **options: optax.inject_hyperparams(qg.q_gradient_descent)(
            0.1, 1, 0.9, 0, **options
        ),
    ],
)
def test_optax(make):
    def updates(transform, loss):
        return transform.update(X0, transform.init(X0), X0, value_fn=loss)[0]

    assert_array_equal(updates(make(has_aux=True), with_aux), updates(make(), bowl))
