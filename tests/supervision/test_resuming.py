"""A checkpoint is checked against its objective."""

import shutil
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import OPEN, PAPER, ROOT, assert_same, bowl
from helpers import saved_search as search
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import qgrad_jax as qg
from qgrad_jax._supervision import resuming

X0 = np.array([3.0, -2.0, 1.0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def assert_refused(fun, path, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="objective has changed"):
        search(fun, path, **options)
    assert path.read_bytes() == before


def walled(x):
    return bowl(x) + 1e9 * (x[0] < 1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (bowl, lambda x: 1 + bowl(x - 2.5)),
        (bowl, lambda x: bowl(x) - 1e-6),
        (bowl, lambda x: bowl(x - 0.01)),
        (bowl, lambda x: np.nan),
        (lambda x: 1e6 + 0.5 + bowl(x), lambda x: 1e6 + 20 + bowl(x - 1)),
        (lambda x: 1000.5 + bowl(x), lambda x: 1000.52 + bowl(x)),
        (lambda x: 1e6 * abs(x - 0.5).sum(), lambda x: 1e6 * abs(x - 0.5).sum() + 1e-3),
        (lambda x: 1e-30 * bowl(x), lambda x: 1e-30 * bowl(x - 1)),
        (lambda x: 1e9 + bowl(x), lambda x: 1e9 + 0.01 + bowl(x)),
        (lambda x: np.floor(bowl(x)), lambda x: np.floor(bowl(x)) + 1),
        (walled, lambda x: walled(x) + 1e-3),
    ],
)
def test_a_changed_objective_is_refused(old, new, path):
    search(old, path, 3000)
    assert_refused(new, path)


def test_a_small_change_at_a_kink_is_refused_in_float32(path):
    def kinked(shift):
        fun, x0 = lambda x: abs(x - 0.5).sum() + shift, np.float32(X0)
        return qg.minimize(fun, x0, method=PAPER, max_evals=3000, checkpoint=path, **OPEN)

    kinked(0.0)
    with pytest.raises(ValueError, match="objective has changed"):
        kinked(0.001)


@pytest.mark.parametrize("distance", np.geomspace(1e-7, 1e-5, 9))
def test_a_kink_beside_the_best_point_hides_no_change(distance, path):
    def kinked(x):
        return 1e6 * abs(x[0] - X0[0] - distance)

    search(kinked, path, 1)
    assert_refused(lambda x: kinked(x) + 1e-3, path)


def test_every_run_is_checked(path):
    first = search(bowl, path, 30, runs=3)
    worst = first.runs.x[first.runs.fun.argmax()]
    assert_refused(lambda x: bowl(x) + (x == worst).all(), path, runs=3)


def test_a_changed_global_is_noticed_when_compiled(path):
    held = types.SimpleNamespace(shift=0.0)

    def fun(x):
        return bowl(x - held.shift)

    search(fun, path, host=False)
    held.shift = 1.0
    assert_refused(fun, path, host=False)


def test_format_1_is_checked_too(path):
    shutil.copy(ROOT / "tests/data/checkpoint-v1-auto-host.npz", path)
    assert_refused(bowl, path, method=qg.Auto(), lower=-5, upper=5, runs=2)


@pytest.mark.parametrize(
    "table",
    [
        lambda y: pd.DataFrame({"y": y}),
        lambda y: pd.DataFrame({"y": y, "site": list("abc")}),
        lambda y: pd.DataFrame({"y": y, "day": pd.date_range("2020-01-01", periods=3)}),
        lambda y: xr.Dataset({"y": ("t", y)}),
        lambda y: np.array([(v, "a") for v in y], [("y", float), ("site", object)]),
        lambda y: {"y": y, 0: "keys that cannot be sorted"},
    ],
)
def test_other_data_in_args_is_refused(table, path):
    def misfit(x, data):
        return bowl(x - np.asarray(data["y"]))

    first = search(misfit, path, 30, args=table(X0 / 2))
    assert search(misfit, path, 60, args=table(X0 / 2)).fun < first.fun
    assert_refused(misfit, path, args=table(X0 / 3))


NOISES = [
    lambda value, random: value + 0.1 * random.normal(),
    lambda value, random: value + 1e-9 * random.uniform(),
    lambda value, random: value * random.lognormal(),
    lambda value, random: np.round(value) - (random.random() < 0.2),
    lambda value, random: np.nan if random.random() < 0.5 else value,
]


@settings(max_examples=30)
@given(st.sampled_from(NOISES), st.integers(0, 10**6))
def test_a_noisy_objective_resumes(tmp_path_factory, noise, seed):
    path, random = tmp_path_factory.mktemp("noisy") / "run", np.random.default_rng(seed)
    for budget in (400, 500):
        assert search(lambda x: noise(bowl(x), random), path, budget).nfev > budget - 7


@pytest.mark.parametrize("patience", [0, 60])
def test_a_change_beyond_the_noise_is_refused(patience, path, monkeypatch):
    monkeypatch.setattr(resuming, "_PATIENCE_SECONDS", patience)
    random = np.random.default_rng(0)
    search(lambda x: bowl(x) + 0.01 * random.normal(), path, 100)
    assert_refused(lambda x: 9 + bowl(x) + 0.01 * random.normal(), path)


@pytest.mark.parametrize("patience", [0, 60])
def test_noise_with_heavy_tails_is_not_refused(patience, path, monkeypatch):
    monkeypatch.setattr(resuming, "_PATIENCE_SECONDS", patience)
    random = np.random.default_rng(0)
    for budget in range(100, 1100, 100):
        assert search(lambda x: bowl(x) + random.standard_cauchy(), path, budget).nfev > budget - 7


def warm_started(seed):
    """Its inner solver starts from the last solution."""
    solution = [0.0]

    def fun(x):
        while abs((new := 0.5 * np.cos(solution[0]) + bowl(x)) - solution[0]) > 1e-8:
            solution[0] = new
        return solution[0]

    return fun


def noisy_but_cached(seed):
    random, cache = np.random.default_rng(seed), {}
    return lambda x: cache.setdefault(x.tobytes(), bowl(x) + 0.01 * random.normal())


@pytest.mark.parametrize("simulator", [warm_started, noisy_but_cached])
def test_an_objective_with_a_memory_resumes(simulator, path):
    for budget in range(200, 2200, 200):
        assert search(simulator(budget), path, budget).nfev > budget - 7


def test_another_order_of_rounding_is_no_change(path):
    def cancelling(x, xp, large):
        return (large + xp.sum((x - 0.5) ** 2 - large / 3 * xp.cos(x - 0.5))) + 0.0

    first = search(lambda x: cancelling(x, jnp, 30.1), path, 4000, host=False)
    assert abs(first.fun) < 1e-12
    assert search(lambda x: cancelling(x, np, 30.1) + 1.4e-14, path, 4100).nfev > first.nfev


def test_the_check_changes_neither_the_path_nor_the_count(path):
    seen = []
    first = search(bowl, path, 50, runs=2)
    resumed = search(lambda x: seen.append(x) or bowl(x), path, 100, runs=2)
    assert_same(resumed, search(bowl, None, 100, runs=2))
    assert_same(np.array(seen[:2]), first.runs.x)
    assert len(seen) == 2 + 3 + resumed.nfev - first.nfev


def test_trouble_during_the_check_leaves_the_file_alone(path):
    first, before, release = search(bowl, path, 50), path.read_bytes(), threading.Event()
    with pytest.raises(ZeroDivisionError) as caught:
        search(lambda x: 1 // 0, path)
    assert (caught.value.qgrad_result.fun, path.read_bytes()) == (first.fun, before)
    with ThreadPoolExecutor(1) as pool:
        with pytest.warns(UserWarning, match="max_time ran out"):
            late = search(lambda x: release.wait(60), path, executor=pool, max_time=0.3)
        release.set()
    assert (late.status, late.fun, late.nfev) == (qg.Status.MAX_TIME, first.fun, first.nfev)
    assert (late.success, path.read_bytes()) == (False, before)


@pytest.mark.parametrize("stop", [qg.Status.MAX_TIME, qg.Status.INTERRUPTED])
def test_an_unfinished_check_is_no_success(stop, path):
    search(bowl, path, 50)
    before, calls = path.read_bytes(), []

    def changed(x):
        calls.append(x)
        if stop == qg.Status.INTERRUPTED and len(calls) == 2:
            raise KeyboardInterrupt
        time.sleep(0.6 if len(calls) == 2 else 0)
        return bowl(x) + 1

    with pytest.warns(UserWarning, match="could be checked"):
        result = search(changed, path, max_time=0.5)
    assert (result.status, result.success, len(calls)) == (stop, False, 2)
    assert path.read_bytes() == before


@dataclass
class Price:
    amount: float


CHANGES_THAT_VANISH_AT_THE_BEST = {
    "lasso": (lambda x, weight: bowl(x) + weight.amount * abs(x).sum(), 1000, 1, {}),
    "price": (lambda x, price: (x[0] - 2) ** 2 + price.amount * x[1], 5, -5, {"lower": 0}),
    "constraint": (lambda x, a: qg.Constrained(x @ x, ineq=a.amount * x[1] - 1), 1, 2, {}),
}


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", CHANGES_THAT_VANISH_AT_THE_BEST)
def test_a_change_that_vanishes_at_the_best_point_is_refused(name, host, path):
    fun, old, new, box = CHANGES_THAT_VANISH_AT_THE_BEST[name]
    options = {"host": host, "checkpoint": path, "max_evals": 200, "method": qg.QBFGS(), **box}
    for _ in range(2):
        qg.minimize(fun, np.zeros(2), args=Price(old), **options)
    with pytest.raises(ValueError, match="objective has changed"):
        qg.minimize(fun, np.zeros(2), args=Price(new), **options)


def test_another_scale_is_refused(path):
    search(bowl, path, 30, scale=1)
    with pytest.raises(ValueError, match="differs in scale"):
        search(bowl, path, scale=2)


@pytest.mark.parametrize("changed", [[(1, 0.5)], [(2, 5)], [(1, 5), (1, 6)]])
def test_an_optimizer_checks_its_constraints(changed, path):
    def optimizer(rows):
        sums = [LinearConstraint(np.full(3, weight), -np.inf, most) for weight, most in rows]
        return qg.Optimizer(X0, constraints=sums, checkpoint=path)

    for _ in range(4):
        (same := optimizer([(1, 5)])).tell([bowl(x) for x in same.ask()])
    with pytest.raises(ValueError, match="constraint"):
        optimizer(changed)


@pytest.mark.parametrize("host", [False, True])
def test_a_new_start_is_evaluated_and_the_saved_runs_go_on(host, path):
    def with_aux(x):
        return bowl(x) - 200 * (x == 7).all(), x.sum()

    options = {"method": PAPER, "host": host, "has_aux": True, "history": True, **OPEN}
    qg.minimize(with_aux, X0, max_evals=50, checkpoint=path, **options)
    resumed = qg.minimize(with_aux, np.full(3, 7.0), max_evals=99, checkpoint=path, **options)
    unbroken = qg.minimize(with_aux, X0, max_evals=99, **options)
    assert (resumed.x.tolist(), resumed.aux, resumed.nfev) == ([7, 7, 7], 21, unbroken.nfev)
    assert_same(resumed.history.x[:14], unbroken.history.x[:14])


def test_an_optimizer_asks_for_a_new_start(path):
    search(bowl, path, 50)
    options = {"method": PAPER, "checkpoint": path, "max_evals": 57, **OPEN}
    assert qg.Optimizer(np.full(3, 7.0), **options).ask()[6:].tolist() == [[7, 7, 7]]
    qg.Optimizer(np.full(3, 7.0), **options).tell([5.0] * 6 + [-1.0])
    optimizer = qg.Optimizer(np.full(3, 7.0), **options)
    assert (len(optimizer.ask()), optimizer.result.fun) == (1, -1)
