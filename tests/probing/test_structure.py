"""Probing by structure against probing every point in full."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compositions import (
    DENSE,
    ENDINGS,
    LOCAL,
    ORDER,
    RANDOM,
    STEPS,
    N,
    composed,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qgrad_jax as qg
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._probing.chunks import MANY_PROBES
from qgrad_jax._probing.structure import primitives, sines
from qgrad_jax._probing.structure.evaluation import probe_by_structure
from qgrad_jax._probing.structure.planning import Structure
from qgrad_jax._probing.structure.primitives import is_understood
from qgrad_jax._probing.tracing import trace


def assert_structure_is_exact(fun, x, positions, rtol=1e-10, atol=1e-10):
    """Whether or not the plan would choose it."""
    program, data = trace(fun, Layout.of(x), ())
    structure = Structure.of(program.graph(data))

    @jax.jit
    def both(x, positions):
        def in_full(index, position):
            return fun(x.at[index].set(position)).astype(x.dtype)

        every = jax.vmap(jax.vmap(in_full), (None, 0))(jnp.arange(len(x)), positions)
        return probe_by_structure(structure, x, positions, jax.tree.leaves(data), in_full), every

    assert_allclose(*both(x, positions), rtol=rtol, atol=atol)


@pytest.mark.parametrize(("index", "step"), list(enumerate(STEPS)))
def test_each_operation(index, step):
    x, *positions = np.random.default_rng(index).normal(size=(3, N))
    assert_structure_is_exact(composed([step], list(ENDINGS)[index % 5]), x, np.array(positions))


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(list(STEPS)), max_size=4),
    st.sampled_from(list(ENDINGS)),
    st.integers(0, 10**6),
    st.sampled_from([0.3, 0.3, np.inf, -np.inf, np.nan]),
    st.integers(0, 1),
)
def test_random_compositions(steps, ending, seed, special, row):
    points = np.random.default_rng(seed).normal(size=(2, N))
    points[row, seed % N] = special
    assert_structure_is_exact(composed(steps, ending), points[0], points[1:])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.log(jnp.sum(jnp.exp(x))),
        lambda x: jnp.log(jnp.sum(jnp.exp(x).reshape(2, -1), axis=1)).sum(),
        lambda x: jnp.log(jnp.cumsum(jnp.exp(x))[-1]),
        lambda x: jnp.log(np.abs(DENSE) @ jnp.exp(x)).sum(),
    ],
)
def test_removing_a_dominant_term_does_not_cancel(fun):
    for first in (50.0, 800.0):
        assert_structure_is_exact(fun, np.r_[first, np.ones(N - 1)], np.ones((1, N)), 1e-13, 0)


@pytest.mark.parametrize("step", LOCAL)
def test_local_operations_are_found(step):
    plan = qg.explain(composed([step], "several"), np.ones(N))
    assert plan.kind == "structured"
    assert plan.colours <= 3


@pytest.mark.parametrize(
    ("name", "colours"),
    [
        ("ellipsoidal", 1),
        ("schwefel", 1),
        ("rosenbrock", 2),
        ("ackley", 1),
        ("rastrigin", 1),
        ("rotated_rastrigin", 2),
    ],
)
def test_the_paper_functions_need_few_colours(name, colours):
    plan = qg.explain(getattr(qg.functions, name), np.ones(20))
    assert (plan.kind, plan.colours) == ("structured", colours)


def test_the_plan_says_why_it_is_dense():
    plan = qg.explain(lambda x: jnp.sort(x)[3], np.ones(N))
    assert plan.kind == "dense"
    assert "sort" in plan.reason


def test_a_plan_does_not_go_stale_when_args_change():
    def fun(tree, matrix, indices):
        a, b = jnp.tanh(jnp.sin(tree["a"])), jnp.exp(tree["b"])
        return jnp.sum((matrix @ a) ** 2) + jnp.sum(b[indices] * b)

    tree = {"a": np.linspace(1, 2, N), "b": np.linspace(2, 3, N)}
    assert qg.explain(fun, tree, np.eye(N), np.arange(N)).kind == "structured"
    for args in ((np.eye(N), np.arange(N)), (DENSE, ORDER)):
        found, expected = (qg.q_grad(fun, structure=s)(tree, 1.5, *args) for s in ("auto", "dense"))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, expected)


def test_custom_derivatives_survive_the_analysis():
    @jax.custom_jvp
    def straight_through(x):
        return jnp.round(x)

    straight_through.defjvp(lambda primals, tangents: (jnp.round(*primals), *tangents))
    slopes = qg.q_grad(lambda x: jnp.sum(straight_through(x)))
    # The rise is 2 and has the derivative 2; the run is 2x.
    expected = 2 / 2.2 - 2 * 2 / 2.2**2
    assert_allclose(jax.grad(lambda x: slopes(x, 3.0).sum())(np.full(N, 1.1)), expected)


def test_a_hundred_thousand_variables():
    x = np.linspace(-1, 1, 100_000) + 3
    slopes = qg.q_grad(lambda x: jnp.sum(x[1:] * x[:-1]))(x, 2.0)
    assert_allclose(slopes[1:-1], x[2:] + x[:-2], rtol=1e-9)


def test_a_long_sum_does_not_cancel_when_its_dominant_term_goes():
    rest = np.linspace(1, 2, MANY_PROBES)
    program, data = trace(lambda x: jnp.sum(x), Layout.of(np.r_[0, rest]), ())
    probe = jax.jit(partial(program.probe, data=data))
    assert program.analysis(data)[0].kind == "structured"
    for scale, first in itertools.product([1, 1e-200, 1e200], [1, 1e7, 1e25, np.inf, np.nan]):
        values = probe(scale * np.r_[first, rest], np.full((1, len(rest) + 1), 3.0 * scale))
        assert_allclose(values[0, 0], scale * (3 + rest.sum()), 1e-12)


def test_many_secants_give_way_to_the_gradient_only_if_all_are_drowned():
    x = np.full(3 * MANY_PROBES, 0.5)
    slopes = jax.jit(qg.q_grad(lambda x, weights: 2.0**60 + jnp.sum(weights * x**2)))
    assert_allclose(slopes(x, 2.0, np.ones_like(x)), 1)
    for seen in (0, 1, len(x) - 2):  # In the sample that is looked at first, and outside it.
        weights = np.where(np.arange(len(x)) == seen, 1e9, 1)
        assert_allclose(slopes(x, 2.0, weights)[seen], 1.5e9, 1e-5)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_vectorized_sines_match_the_c_library(name):
    x = np.r_[0, np.pi, RANDOM.uniform(-1, 1, 5000) * np.logspace(-20, 20, 5000), 1e300]
    taken = ~jax.vmap(lambda one: sines.any_too_large([one]))(x)
    assert taken.tolist() == (abs(x) <= 1e14).tolist()
    assert_allclose(jax.jit(getattr(sines, name))(x)[taken], getattr(np, name)(x)[taken], 1e-15)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(
    "written",
    [
        lambda xp, x: xp.sum(xp.sin(x * 2.0**47)),  # Only a probe goes too far.
        lambda xp, x: xp.sum(xp.cos(x * 2.0**900)),
        lambda xp, x: xp.sin(xp.sum(x) * 2.0**70),
        lambda xp, x: xp.sum(x * xp.sin(xp.arange(100.0) * 2.0**70)),
    ],
)
def test_sines_of_any_size_give_the_c_librarys_slopes(written, two_sided):
    x = np.r_[0.5, np.full(99, 0.25)]
    ahead, behind = (np.array([written(np, x + s * h) for h in np.diag(x)]) for s in (1, -1))
    expected = (ahead - behind) / (2 * x) if two_sided else (ahead - written(np, x)) / x
    fun = partial(written, jnp)
    assert qg.explain(fun, x).kind == "structured"
    assert_allclose(qg.q_grad(fun, two_sided=two_sided)(x, 2.0), expected, atol=1e-11)


@pytest.mark.parametrize("huge", [33.0, 40.0, 700.0])
def test_one_huge_argument_spoils_no_slope(huge):
    def fun(x):
        return jnp.sum(jnp.sin(jnp.exp(x)))

    x = np.r_[huge, np.linspace(0.1, 2, 99)]
    slopes = jax.vmap(qg.q_grad(fun), (0, None))(np.stack([x, x[::-1]]), 1.01)
    expected = (np.sin(np.exp(1.01 * x)) - np.sin(np.exp(x))) / (0.01 * x)
    assert qg.explain(fun, x).kind == "structured"
    assert_allclose([slopes[0, 1:], slopes[1, ::-1][1:]], [expected[1:]] * 2, atol=1e-9)


@pytest.mark.parametrize("name", ["rev", "reduce_sum", "sin", "jit", "dot_general"])
def test_a_parameter_from_a_later_jax_is_not_understood(name):
    jaxpr = jax.make_jaxpr(
        lambda x: jnp.sum(jax.jit(jnp.negative)(jnp.sin(x))) + jax.lax.rev(x, [0]) @ x
    )
    (equation,) = (e for e in jaxpr(np.ones(3)).eqns if e.primitive.name == name)
    assert is_understood(equation)
    assert not is_understood(equation.replace(params=equation.params | {"shift": 1}))


def test_what_is_not_understood_is_evaluated_in_full(monkeypatch):
    monkeypatch.setitem(primitives._PARAMETERS, "rev", "")

    def fun(x):
        return jnp.sum(x * x[::-1] ** 2)

    assert "recomputes mul, rev" in qg.explain(fun, np.ones(N)).reason
    assert_structure_is_exact(fun, DENSE[0], DENSE[1:3])


def test_empty_matrix_products():
    def fun(x):
        return x @ x + jnp.sum(np.ones((0, N)) @ x) + jnp.sum(np.ones((3, 0)) @ x[:0])

    assert_structure_is_exact(fun, np.ones(N), np.full((1, N), 2.0))
