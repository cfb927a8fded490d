"""`batch=W`: rounds of one width, for workers and for accelerators."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, PAPER, accelerator_branch, assert_same, bowl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._methods.portfolio import driver


def rugged(x):
    return ((x - 0.3) ** 2 + 3 * np.sin(3 * (x - 0.3)) ** 2).sum(axis=-1)


def valley(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def drive(optimizer, fun=rugged, rounds=10**9):
    asked = []
    while not optimizer.done and len(asked) < rounds:
        asked.append(optimizer.ask())
        optimizer.tell(fun(asked[-1]))
    return asked


@settings(max_examples=25)
@given(
    st.sampled_from(["Auto", "QBFGS", "QCG"]),
    st.sampled_from([1, 2, 3, 10, 50, 250]),
    st.sampled_from([1, 2, 7, 16, 128]),
    st.booleans(),
)
def test_asks_are_full_and_hold_new_points(name, n, width, bounded):
    box = {"lower": -4, "upper": 5} if bounded else {}
    optimizer = qg.Optimizer(np.full(n, 2.0), method=METHODS[name], batch=width, **box)
    asked = drive(optimizer, rounds=40)
    sizes, points = list(map(len, asked)), np.concatenate(asked)
    assert max(sizes) <= width
    assert np.mean(sizes) >= 0.9 * width
    assert len(np.unique(points, axis=0)) >= 0.98 * len(points)
    assert (optimizer.result.nfev, optimizer.result.fun) == (len(points), rugged(points).min())
    assert not bounded or (points.min() >= -4 and points.max() <= 5)


def test_a_minimum_in_a_corner_keeps_the_workers_busy():
    optimizer = qg.Optimizer(lower=np.zeros(4), upper=1, batch=32)
    assert np.mean([*map(len, drive(optimizer, lambda x: x.sum(axis=1), 150))]) >= 0.9 * 32


def test_a_wider_batch_needs_fewer_rounds():
    def rounds(width):
        options = {"lower": np.full(5, -4.0), "upper": 5, "target": 1e-8, "batch": width}
        return np.median([len(drive(qg.Optimizer(key=key, **options))) for key in range(5)])

    assert rounds(128) < rounds(16) / 2 < rounds(2) / 4


def test_the_papers_method_is_only_cut_into_batches():
    whole, cut = (
        drive(qg.Optimizer(np.ones(5), method=PAPER, max_evals=100, batch=width))
        for width in (None, 4)
    )
    assert max(map(len, cut)) == 4
    assert_array_equal(np.concatenate(whole), np.concatenate(cut))


def test_runs_take_turns():
    optimizer = qg.Optimizer(np.ones(3), runs=3, batch=8, max_evals=1000)
    assert max(map(len, drive(optimizer, rounds=31))) == 8
    assert np.ptp(optimizer.result.runs.nfev) <= 16


@pytest.mark.parametrize(("n", "batch", "max_evals"), [(3, 40, 1210), (120, 64, 3500)])
def test_a_checkpoint_resumes_with_the_same_points(tmp_path, n, batch, max_evals):
    options = {"x0": np.full(n, 2.0), "batch": batch, "max_evals": max_evals}
    whole, pieces = drive(qg.Optimizer(**options)), []
    while not (optimizer := qg.Optimizer(**options, checkpoint=tmp_path / "a.npz")).done:
        pieces += drive(optimizer, rounds=7)
    assert_same(whole, pieces)


@pytest.mark.parametrize(("first", "second"), [(16, 5), (None, 16), (16, None)])
def test_a_search_goes_on_with_another_batch(tmp_path, first, second):
    options = {"x0": np.full(3, 2.0), "checkpoint": tmp_path / "a.npz", "max_evals": 900}
    spent = sum(map(len, drive(qg.Optimizer(**options, batch=first), rounds=5)))
    with pytest.warns(UserWarning, match="restarts from its best"):
        optimizer = qg.Optimizer(**options, batch=second)
    before = optimizer.result.fun
    assert spent + sum(map(len, drive(optimizer))) == optimizer.result.nfev == 900
    assert optimizer.result.fun < before


def test_workers_all_run_at_once_and_change_nothing():
    barrier, met = threading.Barrier(8), []

    def together(x):
        if len(met) < 8 and x.tolist() != [2, 1]:  # The first round is the start alone.
            barrier.wait(60)
            met.append(True)
        return rugged(x)

    options = {"x0": np.array([2.0, 1.0]), "batch": 8, "max_evals": 300}
    with ThreadPoolExecutor(8) as pool:
        parallel = qg.minimize(together, executor=pool, **options)
    assert len(met) == 8
    assert_same(parallel.x, qg.minimize(rugged, host=True, **options).x)


def test_fixed_variables_and_pytrees():
    result = qg.minimize(
        lambda p: bowl(p["a"]) + p["b"],
        {"a": np.ones(3), "b": 2.0},
        lower={"a": -3, "b": 2},
        upper={"a": 3, "b": 2},
        host=True,
        batch=30,
        tol=1e-9,
    )
    assert_allclose([*result.x["a"], result.x["b"]], [0.5, 0.5, 0.5, 2], atol=1e-6)


OPTIONS = {"x0": np.zeros(3), "batch": 20, "max_evals": 6000}


def test_one_compiled_search_is_spread_over_the_devices(tmp_path):
    alone = qg.minimize(valley, devices=1, **OPTIONS)
    path = tmp_path / "a.npz"
    qg.minimize(valley, **OPTIONS | {"max_evals": 333}, checkpoint=path)
    spread, resumed = (
        qg.minimize(valley, **OPTIONS),
        qg.minimize(valley, **OPTIONS, checkpoint=path),
    )
    assert_same(spread, resumed)
    for result in (alone, spread):
        assert result.fun < 1e-12
        assert result.nfev == 6000
        assert result.nit == pytest.approx(6000 / 20, rel=0.05)


def test_each_device_evaluates_its_share_of_a_batch():
    matrix = np.ones((3, 10_000))

    def flops(devices):
        options = OPTIONS | {"devices": devices}
        search = jax.jit(lambda: qg.minimize(lambda x: bowl(x @ matrix), **options))
        return search.lower().cost_analysis()["flops"]

    assert flops(1) - flops(3) > (20 - 7) * 2 * matrix.size


def test_on_an_accelerator_under_vmap_in_float32():
    def search(shift):
        x0 = jnp.zeros(3, jnp.float32)
        return qg.minimize(lambda x: bowl(x - shift), x0, batch=20, max_evals=400).x

    shifts = jnp.array([1, -2], jnp.float32)
    with accelerator_branch():
        many = jax.jit(jax.vmap(search)).trace(shifts)
    assert "custom_call" not in many.lower(lowering_platforms=("cuda",)).as_text()
    assert_allclose(many.lower().compile()(shifts), np.repeat([[1.5], [-1.5]], 3, 1), atol=1e-4)


@pytest.mark.parametrize(
    ("batch", "message"), [(0, "whole number"), (2.5, "whole number"), (10**6, "at most 65,536")]
)
def test_a_bad_batch_is_refused(batch, message):
    with pytest.raises(ValueError, match=message):
        qg.Optimizer(np.ones(2), batch=batch)


def test_a_small_budget_sets_few_members_going(monkeypatch):
    opened, begun = [], driver.begun
    monkeypatch.setattr(driver, "begun", lambda *own: opened.append(1) or begun(*own))
    result = qg.minimize(
        lambda x: (x**2).sum(axis=1), np.ones(5), vectorized=True, batch=8192, max_evals=200
    )
    assert (result.nfev, len(opened) < 100) == (200, True)
