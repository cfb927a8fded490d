"""What any method owes under noise: fresh keys, an honest value, and no false success."""

import collections
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
from helpers import METHODS, PAPER, accelerator_branch, assert_same, bowl
from hypothesis import given, settings
from hypothesis import strategies as st

import qgrad_jax as qg
from qgrad_jax._calculus.tally import Tally

START = np.array([3.0, -2.0, 1.0])
EVERY_METHOD = METHODS | {"QDescent": qg.QDescent(optax.sgd(0.05), 0.01)}


def shaken(x, key):
    """Its mean is the bowl, plus 1."""
    return bowl(x) + jax.random.exponential(key, dtype=x.dtype)


def seeded(x, key):
    return bowl(x) + np.random.default_rng(key).exponential()


def unseeded(size, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: bowl(x) + size * random.normal()


def recording(fun):
    calls = []

    def recorded(x, **key):
        calls.append((tuple(x), *(own.tobytes() for own in key.values())))
        return fun(x, **key)

    return recorded, calls


@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.integers(0, 10**6))
def test_a_tally_is_the_mean_and_the_error_of_what_succeeded(sizes, seed):
    random, tally = np.random.default_rng(seed), Tally.empty(np.zeros(2))
    rows = np.column_stack([1e6 + random.normal(size=sum(sizes)), np.full(sum(sizes), 0.1)])
    for part in np.split(rows, np.cumsum(sizes)[:-1]):
        tally = tally.plus(np.vstack([[np.nan, np.inf], part]))
    np.testing.assert_allclose(tally.mean[0], rows[:, 0].mean(), rtol=1e-14)
    np.testing.assert_allclose(tally.plain_error[0], scipy.stats.sem(rows[:, 0]), rtol=1e-6)
    assert (tally.mean[1], tally.error[1]) == (0.1, 0)


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_noise_that_a_key_adds_to_all_probes_cancels(name):
    def drowned(x, key):
        return bowl(x) + 1e3 * np.random.default_rng(key).normal()

    options = {"method": EVERY_METHOD[name], "max_evals": 2000, "runs": 2}
    result = qg.minimize(drowned, START, takes_key=True, host=True, **options)
    assert (((result.runs.x - 0.5) ** 2).sum(axis=1) < 0.01).all()


@pytest.mark.parametrize("name", ["Auto", "QGradient"])
def test_runs_and_iterations_get_fresh_keys_and_the_value_is_from_unused_ones(name):
    fun, calls = recording(seeded)
    options = {"method": METHODS[name], "takes_key": True, "host": True, "max_evals": 600}
    result = qg.minimize(fun, START, runs=2, **options)
    uses = collections.Counter(key for _, key in calls)
    assert len(calls) == result.nfev == 1200
    assert 7 <= max(uses.values()) <= 9  # One q-gradient, with its centre.
    own = [seeded(result.x, np.frombuffer(k, np.uint32)) for x, k in calls if x == tuple(result.x)]
    means = np.cumsum(own[::-1]) / np.arange(1, 1 + len(own))
    assert np.isclose(means[20:], result.fun, rtol=1e-12).any()


@pytest.mark.parametrize("name", ["Auto", "QGradient"])
def test_both_loops_hand_out_the_same_keys(name):
    def fun(x, key):
        data = key if isinstance(key, np.ndarray) else jax.random.key_data(key)
        return bowl(x - (data[0] % 100).astype(float) / 100)

    options = {"method": METHODS[name], "takes_key": True, "max_evals": 300, "runs": 2}
    with jax.enable_x64(True):
        compiled, host = (qg.minimize(fun, START, host=own, **options) for own in (False, True))
    for field in ("x", "fun", "fun_error", "nfev"):
        np.testing.assert_allclose(getattr(compiled.runs, field), getattr(host.runs, field), 1e-6)


def test_the_error_covers_the_true_value_also_for_the_best_of_many_runs():
    search = jax.vmap(
        lambda key: qg.minimize(shaken, START, takes_key=True, max_evals=300, runs=16, key=key)
    )
    result = search(jax.random.split(jax.random.key(0), 200))
    for own in (result, result.runs):
        scores = (own.fun - 1 - ((own.x - 0.5) ** 2).sum(axis=-1)) / own.fun_error
        assert (abs(scores) < 2.5).mean() >= 0.9
        assert 0.7 < scores.std() < 1.5
        assert abs(np.median(scores)) < 0.35
    assert (result.runs.nfev == 300).all()


def test_a_target_is_met_only_if_the_true_value_meets_it():
    search = jax.jit(
        lambda target: (
            qg.minimize(shaken, START, takes_key=True, max_evals=3000, runs=200, target=target).runs
        )
    )
    assert not search(0.9).success.any()
    runs = search(1.5)
    assert runs.success.mean() > 0.95
    assert (runs.fun <= 1.5)[runs.success].all()
    assert (((runs.x - 0.5) ** 2).sum(axis=1) <= 0.5)[runs.success].mean() > 0.97
    assert np.median(runs.nfev) < 1500


def test_an_accelerator_takes_the_same_path():
    options = {"takes_key": True, "max_evals": 400, "runs": 3, "batch": 24, "target": 3.0}
    expected = qg.minimize(shaken, START, **options).runs
    with accelerator_branch():
        found = qg.minimize(shaken, START, **options).runs
    np.testing.assert_array_equal(found.nfev, expected.nfev)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-2)


@settings(max_examples=25)
@given(
    st.integers(1, 250),
    st.sampled_from([None, 1, 2, 7, 40]),
    st.sampled_from(["Auto", "QGradient"]),
    st.sampled_from([None, 0.0, 50.0]),
)
def test_the_budget_the_box_and_the_batch_hold(budget, batch, name, target):
    random, lower, upper = np.random.default_rng(budget), [1, -2, -3], [3, -2, 3]
    options = {"max_evals": budget, "batch": batch, "method": METHODS[name], "target": target}
    optimizer, spent = qg.Optimizer(START, noisy=True, lower=lower, upper=upper, **options), 0
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points) <= (batch or np.inf)
        assert ((points >= lower) & (points <= upper)).all()
        optimizer.tell(((points - 0.5) ** 2).sum(axis=1) + random.normal(size=len(points)))
        spent += len(points)
    assert spent == optimizer.result.nfev <= budget
    assert optimizer.result.fun_error < np.inf or budget < 7


def test_workers_and_vectors_get_the_same_keys():
    options = {"takes_key": True, "max_evals": 300, "batch": 16}
    expected = qg.minimize(seeded, START, host=True, **options)
    with ThreadPoolExecutor(3) as pool:
        assert_same(qg.minimize(seeded, START, executor=pool, eval_timeout=60, **options), expected)
    rows = qg.minimize(lambda x, key: [*map(seeded, x, key)], START, vectorized=True, **options)
    assert_same(rows, expected)


@pytest.mark.parametrize("host", [True, False])
def test_a_search_that_is_stopped_and_resumed_keeps_its_path(host, tmp_path):
    fun, stops = seeded if host else shaken, iter(range(10**6))
    options = {"takes_key": True, "host": host, "max_evals": 500, "checkpoint": tmp_path / "run"}
    for _ in range(4):
        part = qg.minimize(fun, START, callback=lambda _: next(stops) % 2 == 1, **options)
    assert part.nfev < 500 or not host  # A compiled search pauses by the clock, so it may be done.
    whole = qg.minimize(fun, START, **options | {"checkpoint": None})
    assert_same(qg.minimize(fun, START, **options), whole)
    with pytest.raises(ValueError, match="objective has changed"):
        qg.minimize(lambda x, key: fun(x, key) + 0.01, START, **options)
    with pytest.raises(ValueError, match="takes_key"):
        qg.minimize(bowl, START, **options | {"takes_key": False})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", [None, PAPER])
def test_noise_that_was_not_declared_gives_no_false_success(seed, method):
    fun, calls = recording(unseeded(10, seed))
    result = qg.minimize(fun, START, host=True, target=-1, max_evals=1500, method=method, key=seed)
    assert not result.success
    assert "noisy=True" in result.message
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error < 8
    assert len(calls) == result.nfev == 1500


def test_slight_noise_that_was_not_declared_costs_a_few_evaluations():
    exact = qg.minimize(bowl, START, host=True, target=1e-3)
    result = qg.minimize(unseeded(1e-7), START, host=True, target=1e-3)
    assert result.success
    assert bowl(result.x) < 1e-3
    assert 0 < result.fun_error < 1e-6
    assert result.nfev < exact.nfev + 80


def test_a_steady_objective_is_evaluated_once_more_at_the_target(tmp_path):
    (fun, calls), options = recording(bowl), {"host": True, "target": 1e-6}
    result = qg.minimize(fun, START, **options)
    assert calls[-1] == (tuple(result.x),)
    assert calls.count(calls[-1]) == 2
    assert (result.success, result.nfev, result.fun_error) == (True, len(calls), None)
    options |= {"method": PAPER, "target": 0.1, "checkpoint": tmp_path / "run"}
    needed = qg.minimize(bowl, START, **options | {"checkpoint": None}).nfev
    short = qg.minimize(bowl, START, max_evals=needed - 1, **options)
    assert (short.success, short.fun <= 0.1) == (False, True)
    assert "bear it out" in short.message
    assert qg.minimize(bowl, START, **options).nfev == needed


def test_a_checkpoint_goes_on_under_noise_that_is_found_or_declared_later(tmp_path):
    fun, options = unseeded(1), {"host": True, "checkpoint": tmp_path / "run"}
    assert qg.minimize(fun, START, max_evals=500, **options).fun < -1
    with pytest.warns(UserWarning, match="restarts"):
        result = qg.minimize(fun, START, max_evals=1500, noisy=True, **options)
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error < 1
    assert qg.minimize(fun, START, max_evals=2000, **options).fun_error < 1


def test_scipy_and_a_tolerance():
    options = {"method": qg.scipy_method, "tol": 0.1, "options": {"noisy": True}}
    result = scipy.optimize.minimize(unseeded(1), START, **options)
    assert result.success
    assert 3000 < result.nfev < 15_000
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error < 1


@pytest.mark.parametrize("host", [True, False])
def test_a_fit_with_an_aux(host):
    def residuals(x, shift, key):
        noise = np.random.default_rng(key).normal(size=3) if host else jax.random.normal(key, (3,))
        return x - shift + 0.1 * noise, x

    options = {"args": (2.0,), "takes_key": True, "has_aux": True, "max_evals": 1000, "runs": 5}
    fit = qg.least_squares(residuals, jnp.zeros(3), host=host, **options)
    assert np.median(abs(fit.runs.x - 2).max(axis=1)) < 0.05
    np.testing.assert_array_equal(fit.aux, fit.x)
    assert fit.residuals.shape == (3,)
    assert np.isnan(fit.covariance).all()
    assert "residuals are noisy" in fit.message


def test_a_target_needs_its_noisy_constraint_borne_out():
    """Where the constraint holds in the mean, the least value is 25 / 12."""

    def fun(x, key):
        return qg.Constrained(bowl(x), ineq=4 - x.sum() + np.random.default_rng(key).normal())

    options = {"takes_key": True, "host": True, "max_evals": 1000, "runs": 6}
    assert not qg.minimize(fun, np.full(3, 1.15), target=1.5, **options).runs.success.any()
    runs = qg.minimize(fun, START, target=3, constraint_tol=1, **options).runs
    assert runs.success.mean() > 0.5
    assert (4 - runs.x.sum(axis=1) < 1)[runs.success].all()


def test_a_rare_cost_is_not_missed_for_a_streak_of_equal_values():
    def fun(x, key):
        return bowl(x) + 10 * (np.random.default_rng(key).random() < 0.05)

    options = {"takes_key": True, "host": True, "max_evals": 1000, "runs": 20}
    runs = qg.minimize(fun, START, target=0.3, **options).runs
    assert not runs.success.any()
    assert (abs(runs.fun - 0.5) < 2.5 * runs.fun_error).mean() >= 0.9


def test_passes_and_failures_that_were_not_declared_give_no_false_success():
    for seed in range(20):
        random = np.random.default_rng(seed)

        def fails(x, random=random):
            return float(random.random() < 0.4 + 0.5 * np.tanh(bowl(x)))

        assert not qg.minimize(fails, START, host=True, target=0.1, max_evals=200, key=seed).success


def test_the_repeats_of_a_count_go_on_from_a_checkpoint(tmp_path):
    def count(x):
        return float(abs(np.round(x) - 1).sum())

    options = {"host": True, "target": 0, "method": PAPER, "lower": -5, "upper": 5}
    fun, calls = recording(count)
    needed = qg.minimize(fun, START, **options).nfev
    assert calls.count(calls[-1]) == 17
    options["checkpoint"] = tmp_path / "run"
    assert not qg.minimize(count, START, max_evals=needed - 5, **options).success
    assert qg.minimize(count, START, **options).nfev == needed


def test_a_search_that_has_not_searched_or_assessed_is_no_success():
    options = {"noisy": True, "host": True}
    assert "Too few" in qg.minimize(unseeded(1), np.zeros(10), max_evals=30, **options).message
    early = scipy.optimize.minimize(
        unseeded(1), START, method=qg.scipy_method, options={"noisy": True, "maxiter": 3}
    )
    assert not early.success
    assert "still the start" in early.message
    failing = qg.minimize(lambda x: np.nan, START, max_evals=100, **options)
    assert "Most evaluations at x" in failing.message


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_an_error_whose_square_leaves_float32(scale):
    tally = Tally.empty(np.zeros(1, np.float32)).plus(np.float32([[scale], [3 * scale]]))
    np.testing.assert_allclose(tally.plain_error, scale, rtol=1e-6)


@pytest.mark.parametrize("noisy", [0.3, 1.0, np.ones(2)])
def test_a_noise_level_is_refused(noisy):
    with pytest.raises(TypeError, match="noisy must be True or False"):
        qg.minimize(bowl, START, noisy=noisy)


@pytest.mark.parametrize("host", [True, False])
@pytest.mark.parametrize(("fun", "takes_key"), [(seeded, False), (lambda x, rng: x[0], True)])
def test_a_mistake_with_the_key_names_the_call(fun, takes_key, host):
    with pytest.raises(TypeError, match=r"fun\(x, \*args, key=key\)"):
        qg.minimize(fun, START, takes_key=takes_key, host=host)
