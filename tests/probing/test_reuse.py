"""A compilation is reused for the same program, and for no other."""

import types
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import PAPER, compilations, output_of, python
from jax.experimental import io_callback
from numpy.testing import assert_allclose

import qgrad_jax as qg

X = np.ones(3)
SCALAR = jax.ShapeDtypeStruct((), float)


def distance(p, data):
    return ((p - data) ** 2).sum()


def with_vmap_rule(p, data):
    inner = jax.custom_batching.custom_vmap(lambda p: distance(p, 1.0))
    inner.def_vmap(lambda size, batched, p: (((p - data[None]) ** 2).sum(axis=1), True))
    return jax.vmap(inner)(p[None])[0]


@dataclass(frozen=True)
class AlwaysEqual:
    data: np.ndarray = field(compare=False)

    def __call__(self, p):
        return distance(np.array(p), self.data)


# Each hides `data` somewhere that the text of a jaxpr does not show.
HIDING = {
    "jit": lambda p, d: jax.jit(lambda p: distance(p, d))(p),
    "jit of a JAX array": lambda p, d: jax.jit(partial(distance, data=jax.device_put(d)))(p),
    "jit in jit": lambda p, d: jax.jit(lambda p: jax.jit(lambda p: distance(p, d))(p))(p),
    "jit in cond": lambda p, d: jax.lax.cond(p[0] < 9, jax.jit(lambda: distance(p, d)), p.sum),
    "jit in remat": lambda p, d: jax.checkpoint(jax.jit(lambda p: distance(p, d)))(p),
    "pure_callback": lambda p, d: jax.pure_callback(lambda p: distance(np.array(p), d), SCALAR, p),
    "io_callback": lambda p, d: io_callback(lambda p: distance(np.array(p), d), SCALAR, p),
    "equal callbacks": lambda p, d: jax.pure_callback(AlwaysEqual(d), SCALAR, p),
    "custom_vmap": with_vmap_rule,
}


def by_optax(loss):
    transform = qg.replace_with_q_gradient(0.1, 0, loss, two_sided=True)
    return transform.update(X, transform.init(X), X)[0]


@pytest.mark.parametrize("slopes", [lambda f: qg.q_grad(f, True)(X, 2.0), by_optax])
@pytest.mark.parametrize("name", HIDING)
def test_hidden_data_may_change(name, slopes):
    held = types.SimpleNamespace()

    def loss(p):
        return HIDING[name](p, held.data)

    for value in (2.0, -4.0):
        held.data = np.full(3, value)
        assert_allclose(slopes(loss), 2 * (1 - value))


def test_an_array_written_in_place():
    held = types.SimpleNamespace(data=np.zeros(3))
    slopes = qg.q_grad(lambda p: HIDING["jit"](p, held.data), True)
    assert_allclose(slopes(X, 2.0), 2)
    held.data += 5
    assert_allclose(slopes(X, 2.0), -8)
    held.data = np.zeros(3)
    assert_allclose(slopes(X, 2 * X), 2)  # A new kind of q, so the first trace would be read again.


def test_an_array_that_was_deleted():
    held = types.SimpleNamespace(data=jnp.zeros(3))
    slopes = qg.q_grad(lambda p: HIDING["jit"](p, held.data), True)
    assert_allclose(slopes(X, 2.0), 2)
    held.data.delete()
    held.data = jnp.zeros(3)
    assert_allclose(slopes(X, 2 * X), 2)


def test_a_debug_callback_is_compiled_again_only_if_it_changes():
    held, first, second = types.SimpleNamespace(), [], []

    def loss(p):
        jax.debug.callback(held.log, p)
        return jax.lax.reduce(p, 0.0, lambda a, b: a + b, (0,))

    for log, compiles in ((first, True), (first, False), (second, True)):
        held.log = partial(list.append, log) if compiles else held.log
        log.clear()
        with compilations() as seen:
            assert_allclose(qg.q_grad(loss)(X, 2.0), 1)
        assert (bool(seen), len(log)) == (compiles, 4)


def test_the_sign_of_a_zero_counts():
    held = types.SimpleNamespace()
    slope = qg.q_derivative(lambda x: x * jnp.copysign(1, held.zero))
    for held.zero, expected in ((0.0, 1), (-0.0, -1)):
        assert slope(1.0, 2.0) == expected


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_may_change(kind):
    held = types.SimpleNamespace()

    def loss(x):
        weight = held.weight
        if kind == "jvp":
            inner = jax.custom_jvp(lambda x: x)
            inner.defjvp(lambda primals, tangents: (primals[0], weight * tangents[0]))
        else:
            inner = jax.custom_vjp(lambda x: x)
            inner.defvjp(lambda x: (x, None), lambda _, cotangent: (weight * cotangent,))
        return inner(x)

    for held.weight in (2.0, 5.0):
        assert qg.q_grad(loss)(0.0, 2.0) == held.weight
        if kind == "jvp":  # The rise is x and the run is x, but the rule weighs the rise.
            assert_allclose(jax.grad(qg.q_grad(loss))(1.0, 2.0), held.weight - 1)


def test_a_rule_may_change_between_steps():
    class Settings:
        weight = 0.0

    def loss(x, settings):
        weight, inner = settings.weight, jax.custom_jvp(lambda x: x)
        inner.defjvp(lambda primals, tangents: (primals[0], weight * tangents[0]))
        return inner(x)

    def first_value(x):
        return qg.init(qg.QGradient(1, 1, 0.5), loss, x, 0, args=(settings,)).best_fun

    settings = Settings()
    for settings.weight in (2.0, 5.0):
        assert jax.grad(first_value)(1.0) == settings.weight


def test_a_second_derivative_rule_may_change():
    held = types.SimpleNamespace()

    def loss(x):
        weight, outer, inner = held.weight, jax.custom_jvp(jnp.sin), jax.custom_jvp(jnp.cos)
        inner.defjvp(lambda primals, tangents: (jnp.cos(*primals), weight * tangents[0]))
        outer.defjvp(lambda primals, tangents: (jnp.sin(*primals), inner(*primals) * tangents[0]))
        return outer(x)

    for held.weight in (2.0, 5.0):
        assert_allclose(jax.grad(qg.q_grad(loss))(0.5, 1.0), held.weight)


def test_with_constants_as_literals(monkeypatch):
    monkeypatch.setenv("JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS", "1")
    code = """
        import jax.numpy as jnp, numpy as np, qgrad_jax as qg
        slopes = qg.q_grad(lambda p: jnp.sum((p - data) ** 2), True)
        for make in (np.full, jnp.full):
            for value in (2.0, -4.0):
                data = make(40, value)
                print(round(float(slopes(jnp.ones(40), 2.0).mean())))
    """
    assert output_of(python(code)).split() == ["-2", "10"] * 2


def test_the_same_program_is_not_compiled_again():
    data = np.arange(3.0)

    def loss(p):
        return HIDING["jit"](jax.nn.relu(p), data.copy()) + jnp.nan_to_num(jnp.nan * p[0])

    def use():
        qg.q_grad(loss)(X, 2.0), jax.vmap(qg.q_grad(loss))(X[None], X[:1]), by_optax(loss)
        qg.q_derivative(jax.nn.relu)(X, 2.0)

    use()
    with compilations() as seen:
        use()
    assert seen == []


class Model:
    goal = 0.0

    def loss(self, x):
        return distance(x, self.goal)


def by_minimize(fun):
    return qg.minimize(fun, X, method=PAPER).x


def by_steps(fun):
    state = qg.init(PAPER, fun, X, key=0)
    return jax.lax.fori_loop(0, 600, lambda _, state: qg.step(PAPER, fun, state)[0], state).best_x


@pytest.mark.parametrize("search", [by_minimize, by_steps])
def test_a_search_sees_the_objective_as_it_is_now(search):
    model, buffer = Model(), np.zeros(3)
    objectives = [model.loss, lambda x: distance(x, buffer), lambda x: distance(x, goal)]
    for goal in (2.0, 3.0):
        model.goal = buffer[:] = goal
        for fun in objectives:
            assert_allclose(search(fun), goal, atol=1e-5)


@pytest.mark.parametrize("search", [by_minimize, by_steps, partial(qg.tune, x0=X)])
@pytest.mark.parametrize("size", [None, 3])
def test_noise_from_numpy_is_refused(search, size):
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"freeze one draw.*host=True"):
        search(lambda x: distance(x, random.normal(size=size)))


def solved(x):
    """Lineax makes parameters that cannot be compared, and Equinox a new callback."""
    solver = optx.Newton(1e-8, 1e-8)
    return optx.root_find(lambda y, a: y**3 - a, solver, 1.0, args=1 + x @ x).value


@pytest.mark.parametrize("fun", [solved, lambda x: HIDING["pure_callback"](x, 2.0)])
def test_a_repeated_call_compiles_nothing_though_each_trace_makes_new_objects(fun):
    qg.minimize(fun, X, method=PAPER, max_evals=9)
    with compilations() as seen:
        qg.minimize(fun, 2 * X, method=PAPER, max_evals=9)
    assert seen == []
