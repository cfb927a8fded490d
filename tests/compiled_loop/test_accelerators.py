"""The code that an accelerator gets, run on the CPU; and which devices a search uses."""

import contextlib
from dataclasses import dataclass, replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, accelerator_branch, assert_same, bowl, output_of, python
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg
from experiments.gpu import hlo
from experiments.gpu.compile import ROTATION, Case, as_on_an_h100, network, rotated
from qgrad_jax._compiled_loop import engine, pool
from qgrad_jax._compiled_loop.blocks import Blocks, is_due
from qgrad_jax._methods.protocol import as_pytree

KEY = jax.ShapeDtypeStruct((2,), np.uint32)
X0 = np.linspace(1, 2, 20)


@jax.custom_jvp
def turned(x):
    return ROTATION @ x


@turned.defjvp
def _(primals, tangents):
    return turned(*primals), ROTATION @ tangents[0]


def by_optax(fun, x):
    transform = qg.replace_with_q_gradient(0.1, 0, fun, structure="dense")
    return transform.update(x, transform.init(x), x)


WAYS_IN = {
    "minimize": lambda fun, x: qg.minimize(fun, x, method=qg.QCG()).x,
    "step": lambda fun, x: qg.step(PAPER, fun, qg.init(PAPER, fun, x, 0))[0].x,
    "q_grad": lambda fun, x: qg.q_grad(fun)(x, 1.1),
    "optax": by_optax,
    "fit": lambda fun, x: qg.least_squares(lambda x: turned(x) - fun(x), x, method=PAPER),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_products_run_at_full_precision_unless_the_user_has_chosen(way):
    fun = jax.jit(lambda x: jnp.sum(jnp.sort(ROTATION @ x) ** 2))
    fun(X0)

    def lowered():
        return jax.jit(lambda x: WAYS_IN[way](fun, x)).lower(X0).as_text()

    assert "HIGHEST" in (text := lowered())
    assert hlo.coarse_products(text) == 0
    with jax.default_matmul_precision("bfloat16"):
        assert hlo.coarse_products(lowered()) > 0


def test_the_precision_of_one_product_wins_too():
    def fun(x):
        return jnp.sort(jnp.matmul(ROTATION, x, precision="default"))[3]

    assert hlo.coarse_products(jax.jit(lambda x: by_optax(fun, x)).lower(X0).as_text()) > 0


def compiled(case, branch=as_on_an_h100):
    with branch(), jax.enable_x64(False):
        return jax.jit(case.search).lower(KEY).compile()


@pytest.mark.parametrize(
    "case",
    [
        Case(qg.functions.ackley, PAPER, 1),
        Case(rotated, PAPER, 10_000),
        Case(qg.functions.ackley, PAPER, 10_000, mapped=True),
    ],
    ids=str,
)
def test_the_host_waits_once_a_block(case):
    assert hlo.usual_iteration(compiled(case).as_text()).waits == 1 / 16


def test_a_wait_in_the_objective_is_seen():
    def halving(x):
        return jax.lax.while_loop(lambda value: value > 1, lambda value: value / 2, x @ x)

    assert hlo.usual_iteration(compiled(Case(halving, PAPER, 8)).as_text()).waits > 1


@pytest.mark.parametrize("branch", [contextlib.nullcontext, as_on_an_h100])
def test_vmap_takes_about_the_memory_of_runs(branch):
    cases = (Case(network, PAPER, 2_000, mapped=mapped) for mapped in (False, True))
    runs, mapped = (compiled(case, branch).memory_analysis().temp_size_in_bytes for case in cases)
    assert mapped <= 2 * runs


def test_problems_that_take_turns_get_their_own_answers():
    """More than a CPU vectorizes, in two `vmap`s, and with keys among the arguments."""

    def one(centre, key):
        def fun(x, centre, key):
            return jnp.sum((x - centre - jax.random.normal(key, x.shape)) ** 2)

        method = qg.QGradient(0.5, 3.0, 0.85, two_sided=True)
        return qg.minimize(fun, X0, args=(centre, key), method=method, max_evals=5000).x

    centres, keys = np.array([0.0, 1.0, 2.0]), jax.random.split(jax.random.key(0), 37)
    found = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(centres, keys)
    offsets = jax.vmap(lambda key: jax.random.normal(key, X0.shape))(keys)
    assert_allclose(found, centres[:, None, None] + offsets[None], atol=1e-5)


@pytest.mark.parametrize("count", [990, 999])
def test_problems_that_take_turns_stay_split_over_the_devices(count):
    def one(centre):
        return qg.minimize(lambda x: bowl(x - centre), X0, method=PAPER, max_evals=100).x

    def memory(spec):
        sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("d",)), spec)
        centres = jax.ShapeDtypeStruct((count, 20), float, sharding=sharding)
        return jax.jit(jax.vmap(one)).lower(centres).compile().memory_analysis().temp_size_in_bytes

    assert memory(jax.P("d")) < 0.6 * memory(jax.P())


def test_an_objective_may_use_the_axis_of_a_vmap():
    def one(centre):
        def fun(x, centre):
            return jax.lax.pmean(jnp.sum((x - centre) ** 2), "problems")

        return qg.minimize(fun, X0, args=(centre,), method=PAPER, max_evals=15_000).x

    assert_allclose(jax.vmap(one, axis_name="problems")(np.linspace(0, 1, 40)), 0.5, atol=1e-3)


def test_a_term_that_dominates_does_not_stall_a_block():
    """As often in Ackley's funnel. Among thousands of runs, every block would have to catch up."""
    stalled, sweep = [], Blocks.sweep

    def spy(blocks, runs, end):
        if not blocks.fixed:
            jax.debug.callback(stalled.append, is_due(runs, end).sum())
        return sweep(blocks, runs, end)

    def stalls(fun):
        method = qg.QGradient(20.0, 12.0, 0.9, two_sided=True)
        qg.minimize(lambda x: 3 * fun(x), X0, method=method, runs=50, devices=1, max_evals=10_000)
        jax.effects_barrier()
        return sum(stalled)

    with accelerator_branch(), mock.patch.object(Blocks, "sweep", spy):
        assert stalls(qg.functions.ackley) == 0
        assert stalls(walled) > 0


def walled(x):
    """Probes often remove an infinity, or the term that dominates."""
    return jnp.sum(jnp.where(x > 1.9, jnp.inf, jnp.exp(9 * x) - 20 * x))


@pytest.mark.parametrize("runs", [1, 30])
def test_runs_that_stall_for_a_repair_end_as_on_a_cpu_wherever_they_pause(runs):
    options = {"method": PAPER, "runs": runs, "devices": 1, "max_evals": 41 * 50, "history": 8}
    expected = qg.minimize(walled, X0, **options).runs
    with accelerator_branch():
        result = qg.minimize(walled, X0, **options).runs
        with mock.patch.object(engine, "next_stride", return_value=3):
            assert_same(qg.minimize(walled, X0, callback=lambda _: None, **options).runs, result)
    assert qg.explain(walled, X0).kind == "structured"
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), result, expected)


@as_pytree
@dataclass(frozen=True)
class MostlyEvolving(qg.Auto):
    def _policy(self, facts):
        own = super()._policy(facts._replace(serial=False))
        (portfolio,) = own.portfolios
        descent, *others = portfolio.strategies
        evolving = [each for each in others if each.name in ("evolution", "population")]
        strategies = replace(descent, share=0), *evolving
        return replace(own, portfolios=(replace(portfolio, strategies=strategies),))


@pytest.mark.parametrize("kind", [{}, {"integer": True, "batch": 8, "max_evals": 600}])
def test_an_evolution_whose_writes_wait_takes_the_path_that_it_takes_on_a_cpu(kind):
    def stairs(x):
        return (abs(7 * (x - 0.3)) // 1 * np.array([1.0, 2.0, 4.0, 8.0])).sum()

    options = {"lower": np.full(4, -9.0), "upper": 8.0, "runs": 3, "method": MostlyEvolving()}
    options |= {"max_evals": 10_000, "target": 0.5} | kind
    expected = qg.minimize(stairs, host=not kind, devices=1, **options).runs
    with accelerator_branch():
        runs = qg.minimize(stairs, devices=1, **options).runs
    assert expected.nit.max() > 30
    assert_array_equal(runs.nit, expected.nit)
    assert_allclose(runs.x, expected.x, atol=1e-9)


@contextlib.contextmanager
def devices_of_the_pools():
    seen, advance = set(), engine.CompiledEngine.advance

    def spy(self, *inputs, **options):
        advance(self, *inputs, **options)
        seen.update(device.id for device in self._current[1].outcome.nit.devices())

    with mock.patch.object(engine.CompiledEngine, "advance", spy):
        yield seen


def short(fun=bowl, x0=X0[:2], runs=6, **options):
    return qg.minimize(fun, x0, method=PAPER, runs=runs, max_evals=30, **options)


def held_by(index, array=X0[:2]):
    return jax.device_put(array, jax.devices()[index])


def closing_over(array):
    return lambda x: jnp.sum((x - array) ** 2)


def split_over(*indices):
    mesh = jax.sharding.Mesh([jax.devices()[index] for index in indices], ("d",))
    return jax.device_put(X0[:2], jax.NamedSharding(mesh, jax.P("d")))


@pytest.mark.parametrize(
    ("search", "default", "expected"),
    [
        (short, None, {0, 1, 2}),
        (short, 2, {2}),
        (lambda: short(devices=2), 2, {2, 0}),
        (lambda: short(x0=held_by(1)), None, {1}),
        (lambda: short(x0=held_by(1), runs=1), 2, {1}),
        (lambda: short(x0=held_by(1), devices=jax.devices()[2:]), None, {2}),
        (lambda: short(x0=split_over(1, 2)), None, {1, 2}),
        (lambda: short(lambda x, y: bowl(x - y), args=(held_by(2),)), None, {2}),
        (lambda: short(closing_over(held_by(1))), None, {1}),
        (lambda: qg.tune(bowl, held_by(1), max_evals=9, rounds=1, candidates=2), None, {1}),
    ],
)
def test_a_search_keeps_to_the_devices_that_were_chosen(search, default, expected):
    with devices_of_the_pools() as seen, jax.default_device(default and jax.devices()[default]):
        search()
    assert seen == expected


def test_a_fit_comes_back_on_the_device_of_its_start():
    fit = qg.least_squares(lambda x: jnp.append(x - 1, x), held_by(1), method=PAPER, max_evals=30)
    for array in (fit.x, fit.runs.fun, fit.covariance):
        assert (array.committed, array.devices()) == (True, {jax.devices()[1]})


@pytest.mark.parametrize("how", ["devices", "default_device", "x0", "jit", "none"])
def test_the_devices_in_use_choose_the_code_and_not_the_default_backend(how):
    def fun(x):
        return bowl(x) + len(how)

    cpus, spy = jax.devices("cpu"), mock.Mock(wraps=pool._alone)
    with accelerator_branch(), mock.patch.object(pool, "_alone", spy):
        if how == "jit":
            jax.jit(lambda: short(fun, runs=1, devices=cpus).x).lower()
        with jax.default_device(cpus[0] if how == "default_device" else None):
            x0 = held_by(0) if how == "x0" else X0[:2]
            short(fun, x0, runs=1, devices=cpus if how == "devices" else None)
    assert spy.called == (how != "none")


def test_the_limits_of_memory_are_those_of_the_device():
    def needed(limit, n, runs):
        stats = mock.patch.object(jax.Device, "memory_stats", return_value={"bytes_limit": limit})
        with accelerator_branch(), stats:
            search = jax.jit(lambda x: short(lambda x: jnp.sort(x)[0], x, runs).fun)
            return search.lower(np.ones(n)).compile().memory_analysis().temp_size_in_bytes

    assert needed(2**26, 100, 2_000) < 2**25 < needed(2**36, 100, 2_000)
    with pytest.raises(ValueError, match="half of the device's memory"):
        needed(2**26, 10**6, 1)


def test_a_search_on_the_host_starts_no_backend(tmp_path):
    code = """
        import sys, jax, numpy as np, scipy.optimize
        jax.config.update("jax_platforms", "absent")
        import qgrad_jax as qg

        fun, box = lambda x: np.sum((x - 0.3) ** 2), {"lower": np.zeros(3), "upper": 2.0}
        options = box | {"host": True, "max_evals": 300}
        for method in (qg.Auto(), qg.QGradient(1.0, 1.0, 0.9)):
            print(qg.minimize(fun, method=method, runs=2, history=True, **options))
        for _ in range(2):
            qg.minimize(fun, batch=8, checkpoint=sys.argv[1], integer=[1, 0, 0], **options)
        qg.minimize(lambda x: (qg.Constrained(fun(x), eq=x.sum() - 1), x), has_aux=True, **options)
        print(qg.least_squares(lambda x: np.append(x - 0.3, x), **options))
        optimizer = qg.Optimizer(**box)
        optimizer.tell([fun(x) for x in optimizer.ask()])
        print(scipy.optimize.minimize(fun, np.ones(3), method=qg.scipy_method).x.round(3))
    """
    assert output_of(python(code, tmp_path / "run")).endswith("[0.3 0.3 0.3]\n")
