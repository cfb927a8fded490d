"""JAX's debugging guards, explicit sharding and mutable arrays."""

import traceback
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, OPEN, PAPER, bowl
from numpy.testing import assert_allclose

import qgrad_jax as qg

X0 = np.array([3.0, -2.0, 1.0])
GUARDS = {
    "nans": partial(jax.debug_nans, True),
    "infs": partial(jax.debug_infs, True),
    "transfers": partial(jax.transfer_guard, "disallow"),
    "promotion": partial(jax.numpy_dtype_promotion, "strict"),
}


@pytest.fixture(params=GUARDS)
def guarded(request):
    with GUARDS[request.param]():
        yield


def descend(params, loss=bowl):
    transform = qg.replace_with_q_gradient(0.1, 0, loss, two_sided=True)
    return transform.update(params, transform.init(params), params)[0]


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", ["QGradient", "QCG"])
def test_a_plain_search_trips_no_guard(name, host, guarded, tmp_path):
    options = {"method": METHODS[name], "history": True, "checkpoint": tmp_path / "run", **OPEN}
    for budget in (100, 1200):
        result = qg.minimize(bowl, X0, host=host, runs=2, max_evals=budget, **options)
    assert jax.device_get(result.fun) < 1e-3
    assert "budget" in result.message


def test_nor_do_the_other_ways_in(guarded):
    optimizer = qg.Optimizer(X0, max_evals=300, **OPEN)
    while not optimizer.done:
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    assert optimizer.result.fun < 1e-9
    assert qg.step(PAPER, bowl, qg.init(PAPER, bowl, X0, 0))[1].nfev.item() == 7
    assert (
        jax.device_get(qg.init(PAPER, lambda x: x["a"] * x["b"], {"a": 1, "b": 2}, 0).x)["b"] == 2
    )
    descent = qg.q_gradient_descent(0.1, 1.0, 0.9, 0, bowl)
    step = jax.device_get(descent.update(X0, descent.init(X0), X0)[0])
    assert_allclose(np.linalg.norm(step), 1)
    for x in (X0, np.resize([0.0, 1.0], 30)):
        found = qg.q_grad(bowl, True)(x, 2.0), qg.q_derivative(bowl, True)(x, 2.0), descend(x)
        assert_allclose(jax.device_get(found), [2 * x - 1] * 3, atol=1e-9)


def test_a_state_holds_no_nan_for_the_users_own_loop():
    def advance(state, _):
        state = qg.step(qg.QCG(), bowl, state)[0]
        return state, sum(jnp.isnan(leaf).sum() for leaf in jax.tree.leaves(state))

    assert not jax.lax.scan(advance, qg.init(qg.QCG(), bowl, X0, 0), length=300)[1].any()


@pytest.mark.parametrize("host", [False, True])
def test_debug_nans_points_at_the_users_own_nan(host):
    def rooted(x, data):
        return jnp.sqrt(x[0] - 2) + bowl(x) + (0 if host else data.at[0].set(0).sum())

    with jax.debug_nans(True), pytest.raises(FloatingPointError) as caught:
        qg.minimize(rooted, X0, args=(X0,), host=host, method=PAPER, **OPEN)
    assert "rooted" in [frame.name for frame in traceback.extract_tb(caught.tb)]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("place", ["x", "closure"])
def test_explicitly_sharded_arrays(place, transform):
    values = np.linspace(1, 2, 30)
    with jax.set_mesh(jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Explicit,))):
        split = jax.device_put(values, jax.P("d"))
        x, data = (split, values) if place == "x" else (jnp.asarray(values), split)

        def loss(x):
            return jnp.sum((x + data) ** 2)

        def steepest(x):
            descent = qg.q_gradient_descent(0.1, 1.0, 0.9, 0, loss, two_sided=True)
            return descent.update(x, descent.init(x), x)[0] * -np.linalg.norm(4 * values)

        for slopes in (
            lambda x: qg.q_grad(loss, True)(x, 1 + x),
            lambda x: qg.q_derivative(lambda x: 2 * x**2, True)(x, 2.0),
            lambda x: descend(x, loss),
            steepest,
        ):
            found = transform(slopes)(x)
            assert_allclose(found, 4 * values)
            assert jax.typeof(found) == jax.typeof(x)


@pytest.mark.parametrize(
    "square",
    [
        lambda x, split: jax.lax.select(split > 0, x, split) ** 2,
        lambda x, split: jnp.stack([x, split]) ** 2,
        lambda x, split: jax.shard_map(jnp.square, in_specs=jax.P("d"), out_specs=jax.P("d"))(x),
    ],
)
def test_a_loss_that_needs_its_sharding(square):
    with jax.set_mesh(jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Explicit,))):
        x = jax.device_put(np.linspace(1, 2, 6), jax.P("d"))

        def loss(point):
            return square(point, x).sum()

        assert_allclose([qg.q_grad(loss, True)(x, 2.0), descend(x, loss)], [jax.grad(loss)(x)] * 2)


def test_vmap_over_a_sharded_batch():
    values = np.arange(18.0).reshape(6, 3)
    with jax.set_mesh(jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Explicit,))):
        slopes = jax.vmap(lambda x: qg.q_grad(lambda x, shift: bowl(x - shift), True)(x, 2.0, X0))
        assert_allclose(slopes(jax.device_put(values, jax.P("d"))), 2 * (values - X0) - 1)


@pytest.mark.parametrize("options", [{}, {"two_sided": True}, {"directions": 4}, {"max_probes": 2}])
def test_vmap_over_sharded_keys(options):
    def estimate(key):
        slopes = qg.replace_with_q_gradient(0.1, key, value_fn=bowl, **options)
        return slopes.update(X0, slopes.init(X0), X0)[0]

    keys = jax.random.split(jax.random.key(0), 3)
    expected = jax.vmap(estimate)(keys)
    with jax.set_mesh(jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Explicit,))):
        found = jax.jit(jax.vmap(estimate))(jax.device_put(keys, jax.P("d")))
    assert_allclose(found, expected)


def test_mutable_arrays():
    outside = jax.new_ref(jnp.ones(3))

    def with_its_own(x):
        own = jax.new_ref(x)
        own[0] += 1.0
        return bowl(own[...])

    def overwriting(x):
        own = jax.new_ref(x)
        own[0] = 0.0
        return bowl(own[...])

    assert_allclose(qg.q_grad(overwriting)(X0, 2.0), [0, -7, 2], atol=1e-12)
    assert_allclose(qg.q_grad(with_its_own)(X0, np.array([2.0, 2.0, 1.0])), [10, -7, 1])
    for use in (lambda f: qg.q_grad(f)(X0, 2.0), partial(descend, X0), partial(qg.minimize, x0=X0)):
        with pytest.raises(TypeError, match=r"jax\.new_ref.*ref\[\.\.\.\]"):
            use(lambda x: bowl(x - outside[...]))


@pytest.mark.parametrize("transformed", [jax.jit, jax.vmap])
def test_the_host_is_refused_under_a_trace_with_no_warning_first(transformed):
    with jax.enable_x64(False), pytest.raises(ValueError, match="host needs Python"):
        transformed(lambda x0: qg.minimize(np.sum, x0, host=True))(np.ones((2, 3), np.float32))
