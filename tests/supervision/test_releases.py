"""The files that a release wrote must open, and go on."""

import pickle
import shutil

import numpy as np
import optax
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

DATA = ROOT / "tests/data"
X0 = np.array([3.0, -2.0, 1.0])
AUTO = {"lower": -5, "upper": 5, "runs": 2}
MIXED = AUTO | {"integer": [True, False, False]}
may_restart = pytest.mark.filterwarnings("ignore:The method's saved state does not fit")


def fun(x):
    return (np.arange(1.0, 4) * (x - 0.5) ** 2).sum() + abs((3 * x) % 2 - 1).sum()


def sample(name, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-{name}.npz", tmp_path)
    with np.load(path) as archive:
        return path, dict(archive)


def assert_whole(result, saved):
    runs = result.runs
    assert_array_equal(runs.x, saved["best_x"])
    assert_array_equal(runs.fun, saved["best_fun"])
    assert_array_equal(runs.nfev, saved["nfev"])
    for run, nits in enumerate(saved["history/nit"]):
        earlier = np.flatnonzero((nits >= 0) & (nits < saved["nit"][run]))
        order = earlier[np.argsort(nits[earlier])]
        assert len(order) > 5
        for name, samples in runs.history._asdict().items():
            if (stored := saved.get(f"history/{name}")) is not None or samples is not None:
                assert_array_equal(samples[run, : len(order)], stored[run, order])


@may_restart
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "name", ["v1-auto-compiled", "v1-auto-host", "v1-auto-asked", "v3-auto-asked"]
)
def test_a_saved_search_opens_whole_and_goes_on(name, host, tmp_path):
    path, saved = sample(name, tmp_path)
    assert_whole(qg.minimize(fun, X0, checkpoint=path, host=host, max_evals=1, **AUTO), saved)
    later = qg.minimize(fun, X0, checkpoint=path, host=host, max_evals=400, **AUTO).runs
    assert (later.fun < saved["best_fun"]).all()
    assert (later.nfev > 390).all()
    assert_array_equal(later.history.fun[:, 0], fun(X0))


@may_restart
@pytest.mark.parametrize(
    ("name", "method"),
    [("v1-auto-asked", qg.Auto()), ("v1-qcg-asked", qg.QCG()), ("v3-auto-asked", qg.Auto())],
)
def test_an_optimizer_takes_the_values_that_a_release_asked_for(name, method, tmp_path):
    path, saved = sample(name, tmp_path)
    points = np.loadtxt(DATA / f"checkpoint-{name}-points.txt")
    optimizer = qg.Optimizer(X0, method=method, checkpoint=path, max_evals=400, **AUTO)
    assert_whole(optimizer.result, saved)
    optimizer.tell([*map(fun, points[:-1]), -1.0])
    assert optimizer.result.nfev == saved["nfev"].sum() + len(points)
    assert_array_equal(optimizer.result.x, points[-1])
    while not optimizer.done:
        optimizer.tell([fun(x) for x in optimizer.ask()])
    assert optimizer.result.runs.fun[0] < saved["best_fun"][0]


def constrained(x):
    return qg.Constrained(fun(x), ineq=x[1] ** 2 - 4, eq=x.sum() - 7.5)


@may_restart
def test_a_saved_search_with_constraints_and_integers_opens_whole_and_goes_on(tmp_path):
    path, saved = sample("v4-mixed-asked", tmp_path)
    points = np.loadtxt(DATA / "checkpoint-v4-mixed-asked-points.txt")
    optimizer = qg.Optimizer(X0, checkpoint=path, max_evals=400, **MIXED)
    runs = optimizer.result.runs
    assert_whole(optimizer.result, saved)
    assert_array_equal(runs.violation, abs(runs.x.sum(axis=1) - 7.5))
    assert_array_equal(runs.history.violation[:, 0], 5.5)
    assert_array_equal(optimizer.ask(), points)
    optimizer.tell([constrained(x) for x in points])
    later = qg.minimize(constrained, X0, checkpoint=path, host=True, max_evals=400, **MIXED)
    assert later.feasible
    assert later.fun < saved["best_fun"].min()


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 10 * (x[2] - x[1] ** 2), x[0] - 1, 0.1])


@pytest.mark.parametrize(
    ("name", "search", "objective"),
    [
        ("v4-constrained", qg.minimize, constrained),
        ("v4-fit", qg.least_squares, valley),
        ("v6-constrained", qg.minimize, constrained),
    ],
)
def test_a_saved_descent_on_the_jacobian_goes_on_with_no_restart(name, search, objective, tmp_path):
    path, saved = sample(name, tmp_path)
    later = search(objective, X0, checkpoint=path, host=True, max_evals=600, **AUTO)
    assert (later.runs.fun < saved["best_fun"]).all()
    assert later.success
    assert_array_equal(later.runs.history.nfev[:, 0], 1)


def test_a_search_that_probed_a_fixed_variable_goes_on_doing_so(tmp_path):
    path, saved = sample("v1-fixed-asked", tmp_path)
    asked = np.loadtxt(DATA / "checkpoint-v1-fixed-asked-points.txt")
    options = {"lower": [-5, -2, -5], "upper": [5, -2, 5], "max_evals": 200, "checkpoint": path}
    options["method"] = qg.QGradient(1.0, 0.5, 0.9)
    optimizer = qg.Optimizer(X0, **options)
    assert_allclose(optimizer.ask(), [asked], rtol=1e-12)
    optimizer.tell([fun(asked)])
    result = qg.minimize(fun, X0, host=True, **options)
    assert (result.nit, result.nfev, result.x[1]) == (49, 1 + 49 * 4, -2)
    assert result.fun < saved["best_fun"]


@pytest.mark.parametrize(
    ("name", "batch"), [("v4-evolving", None), ("v4-batch", 32), ("v5-evolving", None)]
)
def test_a_saved_auto_keeps_its_inner_state(name, batch, tmp_path):
    path, saved = sample(f"{name}-asked", tmp_path)
    options = AUTO | {"checkpoint": path, "batch": batch}
    optimizer = qg.Optimizer(X0, max_evals=10_000, **options)
    assert_whole(optimizer.result, saved)
    assert_array_equal(optimizer.ask(), np.loadtxt(DATA / f"checkpoint-{name}-asked-points.txt"))
    for _ in range(3):
        optimizer.tell([fun(x) for x in optimizer.ask()])
    with np.load(path) as later:
        *_, search = (key.removesuffix("ledger.spent") for key in saved if "ledger.spent" in key)
        before, after = (
            file[f"{search}{name}.spent"] + file[f"{search}{name}.charged"].sum(axis=-1)
            for file, name in ((saved, "ledger"), (later, "schedule"))
        )
        assert after.sum() >= before.sum() > 200  # A fresh start would have cleared the books.
        if batch is None:  # Each member of the population still has its own value.
            evolution = "state/.state.phases[4]"
            rows, places, values = (
                later[f"{evolution}.{field}"][0] for field in ("points.rows", "places", "values")
            )
            assert np.isfinite(values[:50]).all()
            assert_array_equal([fun(x) for x in rows[places[:50]]], values[:50])
    budget = saved["nfev"].max() + 300
    runs = qg.minimize(fun, X0, host=True, max_evals=budget, **options).runs
    assert_array_equal(runs.nfev, budget)
    assert_allclose(runs.fun, [fun(x) for x in runs.x], rtol=1e-12)


def coupled(x):
    z = x + np.roll(x, 1) / 2
    return ((z - 0.5) ** 2).sum() + abs((3 * z) % 2 - 1).sum()


IN_MID_SEARCH = {
    "v6-plain": AUTO,
    "v6-batch": AUTO | {"batch": 32},
    "v6-many": AUTO | {"runs": 1, "x0": np.resize(X0, 51)},
    "v6-mixed": MIXED,
    "v6-wide": AUTO | {"runs": 1, "x0": np.resize(X0, 201)},
    "v7-plain": AUTO,
}


@pytest.mark.parametrize("name", IN_MID_SEARCH)
def test_auto_goes_on_with_the_points_that_its_release_went_on_with(name, tmp_path):
    """But two were in an evolution that is no more, whose turn ends at once."""
    path, saved = sample(f"{name}-asked", tmp_path)
    options = {"x0": X0, "checkpoint": path} | IN_MID_SEARCH[name]
    optimizer, later = qg.Optimizer(max_evals=30_000, **options), []
    assert_whole(optimizer.result, saved)
    assert_array_equal(points := optimizer.ask(), saved["asked/points"])
    for _ in range(5):
        optimizer.tell([*map(coupled, points)])
        later.append((points := optimizer.ask())[-1])
    if name not in ("v6-mixed", "v6-wide"):
        assert_allclose(later, np.loadtxt(DATA / f"checkpoint-{name}-asked-later.txt"), 1e-9, 1e-9)
    budget = saved["nfev"].max() + 1000
    runs = qg.minimize(coupled, host=True, max_evals=budget, **options).runs
    assert_array_equal(runs.nfev, budget)
    assert_allclose(runs.fun, [*map(coupled, runs.x)], rtol=1e-12)
    assert (runs.fun <= saved["best_fun"]).all()


def test_a_saved_descent_goes_on_as_if_it_had_never_stopped(tmp_path):
    path, saved = sample("v7-qdescent", tmp_path)
    method = qg.QDescent(optax.adam(0.05), optax.exponential_decay(0.5, 10, 0.7))
    options = AUTO | {"method": method, "host": True, "history": True}
    assert_whole(qg.minimize(fun, X0, checkpoint=path, max_evals=1, **options), saved)
    resumed = qg.minimize(fun, X0, checkpoint=path, max_evals=201, **options).runs
    assert (resumed.fun < saved["best_fun"]).all()
    assert_allclose(resumed.x, qg.minimize(fun, X0, max_evals=201, **options).runs.x, atol=1e-6)


def test_a_saved_search_under_noise_goes_on_with_its_answer_and_its_error(tmp_path):
    def noisy(x, key):
        return fun(x) + key[0] / 2**32

    path, saved = sample("v8-keyed", tmp_path)
    options = AUTO | {"host": True, "takes_key": True, "history": True, "checkpoint": path}
    result = qg.minimize(noisy, X0, max_evals=1, **options)
    assert_whole(result, saved)
    assert_array_equal(result.runs.fun_error, saved["estimate/error"])
    runs = qg.minimize(noisy, X0, max_evals=1500, **options).runs
    assert_array_equal(runs.nfev, 1500)
    assert (abs(runs.fun - 0.5 - np.array([*map(fun, runs.x)])) < 4 * runs.fun_error).all()


def test_what_a_release_pickled_still_opens():
    result, status, tuned, methods = pickle.loads((DATA / "pickle-0.1.0.pkl").read_bytes())
    assert isinstance(result.runs.history, qg.History)
    assert (result.fun, result.nfev, result.aux) == (fun(result.x), result.runs.nfev.sum(), None)
    assert status is qg.Status(result.status) is qg.Status.MAX_EVALS
    assert isinstance(tuned.table, qg.TuningTable)
    assert methods == [qg.Auto(), qg.QBFGS(), qg.QCG(), qg.QGradient(1, 1, 0.5)]
    assert qg.minimize(fun, X0, method=tuned, host=True, max_evals=99).fun < fun(X0)


@pytest.mark.parametrize("name", ["v8-added", "v8-model"])
def test_an_optimizer_goes_on_with_what_was_added_before_a_tell(name, tmp_path):
    path, saved = sample(name, tmp_path)
    optimizer = qg.Optimizer(X0, checkpoint=path, max_evals=400, **AUTO)
    added = saved["added/evaluations"].min()
    assert optimizer.result.fun == added < saved["best_fun"].min()
    assert_array_equal(optimizer.ask(), saved["asked/points"])
    while not optimizer.done:
        optimizer.tell([*map(fun, optimizer.ask())])
    assert optimizer.result.runs.fun[0] < added
