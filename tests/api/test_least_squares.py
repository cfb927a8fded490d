"""`least_squares` against SciPy and the normal equations, and `q_jacobian` against autodiff."""

import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qgrad_jax as qg

TIMES = np.linspace(0, 5, 60)
NOISE = 0.05 * np.random.default_rng(0).normal(size=60)


def wave(times, height, rate, frequency, xp=np):
    return height * xp.exp(-rate * times) * xp.sin(frequency * times)


DATA = wave(TIMES, 2, 0.3, 7) + NOISE


@pytest.mark.parametrize("way", ["compiled", "host", "vectorized", "executor"])
def test_a_frequency_from_a_bad_start_with_the_covariance_of_curve_fit(way):
    def residuals(p):
        parameters = p.T[..., None] if way == "vectorized" else p
        return wave(TIMES, *parameters, jnp if way == "compiled" else np) - DATA

    with ThreadPoolExecutor(2) as pool:
        options = {} if way == "compiled" else {way: pool if way == "executor" else True}
        box = {"lower": 0, "upper": [5, 2, 15]}
        fit = qg.least_squares(residuals, np.ones(3), **box, max_evals=1500, **options)
    best, covariance = scipy.optimize.curve_fit(wave, TIMES, DATA, [2, 0.3, 7], xtol=1e-14)
    assert_allclose(fit.x, best, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert_allclose(fit.residuals, wave(TIMES, *np.asarray(fit.x)) - DATA, atol=1e-12)
    assert fit.fun == pytest.approx((fit.residuals**2).sum())
    assert fit.nfev <= 1500


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.integers(1, 6), st.integers(-4, 4))
def test_a_linear_fit_takes_a_few_jacobians_in_any_units(seed, n, decades):
    random, units = np.random.default_rng(seed), np.logspace(0, decades, n)
    matrix, data = random.normal(size=(20, n)) / units, random.normal(size=20)
    best, (squares,), *_ = np.linalg.lstsq(matrix, data)
    options = {"host": True, "target": squares * (1 + 1e-9)}
    fit = qg.least_squares(lambda x: matrix @ x - data, units, **options)
    assert fit.nfev <= 6 * (n + 1)
    assert_allclose(fit.x / units, best / units, atol=1e-4)
    expected = squares / (20 - n) * np.linalg.inv((matrix * units).T @ (matrix * units))
    assert_allclose(fit.covariance / np.outer(units, units), expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("place", "width", "host"),
    [(6563, 0.02, True), (1.7e9, 600, True), (0, 1e-9, True), (1.7e9, 600, False)],
)
def test_the_covariance_of_a_narrow_peak(place, width, host):
    def peak(times, centre, spread):
        return np.exp(-(((times - centre) / spread) ** 2))

    def residuals(p):
        return peak(place + width * (TIMES - 2.5), *np.asarray(p)) - data

    def called_back(p):
        return jax.pure_callback(residuals, jnp.asarray(data), p)

    data, options = peak(TIMES, 2.7, 1) + NOISE, {"scale": width if place else 1, "max_evals": 300}
    best, covariance = scipy.optimize.curve_fit(peak, TIMES, data, [2.7, 1], xtol=1e-14)
    start = np.array([place - 2.5 * width, 0]) + width * best
    fit = qg.least_squares(residuals if host else called_back, start, host=host, **options)
    assert_allclose(np.diagonal(fit.covariance), width**2 * np.diagonal(covariance), rtol=1e-3)
    assert fit.nfev <= 300


def test_parameters_that_cannot_be_told_apart_are_named():
    def residuals(p):
        return p["a"] * p["b"] * TIMES + p["c"] - (3 * TIMES + NOISE)

    fit = qg.least_squares(residuals, {"a": 1.0, "b": 2.0, "c": 1.0}, host=True, max_evals=100)
    line = np.polyfit(TIMES, 3 * TIMES + NOISE, 1, cov=True)[1]
    assert_allclose(np.diagonal(fit.covariance), [np.inf, np.inf, line[1, 1]], rtol=1e-4)
    assert "Not identifiable" in fit.message
    assert "x['a'], x['b']." in fit.message


@pytest.mark.parametrize("n", [1, 2])
def test_a_sum_of_squares_in_place_of_the_residuals_is_pointed_out(n):
    """For one parameter, one residual is an equation to solve."""
    fit = qg.least_squares(lambda p: np.sum((p - 3) ** 2), np.ones(n), host=True, max_evals=50)
    assert ("return the residuals themselves" in fit.message) == (n > 1)


def test_one_residual_suffices_where_one_parameter_is_free():
    box = {"lower": [0, 1], "upper": [9, 1]}
    fit = qg.least_squares(lambda p: p.sum() - 3, np.ones(2), **box, host=True, max_evals=50)
    assert_allclose(fit.x, [2, 1])
    assert "return the residuals themselves" not in fit.message


def test_the_covariance_keeps_to_equalities_and_fixed_variables():
    def residuals(p):
        return qg.Constrained((p[0] + p[1]) * TIMES + p[2] - (3 * TIMES + NOISE), eq=p[0] - p[1])

    box = {"lower": [-9, -9, 0], "upper": [9, 9, 0]}
    fit = qg.least_squares(residuals, [1.0, 2.0, 0.0], **box, host=True, max_evals=100)
    (half,), ((variance,),) = scipy.optimize.curve_fit(
        lambda t, a: 2 * a * t, TIMES, 3 * TIMES + NOISE
    )
    assert_allclose(fit.x, [half, half, 0], rtol=1e-6)
    assert_allclose(fit.covariance, variance * np.outer([1, 1, 0], [1, 1, 0]), rtol=1e-4)


def test_a_million_residuals_in_bounded_memory():
    times = np.linspace(0, 1, 1_000_000)
    data = 2 * times + 1 + np.random.default_rng(0).normal(size=len(times))
    best, covariance = np.polyfit(times, data, 1, cov=True)
    tracemalloc.start()
    fit = qg.least_squares(
        lambda p: p[0] * times + p[1] - data, [5.0, 5.0], host=True, max_evals=60
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * data.nbytes
    assert_allclose(fit.x, best, atol=1e-4)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda x: None, {}, "must return residuals"),
        (lambda x: 1j * x, {}, "imaginary"),
        (lambda x: x[: 1 + (x[0] == 1)], {}, "residuals"),
        (lambda x: x, {"sigma": 0.1}, "weight the data"),
        (lambda x: x, {"bounds": (0, 1)}, "lower="),
    ],
)
def test_bad_residuals_are_named(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qg.least_squares(residuals, [1.0, 2.0], host=True, **options)


def outputs(x, shift):
    return {"grid": jnp.outer(jnp.sin(x["a"]), x["a"] + shift), "one": x["b"] ** 3 * x["a"][0]}


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("q", "atol"), [(1.0, 1e-12), (1 + 1e-6, 1e-4)])
def test_q_jacobian_tends_to_the_jacobian(q, atol, two_sided):
    x = {"a": jnp.array([0.7, 0.0, -2.0]), "b": jnp.array(1.5)}
    found, expected = qg.q_jacobian(outputs, two_sided)(x, q, 0.5), jax.jacobian(outputs)(x, 0.5)
    chex.assert_trees_all_equal_shapes(found, expected)
    chex.assert_trees_all_close(found, expected, atol=atol)


def test_q_jacobian_of_powers_under_jit_and_vmap():
    powers, x, qs = np.arange(1, 5), np.array([1.5, -0.5]), np.array([0.3, 2.0])
    jacobian = qg.q_jacobian(lambda x: (x[0] ** powers * x[1], x.sum()), has_aux=True)
    found, sums = jax.jit(jax.vmap(jacobian, (None, 0)))(x, qs)
    brackets = (qs[:, None] ** powers - 1) / (qs[:, None] - 1)
    assert_allclose(found[..., 0], brackets * x[0] ** (powers - 1) * x[1])
    assert_allclose(found[..., 1], [x[0] ** powers] * 2)
    assert_allclose(sums, 1)


def line(p):
    return p["slope"] * TIMES + p["level"] - (3 * TIMES + NOISE)


LINE = {"slope": 1.0, "level": 1.0}


def test_standard_errors_are_shaped_like_x():
    errors = qg.least_squares(line, LINE, host=True, max_evals=60).standard_errors
    expected = np.diag(np.polyfit(TIMES, NOISE, 1, cov=True)[1]) ** 0.5
    assert_allclose([errors["slope"], errors["level"]], expected, rtol=1e-5)
    assert qg.minimize(np.abs, 1.0, host=True, max_evals=9).standard_errors is None


@pytest.mark.parametrize("vectorized", [False, True])
def test_masked_residuals_are_left_out_and_a_model_gains_nothing_by_masking_more(vectorized):
    data = np.ma.masked_where(TIMES > 4, np.where(TIMES > 4, np.nan, np.log(TIMES + 2) + NOISE))
    options = {"host": True, "vectorized": vectorized, "max_evals": 500}
    fit = qg.least_squares(lambda p: np.ma.log(TIMES + p[..., :1]) - data, [1.0], **options)
    expected = scipy.optimize.curve_fit(
        lambda t, a: np.log(t + a), TIMES[TIMES <= 4], data.compressed()
    )
    assert_allclose([*fit.x, *fit.covariance[0]], [*expected[0], *expected[1][0]], rtol=1e-4)


@pytest.mark.parametrize("host", [False, True])
def test_a_residual_that_always_fails_is_named(host):
    data = np.where(np.arange(60) == 17, np.nan, NOISE)
    options = {"host": host, "method": qg.QGradient(1, 1, 0.5), "max_evals": 30}
    fit = qg.least_squares(lambda p: {"y": p - data}, 1.0, **options)
    assert (fit.success, "residuals['y'][17] is not finite" in fit.message) == (False, True)


def test_as_many_residuals_as_parameters_and_a_budget_of_one():
    fit = qg.least_squares(lambda p: p**2 - [2, 3], [1.0, 1.0], host=True, max_evals=100)
    assert (fit.success, np.isinf(fit.covariance).all()) == (True, True)
    fit = qg.least_squares(line, LINE, host=True, max_evals=1)
    assert (fit.nfev, fit.residuals.tolist()) == (1, line(LINE).tolist())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("before_the_end", [0, 4])
def test_trouble_in_the_last_evaluations_keeps_the_fit(error, before_the_end):
    whole, calls = qg.least_squares(line, LINE, host=True, max_evals=30), itertools.count(1)

    def failing(p):
        if next(calls) == whole.nfev - before_the_end:
            raise error
        return line(p)

    try:
        fit = qg.least_squares(failing, LINE, host=True, max_evals=30)
    except ZeroDivisionError as caught:
        fit = caught.qgrad_result
    expected = qg.Status.INTERRUPTED if error is KeyboardInterrupt else qg.Status.OBJECTIVE_ERROR
    assert (fit.x, fit.status) == (whole.x, expected)


@pytest.mark.parametrize("unit", [1e-48, 1.0, 1e42])
def test_standard_errors_on_the_host_keep_float64_though_jax_does_not(unit):
    times = np.linspace(1, 2, 20)
    data = 2 * times + 0.1 * np.cos(40 * times)
    with jax.enable_x64(False):
        fit = qg.least_squares(lambda p: p / unit * times - data, unit, host=True, max_evals=200)
        errors = fit.standard_errors
    squares = data @ data - (times @ data) ** 2 / (times @ times)
    assert errors.dtype == np.float64
    np.testing.assert_allclose(errors, unit * (squares / 19 / (times @ times)) ** 0.5, rtol=1e-4)
