"""Offsets, units and hidden float32 change neither an answer nor its standard errors."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import qgrad_jax as qg

NOISE = np.random.default_rng(0).normal(size=200)
fit = partial(qg.least_squares, host=True, max_evals=600)


def polyfit(x, y, degree):
    """The sum of squares, coefficients and their errors; taken about the means, to keep digits."""
    best, covariance = np.polyfit(x - x.mean(), y - y.mean(), degree, cov=True)
    squares = ((np.polyval(best, x - x.mean()) - (y - y.mean())) ** 2).sum()
    powers = range(degree, -1, -1)
    shift = np.array([[math.comb(j, i) * (-x.mean()) ** (j - i) for j in powers] for i in powers])
    best[-1] += y.mean()
    return squares, shift @ best, np.sqrt(np.diag(shift @ covariance @ shift.T))


SECONDS, YEARS = np.linspace(0, 5, 50), np.arange(1990.0, 2025)
POLYNOMIALS = {
    "timestamps": (1.7e9 + SECONDS, 20 + SECONDS + 0.1 * NOISE[:50], 1),
    "years": (YEARS, 5e6 + 3 * YEARS + 0.1 * (YEARS - 2000) ** 2 + 0.002 * NOISE[:35], 2),
}


@pytest.mark.parametrize(
    ("name", "host"), [("timestamps", True), ("years", True), ("years", False)]
)
def test_polynomials_far_from_the_origin(name, host):
    x, y, degree = POLYNOMIALS[name]
    found = fit(lambda p: (np if host else jnp).polyval(p, x) - y, np.ones(degree + 1), host=host)
    squares, best, errors = polyfit(x, y, degree)
    assert found.fun == pytest.approx(squares, rel=1e-3)
    assert (abs(found.x - best) < 0.1 * errors).all()
    assert_allclose(found.standard_errors, errors, rtol=2e-3)


def test_a_parameter_near_0_beside_large_values():
    x = np.linspace(-1, 1, 21)
    found = fit(lambda p: p[0] + p[1] * x**2 - (1e7 + 1e3 * x**3), [1.0, 1.0])
    assert_allclose(found.standard_errors[::-1], polyfit(x**2, 1e3 * x**3, 1)[2], rtol=1e-4)


def peak(t, height, centre, width, level):
    return level + height / (1 + ((t - centre) / width) ** 2)


TIMES = np.linspace(0, 60, 80)
PEAK = peak(TIMES, 2, 31, 5, 0) + 0.05 * NOISE[:80]
BEST, COVARIANCE = curve_fit(peak, TIMES, PEAK, [2, 31, 5, 0], xtol=1e-14)
ERRORS, START = np.sqrt(np.diag(COVARIANCE)), np.array([1.5, 30, 6, 0.2])
SHIFTS = st.sampled_from([0, -1e3, 2459000, 1.7e9])


@settings(max_examples=25)
@given(SHIFTS, SHIFTS, st.integers(-9, 9), st.integers(-20, 20))
def test_shifts_and_units_change_neither_a_fit_nor_its_errors(date, level, across, up):
    units, shifts = 10.0 ** np.array([up, across, across, up]), np.array([0, date, 0, level])
    t, y = (TIMES + date) * units[1], (PEAK + level) * units[0]
    found = fit(lambda p: peak(t, *p) - y, (START + shifts) * units)
    assert found.success
    assert (abs(found.x / units - shifts - BEST) < 0.05 * ERRORS).all()
    assert_allclose(found.standard_errors / units, ERRORS, rtol=0.01)


@settings(max_examples=20)
@given(SHIFTS, SHIFTS, st.integers(-9, 9), st.integers(-20, 20), st.booleans())
def test_shifts_and_units_do_not_change_a_minimum(shift, level, across, up, constrained):
    def fun(x):
        z = x / 10.0**across - origin
        if not constrained:
            return 10.0**up * (level + ((z - [-1, -2, -2]) ** 2 * [1, 10, 3]).sum())
        return qg.Constrained(10.0**up * (level + z @ [1, 2, 2]), eq=z @ z - 9)

    origin = shift * np.array([1, 0.3, 1e-3])
    result = qg.minimize(fun, (origin + 1) * 10.0**across, host=True, max_evals=1000)
    assert result.success
    assert_allclose(result.x / 10.0**across - origin, [-1, -2, -2], atol=0.01)


def test_a_constraint_far_from_the_origin_is_met_about_as_soon():
    def evaluations(origin):
        def fun(x):
            return qg.Constrained((x - origin) @ [1, 2, 2], eq=((x - origin) ** 2).sum() - 9)

        result = qg.minimize(fun, origin, host=True, target=-9 + 1e-6)
        assert result.violation <= 1e-6
        return result.nfev

    assert evaluations(np.array([527400.0, 6756900, -1000])) <= 2 * evaluations(np.zeros(3))


@pytest.mark.parametrize("budget", [30, 45, 60, 90])
def test_a_small_budget_gives_the_right_errors_or_none(budget):
    found = fit(
        lambda p: peak(TIMES + 2459000, *p) - PEAK,
        BEST + np.array([0, 2459000, 0, 0]),
        max_evals=budget,
    )
    if np.isnan(found.standard_errors).all():
        assert "no standard errors" in found.message
        assert budget < 90
    else:
        assert_allclose(found.standard_errors, ERRORS, rtol=0.02)


@pytest.mark.parametrize("width", [0.05, 0.3])
def test_a_float32_series_in_the_model(width):
    series = pd.Series(np.linspace(1549, 1552, 200), dtype="float32")
    x = series.to_numpy(float)
    y = peak(x, -0.6, 1550.3, width, 1) + 0.01 * NOISE
    best, covariance = curve_fit(peak, x, y, [-0.6, 1550.3, width, 1])
    found = fit(lambda p: peak(series, *p) - y, [-0.5, 1550.25, 1.5 * width, 1.1])
    assert found.fun == pytest.approx(((peak(x, *best) - y) ** 2).sum(), rel=1e-3)
    assert_allclose(found.standard_errors, np.sqrt(np.diag(covariance)), rtol=0.05)


@pytest.mark.parametrize("key", range(3))
def test_float32_behind_a_python_float(key):
    def fun(x):
        x = x.astype(np.float32)
        return qg.Constrained(float(x @ x), eq=float(x.prod() - np.float32(3070.7)))

    result = qg.minimize(fun, np.ones(2), host=True, key=key, max_evals=600)
    assert result.feasible
    assert result.fun == pytest.approx(2 * 3070.7, rel=1e-5)


FALLING = 2 - SECONDS / 2 + 0.05 * NOISE[:50]


@pytest.mark.parametrize("host", [False, True])
def test_an_infinite_slope_gives_no_standard_errors(host):
    found = fit(lambda p: p[0] + p[1] ** 0.5 * SECONDS - FALLING, [1.0, 1.0], lower=0, host=host)
    assert_allclose(found.x, [FALLING.mean(), 0], atol=1e-6)
    assert np.isnan(found.standard_errors).all()
    assert "finite slopes" in found.message


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lambda p: p[0] + p[1] * SECONDS, {"lower": 0}),
        (lambda p: p[0] + p[1] * SECONDS, {"constraints": {"type": "ineq", "fun": lambda p: p[1]}}),
        (lambda p: p[0] + p[1] ** 2 * SECONDS, {}),
        (lambda p: p[0] + np.exp(p[1]) * SECONDS, {}),
    ],
)
def test_a_minimum_where_a_whole_step_would_seem_to_gain(model, options):
    found = fit(lambda p: model(p) - FALLING, [1.0, 1.0], **options)
    assert found.fun == pytest.approx(50 * FALLING.var(), rel=1e-5)
    assert found.success


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("key", range(4))
def test_the_best_point_of_a_global_phase_is_descended_from(key):
    t = np.linspace(300, 400, 40)
    y = 1.2 / (1 + np.exp(-(t - 352) / 4)) + 0.05 * NOISE[:40]
    options = {"key": key, "max_evals": 30_000, "target": ((0.05 * NOISE[:40]) ** 2).sum()}
    assert fit(lambda p: p[0] / (1 + np.exp(-(p[1] + p[2] * t))) - y, [0.5] * 3, **options).success


@pytest.mark.parametrize("seed", range(5))
def test_a_decay_far_above_its_start(seed):
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(seed)
    noise = 0.05 * rng.normal(size=40)
    y = rng.uniform(1, 3) * np.exp(-rng.uniform(0.2, 2) * t) + rng.uniform(30, 100) + noise
    with np.errstate(all="ignore"):
        fit = qg.least_squares(
            lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, np.ones(3), host=True, max_evals=3000
        )
    assert fit.fun <= noise @ noise


def test_the_place_of_a_step_leaves_the_errors_of_its_levels():
    t = np.linspace(0, 5, 40)
    y = np.where(t > 2, 3, 1) + 0.1 * NOISE[:40]
    fit = qg.least_squares(
        lambda p: np.where(t > p[0], p[1], p[2]) - y, [2.5, 2, 2], host=True, max_evals=1000
    )
    counts = np.array([(t > 2).sum(), (t <= 2).sum()])
    assert_allclose(fit.standard_errors, [np.inf, *np.sqrt(fit.fun / 38 / counts)], rtol=1e-6)
