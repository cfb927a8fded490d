"""What is compiled, and what is not compiled again."""

import contextlib
import gc
import weakref
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import METHODS, accelerator_branch, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._arrays import rng
from qgrad_jax._probing import program

LOOP = "jit(_advance)"


def fresh(centre, power=2):
    """A new function object each time, as a notebook cell makes when it is run again."""
    return lambda x: jnp.sum(jax.nn.relu(jnp.abs(x - centre)) ** power)


@pytest.mark.parametrize(("name", "n"), [("Auto", 3), ("QGradient", 3), ("QCG", 40)])
def test_a_new_function_with_the_same_program_is_not_compiled(name, n):
    def search(fun):
        return qg.minimize(fun, np.ones(n), method=METHODS[name], max_evals=1000 * n).x

    centre = np.linspace(2, 3, n)
    first = search(fresh(centre))
    with compilations() as seen:
        assert_array_equal(search(fresh(centre.copy())), first)
    assert seen == []
    with compilations() as seen:
        assert_allclose(search(fresh(-centre)), -centre, atol=1e-3)
    assert (LOOP in seen) == (name == "QCG")  # A plan by structure may rely on constants.
    with compilations() as seen:
        search(fresh(centre, power=4))
    assert LOOP in seen


def test_a_shared_program_does_not_follow_a_nested_array_that_changes():
    def nested(centre):
        return lambda x: jax.jit(lambda x: jnp.sum((x - centre) ** 2))(x)

    def search(fun, **options):
        return qg.minimize(fun, np.zeros(2), method=qg.QBFGS(), max_evals=50, **options).x

    changing, steady = np.ones(2), nested(np.ones(2))
    search(nested(changing)), search(steady)
    changing += 5
    assert_allclose(search(steady, history=True), 1)
    assert_allclose(search(nested(changing)), 6)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("name", ["QGradient", "QBFGS"])
def test_a_near_run_count_is_not_compiled(name, accelerated):
    def search(runs):
        fun, options = fresh(np.array([0.2, 0.4])), {"method": METHODS[name], "devices": 1}
        return qg.minimize(fun, lower=[-1, -1], upper=2, runs=runs, max_evals=40, **options).runs

    with accelerator_branch() if accelerated else contextlib.nullcontext():
        first = search(64)
        with compilations() as seen:
            fewer, more = search(60), search(70)
    assert seen == []
    assert more.x.shape == (70, 2)
    assert (more.nfev > 35).all()
    assert_array_equal(fewer.x, first.x[:60])
    assert_array_equal(more.x[:64], first.x)


def test_a_result_does_not_depend_on_earlier_calls():
    def search(runs, power):
        fun = fresh(np.array([0.3, 0.4]), power)
        return qg.minimize(fun, [2.0, 1.0], runs=runs, method=qg.QCG(), max_evals=900, devices=1)

    exact = search(5, power=3)
    search(9, power=3.0)  # Another program, in which the five get the pool of the nine.
    with compilations() as seen:
        roomy = search(5, power=3.0)
    assert seen == []
    assert_array_equal(roomy.runs.x, search(9, power=3.0).runs.x[:5])
    assert_array_equal(exact.runs.nfev, roomy.runs.nfev)


def test_steps_of_any_state_are_compiled_once():
    fun = fresh(1.0)
    state, _ = qg.step(qg.QCG(), fun, qg.init(qg.QCG(), fun, np.zeros(2), 0))
    with compilations() as seen:
        for _ in range(3):
            state, _ = qg.step(qg.QCG(), fun, state)
    assert seen == []
    chex.assert_trees_all_close(state.best_x, np.ones(2))


@settings(max_examples=20)
@given(st.integers(0, 2**63 - 1), st.integers(0, 2**32 - 1))
def test_numpy_draws_what_jax_draws(seed, index):
    raw, index = rng.key_data(seed), np.uint32(index)
    key = jax.random.wrap_key_data(raw)
    assert_array_equal(rng.fold_in(raw, index), jax.random.key_data(jax.random.fold_in(key, index)))
    for own in (raw, jnp.asarray(raw)):
        assert_array_equal(rng.fractions(own, 5), jax.random.uniform(key, (5,), np.float32))
    draws = rng.draws(raw, index, 7, np.float64)
    chex.assert_trees_all_equal(draws, traced_draws(raw, index))
    bits = np.asarray(jax.random.bits(jax.random.fold_in(key, index), (4,), np.uint32))
    assert_array_equal(draws.uniform, (bits.view(np.uint16)[:7] + 0.5) / 2**16)
    assert_allclose(draws.normal, scipy.special.ndtri(draws.uniform), rtol=1e-7)


def test_the_draws_do_not_depend_on_how_jax_orders_its_bits():
    raw = rng.key_data(3)
    with jax.threefry_partitionable(False):
        chex.assert_trees_all_equal(rng.draws(raw, 5, 7, np.float64), traced_draws(raw, 5))


@jax.jit
def traced_draws(key, index):
    return rng.draws(key, index, 7, np.float64)


@pytest.mark.parametrize("devices", [1, 3])
@pytest.mark.parametrize("name", ["QGradient", "QCG"])
def test_the_loop_is_compiled_once_for_all_its_segments(name, devices):
    fun, method = fresh(np.array([0.2, 0.4]), power=5), METHODS[name]
    with compilations() as seen:
        result = qg.minimize(fun, [1.0, 1.0], method=method, runs=6, devices=devices, max_evals=900)
    assert result.nit > 100
    assert seen.count(LOOP) == 1


def test_a_kept_compilation_keeps_neither_the_function_nor_its_data():
    centre = jnp.array([0.1, 0.2, 0.3])
    fun = fresh(centre, power=6)
    qg.minimize(fun, np.ones(3), method=qg.QBFGS(), max_evals=30)
    references = weakref.ref(fun), weakref.ref(centre)
    del fun, centre
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_an_earlier_search_in_full_does_not_stop_probing_by_structure(monkeypatch):
    by_structure = mock.Mock(wraps=program.probe_by_structure)
    monkeypatch.setattr(program, "probe_by_structure", by_structure)
    for method, structured in ((qg.QBFGS(), False), (qg.QCG(), True)):
        qg.minimize(fresh(0.7, power=7), np.ones(40), method=method, max_evals=100)
        assert by_structure.called == structured
