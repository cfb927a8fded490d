"""Searches with exact derivatives. Most run on the host, which compiles nothing."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, ROOT, accelerator_branch, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import qgrad_jax as qg

TIMES = np.linspace(0, 4, 24)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.01 * np.cos(40 * TIMES)


class Calls:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)


def decay(p, xp=np):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - DATA


def decay_slopes(p):
    fall = np.exp(-p[1] * TIMES)
    return np.column_stack([fall, -p[0] * TIMES * fall, np.ones(24)])


@pytest.mark.parametrize("method", [qg.Auto(), qg.QBFGS(), qg.QCG()], ids=str)
@pytest.mark.parametrize("options", [{}, {"batch": 4}, {"runs": 2}, {"max_evals": 7}], ids=str)
def test_the_counts_are_the_calls(method, options):
    fun, jac = Calls(rosen), Calls(rosen_der)
    options = {"max_evals": 600, "target": 1e-12} | options
    result = qg.minimize(fun, np.zeros(6), jac=jac, host=True, method=method, **options)
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
    assert result.njev > 0
    assert result.success == (options["max_evals"] > 7)


def test_without_jac_there_are_none():
    assert qg.minimize(rosen, np.zeros(2), host=True, max_evals=9, jac="2-point").njev == 0


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_bounds_and_fixed_variables_against_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, goal, lower = rng.normal(size=(9, 6)), 3 * rng.normal(size=9), -rng.random(6)
    upper = np.r_[lower[0], rng.random(5)]
    rest = goal - matrix[:, 0] * lower[0]
    least = 2 * optimize.lsq_linear(matrix[:, 1:], rest, (lower[1:], upper[1:]), "bvls").cost
    box = {"lower": lower, "upper": upper, "host": True, "target": least * (1 + 1e-10)}
    jac = Calls(lambda x: 2 * (matrix @ x - goal) @ matrix)
    plain = qg.minimize(lambda x: np.sum((matrix @ x - goal) ** 2), jac=jac, max_evals=60, **box)
    fit = qg.least_squares(lambda x: matrix @ x - goal, jac=lambda x: matrix, max_evals=300, **box)
    assert plain.success
    assert fit.success
    assert ((lower <= jac.points) & (jac.points <= upper)).all()


@pytest.mark.parametrize(
    "jac",
    [decay_slopes, lambda p: -decay_slopes(p), lambda p: np.nan * decay_slopes(p)]
    + [lambda p, k=k: decay_slopes(p) * (np.arange(3) > k) for k in (0, 2)],
    ids=["right", "wrong", "NaN", "partly zero", "zero"],
)
def test_a_fit_ends_at_the_minimum_whatever_its_jacobian(jac):
    expected = optimize.least_squares(decay, np.ones(3), decay_slopes, gtol=1e-14, ftol=1e-14)
    fit = qg.least_squares(decay, np.ones(3), jac=jac, host=True, max_evals=150)
    assert fit.success
    assert_allclose(fit.x, expected.x, rtol=1e-6)


def test_an_objective_that_fails_or_writes_to_x_and_a_scalar_slope():
    def fun(x):
        x -= 1
        return x[0] ** 2 if x[0] > -0.1 else np.nan

    jac = Calls(lambda x: 2 * (x[0] - 1))
    result = qg.minimize(fun, [3.0], jac=jac, host=True, max_evals=200)
    assert result.njev == len(jac.points)
    assert np.min(jac.points) > 0.9
    assert qg.minimize(fun, [3.0], jac=jac, host=True, max_evals=8).fun < 1e-20


ON_THE_DISC = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
LEVEL = optimize.LinearConstraint([[1, -1, 0, 0]], 0, 0)


def distance(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    ("fun", "jac", "constraints", "most"),
    [
        (distance, lambda x: 2 * (x - 1), [ON_THE_DISC, LEVEL], 10),
        (
            distance,
            lambda x: 2 * (x - 1),
            {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x},
            10,
        ),
        (
            lambda x: qg.Constrained(distance(x), x @ x - 1),
            lambda x: qg.Constrained(2 * (x - 1), 2 * x),
            LEVEL,
            10,
        ),
        (lambda x: qg.Constrained(distance(x), x @ x - 1), lambda x: 2 * (x - 1), (), 60),
    ],
)
def test_constraints_in_every_form(fun, jac, constraints, most):
    options = {"constraints": constraints, "target": 1 + 1e-9, "max_evals": most}
    result = qg.minimize(fun, np.zeros(4), jac=jac, host=True, **options)
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-4)


def test_pytrees_aux_and_autodiff_on_workers():
    def misfit(p):
        whole = decay([*p["fall"], p["floor"]], jnp)
        return {"early": whole[:5], "late": whole[5:]}, ("text", p["floor"])

    def with_jacobian(p):
        return misfit(p), jax.jacfwd(lambda p: misfit(p)[0])(p)

    start, options = {"fall": np.ones(2), "floor": 1.0}, {"has_aux": True, "max_evals": 8}
    with ThreadPoolExecutor(2) as pool:
        own = qg.least_squares(with_jacobian, start, jac=True, executor=pool, **options)
        automatic = qg.least_squares(misfit, start, jac="autodiff", executor=pool, **options)
    for fit in (own, automatic):
        assert_allclose(fit.x["fall"], [2, 1.3], rtol=0.01)
        assert fit.aux == ("text", fit.x["floor"])


def test_many_residuals_and_masked_ones():
    times = np.linspace(0, 1, 5000)
    data = np.ma.masked_array(3 * times + 1, times > 0.9)
    rows = np.column_stack([times, np.ones(5000)])
    options = {"jac": lambda p: rows, "host": True, "target": 1e-18, "max_evals": 14}
    assert qg.least_squares(lambda p: rows @ p - data, np.ones(2), **options).success


def test_the_scipy_method():
    options = {"method": qg.scipy_method, "options": {"target": 1e-12}}
    found = optimize.minimize(lambda x: (rosen(x), rosen_der(x)), np.zeros(8), jac=True, **options)
    assert found.success
    assert found.nfev - 2 == found.njev < 100
    options["options"] = {"method": PAPER, "maxfev": 50}
    with pytest.warns(RuntimeWarning, match="not used"):
        assert optimize.minimize(rosen, np.zeros(2), jac=rosen_der, **options).njev == 0


@pytest.mark.parametrize("batch", [None, 5])
@pytest.mark.parametrize("stop", [1, 2, 9, 14])
def test_an_error_in_jac_and_a_checkpoint_change_nothing(batch, stop, tmp_path):
    def search(jac, path=None):
        options = {"jac": jac, "host": True, "batch": batch, "checkpoint": path}
        return qg.minimize(rosen, np.zeros(3), max_evals=90, **options)

    failing = Calls(lambda x: rosen_der(x) if len(failing.points) < stop else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        search(failing, tmp_path / "file")
    later = Calls(rosen_der)
    resumed, whole = search(later, tmp_path / "file"), search(rosen_der)
    assert_array_equal(resumed.x, whole.x)
    assert resumed.njev == whole.njev == stop - 1 + len(later.points)


def test_a_stored_search_goes_on_with_jac_and_without(tmp_path):
    path = shutil.copy(ROOT / "tests/data/checkpoint-v8-jac.npz", tmp_path)
    options = {"method": qg.QCG(), "host": True, "batch": 2, "checkpoint": path}
    assert qg.minimize(rosen, np.zeros(3), jac=rosen_der, max_evals=400, **options).fun < 1e-6
    with pytest.warns(UserWarning, match="restarts"):
        assert qg.minimize(rosen, np.zeros(3), max_evals=420, **options).njev == 0
    with pytest.warns(UserWarning, match="restarts"):
        assert qg.minimize(rosen, np.zeros(3), jac=rosen_der, max_evals=440, **options).njev > 0


def test_compiled_it_takes_the_path_of_the_host_and_calls_back_once_an_evaluation():
    fun, jac = Calls(rosen), Calls(rosen_der)
    called = [
        lambda x, own=own, like=like: jax.pure_callback(lambda x: own(np.array(x)), like, x)
        for own, like in ((fun, np.zeros(())), (jac, np.zeros(3)))
    ]
    options = {"method": qg.QBFGS(), "max_evals": 12, "lower": [0, 0.5, 0], "upper": [2, 0.5, 2]}
    compiled = qg.minimize(called[0], jac=called[1], **options)
    assert (compiled.nfev, compiled.njev) == (len(fun.points), len(jac.points))
    assert_allclose(compiled.x, qg.minimize(rosen, jac=rosen_der, host=True, **options).x)


def test_a_compilation_is_reused_but_never_stale():
    def search(centre, slope):
        def jac(x):
            return slope * (x - centre)

        options = {"method": qg.QCG(), "max_evals": 5}
        return qg.minimize(lambda x: jnp.sum((x - centre) ** 2), np.ones(2), jac=jac, **options)

    assert search(jnp.array([1.1, 1.3]), jnp.array([2.0, 2])).fun < 1e-20
    centre, right, wrong = jnp.array([[1.3, 0.9], [2, 2], [-2, -2]])
    with compilations() as seen:
        found = search(centre, right), search(centre, wrong)
    assert seen == []
    assert found[0].fun < 1e-20 < 1e-3 < found[1].fun


def test_a_compiled_fit_with_constraints():
    level = optimize.LinearConstraint(np.ones(3), 6, 6)
    options = {"method": qg.QBFGS(), "constraints": level, "max_evals": 9}
    result = qg.least_squares(lambda x: x - jnp.arange(3), jnp.ones(3), jac="autodiff", **options)
    assert_allclose(result.x, [1, 2, 3], atol=1e-6)


def test_vectorized_fits_agree_with_scipy():
    def fit(offset):
        options = {"method": qg.QBFGS(), "max_evals": 15, "jac": "autodiff"}
        return qg.least_squares(lambda p: decay(p, jnp) - offset, jnp.ones(3), **options).x

    offsets = 0.05 * np.random.default_rng(0).normal(size=(9, 24))
    for x, offset in zip(jax.jit(jax.vmap(fit))(offsets), offsets, strict=True):
        expected = optimize.leastsq(
            lambda p, own: decay(p) - own, np.ones(3), (offset,), ftol=1e-15
        )
        assert_allclose(x, expected[0], rtol=1e-6)


def test_a_batch_under_vmap_on_an_accelerator():
    def search(centre):
        options = {"method": qg.QCG(), "batch": 2, "max_evals": 14, "jac": "autodiff"}
        result = qg.minimize(lambda x: jnp.sum((x - centre) ** 2), jnp.ones(8), **options)
        return result.x

    centres = np.random.default_rng(0).normal(size=(2, 8))
    with accelerator_branch():
        assert_allclose(jax.jit(jax.vmap(search))(centres), centres)


def called_back(x):
    return jax.pure_callback(rosen, np.zeros(()), x)


@pytest.mark.parametrize(
    ("fun", "options", "error", "words"),
    [
        (called_back, {"jac": "autodiff"}, TypeError, "JAX can differentiate"),
        (lambda x: float(x[0]), {"jac": "autodiff", "host": True}, TypeError, "can differentiate"),
        (
            distance,
            {"jac": jnp.cos, "constraints": optimize.NonlinearConstraint(called_back, 0, 1)},
            TypeError,
            "each of `constraints`",
        ),
        (distance, {"jac": np.cos}, TypeError, "cannot trace `jac`"),
        (distance, {"jac": lambda x: x[:1]}, ValueError, "like x"),
        (distance, {"jac": lambda x: None, "host": True}, ValueError, "like x"),
        (distance, {"jac": True}, TypeError, r"\(value, gradient\)"),
        (distance, {"jac": "reverse"}, ValueError, "jac must be"),
        (distance, {"jac": "autodiff", "noisy": True}, ValueError, "noise"),
        (distance, {"jac": "autodiff", "integer": True}, ValueError, "integer"),
        (distance, {"jac": "autodiff", "vectorized": True}, ValueError, "vectorized"),
        (distance, {"jac": "autodiff", "method": PAPER}, ValueError, "QGradient"),
    ],
)
def test_refusals(fun, options, error, words):
    with pytest.raises(error, match=words):
        qg.minimize(fun, np.zeros(2), **options)
