"""Python objectives, and ask and tell."""

import copy
import itertools
import pickle
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, OPEN, PAPER, assert_same, bowl, compilations, rippled
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import qgrad_jax as qg
from qgrad_jax._host_loop import exchange, iteration

X0 = np.array([3.0, -2.0, 1.0])
SHORT = {"max_evals": 120, "method": PAPER, **OPEN}


def test_vectorized_objectives():
    def batched(points):
        return ((points - 0.5) ** 2).sum(axis=1)

    expected = qg.minimize(bowl, X0, host=True, runs=2, **SHORT)
    assert_same(qg.minimize(batched, X0, vectorized=True, runs=2, **SHORT), expected)
    with ThreadPoolExecutor(2) as executor:
        assert_same(
            qg.minimize(batched, X0, vectorized=True, executor=executor, runs=2, **SHORT), expected
        )


@pytest.mark.parametrize("runs", [1, 3])
@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (bowl, ValueError, "one value for each point"),
        (scipy.optimize.rosen, ValueError, "points are the rows"),
        (lambda x: x[0] ** 2 + x[1] ** 2 + x[2], (IndexError, ValueError), "points are the rows"),
        (lambda x: None, TypeError, "`return`"),
        (lambda x: (x[:, 0], {}), TypeError, "has_aux"),
    ],
)
def test_a_vectorized_objective_of_the_wrong_shape(fun, error, message, runs):
    with pytest.raises(error, match=message):
        qg.minimize(fun, X0, vectorized=True, runs=runs, **SHORT)


def test_the_host_follows_the_compiled_loop():
    host, compiled = (qg.minimize(bowl, X0, host=host, runs=2, **SHORT) for host in (True, False))
    assert_allclose(host.runs.x, compiled.runs.x, atol=1e-10)
    assert_array_equal(host.runs.nfev, compiled.runs.nfev)


def test_small_batches_and_a_destructive_objective_change_nothing(monkeypatch):
    def destructive(x):
        value, x[:] = rippled(x), np.nan
        return value

    expected = qg.minimize(rippled, X0, host=True, **SHORT)
    monkeypatch.setattr(exchange, "_MAX_ROUND_ELEMENTS", 12)
    assert_same(qg.minimize(destructive, X0, host=True, **SHORT), expected)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, StopIteration, SystemExit])
def test_the_best_survives_an_exception_and_the_run_resumes(name, error, tmp_path):
    options, seen = {**SHORT, "method": METHODS[name], "host": True}, []

    def failing(x):
        if len(seen) == 32:
            raise error
        seen.append(rippled(x))
        return seen[-1]

    if error is KeyboardInterrupt:
        result = qg.minimize(failing, X0, checkpoint=tmp_path / "run", **options)
        assert result.status == qg.Status.INTERRUPTED
    else:
        with pytest.raises(error) as caught:
            qg.minimize(failing, X0, checkpoint=tmp_path / "run", **options)
        assert traceback.extract_tb(caught.tb)[-1].name == "failing"
        result = caught.value.qgrad_result
    assert result.nfev == 32
    assert result.fun == rippled(result.x) < seen[0]
    resumed = qg.minimize(
        lambda x: seen.append(1) or rippled(x), X0, checkpoint=tmp_path / "run", **options
    )
    assert_same(resumed, qg.minimize(rippled, X0, **options))
    assert len(seen) == resumed.nfev + 4  # Those check the objective.


def test_auto_evaluates_the_start_first_and_keeps_the_lowest_value():
    seen = []
    result = qg.minimize(
        lambda x: seen.append(x) or rippled(x), X0, host=True, max_evals=900, **OPEN
    )
    assert_array_equal(seen[0], X0)
    assert result.fun == min(map(rippled, seen))


@pytest.mark.parametrize(("name", "n"), [("QCG", 3), ("QBFGS", 3), ("Auto", 3), ("Auto", 201)])
def test_wherever_it_stops_the_best_is_the_lowest_value_returned(name, n):
    for budget in (2, n + 2, 2 * n + 1, 2 * n + 2, 2 * n + 3, 3 * n + 9, 6 * n + 9):
        seen = []

        def fun(x, seen=seen, budget=budget):
            if len(seen) == budget:
                raise KeyboardInterrupt
            seen.append(rippled(x))
            return seen[-1]

        result = qg.minimize(fun, np.resize(X0, n), host=True, method=METHODS[name], **OPEN)
        assert (result.fun, result.nfev) == (min(seen), budget)
        assert result.fun == rippled(result.x)


@pytest.mark.parametrize("n", [3, 30], ids=["dense", "structured"])
def test_probes_compete_in_the_compiled_loop_too(n):
    options = {"method": qg.QCG(), "max_evals": 2 * n + 2, **OPEN}
    x0, seen = np.resize(X0, n), []
    qg.minimize(lambda x: seen.append(bowl(x)) or seen[-1], x0, host=True, **options)
    result = qg.minimize(bowl, x0, **options)
    assert min(seen) < seen[0]
    assert_allclose([result.fun, bowl(result.x)], min(seen), rtol=1e-14)


def test_ctrl_c_during_our_own_step_loses_no_value(monkeypatch):
    seen, turn, calls = [], iteration.with_status, itertools.count()

    def interrupted(*args):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return turn(*args)

    monkeypatch.setattr(iteration, "with_status", interrupted)
    result = qg.minimize(lambda x: seen.append(rippled(x)) or seen[-1], X0, host=True, **OPEN)
    assert (result.status, result.fun, result.nfev) == (qg.Status.INTERRUPTED, min(seen), len(seen))


def test_a_target_met_in_an_unfinished_batch_is_kept_but_not_confirmed():
    values = [5.0, 4.0, -1.0]

    def fun(x):
        if not values:
            raise KeyboardInterrupt
        return values.pop(0)

    result = qg.minimize(fun, X0, host=True, target=0, **OPEN)
    assert (result.fun, result.success) == (-1, False)
    assert "bear it out" in result.message


@pytest.mark.parametrize("name", METHODS)
def test_the_host_needs_no_device_and_compiles_nothing(name, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", None)
    with compilations() as seen:
        options = {"lower": np.zeros(7), "upper": 3, "runs": 2, "history": True}
        result = qg.minimize(bowl, host=True, method=METHODS[name], target=1e-3, **options)
    assert (result.success, seen) == (True, [])


def test_ask_and_tell_out_of_turn():
    optimizer = qg.Optimizer(X0, **{**SHORT, "max_evals": 8})
    with pytest.raises(RuntimeError, match="call ask"):
        optimizer.tell([1.0])
    optimizer.tell([bowl(x) for x in optimizer.ask()])
    assert_array_equal(optimizer.ask(), optimizer.ask())
    for wrong in (1.0, [1.0], np.ones((6, 2))):
        with pytest.raises(ValueError, match=r"shape \(6,\)"):
            optimizer.tell(wrong)
    with pytest.raises(TypeError, match=r"real numbers.*NaN for a failed one"):
        optimizer.tell([None] * 6)
    for _ in range(2):
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    with pytest.raises(RuntimeError, match="over"):
        optimizer.ask()


@pytest.mark.parametrize("name", METHODS)
def test_an_optimizer_can_be_saved_between_any_two_calls(name, tmp_path):
    options = {**SHORT, "method": METHODS[name], "max_evals": 40}

    def reloaded(optimizer):
        pickle.loads(pickle.dumps(copy.deepcopy(optimizer))).save(tmp_path / "run")
        return qg.Optimizer(X0, checkpoint=tmp_path / "run", **options)

    optimizer = reloaded(qg.Optimizer(X0, **options))
    while not optimizer.done:
        values = [rippled(x) for x in optimizer.ask()]
        optimizer = reloaded(optimizer)
        optimizer.tell(values)
        optimizer = reloaded(optimizer)
    assert_same(optimizer.result, qg.minimize(rippled, X0, host=True, **options))


def test_masked_values_are_failures():
    optimizer = qg.Optimizer(X0, **SHORT)
    optimizer.ask()
    optimizer.tell(np.ma.masked_array([-5.0], [True]))
    assert optimizer.result.fun == np.inf
    assert qg.minimize(lambda x: np.ma.masked, X0, host=True, **SHORT).fun == np.inf


def test_a_large_result_is_shown_briefly():
    x0 = {f"layer {index}": np.zeros((40, 40)) for index in range(10)}
    shown = repr(qg.minimize(lambda x: 1.0, x0, host=True, max_evals=1)).splitlines()
    assert shown[1:3] == [
        "    x['layer 0']=[[0. 0. 0. ... 0. 0. 0.]",
        "                  [0. 0. 0. ... 0. 0. 0.]",
    ]
    assert {"    ... and 3 more parts of x,", "    status=MAX_EVALS,"} <= set(shown)
    assert len(shown) < 70


def test_a_tall_part_does_not_overrun_the_screen():
    x0 = [np.zeros((49, 2)), np.zeros((100, 1))]
    shown = repr(qg.minimize(lambda x: 1.0, x0, host=True, max_evals=1)).splitlines()
    assert shown[50] == "    ... and 1 more parts of x,"


def test_many_small_parts_are_all_shown():
    result = qg.minimize(lambda x: 1.0, [{"a": 1.0}] * 20, host=True, max_evals=1)
    assert "    x[19]['a']=1.0," in repr(result).splitlines()


def test_runs_and_arrays_of_many_axes_are_shown_briefly():
    result = qg.minimize(lambda x: 1.0, np.ones((5, 5, 5)), host=True, max_evals=1, runs=2)
    assert repr(result).splitlines()[1] == "    x=an array of shape (5, 5, 5),"
    assert repr(result.runs).splitlines()[:3] == [
        "Runs(",
        "    x=an array of shape (2, 5, 5, 5),",
        "    fun=[1. 1.],",
    ]


def test_a_fit_is_shown_with_its_standard_errors():
    times, data = np.arange(6.0), np.array([1.0, 3, 2, 6, 9, 8])
    line = stats.linregress(times, data)
    start = {"slope": 1.0, "at_zero": np.ones(1)}
    fit = qg.least_squares(
        lambda p: p["at_zero"] + p["slope"] * times - data, start, host=True, max_evals=60
    )
    at_zero, slope = repr(fit).splitlines()[1:3]
    assert at_zero.endswith(f" +/- {np.round([line.intercept_stderr], 1)},")
    assert slope.endswith(f" +/- {line.stderr:.2g},")
    assert "+/-" not in repr(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit))


def test_a_result_of_placeholders_can_be_shown():
    result = qg.minimize(lambda x: 1.0, [1.0], host=True, max_evals=1)
    assert "fun=float64" in repr(jax.tree.map(lambda leaf: np.asarray(leaf).dtype, result))
