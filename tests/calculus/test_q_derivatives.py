import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import output_of, python
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qgrad_jax as qg

points = st.floats(0.2, 2) | st.floats(-2, -0.2)
factors = st.floats(-2, 0.9) | st.floats(1.1, 3)
X = np.array([0.7, -1.2, 0.4])


def power(x, n):
    return x**n


def shifted_cube(x):
    return (x - 1) ** 3


def coupled(x):
    return jnp.sum(jnp.exp(x / 2) * jnp.roll(x, 1)) + jnp.prod(jnp.cos(x))


def f(x):
    return jnp.sin(x) + x


def g(x):
    return 2 + x**2


COMBINED = [lambda x: 3 * f(x) - 2 * g(x), lambda x: f(x) * g(x), lambda x: f(x) / g(x)]


@settings(max_examples=25)
@given(points, factors, st.integers(1, 6))
def test_powers_give_the_q_number(x, q, n):
    expected = sum(q**k for k in range(n)) * x ** (n - 1)
    assert_allclose(qg.q_derivative(power)(x, q, n), expected, rtol=1e-11, atol=1e-12)


@settings(max_examples=25)
@given(points, factors)
def test_linearity_product_and_quotient_rules(x, q):
    df, dg, *combined = (qg.q_derivative(h)(x, q) for h in (f, g, *COMBINED))
    rules = [3 * df - 2 * dg, f(q * x) * dg + g(x) * df, (g(x) * df - f(x) * dg) / g(x) / g(q * x)]
    assert_allclose(combined, rules, rtol=1e-10, atol=1e-12)


def test_q_derivative_applies_to_each_element():
    tree = {"a": np.array([[1.0, 2.0]]), "b": 3.0}
    slopes = qg.q_derivative(g)(tree, {"a": 2.0, "b": 3.0})
    assert_allclose(slopes["a"], [[3, 6]])
    assert_allclose(slopes["b"], 12)
    assert_allclose(qg.q_derivative(g)(1, np.array([1.0, 2.0])), [2, 3])


@pytest.mark.parametrize("two_sided", [False, True])
def test_matches_a_plain_loop(two_sided):
    q, expected = np.array([1.5, 0.3, -1.0]), []
    for step in np.diag((q - 1) * X):
        back = X - step if two_sided else X
        expected.append((coupled(X + step) - coupled(back)) / (X + step - back).sum())
    value, slopes = qg.value_and_q_grad(coupled, two_sided)(X, q)
    assert_allclose(value, coupled(X))
    assert_allclose(slopes, expected, rtol=1e-12)


@settings(max_examples=25)
@given(points | st.just(0.0), points | st.sampled_from([0.0, 1e-200, 1e-13]), st.booleans())
def test_offsets_give_the_secant_of_a_cube_anywhere(x, h, two_sided):
    expected = 3 * (x - 1) ** 2 + (0 if two_sided else 3 * (x - 1) * h) + h**2
    for transform in (qg.q_grad, qg.q_derivative, qg.q_jacobian):
        slope = transform(shifted_cube, two_sided, offsets=True)(x, h)
        assert_allclose(slope, expected, rtol=1e-9, atol=1e-11)


def test_offsets_for_each_leaf():
    def total(tree):
        return jnp.sum(tree["a"] ** 2) + tree["b"] ** 2

    tree, both = {"a": np.array([0.0, 1.0]), "b": 2.0}, qg.value_and_q_grad(total, offsets=True)
    value, slopes = both(tree, {"a": 3.0, "b": -0.5})
    assert_allclose([value, *slopes["a"], slopes["b"]], [5, 3, 5, 3.5])
    with pytest.raises(ValueError, match=r"^h\b"):
        both(tree, np.ones(4))


@pytest.mark.parametrize(("two_sided", "order"), [(False, 1), (True, 2)])
def test_order_of_convergence_to_the_gradient(two_sided, order):
    slopes = qg.q_grad(coupled, two_sided)
    errors = [np.linalg.norm(slopes(X, 1 + h) - jax.grad(coupled)(X)) for h in (1e-2, 1e-3)]
    assert np.log10(errors[0] / errors[1]) == pytest.approx(order, abs=0.02)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("tiny", [0, 1e-300, 1e-20, 1e-15, 1e-12, 1e-9, 3e-8])
def test_at_and_near_the_limits_it_is_the_partial_derivative(two_sided, tiny):
    x, q = np.array([tiny, -1.2, 0.4]), np.array([2.0, 1 + tiny, 1 - tiny])
    tolerance = 1e-14 if tiny == 0 else 2e-7
    assert_allclose(
        qg.q_grad(coupled, two_sided)(x, q), jax.grad(coupled)(x), atol=tolerance, rtol=0
    )


def test_a_tiny_secant_that_the_floats_resolve_is_kept():
    assert_allclose(qg.q_grad(lambda x: x**2)(1e-12, 2.0), 3e-12)


def test_a_short_secant_stands_in_where_autodiff_fails():
    def looped(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    assert_allclose(qg.q_grad(looped)(0.0, 2.0), 8, rtol=1e-6)
    assert_allclose(qg.q_grad(lambda x: jnp.sqrt(jnp.sum(x**2)))(jnp.zeros(2), 2.0), 1, rtol=1e-6)


def test_pytrees_args_and_dtypes():
    def fun(p, weight):
        return weight * jnp.sum(p["w"] ** 2) + p["b"] ** 2

    x = {"w": jnp.ones((2, 2), jnp.float32), "b": 2, "unused": None}
    slopes = qg.q_grad(fun)(x, {"w": 3.0, "b": 2.0, "unused": None}, 0.5)
    assert slopes["w"].dtype == jnp.float32
    assert_allclose(slopes["w"], np.full((2, 2), 2.0))
    assert_allclose(slopes["b"], 6)


@pytest.mark.parametrize("n", [3, 30])
def test_derivatives_match_the_closed_form_even_at_the_limits(n):
    x, q = np.resize([0.0, 1.5, -2.0], n), np.resize([2.0, 1.0, 0.5], n)
    slopes = qg.q_grad(lambda x: jnp.sum(x**3 + x**2))

    def closed(x, q):
        return (1 + q + q**2) * x**2 + (1 + q) * x

    found, expected = (
        jax.jit(jax.vmap(jax.grad(lambda x, q, h=h: h(x, q).sum(), (0, 1))))(x[None], q[None])
        for h in (slopes, closed)
    )
    assert_allclose(found, expected, atol=1e-12)


def test_no_nan_comes_from_an_untaken_branch():
    slopes = qg.q_grad(lambda x: jnp.sqrt(jnp.sum(x**2)))
    batch = jnp.array([[0.0, 1e-30], [0.0, 1.0], [1.0, 2.0]])
    assert np.isfinite(jax.vmap(jax.grad(lambda x: slopes(x, 1.5).sum()))(batch)).all()


def test_twenty_thousand_dense_probes_fit_in_a_gigabyte():
    code = """
        import re, pathlib, jax.numpy as jnp, qgrad_jax as qg
        slopes = qg.q_grad(lambda x: jnp.max(x * x), structure="dense")(jnp.ones(20_000), 3.0)
        assert (slopes == 4).all()
        status = pathlib.Path("/proc/self/status")
        print(re.findall(r"VmHWM:\\s*(\\d+)", status.read_text())[0] if status.exists() else "")
    """
    if not (kilobytes := output_of(python(code)).strip()):
        pytest.skip("peak memory is read from /proc")
    assert int(kilobytes) < 2**20


@pytest.mark.parametrize(
    ("fun", "x", "q", "two_sided", "expected"),
    [
        (jnp.sin, 1000, 1.004, True, (np.sin(1004) - np.sin(996)) / 8),
        (jnp.floor, 1000.5, 1.004, True, 1),
        (lambda x: 1 + (100 * x) ** 2, 1e-4, 2, False, 3),
        (lambda x: 1e5 + x**2, 1, 1.001, False, 2.001),
        (lambda x: x**2 - 1, 1, 1.00001, False, 2),
        (lambda x: jnp.exp(x) - 1, 1e-20, 2, False, 1),
    ],
)
def test_float32_keeps_real_secants_and_replaces_rounded_ones(fun, x, q, two_sided, expected):
    assert_allclose(qg.q_grad(fun, two_sided)(np.float32(x), q), expected, rtol=2e-3)


def test_changes_outside_the_arguments_are_seen_as_by_jax_grad():
    held = types.SimpleNamespace(weight=1.0, centre=np.zeros(30))
    slopes = qg.q_grad(lambda x: held.weight * jnp.sum((x - held.centre) ** 2))
    for held.weight, centre in ((1.0, 0), (1.0, 1), (1.0, 2), (5.0, 2)):
        held.centre = np.full(30, centre, float)
        assert_allclose(slopes(np.ones(30), 2.0), held.weight * (3 - 2 * centre))


def test_flags_and_sizes_in_args_stay_python_values():
    slopes = qg.q_grad(lambda x, k, double: jnp.sum(x[:k]) * (2 if double else 1))
    assert_allclose(slopes(X, 2.0, 2, True), [2, 2, 0])
    assert_allclose(slopes(X, 2.0, 1, False), [1, 0, 0])


def test_inside_shard_map():
    def sharded(check_vma):
        mesh, spec = jax.sharding.Mesh(jax.devices(), ("d",)), jax.P("d")
        slopes = partial(qg.q_grad(lambda x: jnp.sum(x**2)), q=2.0)
        return jax.jit(
            jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=check_vma)
        )(X)

    assert_allclose(sharded(False), 3 * X)
    with pytest.raises(ValueError, match="check_vma=False"):
        sharded(True)


def test_a_slope_that_fits_though_its_rise_does_not():
    slope = qg.q_grad(lambda x: 2e38 * x, two_sided=True)(np.float32(0.125), 9.0)
    np.testing.assert_allclose(slope, 2e38, rtol=1e-6)


@pytest.mark.parametrize("q", [None, {"a": 1.1, "b": None}, {"a": 1.1, "b": [2.0, None]}])
def test_a_missing_q_is_refused(q):
    slopes = qg.q_grad(lambda x: x["a"] ** 2 + x["b"].sum())
    with pytest.raises(ValueError, match="is None or left out"):
        slopes({"a": 1.0, "b": jnp.ones(2)}, q)
