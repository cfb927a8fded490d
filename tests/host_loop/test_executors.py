"""Workers that finish out of order, hang, raise or die."""

import contextlib
import itertools
import multiprocessing
import shutil
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import OPEN, PAPER, ROOT, assert_same
from simulators import Simulator, bowl

import qgrad_jax as qg
from qgrad_jax._host_loop import engine as host
from qgrad_jax._host_loop import workers

X0 = np.array([3.0, -2.0, 1.0])
SHORT = {"max_evals": 36, "method": PAPER, **OPEN}


@contextlib.contextmanager
def dask_executor(count, threads=1, **resources):
    from distributed import Client

    local = {"dashboard_address": None, "protocol": "tcp://", "host": "127.0.0.1"}
    with (
        Client(
            processes=False, n_workers=count, threads_per_worker=threads, **local, **resources
        ) as client,
        client.get_executor(pure=False, **resources) as executor,
    ):
        yield executor


def process_pool(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.fixture(params=[ThreadPoolExecutor, process_pool, dask_executor])
def executor(request, tmp_path):
    with request.param(2) as executor:
        yield executor
        (tmp_path / "release").touch()


@pytest.fixture
def expected():
    """The undisturbed search. It also compiles what the timed ones need."""
    return qg.minimize(bowl, X0, host=True, **SHORT)


def assert_resumes_without_paying_twice(path, paid, expected, assert_agree=assert_same):
    with np.load(path) as archive:
        seen, witnesses = [], len(archive.get("witnesses/points", archive["best_x"]))
    resumed = qg.minimize(
        lambda x: seen.append(x) or bowl(x), X0, host=True, checkpoint=path, **SHORT
    )
    assert_agree(resumed, expected)
    assert paid + len(seen) == expected.nfev + 1 + witnesses  # Those check the objective.


def test_the_order_of_finishing_changes_nothing(executor, expected, tmp_path):
    fun = Simulator(tmp_path, delay=0.01)
    assert_same(qg.minimize(fun, X0, executor=executor, **SHORT), expected)


def test_a_class_is_an_executor_if_its_submit_needs_no_instance(expected):
    with ThreadPoolExecutor(2) as pool:

        class Shared:
            @classmethod
            def submit(cls, *call):
                return pool.submit(*call)

        assert_same(qg.minimize(bowl, X0, executor=Shared, **SHORT), expected)


def test_max_time_holds_though_a_worker_hangs(executor, expected, tmp_path):
    fun, path = Simulator(tmp_path, hangs=[1]), tmp_path / "run"
    result = qg.minimize(fun, X0, executor=executor, max_time=4, checkpoint=path, **SHORT)
    assert (result.status, fun.hanging) == (qg.Status.MAX_TIME, 1)
    # Dask may have queued some behind the one that hangs.
    assert result.nfev == fun.finished >= (6 if hasattr(executor, "_max_workers") else 3)
    assert_resumes_without_paying_twice(path, result.nfev, expected)


def test_an_exception_keeps_what_has_finished(executor, expected, tmp_path):
    fun, path = Simulator(tmp_path, raises=[1], delay=0.01), tmp_path / "run"
    with pytest.raises(ZeroDivisionError) as caught:
        qg.minimize(fun, X0, executor=executor, checkpoint=path, **SHORT)
    assert caught.value.qgrad_result.nfev == fun.finished >= 3
    assert_resumes_without_paying_twice(path, fun.finished, expected)


def test_eval_timeout_counts_as_a_failure_and_the_search_goes_on(executor, tmp_path):
    fun = Simulator(tmp_path, hangs=[1])
    result = qg.minimize(fun, X0, executor=executor, eval_timeout=1, **SHORT)
    assert (fun.hanging, fun.finished) == (1, result.nfev - 1)
    failing = fun.point(1)
    assert_same(
        result,
        qg.minimize(lambda x: np.nan if (x == failing).all() else bowl(x), X0, host=True, **SHORT),
    )


def test_time_in_the_queue_does_not_count(executor, tmp_path):
    options = {**SHORT, "max_evals": 8, "runs": 4}  # 24 probes wait for two workers, up to 1.8 s.
    result = qg.minimize(Simulator(tmp_path, 0.1), X0, executor=executor, eval_timeout=1, **options)
    assert_same(result, qg.minimize(bowl, X0, host=True, **options))


def test_a_killed_process_loses_only_its_own_work(expected, tmp_path):
    fun, path = Simulator(tmp_path, dies=[1]), tmp_path / "run"
    with process_pool(2) as pool, pytest.raises(BrokenExecutor) as caught:
        qg.minimize(fun, X0, executor=pool, checkpoint=path, **SHORT)
    assert caught.value.qgrad_result.nfev == fun.finished == 6
    assert_resumes_without_paying_twice(path, 6, expected)


def test_a_slow_batch_is_saved_as_it_goes_and_survives_ctrl_c(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_LONGEST_SILENCE_SECONDS", 0.05)
    fun, path = Simulator(tmp_path, hangs=[1]), tmp_path / "run"

    def press_ctrl_c(result):
        if result.nfev == 6:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as pool:
        result = qg.minimize(
            fun, X0, executor=pool, checkpoint=path, callback=press_ctrl_c, **SHORT
        )
        (tmp_path / "release").touch()
    assert (result.status, result.nfev) == (qg.Status.INTERRUPTED, 6)
    # A budget that ends the search at once keeps those values too.
    assert qg.minimize(bowl, X0, host=True, checkpoint=path, **SHORT | {"max_evals": 2}).nfev == 6
    np.testing.assert_array_equal(qg.Optimizer(X0, checkpoint=path, **SHORT).ask(), [fun.point(1)])
    assert_resumes_without_paying_twice(path, 6, expected)


def test_a_callback_can_stop_a_search_that_is_stuck(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_LONGEST_SILENCE_SECONDS", 0.05)
    fun, counts = Simulator(tmp_path, hangs=[1]), []

    def stuck(result):
        counts.append(result.nfev)
        return counts[-3:] == [6] * 3

    with ThreadPoolExecutor(2) as pool:
        result = qg.minimize(fun, X0, executor=pool, callback=stuck, **SHORT)
        assert (result.status, fun.hanging) == (qg.Status.CALLBACK, 1)
        (tmp_path / "release").touch()


def test_the_start_is_evaluated_though_setting_up_took_the_time(expected):
    def slow_start(key):
        time.sleep(0.5)
        return X0

    with ThreadPoolExecutor(2) as pool:
        assert qg.minimize(bowl, init=slow_start, executor=pool, max_time=0.4, **SHORT).nfev > 0


def test_a_thread_may_reuse_its_buffer(expected):
    def fun(x, buffer):
        buffer[:] = bowl(x)
        return buffer

    with ThreadPoolExecutor(1) as pool:
        assert_same(qg.minimize(fun, X0, args=np.zeros(1), executor=pool, **SHORT), expected)


def test_format_2_still_opens(tmp_path):
    expected = qg.minimize(bowl, X0, host=True, history=8, **SHORT)
    path = shutil.copy(ROOT / "tests/data/checkpoint-v2-out-of-order.npz", tmp_path)
    # Its probes were drawn otherwise, which on a bowl changes only the rounding.
    to_rounding = partial(jax.tree.map, partial(np.testing.assert_allclose, rtol=1e-13))
    assert_resumes_without_paying_twice(path, 13, expected, to_rounding)


@pytest.mark.parametrize("error", [ZeroDivisionError, StopIteration, SystemExit])
def test_calls_in_progress_are_awaited_after_an_exception(error, expected):
    calls, both = itertools.count(), threading.Barrier(2)

    def fun(x):
        call = next(calls)
        if call in (1, 2):
            both.wait(10)
            if call == 1:
                raise error
        time.sleep(0.1)
        finished.append(x)
        return bowl(x)

    finished = []
    with ThreadPoolExecutor(2) as pool, pytest.raises(error) as caught:
        qg.minimize(fun, X0, executor=pool, **SHORT)
    assert 2 <= caught.value.qgrad_result.nfev == len(finished) < 6


def test_when_every_worker_hangs(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_SHORTEST_STALL_SECONDS", 0)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(TimeoutError, match="every worker") as caught:
            qg.minimize(
                Simulator(tmp_path, hangs=[1, 2]), X0, executor=pool, eval_timeout=0.2, **SHORT
            )
        (tmp_path / "release").touch()
    assert caught.value.qgrad_result.nfev == 1


def test_a_vectorized_call_that_times_out_fails_for_all_its_points(expected):
    release = threading.Event()

    def fun(points):
        if len(points) > 1 and next(calls) == 0:
            release.wait(60)
        return ((points - 0.5) ** 2).sum(axis=1)

    calls = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        options = {**SHORT, "runs": 200, "x0": X0, "max_evals": 1}
        result = qg.minimize(fun, vectorized=True, executor=pool, eval_timeout=0.5, **options)
        release.set()
    assert result.nfev == 200
    assert np.isinf(result.runs.fun).sum() > 1


def test_an_executor_needs_no_more_than_submit(expected):
    def submit(fun, x):
        return SimpleNamespace(result=lambda: fun(x))

    assert_same(qg.minimize(bowl, X0, executor=SimpleNamespace(submit=submit), **SHORT), expected)
    with pytest.raises(TypeError, match="eval_timeout needs futures"):
        qg.minimize(bowl, X0, executor=SimpleNamespace(submit=submit), eval_timeout=1, **SHORT)


def test_starting_a_process_for_each_call_does_not_count(tmp_path):
    options, spawning = {**SHORT, "max_evals": 8}, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawning, time.sleep, (0.3,), max_tasks_per_child=1) as pool:
        result = qg.minimize(bowl, X0, executor=pool, eval_timeout=0.2, **options)
    assert_same(result, qg.minimize(bowl, X0, host=True, **options))


def test_waiting_for_a_resource_of_dask_does_not_count(tmp_path):
    options = {**SHORT, "max_evals": 8, "runs": 2}
    with dask_executor(1, threads=12, resources={"licence": 1}) as executor:
        result = qg.minimize(
            Simulator(tmp_path, 0.1), X0, executor=executor, eval_timeout=0.7, **options
        )
    assert_same(result, qg.minimize(bowl, X0, host=True, **options))


def test_a_slow_call_fails_though_it_comes_back(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        options = {"executor": pool, "eval_timeout": 0.2, **SHORT, "max_evals": 8}
        result = qg.minimize(lambda x: time.sleep(0.3 * (x == X0).all()) or bowl(x), X0, **options)
    assert "1 of 8 evaluations failed" in result.message


def test_constraints_that_cannot_be_pickled_stay_here(executor):
    lock = threading.Lock()
    least = {"type": "ineq", "fun": lambda x: x[0] - 1 + lock.locked()}
    options = {"constraints": least, "max_evals": 12}
    assert_same(
        qg.minimize(bowl, X0, executor=executor, **options),
        qg.minimize(bowl, X0, host=True, **options),
    )
