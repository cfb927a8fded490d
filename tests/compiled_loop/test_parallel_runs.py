"""Runs under `jit`, `vmap`, chunks, devices and processes."""

import contextlib
import gc
import json
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    METHODS,
    PAPER,
    accelerator_branch,
    compilations,
    free_address,
    output_of,
    python,
)
from jax.experimental import io_callback
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from qgrad_jax._compiled_loop import sizes
from qgrad_jax._probing.cost import all_equations
from qgrad_jax._runs import history


def shifted(x, centre):
    return jnp.sum((x - centre) ** 2 + jnp.sin(3 * x))


def start(key):
    return jax.random.normal(key, (4,))


def batch(runs=7, fun=shifted, **options):
    return qg.minimize(
        fun,
        **{"init": start, "args": (0.5,), "method": PAPER, "max_evals": 200, **options},
        runs=runs,
    )


def test_a_run_is_the_same_whatever_the_count_or_the_devices():
    sharded, alone = batch(), batch(devices=1)
    assert_allclose(sharded.runs.x, alone.runs.x, atol=1e-10)
    assert_allclose(batch(None).x, alone.runs.x[0], atol=1e-10)
    assert len(np.unique(sharded.runs.fun)) == 7
    assert sharded.fun == sharded.runs.fun.min()
    assert sharded.nfev == 7 * (1 + 22 * 9)


def test_lanes_and_groups_change_nothing(monkeypatch):
    options = {"max_evals": 3000, "target": 0.5, "history": 8, "devices": 1}
    whole = batch(**options)
    assert len(np.unique(whole.runs.nit)) > 3
    monkeypatch.setattr(sizes, "_CPU_VARIABLES_AT_ONCE", 8)
    monkeypatch.setattr(sizes, "_CPU_POOL_BYTES", 4000)
    for split in (batch(**options), jax.jit(lambda: batch(**options))()):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), split.runs, whole.runs)


def test_finished_runs_are_not_evaluated(monkeypatch):
    calls = []

    def counted(x, centre):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.where(x[0] > 0, -1.0, centre)

    monkeypatch.setattr(sizes, "_CPU_VARIABLES_AT_ONCE", 4)
    result = batch(fun=counted, method=qg.QGradient(1e-3, 1e-3, 0.5), target=0, devices=1)
    assert result.runs.nfev.min() == 1 < result.runs.nfev.max()
    assert len(calls) == result.nfev


@pytest.mark.parametrize(
    ("kind", "name", "accelerated", "devices"),
    [
        ("pure", "QGradient", False, 1),
        ("io", "QGradient", False, None),
        ("ordered", "QGradient", False, None),
        ("pure", "Auto", True, 1),
        ("io", "QCG", True, 1),
        ("ordered", "QGradient", True, 1),
    ],
)
def test_objectives_that_call_back(kind, name, accelerated, devices):
    seen = []

    def in_numpy(x):
        seen.append(np.sum((np.asarray(x, float) - 0.5) ** 2).astype(np.float32))
        return seen[-1]

    def fun(x, _):
        shape, x = jax.ShapeDtypeStruct((), np.float32), x.astype(np.float32)
        if kind == "pure":
            return jax.pure_callback(in_numpy, shape, x)
        return io_callback(in_numpy, shape, x, ordered=kind == "ordered")

    with accelerator_branch() if accelerated else contextlib.nullcontext():
        runs = batch(4, fun, method=METHODS[name], devices=devices, max_evals=60).runs
    assert_allclose(runs.fun, np.sum((runs.x - 0.5) ** 2, axis=1), atol=1e-6)
    assert set(runs.fun.tolist()) <= set(map(float, seen))
    assert runs.fun.max() < max(seen) / 2


def test_vmap_over_keys_starts_args_and_hyperparameters():
    def one(key, x0, centre, sigma0):
        method = qg.QGradient(sigma0, 1.0, 0.97, True)
        return qg.minimize(shifted, x0, args=(centre,), method=method, key=key, max_evals=200)

    inputs = (
        jnp.arange(4),
        jnp.eye(4),
        jnp.array([0.0, 1.0, jnp.nan, 2.0]),
        jnp.array([0.1, 0.5, 1, -1]),
    )
    result = jax.jit(jax.vmap(one))(*inputs)
    assert_array_equal(result.status, [2, 2, qg.Status.NONFINITE, qg.Status.INVALID_INPUT])
    assert_array_equal(result.success, [True, True, False, False])
    for index in (0, 1):
        single = one(*(values[index].tolist() for values in inputs))
        assert_allclose(result.x[index], single.x, atol=1e-10)
        assert result.nfev[index] == single.nfev


def test_auto_under_vmap_with_traced_bounds():
    def one(centre, lower):
        return qg.minimize(
            lambda x: jnp.sum((x - centre) ** 2), lower=lower, upper=jnp.full(2, 3.0), max_evals=800
        )

    result = jax.vmap(one)(jnp.array([1.0, -2.0, 0.0]), jnp.array([0.0, -1.0, 4.0]))
    assert_allclose(result.x[:2], [[1, 1], [-1, -1]], atol=1e-7)
    assert result.status[2] == qg.Status.INVALID_INPUT


def test_options_that_need_python_are_refused_under_jit():
    with pytest.raises(ValueError, match="callback needs Python"):
        jax.jit(lambda: batch(callback=print))()


@pytest.mark.parametrize("name", ["QGradient", "QCG"])
def test_new_values_need_no_new_compilation(name):
    def fun(x, centre):
        return shifted(x, centre)

    qg.minimize(fun, np.ones(4), args=(0.5,), method=METHODS[name], max_evals=50)
    other = jax.tree.map(lambda value: value / 2, METHODS[name])
    with compilations() as seen:
        qg.minimize(fun, [1, 2, 3, 4], args=(1.5,), method=other, key=9, max_evals=90, target=-9)
        assert seen == []
        jax.jit(lambda x: x + 1)(1.0)
        assert len(seen) == 1


def test_a_dead_objective_frees_what_it_held():
    def use_once():
        data = jnp.arange(4.0)
        batch(None, fun=lambda x, _: shifted(x, data))
        return weakref.ref(data)

    reference = use_once()
    gc.collect()
    gc.collect()
    assert reference() is None


def test_large_args_are_neither_baked_in_nor_copied_for_each_run():
    data = jnp.arange(500_000.0)
    search = jax.jit(lambda data: batch(200, fun=lambda x, d: shifted(x, d[0]), args=(data,)).fun)
    text = search.lower(data).as_text()
    assert "x500000x" not in text
    assert len(text) < data.nbytes


@pytest.mark.parametrize("name", METHODS)
def test_lowers_for_accelerators_without_float64_or_callbacks(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def search(key):
        options = {"lower": jnp.full(20, -5.0), "upper": 5.0, "runs": 4, "history": True}
        return qg.minimize(
            lambda x: qg.functions.rastrigin(x), key=key, method=METHODS[name], **options
        ).fun

    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(search), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "f64" not in text
    assert "custom_call" not in text  # Neither a callback nor a factorization.
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)


@pytest.mark.parametrize("size", [4, 5, 8, 33])
def test_history_keeps_samples_from_the_whole_run(size):
    def record(held, nit):
        return history.record(held, history.Samples(nit, nit, 1.0 * nit, jnp.zeros(1)), True), None

    held, _ = jax.lax.scan(
        record, history.blank(size, jnp.zeros(1), jnp.arange(1), False), jnp.arange(1000)
    )
    kept = np.sort(held.nit[held.nit >= 0])
    assert kept[0] == 0
    assert len(np.unique(kept)) >= size - 2
    assert np.diff([*kept, 1000]).max() <= 2 * 1000 / len(kept)


def test_history_spans_the_run():
    result = batch(max_evals=3000, target=0.5, history=8, devices=1)
    samples = result.runs.history
    assert samples.x.shape == (7, 8, 4)
    assert_array_equal(samples.nfev, 1 + 9 * samples.nit)
    assert_array_equal(samples.nit[:, 0], 0)
    assert_array_equal(samples.fun[:, -1], result.runs.fun)
    assert (np.diff(samples.fun) <= 0).all()


def test_two_processes_give_the_runs_of_one(tmp_path):
    code = """
        import json, sys, jax, jax.numpy as jnp
        jax.config.update("jax_enable_x64", True)
        address, rank, path = sys.argv[1:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        import qgrad_jax as qg

        def fun(x, centre):
            return jnp.sum((x - centre) ** 2 + jnp.sin(3 * x))

        for max_evals in (100, 200):
            result = qg.minimize(
                fun, init=lambda key: jax.random.normal(key, (4,)), args=(jnp.array(0.5),), runs=7,
                method=qg.QGradient(0.5, 1.0, 0.97, True), max_evals=max_evals, checkpoint=path,
            )
        print("\\n" + json.dumps([jax.device_count(), result.runs.x.tolist()]))
    """
    address = free_address()
    processes = [python(code, address, rank, tmp_path / "run.npz") for rank in (0, 1)]
    for process in processes:
        devices, points = json.loads(output_of(process).splitlines()[-1])
        assert devices == 2
        assert_allclose(points, batch().runs.x, atol=1e-10)


def test_an_object_in_args_may_change_between_calls():
    class Holder:
        centre = 1.0

    def fun(x, holder):
        return jnp.sum((x - holder.centre) ** 2)

    holder = Holder()
    for holder.centre in (1.0, 2.0):
        assert_allclose(batch(None, fun, args=holder, max_evals=3000).x, holder.centre, atol=1e-3)


def test_under_an_ambient_mesh():
    with jax.set_mesh(jax.sharding.Mesh(jax.devices(), ("d",))):
        result = batch()
    assert_allclose(result.runs.x, batch().runs.x, atol=1e-10)


def test_a_list_start_is_an_array_under_jit_too():
    assert jax.jit(lambda a: batch(None, init=None, x0=[a, 1.0]).x)(2.0).shape == (2,)


def test_no_empty_array_enters_or_leaves_a_shard_map():
    """JAX 0.11 would crash."""
    search = jax.make_jaxpr(lambda: batch(4, devices=2).fun)
    maps = [e for e in all_equations(search().jaxpr) if e.primitive.name == "shard_map"]
    assert maps
    assert all(variable.aval.size for e in maps for variable in (*e.invars, *e.outvars))
