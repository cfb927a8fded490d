"""The transformations in chains and training loops."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization
from flax.training.train_state import TrainState
from helpers import assert_same
from numpy.testing import assert_allclose, assert_array_equal
from optax_helpers import INPUTS, PARAMS, TARGETS, estimate, loss, replace

import qgrad_jax as qg


def train(optimizer, params=PARAMS, value_fn=loss, steps=300):
    def advance(carry, _):
        params, state = carry
        updates, state = optimizer.update(
            optax.tree.zeros_like(params), state, params, value_fn=value_fn
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(advance, (params, optimizer.init(params)), length=steps)[0]


COOLING = optax.exponential_decay(0.5, 10, 0.7)
CHAINS = {
    "adam": lambda: optax.chain(replace(COOLING), optax.clip_by_global_norm(1.0), optax.adam(0.05)),
    "momentum": lambda: optax.chain(replace(COOLING), optax.sgd(0.05, momentum=0.8)),
    "decay": lambda: optax.chain(
        replace(two_sided=True),
        optax.add_decayed_weights(1e-4),
        optax.sgd(optax.cosine_decay_schedule(0.1, 300)),
    ),
    "inject": lambda: optax.chain(
        optax.inject_hyperparams(qg.replace_with_q_gradient)(sigma=COOLING, key=0), optax.sgd(0.1)
    ),
    "inject descent": lambda: optax.inject_hyperparams(qg.q_gradient_descent)(
        0.1, 0.5, 0.95, key=0
    ),
    "multi steps": lambda: optax.chain(replace(COOLING), optax.MultiSteps(optax.sgd(0.2), 3)),
    "if finite": lambda: optax.chain(replace(COOLING), optax.apply_if_finite(optax.sgd(0.1), 3)),
    "partition": lambda: optax.chain(
        replace(COOLING),
        optax.partition({0: optax.sgd(0.1), 1: optax.adam(0.05)}, {"w": 0, "b": 1}),
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_chains_converge(name):
    assert loss(train(CHAINS[name]())[0]) < 1e-5


def test_state_fields_do_not_shadow_others():
    assert optax.tree.get(train(CHAINS["adam"](), steps=3)[1], "count") == 3


def test_one_trace_under_jit_and_vmap_over_keys():
    traces = []

    def counted(params):
        traces.append(1)
        return loss(params)

    @jax.jit
    @jax.vmap
    def run(key):
        return train(
            optax.chain(qg.replace_with_q_gradient(0.3, key), optax.sgd(0.1)),
            value_fn=counted,
            steps=5,
        )[0]["b"]

    assert len(np.unique([run(jax.random.split(jax.random.key(k), 3)) for k in (0, 1)])) == 6
    assert len(traces) == 1


@pytest.mark.parametrize("two_sided", [False, True])
def test_descent_follows_the_method(two_sided):
    method, fun, x0 = (
        qg.QGradient(0.5, 0.3, 0.9, two_sided),
        qg.functions.rastrigin,
        jnp.arange(4.0),
    )
    state = qg.init(method, fun, x0, 3)
    for _ in range(15):
        state, _ = qg.step(method, fun, state)
    assert_allclose(
        train(qg.q_gradient_descent(0.5, 0.3, 0.9, 3, two_sided=two_sided), x0, fun, 15)[0],
        state.x,
        atol=1e-9,
    )


def test_it_never_differentiates():
    def simulator(params):
        return jax.pure_callback(
            lambda x: np.sum(np.abs(np.round(x) - 3)), jax.ShapeDtypeStruct((), float), params
        )

    params, _ = train(
        optax.chain(replace(1.0, two_sided=True), optax.sgd(0.1)), jnp.zeros(2), simulator, 100
    )
    assert_array_equal(np.round(params), 3)


def test_masked_leaves_keep_their_gradient():
    transform = replace(two_sided=True, mask=lambda params: {"w": False, "b": True})
    updates, _ = transform.update(
        {"w": jnp.full(3, 7.0), "b": 7.0}, transform.init(PARAMS), PARAMS, value_fn=loss
    )
    assert_array_equal(updates["w"], 7)
    assert_allclose(updates["b"], 2)


def test_values_that_are_not_finite():
    def walled(x):
        return jnp.where(x[0] > 1, jnp.nan, loss(x))

    optimizer = optax.chain(replace(COOLING, two_sided=True), optax.sgd(0.1))
    assert_allclose(train(optimizer, jnp.array([1.02, 2.0]), walled)[0], 0.5, atol=1e-6)
    assert np.isnan(estimate(replace(), jnp.array([50.0, 0.0]), walled)).all()


def test_flax_train_state_and_saving(tmp_path):
    optimizer = optax.chain(replace(value_fn=loss), optax.adam(0.1))
    fresh = TrainState.create(apply_fn=None, params=PARAMS, tx=optimizer)
    advance = jax.jit(
        lambda state: state.apply_gradients(grads=optax.tree.zeros_like(state.params))
    )
    state = advance(advance(fresh))
    assert loss(state.params) < loss(PARAMS)
    assert_same(
        advance(serialization.from_bytes(fresh, serialization.to_bytes(state))), advance(state)
    )
    with orbax.checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state.opt_state)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "state", fresh.opt_state)
    assert_same(advance(state.replace(opt_state=restored)), advance(state))


def test_flax_nnx():
    # It uses JAX's internals, and so can fail to import beside the newest JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(
        model, optax.chain(replace(two_sided=True), optax.sgd(0.2)), wrt=nnx.Param
    )
    graph = nnx.graphdef(model)

    def value_fn(state, batch):
        return jnp.mean((nnx.merge(graph, state)(batch) - TARGETS) ** 2)

    @nnx.jit
    def advance(model, optimizer):
        optimizer.update(
            model, jax.tree.map(jnp.zeros_like, nnx.state(model)), value_fn=value_fn, batch=INPUTS
        )

    for _ in range(100):
        advance(model, optimizer)
    assert_allclose(model.kernel[...], [[1], [-2]], atol=1e-3)


def test_equinox():
    params, rest = eqx.partition(eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0)), eqx.is_array)

    def value_fn(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(INPUTS) - TARGETS) ** 2)

    optimizer = optax.chain(
        replace(0.01, mask=jax.tree.map(lambda _: True, params)), optax.adam(0.05)
    )
    assert value_fn(train(optimizer, params, value_fn)[0]) < 0.01 * value_fn(params)


def test_mistakes_show_the_right_call():
    transform = replace()
    with pytest.raises(ValueError, match="params, value_fn=loss_fn"):
        transform.update(PARAMS, transform.init(PARAMS), PARAMS)
    with pytest.raises(ValueError, match="pass them"):
        transform.update(PARAMS, transform.init(PARAMS), value_fn=loss)
    with pytest.raises(ValueError, match="mask=mask"):
        estimate(optax.masked(transform, {"w": True, "b": False}))
    with pytest.raises(ValueError, match="sigma"):
        replace(-1.0)


def test_an_eager_loop_sees_each_new_batch_in_a_closure():
    transform, params = replace(two_sided=True), jnp.zeros(2)

    def value_fn(params):
        return jnp.sum((params - batch) ** 2)

    for batch in np.arange(6.0).reshape(3, 2):
        assert_allclose(estimate(transform, params, value_fn), -2 * batch, atol=1e-12)


def test_an_unused_extra_beside_a_default_is_pointed_out():
    def misfit(p, goal=0.0):
        return ((p - goal) ** 2).sum()

    with pytest.warns(UserWarning, match="takes no goals.*default for goal"):
        estimate(replace(), jnp.ones(2), misfit, goals=3.0)
    slopes = estimate(replace(two_sided=True), jnp.ones(2), misfit, goal=3.0, other=1, value=0)
    assert_allclose(slopes, -4)


def test_lbfgs_without_a_line_search_descends_a_valley():
    def valley(x):
        return jnp.sum(10 ** jnp.linspace(0, 3, 6) * (jnp.cumsum(x) - 1) ** 2)

    optimizer = optax.chain(replace(two_sided=True), optax.lbfgs(1.0, linesearch=None))
    assert valley(train(optimizer, jnp.zeros(6), valley, 80)[0]) < 1e-10
