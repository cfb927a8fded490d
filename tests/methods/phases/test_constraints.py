"""Constraints, against minima that are known in closed form."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import PAPER, accelerator_branch, assert_same, bowl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import qgrad_jax as qg

X0 = np.array([3.0, 2.0, -4.0])
HOST = {"host": True, "max_evals": 400}
# A search may use all of its tolerance, which moves x by about the square root of it.
TIGHT = {"constraint_tol": 1e-10}


def on_a_disc(x, radius=1.0):
    """The lowest point of a disc that lies at the height 2."""
    return qg.Constrained(
        3 * x[..., 0] + 4 * x[..., 1] + x[..., 2],
        ineq=x[..., 0] ** 2 + x[..., 1] ** 2 - radius**2,
        eq=x[..., 2] - 2,
    )


def assert_on_the_rim(x, radius=1.0, atol=1e-4):
    assert_allclose(x, [-0.6 * radius, -0.8 * radius, 2], atol=atol)


@pytest.mark.parametrize(
    "options",
    [{}, {"vectorized": True}, {"batch": 8}, {"batch": 40}, {"runs": 3}, {"method": qg.QBFGS()}],
    ids=str,
)
def test_on_the_host_from_an_infeasible_start(options):
    result = qg.minimize(on_a_disc, X0, host=True, max_evals=1500, target=-3 + 1e-9, **options)
    assert_on_the_rim(result.x)
    assert (result.status, result.feasible) == (qg.Status.TARGET, True)
    _, ineq, eq = jax.tree.leaves(on_a_disc(result.x))
    assert result.violation == max(ineq, abs(eq)) <= 1e-6


def test_compiled_with_a_history_and_a_checkpoint(tmp_path):
    def search(budget, radius=1.0, **options):
        options |= {"args": (radius,), "max_evals": budget, "history": True, **TIGHT}
        return qg.minimize(on_a_disc, X0, **options)

    result = search(400)
    assert_on_the_rim(result.x)
    assert result.history.violation[0] == 12
    assert result.history.violation[-1] == result.violation <= 1e-6
    search(20, checkpoint=tmp_path / "run")
    assert_same(search(400, checkpoint=tmp_path / "run"), result)
    assert_on_the_rim(search(400, 5.0).x, 5)


@pytest.mark.parametrize("radius", [1.0, 5.0])
@pytest.mark.parametrize("key", range(3))
def test_the_default_tolerance_bounds_the_value_and_the_drift(radius, key):
    result = qg.minimize(on_a_disc, X0, args=(radius,), key=key, **HOST)
    tolerance, least = 1e-6, 2 - 5 * radius
    assert result.violation <= tolerance
    assert 2 - tolerance - 5 * (radius**2 + tolerance) ** 0.5 <= result.fun <= least + 1e-9
    # The points that are this low and this nearly feasible make a cap, of this half-width.
    assert_on_the_rim(result.x, radius, atol=(tolerance * (1 + 2 * radius / 5)) ** 0.5)


def test_under_vmap_on_an_accelerator_with_pytrees_integers_and_residuals_in_float32():
    def residuals(x, total):
        return qg.Constrained(
            {"a": x["a"] - 0.3, "k": x["k"] - 0.3}, eq=x["a"].sum() + x["k"] - total
        )

    def fit(total):
        start = {"a": jnp.zeros(2, jnp.float32), "k": jnp.float32(0)}
        positive = NonlinearConstraint(lambda x: x["a"][0], 2.5, np.inf)
        options = {"integer": {"a": False, "k": True}, "constraints": positive, "max_evals": 300}
        # The search may use all of its tolerance, and the default lets x drift by 2e-2.
        return qg.least_squares(residuals, start, args=(total,), constraint_tol=1e-7, **options)

    totals = jnp.array([5.0, 12.3], jnp.float32)
    with accelerator_branch():
        traced = jax.jit(jax.vmap(fit)).trace(totals)
    assert traced.lower(lowering_platforms=("cuda",)).as_text()
    fits = traced.lower().compile()(totals)
    assert fits.x["a"].dtype == jnp.float32
    assert_array_equal(fits.x["k"], [1, 4])
    assert_allclose(fits.x["a"], [[2.5, 1.5], [4.15, 4.15]], atol=2e-3)
    assert fits.feasible.all()


def test_workers_and_ask_tell_take_the_path_of_the_host_loop(tmp_path):
    more = {"constraints": NonlinearConstraint(lambda x: x[0], -0.5, 5), "max_evals": 150}
    expected = qg.minimize(on_a_disc, X0, host=True, **more)
    assert_allclose(expected.x, [-0.5, -(0.75**0.5), 2], atol=1e-6)
    with ThreadPoolExecutor(3) as pool:
        assert_same(qg.minimize(on_a_disc, X0, executor=pool, **more), expected)
    for told in (on_a_disc, lambda points: [on_a_disc(x) for x in points]):
        (tmp_path / "run").unlink(missing_ok=True)
        optimizer = qg.Optimizer(X0, **more)
        for _ in range(5):
            optimizer.tell(told(optimizer.ask()))
        optimizer.save(tmp_path / "run")
        optimizer = qg.Optimizer(X0, checkpoint=tmp_path / "run", **more)
        while not optimizer.done:
            optimizer.tell(told(optimizer.ask()))
        assert_same(optimizer.result, expected)


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.integers(2, 6), st.integers(-6, 6), st.booleans())
def test_a_projection_whatever_the_units_and_repeats(seed, n, decades, equal):
    random = np.random.default_rng(seed)
    normals, point = np.linalg.qr(random.normal(size=(n, 2)))[0].T, random.normal(size=n)
    offsets = normals @ point - random.uniform(0.5, 2, 2)
    rows, units = [0, 1, 0], 10.0 ** np.array([decades, -decades, 0])
    sides = offsets[rows] * units
    linear = LinearConstraint(normals[rows] * units[:, None], sides if equal else -np.inf, sides)
    result = qg.minimize(lambda x: ((x - point) ** 2).sum(), point, constraints=linear, **HOST)
    assert result.feasible
    assert_allclose(result.x, point - (normals @ point - offsets) @ normals, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e12])
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_neither_units_nor_huge_values_elsewhere_switch_a_constraint_off(unit, kind):
    def fun(x):
        return qg.Constrained(x.sum(), **{kind: unit * (1 / (x[0] * x[1] ** 3) - 1)})

    result = qg.minimize(fun, lower=[1e-3, 1e-3], upper=10, host=True, max_evals=600)
    assert result.feasible
    assert result.fun == pytest.approx(4 / 3**0.75, rel=1e-6)


def test_an_equality_as_two_inequalities_far_from_the_start():
    def fun(x):
        return qg.Constrained(x @ x, ineq=[x.sum() - 3e6, 3 * (3e6 - x.sum())])

    assert_allclose(qg.minimize(fun, np.zeros(3), **HOST).x, 1e6, rtol=1e-6)


def test_many_variables_from_a_stationary_start():
    weights = np.arange(1, 41)
    best, total = 1 / (1 / weights).sum(), LinearConstraint(np.ones(40), 1, 1)
    options = {"lower": 0, "constraints": total, "host": True, "max_evals": 4000}
    assert qg.minimize(
        lambda x: weights @ x**2, np.zeros(40), target=best + 1e-6, **options
    ).success


@pytest.mark.parametrize("key", range(3))
def test_a_host_objective_in_float32(key):
    def fun(x):
        x = x.astype(np.float32)
        return qg.Constrained(x @ x, eq=x.prod() - np.float32(30.7))

    result = qg.minimize(fun, np.ones(2), key=key, **HOST)
    assert result.feasible
    assert result.fun == pytest.approx(61.4, rel=1e-5)


def test_resuming_with_a_tighter_tolerance(tmp_path):
    options = {"host": True, "checkpoint": tmp_path / "run"}
    assert qg.minimize(on_a_disc, X0, constraint_tol=0.5, max_evals=150, **options).fun < -3.01
    with pytest.warns(UserWarning, match="restarts from its best"):
        assert_on_the_rim(qg.minimize(on_a_disc, X0, max_evals=300, **options, **TIGHT).x)


@pytest.mark.parametrize("start", [3.0, -0.1])
@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_constraint_that_fails_in_places(start, failure):
    def fun(x):
        return qg.Constrained(x @ x, ineq=[1 - np.sqrt(x[0]), x[1] - 9] if x[0] >= 0 else failure)

    assert_allclose(qg.minimize(fun, [start, 1.0], **HOST).x, [1, 0], atol=1e-4)


def test_a_tolerance_of_zero_and_a_wide_one():
    def fun(x):
        return qg.Constrained(x.sum(), ineq=x @ x - 3)

    strict = qg.minimize(fun, X0, constraint_tol=0, **HOST)
    assert strict.x @ strict.x <= 3
    assert strict.fun == pytest.approx(-3, abs=1e-9)
    assert qg.minimize(fun, -np.full(3, 1.1), constraint_tol=1, host=True, max_evals=1).feasible


def test_with_nothing_feasible_the_least_infeasible_point_is_no_success():
    def fun(x):
        return qg.Constrained(x[0], ineq=[x[0] - 1, 3 - x[0], abs(x[1])])

    result = qg.minimize(fun, [-5.0, 0.5], target=100, host=True, max_evals=3000)
    assert (result.status, result.success, result.feasible) == (qg.Status.INFEASIBLE, False, False)
    assert "feasible" in result.message
    assert_allclose([result.x[0], result.violation], [2, 1], atol=1e-2)


def test_tol_also_ends_a_search_with_nothing_feasible():
    result = qg.minimize(lambda x: qg.Constrained(x, 1 + x * x), 2.0, tol=1e-3, host=True)
    assert result.status == qg.Status.INFEASIBLE
    assert result.nfev < 1500


def test_the_global_phases_get_past_local_minima():
    def fun(x):
        z = x - np.array([1.3, -2.1, 0.4])
        return qg.Constrained((z**2 + 10 * np.sin(np.pi * z) ** 2).sum() - z.sum(), ineq=z.sum())

    runs = qg.minimize(fun, X0, lower=-5, upper=5, host=True, runs=3, target=1e-6).runs
    assert runs.success.all()


def test_the_progress_bar_shows_the_violation(capsys):
    qg.minimize(on_a_disc, X0, host=True, max_evals=1, progress=True)
    assert "violation 12" in capsys.readouterr().err


@pytest.mark.parametrize("changed", [lambda x: on_a_disc(x, 0.5), lambda x: on_a_disc(x).value])
def test_a_checkpoint_of_other_constraints_is_refused(changed, tmp_path):
    qg.minimize(on_a_disc, X0, checkpoint=tmp_path / "run", **HOST)
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="constraint"):
        qg.minimize(changed, X0, checkpoint=tmp_path / "run", **HOST)
    assert (tmp_path / "run").read_bytes() == saved


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("method", [PAPER, qg.QCG()], ids=["QGradient", "QCG"])
def test_a_method_without_constraints_names_one_with(method, host):
    with pytest.raises(ValueError, match="Auto"):
        qg.minimize(on_a_disc, X0, method=method, host=host)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": bowl}, "NonlinearConstraint"),
        ({"constraints": Bounds(0, 1)}, "lower="),
        ({"constraints": [LinearConstraint(np.ones(2), 0)]}, r"constraints\[0\].*3 variables"),
        ({"constraints": NonlinearConstraint(bowl, 2, 1)}, "lb <= ub"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 9)}, "3 values"),
        ({"constraints": NonlinearConstraint(np.cbrt, 0, 1), "host": False}, "`constraints`"),
        ({"constraint_tol": -1}, "constraint_tol"),
        ({"fun": lambda x: qg.Constrained(x[0], x[1] < 1)}, "truth value"),
        ({"fun": lambda x: qg.Constrained(x[0], x[: 1 + (x[0] == 3)])}, "2 inequalities"),
        ({"fun": on_a_disc, "x0": np.ones(1001)}, "1,000"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qg.minimize(**{"fun": bowl, "x0": X0} | HOST | options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_objective_that_fails_only_on_a_bound():
    def entropy(x):
        return qg.Constrained(x @ np.log(x), eq=[x.sum() - 1, x @ levels - 3])

    levels = np.arange(20)
    rate = scipy.optimize.brentq(lambda b: np.average(levels, weights=b**levels) - 3, 0.1, 1)
    least = entropy(rate**levels / (rate**levels).sum()).value
    options = {"lower": 0, "upper": 1, "host": True, "max_evals": 1000, "target": least + 1e-4}
    assert qg.minimize(entropy, np.full(20, 0.05), **options).success


def test_memory_follows_the_number_of_equalities():
    random, peaks = np.random.default_rng(0), []
    basis = random.normal(size=(2, 5))
    for count in (800, 8000):
        matrix = random.normal(size=(count, 2)) @ basis
        rows = LinearConstraint(matrix, matrix.sum(axis=1), matrix.sum(axis=1))
        tracemalloc.start()
        result = qg.minimize(
            lambda x: x @ x, np.zeros(5), constraints=rows, host=True, max_evals=60
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_allclose(result.x, np.linalg.pinv(basis) @ basis.sum(axis=1), atol=1e-4)
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize("batch", [None, 8])
def test_a_widened_tolerance_is_stated_and_its_point_keeps_its_aux(batch):
    def fun(x):
        return qg.Constrained((x - 3) @ (x - 3), eq=1e12 * (x[0] - x[1] - 0.1)), x.copy()

    result = qg.minimize(fun, [1.0, 1.0], has_aux=True, batch=batch, **HOST)
    assert_allclose(result.x, [3.05, 2.95], atol=1e-6)
    assert_array_equal(result.aux, result.x)
    assert (result.success, "widened to 0.00" in result.message) == (True, True)
