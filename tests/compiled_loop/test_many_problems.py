"""`vmap` of `minimize`, and what the accelerator branch executes."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, accelerator_branch, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from experiments.executed import Counted
from qgrad_jax._compiled_loop.packing import Slots, packed, packed_under_vmap

CENTRES = np.random.default_rng(0).normal(size=(6, 4))


def rugged(x, centre):
    return qg.functions.rastrigin(x - centre)


def solve(centre, fun=rugged, **options):
    options = {"lower": -5, "upper": 5, "max_evals": 1500, "target": 1e-9} | options
    return qg.minimize(fun, np.ones(4), args=(centre,), **options)


def test_on_a_cpu_vmap_gives_each_problem_its_own_search():
    counted = Counted(rugged)
    result = jax.vmap(lambda centre: solve(centre, counted))(CENTRES)
    assert counted.executed(result) <= 2 * result.nfev.sum()
    assert len(np.unique(result.nit)) > 1
    mapped = jax.lax.map(solve, CENTRES)
    chex.assert_trees_all_equal(jax.vmap(solve)(CENTRES), mapped)
    with compilations() as seen:
        jax.vmap(solve)(CENTRES[::-1])
    assert seen == []


@pytest.mark.parametrize("accelerated", [False, True])
def test_nested_vmaps_with_runs(accelerated):
    def one(centre, weight):
        def fun(x):
            return jnp.sum(weight * (x - centre) ** 2) + weight

        return qg.minimize(fun, np.zeros(4), runs=2, method=qg.QBFGS(), max_evals=60).runs

    with accelerator_branch() if accelerated else contextlib.nullcontext():
        runs = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(CENTRES[:3], np.array([1.0, 7.0]))
    assert_allclose(runs.x, np.broadcast_to(CENTRES[:3, None], (2, 3, 2, 4)), atol=1e-6)
    assert_allclose(runs.fun, np.broadcast_to([[[1]], [[7]]], (2, 3, 2)))


def test_derivatives_of_a_minimum_through_vmap_on_an_accelerator():
    """`tests/sensitivity` has those on a CPU."""

    def total(centres):
        def fun(x, centre):
            return jnp.sum((x - centre) ** 2 + x**2)

        each = jax.vmap(lambda centre: solve(centre, fun, method=qg.QBFGS(), max_evals=60).fun)
        return each(centres).sum()

    with accelerator_branch():
        both = jax.jit(lambda centres: (jax.grad(total)(centres), jax.jacfwd(total)(centres)))
        assert_allclose(both(CENTRES), [CENTRES, CENTRES], atol=1e-6)


@pytest.mark.parametrize("batching", ["runs", "vmap"])
@pytest.mark.parametrize("name", ["Auto", "QCG"])
def test_an_accelerator_executes_little_that_is_not_counted(name, batching):
    counted, options = Counted(rugged), {"method": METHODS[name]}
    with accelerator_branch():
        if batching == "runs":
            result = solve(CENTRES[0], counted, runs=6, devices=1, **options)
        else:
            result = jax.vmap(lambda centre: solve(centre, counted, **options))(CENTRES)
    assert 1 <= counted.executed(result) / np.sum(result.nfev) <= 2
    centres = CENTRES[0] if batching == "runs" else CENTRES
    assert_allclose(
        result.fun, jnp.vectorize(rugged, signature="(n),(n)->()")(result.x, centres), atol=1e-12
    )


@jax.jit
def packed_products(wanted, inputs, factors):
    def product(row, shared):
        return (row * shared[0] + shared[1]).sum()[None]

    def alone(slots):
        return packed(product, slots, 1, float, widest=3)

    def one(wanted, inputs, factor):
        evaluate = packed_under_vmap(alone, product, 1, float, lambda copied: 1000)
        return evaluate(Slots(wanted, inputs, [factor, jnp.ones(2)], [None, None]))[:, 0]

    return jax.vmap(one)(wanted, inputs, factors)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.floats(0, 1))
def test_packing_evaluates_each_wanted_slot_with_the_data_of_its_run(seed, share):
    rng = np.random.default_rng(seed)
    wanted, inputs, factors = rng.random((9, 8)) < share, rng.random((9, 8, 2)), rng.random((9, 2))
    values = np.asarray(packed_products(wanted, inputs, factors))
    assert_allclose(values[wanted], (inputs * factors[:, None] + 1).sum(axis=2)[wanted])
    assert_array_equal(values[~wanted], 0)


@pytest.mark.parametrize("accelerated", [False, True])
def test_a_callback_under_vmap_is_called_once_for_each_evaluation(accelerated):
    calls = []

    def in_python(x, centre):
        calls.append(x)
        return ((np.asarray(x) - np.asarray(centre)) ** 2).sum()

    def fun(x, centre):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(in_python, shape, x, centre, vmap_method="sequential")

    with accelerator_branch() if accelerated else contextlib.nullcontext():
        result = jax.vmap(lambda c: solve(c, fun, method=qg.QCG(), max_evals=60))(CENTRES[:3])
    assert_allclose(result.x, CENTRES[:3], atol=1e-4)
    assert len(calls) == result.nfev.sum()


def test_a_search_that_no_tracer_reaches_works_inside_a_transformation():
    def scaled(factor):
        return factor * solve(CENTRES[0], method=qg.QCG(), max_evals=20).fun

    with jax.checking_leaks():
        slope, values = jax.grad(scaled)(2.0), jax.vmap(scaled)(np.array([1.0, 3.0]))
    assert_allclose([slope, *values], np.array([1, 1, 3]) * scaled(1.0))
