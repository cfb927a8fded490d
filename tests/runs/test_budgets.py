"""Every evaluation is used to search, and the limits really stop a search."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, accelerator_branch, assert_same, bowl, rippled
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._host_loop import exchange
from qgrad_jax._methods.request import Probes, Request
from qgrad_jax._runs import known_points
from qgrad_jax._runs.known_points import KnownPoints

PHASED = ("QCG", "QBFGS", "Auto")


def recorded(fun, x0, host=True, **options):
    """The result, and every point that the objective saw."""
    seen = []

    def noting(x):
        if host:
            seen.append(x.copy())
        else:
            jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return fun(x)

    result = qg.minimize(noting, x0, host=host, **options)
    jax.effects_barrier()
    assert result.nfev == len(seen)
    return result, np.array(seen)


def repeats(points):
    return len(points) - len(np.unique(points, axis=0))


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", PHASED)
@pytest.mark.parametrize(("budget", "share_left"), [(5, 0.95), (10, 0.6), (20, 0.1), (30, 1e-20)])
def test_any_budget_is_used_to_search(budget, share_left, name, host):
    x0 = np.full(10, 3.0)
    result = qg.minimize(bowl, x0, max_evals=budget, method=METHODS[name], host=host)
    assert (result.nfev, result.status) == (budget, qg.Status.MAX_EVALS)
    assert result.fun < share_left * bowl(x0)


@pytest.mark.parametrize("host", [False, True])
def test_a_budget_far_below_the_number_of_variables(host):
    x0 = np.full(1000, 3.0)
    result = qg.minimize(bowl, x0, max_evals=104, host=host)
    assert result.nfev == 104
    assert result.fun < 0.92 * bowl(x0)  # A hundred variables hold a tenth of the value.


@pytest.mark.parametrize("host", [False, True])
def test_the_objective_is_never_called_beyond_the_budget(host):
    result, seen = recorded(bowl, np.full(4, 3.0), host, method=qg.QBFGS(), max_evals=14)
    assert len(seen) == 14
    assert result.fun == pytest.approx(min(map(bowl, seen)), rel=1e-12, abs=1e-30)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", PHASED)
def test_a_request_that_the_budget_cut_short_is_finished_later(name, host, tmp_path):
    def search(budget, **options):
        options |= {"method": METHODS[name], "host": host, "history": 8}
        return qg.minimize(qg.functions.rosenbrock, np.zeros(4), max_evals=budget, **options)

    for budget in range(14, 40, 3):
        assert_same(search(budget, checkpoint=tmp_path / "run"), search(budget))


@pytest.mark.parametrize("width", [1, 3, 50])
@pytest.mark.parametrize("name", METHODS)
def test_the_width_of_a_round_changes_nothing(name, width, monkeypatch):
    options = {"method": METHODS[name], "max_evals": 700, "runs": 2}
    expected = qg.minimize(rippled, np.ones(5), host=True, **options)
    monkeypatch.setattr(exchange, "_MAX_ROUND_ELEMENTS", 5 * width)
    optimizer = qg.Optimizer(np.ones(5), **options)
    while not optimizer.done:
        points = optimizer.ask()
        assert 1 <= len(points) <= width
        optimizer.tell(list(map(rippled, points)))
    assert_same(optimizer.result, expected)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(("name", "n"), [("Auto", 1), ("Auto", 3), ("QBFGS", 1), ("QCG", 2)])
def test_known_points_are_not_paid_for_again(name, n, host):
    options = {"lower": 1, "max_evals": 1000, "method": METHODS[name]}
    result, seen = recorded(lambda x: x.sum(), np.full(n, 3.0), host, **options)
    assert (result.fun, result.nfev) == (n, 1000)
    assert repeats(seen) < 20


def test_remembering_changes_only_the_count(monkeypatch):
    def points(budget):
        return recorded(lambda x: x.sum(), [3.0, 2.0], lower=1, max_evals=budget)[1]

    remembering = points(500)
    real = KnownPoints.recall
    monkeypatch.setattr(KnownPoints, "recall", lambda *a: real(*a)._replace(due=a[2]))
    paying = points(2000)
    assert repeats(paying[:500]) > 50
    first_visits = np.sort(np.unique(paying, axis=0, return_index=True)[1])
    distinct = remembering[np.sort(np.unique(remembering, axis=0, return_index=True)[1])]
    assert_array_equal(paying[first_visits][: len(distinct)], distinct)


@pytest.mark.parametrize("host", [False, True])
def test_a_box_with_two_floats_still_ends(host):
    options = {"lower": 1, "upper": np.nextafter(1, 2), "max_evals": 50, "method": qg.QBFGS()}
    result, _ = recorded(lambda x: -x.sum(), [1.0], host, **options)
    assert (result.x[0], result.nfev) == (np.nextafter(1, 2), 50)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([np.float32, np.float64]))
def test_hashes_are_equal_just_where_points_are(seed, n, dtype):
    choices = np.array([0, 1, -1, 2, 0.5, 1 + np.finfo(dtype).eps], dtype)
    points, positions = np.split(np.random.default_rng(seed).choice(choices, (22, n)), [20])
    request = Request(points, Probes(points[0], positions))
    hashes, whole = known_points.hashes_of(request), request.at(np.arange(request.size))
    assert_array_equal(
        (hashes[:, None] == hashes[None]).all(2), (whole[:, None] == whole[None]).all(2)
    )


@pytest.mark.parametrize("last_wanted", [40, 41, 400])
def test_only_the_first_of_equal_points_is_due(last_wanted):
    random = np.random.default_rng(0)
    points = np.r_[random.integers(1, 6, (40, 2)), random.integers(6, 20, (360, 2))].astype(float)
    wanted = (np.arange(400) < last_wanted) & ((random.random(400) < 0.8) | (np.arange(400) == 40))
    known = KnownPoints.with_only(np.zeros(2), np.zeros(1))
    recall = jax.jit(KnownPoints.recall, static_argnames="leading")
    due = recall(known, known_points.hashes_of(Request(points)), wanted, leading=40).due
    firsts = np.flatnonzero(wanted)[np.unique(points[wanted], axis=0, return_index=True)[1]]
    assert_array_equal(np.flatnonzero(due), np.sort(firsts))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bounds", [(0, 1), (-1, 1), (0, 2), (-2, 2), (-5, 5), (1, 2)])
def test_the_corners_of_a_box_have_different_hashes(bounds, dtype):
    corners = np.array(list(itertools.product(bounds, repeat=14)), dtype)
    assert len(np.unique(known_points.hashes_of(Request(corners)), axis=0)) == len(corners)


@pytest.mark.parametrize("way", ["host", "compiled", "accelerator"])
@pytest.mark.parametrize(("name", "n"), [*((name, 6) for name in METHODS), ("QCG", 60)])
def test_fixed_variables_cost_nothing(name, n, way):
    free, centre = np.arange(n) % 3 == 1, np.linspace(0, 1, n)
    lower, upper = np.where(free, -4, centre + 1), np.where(free, 4, centre + 1)
    options = {"method": METHODS[name], "host": way == "host", "max_evals": 12 * n, "history": 4}
    options |= {"runs": 2, "devices": None if way == "host" else 1}

    def quartic(x, centre):
        return ((x - centre) ** 4).sum()

    with accelerator_branch() if way == "accelerator" else contextlib.nullcontext():
        whole = qg.minimize(
            lambda x: quartic(x * free, centre * free),
            centre + 1,
            lower=lower,
            upper=upper,
            **options,
        )
    options |= {"host": True, "devices": None}
    if name == "Auto" and way != "host":  # On the host it has a model.
        options["host"], options["devices"] = False, 1
    alone = qg.minimize(quartic, centre[free] + 1, args=centre[free], lower=-4, upper=4, **options)
    assert_array_equal(whole.runs.nit, alone.runs.nit)
    assert_allclose(whole.runs.x[:, free], alone.runs.x, atol=1e-6)
    assert (whole.runs.x[:, ~free] == lower[None, ~free]).all()


def test_fixed_variables_beside_a_narrower_dtype():
    def fun(p):
        return bowl(p["w"]) + bowl(p["b"])

    x0 = {"w": jnp.ones(2, jnp.float32), "b": np.array([2.0, 0.1])}
    lower, upper = {"w": None, "b": [-3, 0.1]}, {"w": None, "b": [3, 0.1]}
    result = qg.minimize(fun, x0, lower=lower, upper=upper, method=qg.QCG(), max_evals=300)
    assert_allclose([*result.x["w"], *result.x["b"]], [0.5, 0.5, 0.5, 0.1], atol=1e-4)
    assert result.x["b"][1] == 0.1


def rastrigin(x):
    return 20 + np.sum((x - 0.3) ** 2 - 10 * np.cos(2 * np.pi * (x - 0.3)))


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fun", [bowl, rastrigin])
def test_tol_stops_a_search_but_not_too_soon(fun, seed, tol):
    result = scipy.optimize.minimize(
        fun, [3, 3], method=qg.scipy_method, tol=tol, options={"seed": seed}
    )
    assert (result.status, result.success) == (0, True)
    assert result.fun < tol
    assert result.nfev < 4000


def test_tol_stops_a_fit_within_the_limit_of_lmfit():
    times = np.linspace(0, 5, 50)

    def misfit(p):
        return np.sum((p[0] * np.sin(p[1] * times) - 2 * np.sin(7 * times)) ** 2)

    result = scipy.optimize.minimize(
        misfit, [1, 1], method=qg.scipy_method, tol=1e-8, bounds=[(0, 5), (0, 20)]
    )
    assert_allclose(result.x, [2, 7], atol=1e-5)
    assert result.nfev < 2000 * 3


@pytest.mark.parametrize("name", METHODS)
def test_maxiter_limits_the_iterations(name):
    def search(**options):
        options["method"] = METHODS[name]
        return scipy.optimize.minimize(rastrigin, [3, 3], method=qg.scipy_method, options=options)

    result = search(maxiter=10)
    assert (result.nit, result.status) == (10, 0)
    assert "maxiter" in result.message
    assert search(maxiter=1000, maxfev=31).nfev == 31
    for unlimited in (None, np.inf, 10**20):
        assert search(maxiter=unlimited, maxfev=31).nfev == 31
    assert (search(maxiter=0).nfev, search(maxiter=2.5).nit) == (1, 3)
    with pytest.raises(ValueError, match="maxiter must be"):
        search(maxiter=-1)
