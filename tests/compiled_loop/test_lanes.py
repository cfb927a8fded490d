"""Runs along the last axis, against one run at a time."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compositions import ENDINGS, STEPS, N, composed
from helpers import PAPER, accelerator_branch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._compiled_loop.lanes import Lanes

WIDTH = 5


def halved_until_small(v):
    def halved(carry):
        return carry[0] / 2, carry[1] + 1

    small, count = jax.lax.while_loop(lambda carry: abs(carry[0]).max() > 0.4, halved, (v, 0))
    return small + count


OTHERS = {
    "while": halved_until_small,
    "shared while": lambda v: jax.lax.fori_loop(0, jnp.int32(2) + 1, lambda i, u: u * v + i, v),
    "scan": lambda v: jax.lax.scan(lambda total, x: (total * x + 1,) * 2, 0.0, v)[1],
    "cond": lambda v: jax.lax.cond(v[0] > 0, jnp.tanh, jnp.square, v),
    "float32": lambda v: 2.5 * v.astype(jnp.float32) ** 2 + 1,
    "complex": lambda v: abs(jnp.fft.fft(v * 1j + 2)),
    "solve": lambda v: jnp.linalg.solve(v[:4].reshape(2, 2) + 5 * np.eye(2), v[4:6]),
    "outer": lambda v: v[:3, None] * v[None, :2] + np.arange(2.0)[None],
    "running sums": lambda v: (v.cumsum(), jnp.tile(v, 2).cumsum()),
    "scalar sine": lambda v: jnp.sin(v[0]),
    "constant": lambda v: jnp.ones(2),
    "empty": lambda v: v[:0] + 1,
}


def assert_each_lane_is_right(fun, points):
    lanes = Lanes(WIDTH, last=True)

    @jax.jit
    def both(points):
        return lanes.moved_back(lanes.map(fun, lanes.moved(points, 0))), jax.lax.map(fun, points)

    for found, expected in zip(*map(jax.tree.leaves, both(points)), strict=True):
        tolerance = 1e-10 if expected.dtype == np.float64 else 1e-6
        assert_allclose(found, expected, tolerance, tolerance, strict=True)


@pytest.mark.parametrize("group", range(4))
def test_each_operation(group):
    functions = list((STEPS | OTHERS).values())[group::4]
    points = np.random.default_rng(group).normal(size=(WIDTH, N))
    assert_each_lane_is_right(lambda v: [function(v) for function in functions], points)


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(list(STEPS)), max_size=4),
    st.sampled_from(list(ENDINGS)),
    st.integers(0, 10**6),
    st.sampled_from([0.3, np.inf, np.nan]),
)
def test_random_compositions(steps, ending, seed, special):
    points = np.random.default_rng(seed).normal(size=(WIDTH, N))
    points[seed % WIDTH, seed % N] = special
    assert_each_lane_is_right(composed(steps, ending), points)


def fails_in_places(x):
    return jnp.sum(jnp.where(x > 1.5, jnp.nan, (x - 0.3) ** 2 + jnp.sin(3 * x)))


def searched(fun, n, runs, **options):
    """The runs, and whether they lay along the last axis."""
    box = {"lower": np.full(n, -2.0), "upper": 1.6}
    with mock.patch.object(Lanes, "map", autospec=True, side_effect=Lanes.map) as spy:
        result = qg.minimize(fun, **box, method=PAPER, runs=runs, devices=1, **options)
    return result.runs, spy.call_args.args[0].last


def test_a_search_is_the_same_in_either_layout():
    options = {"max_evals": 1500, "target": -2.0, "history": 8}
    runs, last = searched(fails_in_places, 12, 40, **options)
    with accelerator_branch():
        expected, last_there = searched(fails_in_places, 12, 40, **options)
    assert (last, last_there) == (True, False)
    assert len(np.unique(runs.nit)) > 3
    assert_array_equal(runs.nfev, expected.nfev)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), runs, expected)


def test_a_history_is_not_copied_at_each_iteration():
    """XLA would transpose all of it, there and back, to write one sample along the last axis."""
    box = {"lower": np.full(3, -2.0), "upper": 1.6, "max_evals": 50}
    with mock.patch.object(Lanes, "map", autospec=True, side_effect=Lanes.map) as spy:
        result = qg.minimize(fails_in_places, **box, method=PAPER, runs=12, devices=1, history=78)
    lanes, _, *inputs = spy.call_args.args
    assert (lanes.last, result.runs.history.fun.shape) == (True, (12, 78))
    assert not any(77 in leaf.shape for leaf in jax.tree.leaves(inputs))


def test_long_arrays_keep_the_last_axis():
    times = np.linspace(0, 1, 200)
    _, last = searched(lambda x: jnp.sum((x[0] * times - x[1]) ** 2), 2, 40, max_evals=20)
    assert not last


def drawing_in_a_loop(x):
    def draw(carry):
        key, own = jax.random.split(carry[1])
        return carry[0] + 1, key, carry[2] + jax.random.normal(own, x.shape)

    start = 0, jax.random.key(1, impl="rbg"), jnp.zeros_like(x)
    return jnp.sum((x - jax.lax.while_loop(lambda carry: carry[0] < 2, draw, start)[2] / 9) ** 2)


def writing_to_a_reference(x):
    reference = jax.new_ref(jnp.zeros_like(x))
    reference[...] = x - 0.3
    return jnp.sum(reference[...] ** 2)


@pytest.mark.parametrize("fun", [drawing_in_a_loop, writing_to_a_reference])
def test_what_is_not_plain_arithmetic_is_left_to_vmap(fun):
    runs, last = searched(fun, 2, 12, max_evals=100)
    assert not last
    assert_allclose(runs.fun, jax.lax.map(fun, runs.x), atol=1e-12)
