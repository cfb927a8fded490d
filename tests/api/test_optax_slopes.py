"""Where the transformations probe, and how exact their slopes are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optax_helpers import INPUTS, TARGETS, estimate, loss, replace

import qgrad_jax as qg


@pytest.mark.parametrize(
    ("dtype", "two_sided", "error"),
    [("float64", False, 1e-6), ("float32", False, 2e-2), ("float32", True, 1e-3)],
)
@pytest.mark.parametrize("sigma", [1e-9, 0.0])
def test_a_vanishing_sigma_gives_the_gradient_of_a_network(sigma, dtype, two_sided, error):
    def network(params, batch):
        return jnp.mean((jnp.tanh(batch[0] @ params[0]) @ params[1] - batch[1]) ** 2)

    params = [jnp.full((2, 3), 0.3, dtype).at[0, 0].set(0), jnp.ones((3, 1), dtype)]
    batch = INPUTS.astype(dtype), TARGETS.astype(dtype)
    found = estimate(
        replace(sigma, two_sided=two_sided), params, network, batch=batch, value=0, other=1
    )
    for leaf, expected in zip(found, jax.grad(network)(params, batch), strict=True):
        assert_allclose(leaf, expected, atol=error)


@pytest.mark.parametrize(
    ("options", "calls"),
    [
        ({"mask": {"w": False, "b": True}}, 2),
        ({"max_probes": 2}, 3),
        ({"max_probes": 5, "two_sided": True}, 5),
    ],
)
def test_masks_and_caps_save_evaluations(options, calls):
    seen = []

    def counted(params):
        jax.debug.callback(lambda _: seen.append(1), params)
        return loss(params)

    jax.block_until_ready(estimate(replace(**options), value_fn=counted))
    jax.effects_barrier()
    assert len(seen) == calls


def test_the_cap_is_unbiased():
    def one(key):
        return estimate(
            qg.replace_with_q_gradient(0.1, key, max_probes=3),
            jnp.ones(7),
            lambda x: x @ jnp.arange(1.0, 8),
        )

    estimates = jax.vmap(one)(jnp.arange(4000))
    assert_array_equal(np.count_nonzero(estimates, axis=1), 3)
    assert_allclose(estimates.mean(axis=0), np.arange(1, 8), rtol=0.08)


def test_mixed_dtypes_and_none():
    params = {
        "half": jnp.full(2, 2, jnp.bfloat16),
        "single": jnp.full(2, 2, jnp.float32),
        "none": None,
        "count": jnp.array(3),
    }
    slopes = estimate(
        replace(1e-6, two_sided=True),
        params,
        lambda p: loss([p["half"].astype("float32"), p["single"]]),
    )
    assert jax.tree.map(lambda a: a.dtype, slopes) == jax.tree.map(lambda a: a.dtype, params)
    assert_allclose(slopes["half"].astype(float), 3, rtol=0.02)
    assert_allclose(slopes["single"], 3, rtol=1e-3)


@pytest.mark.parametrize(("n", "offset"), [(4, 1e4), (10_000, 0)])
def test_the_floor_rises_above_the_rounding_of_a_large_loss(n, offset):
    transform, params = replace(0.0), jnp.ones(n, jnp.float32)
    state = transform.init(params)

    def value_fn(params):
        return offset + loss(params)

    for _ in range(4):
        slopes, state = transform.update(params, state, params, value_fn=value_fn)
    assert_allclose(slopes, 1, atol=0.12)  # A one-sided floor of 0.1 is off by that much.


@pytest.mark.parametrize(
    ("dtype", "factor"),
    [("float32", 1e38), ("float32", 3e38), ("float32", 1e-30), ("float16", 1e6)],
)
@pytest.mark.parametrize("two_sided", [False, True])
def test_extreme_slopes_give_a_unit_direction(dtype, factor, two_sided):
    def steep(p):
        return factor * jnp.sum(p.astype(jnp.float32))

    descent = qg.q_gradient_descent(0.1, 1.0, 0.9, key=0, two_sided=two_sided)
    assert_allclose(estimate(descent, jnp.zeros(4, dtype), steep), -0.5, rtol=1e-3)


@pytest.mark.parametrize("factor", [1e5, 1e-13])
def test_slopes_beyond_float16_keep_their_proportions(factor):
    def tilted(p):
        return factor * (p.astype(jnp.float32) @ np.float32([1000, 1]))

    step = estimate(qg.q_gradient_descent(0.1, 1.0, 0.9, key=0), jnp.zeros(2, "float16"), tilted)
    assert_allclose(step, [-1, -0.001], rtol=2e-3)


def test_scaled_slopes_stay_finite():
    slopes = estimate(replace(max_probes=1), jnp.zeros(8, "float32"), lambda p: 1e38 * p.sum())
    assert 1e38 < slopes.max() < np.inf


@pytest.mark.parametrize("options", [{}, {"two_sided": True}, {"directions": 4000}], ids=str)
@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-6), (1024, 1)])
def test_a_sigma_that_the_loss_resolves_is_not_overridden(origin, unit, options):
    params, transform = jnp.full(1, origin + unit, "float32"), replace(0.01 * unit, **options)
    slope = estimate(transform, params, lambda p: jnp.sin((p - origin) / unit).sum())
    assert_allclose(slope * unit, np.cos(1), rtol=0.06)


def test_a_large_parameter_does_not_drown_the_others_along_random_directions():
    params = jnp.array([0, 1, 1000, 0], "float32")
    assert_allclose(estimate(replace(0, directions=4000), params, jnp.sum), 1, atol=0.15)


@pytest.mark.parametrize(
    ("dtype", "said"), [("float32", "float32 before"), ("complex64", "real numbers")]
)
def test_what_would_give_zeros_is_refused(dtype, said):
    with pytest.raises(TypeError, match=said):
        estimate(replace(0.01), jnp.ones(100, dtype), lambda p: abs(p).astype("bfloat16").mean())


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.parametrize("cast", [lambda value: value, lambda value: value.astype("float32")])
def test_parameters_in_half_precision(dtype, cast):
    slopes = estimate(replace(0.01), jnp.ones(100, dtype), lambda p: cast(jnp.mean((p - 3) ** 2)))
    assert slopes.dtype == dtype
    assert_allclose(slopes.astype("float32"), -0.04, rtol=0.1)


def test_a_model_that_insists_on_half_precision():
    def model(p):
        return jax.lax.mul(p, jnp.full(3, 2, "bfloat16")).astype("float32").sum()

    assert_allclose(estimate(replace(), jnp.ones(3, "bfloat16"), model).astype("float32"), 2)


def test_a_large_parameter_does_not_lengthen_the_directions_of_a_small_one():
    def wavy(p):
        return jnp.sin(100 * p[0]) / 100 + (p[1] - 1000) / 1e3

    params = jnp.array([0, 1000], "float32")
    assert_allclose(estimate(replace(1e-3, directions=2000), params, wavy)[0], 1, atol=0.1)


def test_a_sigma_for_each_leaf_and_any_distribution():
    def sigma(step):
        return {"w": jnp.array([1.0, 2.0, 3.0]), "b": 0.5 + step}

    def twos(key, shape, dtype):
        return jnp.full(shape, 2, dtype)

    # A secant of (x - 0.5)^2 has the slope 2x - 1 + h.
    slopes = estimate(replace(sigma, distribution=twos))
    assert_allclose([*slopes["w"], slopes["b"]], [5, 1, 5, 3])
    masked = replace({"b": 1.0}, distribution=twos, mask={"w": False, "b": True}, upper={"b": 2})
    assert_allclose(estimate(masked)["b"], 2.5)
    with pytest.raises(ValueError, match=r"sigma\['w'\] is None or left out"):
        estimate(replace({"b": 1.0}))


@pytest.mark.parametrize(
    "distribution", [jax.random.cauchy, lambda *a: jax.random.uniform(*a, minval=-1)]
)
def test_directions_of_any_variance_give_the_slopes(distribution):
    transform = replace(directions=4000, distribution=distribution)
    assert_allclose(
        estimate(transform, jnp.zeros(3), lambda x: x @ jnp.arange(3.0)), [0, 1, 2], atol=0.2
    )


@pytest.mark.parametrize(
    "options", [{}, {"two_sided": True}, {"max_probes": 2}, {"directions": 2000}], ids=str
)
def test_no_probe_leaves_the_box(options):
    def inside_only(x):
        seen.append(x)
        return x @ np.float32([1, 2, 3])

    def value_fn(x):
        return jax.pure_callback(inside_only, jax.ShapeDtypeStruct((), "float32"), x)

    @jax.jit
    def slopes_for(sigma):
        transform = replace(sigma, lower=-0.3, upper=0.1, **options)
        return estimate(transform, jnp.array([-0.3, 0.1, 7], "float32"), value_fn)

    seen = []
    for sigma in (0.05, 1e-5):
        slopes = np.asarray(slopes_for(sigma))
        if "max_probes" not in options:
            assert_allclose(slopes, [1, 2, 3], atol=0.4 if "directions" in options else 0.01)
    assert -0.3 <= np.min(seen).item() < np.max(seen).item() <= 0.1


def test_a_fixed_variable_has_no_slope_along_directions():
    transform = replace(directions=4, lower=np.array([1, -9]), upper=np.array([1, 9]))
    assert estimate(transform, jnp.ones(2))[0] == 0
