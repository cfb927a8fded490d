"""q-gradients along random directions, alone and in Optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import accelerator_branch, assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._calculus.directions import Directions

X = np.linspace(-1, 2, 6)


def estimate(loss, params=X, sigma=0.5, key=0, updates=None, **options):
    transform = qg.replace_with_q_gradient(sigma, key, loss, **options)
    updates = optax.tree.zeros_like(params) if updates is None else updates
    return transform.update(updates, transform.init(params), params)[0]


@settings(max_examples=8)
@given(st.sampled_from([1, 5, 300_000]), st.integers(1, 9), st.sampled_from([np, jnp]))
def test_a_weighted_sum_is_that_of_the_rows(n, count, xp):
    random = np.random.default_rng(count)
    normal, weights = random.normal(size=Directions.draws_for(n, count)), random.normal(size=count)
    rows = np.array([np.sign(normal[:n]) * normal[n + j : 2 * n + j] for j in range(count)])
    directions = Directions.of(xp.asarray(normal), n, count)
    assert_array_equal(directions.rows(0, count), rows)
    assert_allclose(directions.weighted_sum(xp.asarray(weights)), weights @ rows, atol=1e-12)


def test_the_mean_is_the_gradient_of_the_smoothed_loss():
    slopes = estimate(lambda x: jnp.sum(jnp.sin(3 * x) + x**3), directions=400_000)
    smoothed = 3 * np.cos(3 * X) * np.exp(-((3 * 0.5) ** 2) / 2) + 3 * (X**2 + 0.5**2)
    assert_allclose(slopes, smoothed, atol=0.12)  # Four standard errors.


def test_the_error_is_that_of_independent_directions():
    n, k = 400, 20
    one = jax.vmap(lambda key: estimate(jnp.sum, np.zeros(n), key=key, directions=k))
    errors = one(jax.random.split(jax.random.key(0), 300)) - 1
    assert_allclose((errors**2).mean(), (n + 1) / k, rtol=0.1)


@pytest.mark.parametrize("n", [3, 50_000])
def test_a_step_costs_two_evaluations_a_direction(n):
    seen = []

    def loss(x):
        jax.debug.callback(seen.append, x[0])
        return jnp.sum(x)

    jax.block_until_ready(estimate(loss, np.zeros(n), directions=7))
    jax.effects_barrier()
    assert len(seen) == 14
    assert_allclose(np.sort(seen), -np.sort(seen)[::-1])


def test_memory_does_not_follow_the_number_of_directions():
    x = jax.ShapeDtypeStruct((2_000_000,), np.float32)
    step = jax.jit(lambda x: estimate(lambda x: jnp.sum(jnp.tanh(x)), x, directions=500))
    assert step.lower(x).compile().memory_analysis().temp_size_in_bytes < 30 * 4 * x.size


def test_masked_and_integer_leaves_keep_their_updates():
    params = {"a": jnp.ones(3, jnp.float32), "b": jnp.ones(2), "count": jnp.int32(4)}
    updates = jax.tree.map(lambda leaf: 7 * leaf, params)
    slopes = estimate(
        lambda p: (p["a"].sum() * p["b"].sum() * p["count"], "aux"),
        params,
        updates=updates,
        mask={"a": True, "b": False, "count": True},
        directions=20_000,
        has_aux=True,
    )
    assert_same((slopes["b"], slopes["count"]), (updates["b"], updates["count"]))
    assert slopes["a"].dtype == np.float32
    assert_allclose(slopes["a"], 8, rtol=0.06)


def test_a_vanishing_sigma_gives_the_gradient():
    x = X.astype(np.float32)
    slopes = estimate(lambda x: jnp.sum(jnp.sin(x)), x, sigma=0.0, directions=100_000)
    assert_allclose(slopes, np.cos(x), atol=0.04)


def test_failed_probes_are_left_out_and_only_failures_give_nan():
    walled = estimate(lambda x: jnp.where(x[0] < -0.5, x[1], jnp.nan), directions=40_000)
    assert_allclose(walled, np.arange(6) == 1, atol=0.04)
    on_the_edge = estimate(lambda x: jnp.sqrt(x).sum(), np.full(50, 0.01), directions=8)
    assert_array_equal(on_the_edge, 0)
    assert np.isnan(estimate(lambda x: jnp.sum(x) * jnp.inf, directions=4)).all()


def test_it_trains_through_steps_in_a_scan():
    target = np.round(np.random.default_rng(0).normal(0, 2, 300))

    def loss(x):
        return jnp.abs(jnp.round(x) - target).mean()

    replace = qg.replace_with_q_gradient(0.3, 0, loss, directions=32)
    optimizer = optax.chain(replace, optax.adam(optax.linear_schedule(0.2, 0.01, 500)))

    def step(carry, _):
        updates, state = optimizer.update(0 * carry[0], carry[1], carry[0])
        return (carry[0] + updates, state), None

    start = jnp.zeros(300)
    assert loss(jax.lax.scan(step, (start, optimizer.init(start)), length=500)[0][0]) < 0.01


def test_it_lowers_for_a_gpu():
    with accelerator_branch():
        step = jax.jit(lambda x: estimate(lambda x: jnp.sum(jnp.cos(x)), x, directions=3))
        assert "cosine" in step.trace(X).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": 0}, "directions must be a whole number"),
        ({"directions": 2.5}, "directions must be a whole number"),
        ({"directions": 10**9}, "at most 16,777,216"),
        ({"directions": 4, "max_probes": 8}, "only one"),
    ],
)
def test_bad_counts_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qg.replace_with_q_gradient(0.1, 0, **options)
