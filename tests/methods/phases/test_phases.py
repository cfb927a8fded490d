"""Each phase alone, driven by a plain loop, on the kind of objective that it is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qgrad_jax as qg
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._methods.phases.global_.axis_scan import AxisScan
from qgrad_jax._methods.phases.global_.rotating_frames import RotatingFrames
from qgrad_jax._methods.phases.global_.wide_vertex import WideVertex
from qgrad_jax._methods.phases.local import line_search
from qgrad_jax._methods.phases.local.conjugate_gradient import ConjugateGradient
from qgrad_jax._methods.phases.local.quasi_newton import QuasiNewton
from qgrad_jax._methods.phases.phase import DRAWS_PER_VARIABLE, UNKNOWN, Launch
from qgrad_jax._methods.request import Answer
from qgrad_jax._problem.scales import Box, region_for

N = 6
OPTIMUM = np.linspace(-1.3, 2.2, N)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
REGION = region_for(
    jnp.zeros(N), Box(np.full(N, -30.0), np.full(N, 30.0), None), Layout.of(OPTIMUM), 2e-16
)


def valley(x):
    return 3 + np.sum((np.logspace(0, 2, N) * (ROTATION @ (x - OPTIMUM))) ** 2)


def rastrigin(x):
    return np.sum((x - OPTIMUM) ** 2 - 10 * np.cos(2 * np.pi * (x - OPTIMUM)))


@pytest.fixture(params=[np, jnp], ids=["numpy", "jax"])
def run(request):
    xp = request.param
    wrap = jax.jit if xp is jnp else np.errstate(all="ignore")

    def run(phase, fun, spread, multiplier=1, record=np.inf):
        ask, tell, rng = wrap(phase.ask), wrap(phase.tell), np.random.default_rng(1)
        launch = Launch(
            np.full(N, 4.0), UNKNOWN, np.full(N, spread), np.int32(multiplier), rng.random(N), 0
        )
        region, launch, record = jax.tree.map(xp.asarray, (REGION, launch, record))
        state, spent = wrap(phase.start)(launch, region), 0
        for _ in range(3000):
            normal = rng.normal(size=DRAWS_PER_VARIABLE * N)
            state, asked = ask(state, region, Draws(normal, scipy.special.ndtr(normal)))
            points = np.asarray(jax.device_get(asked).written_out().points)
            values = np.where(asked.wanted, list(map(fun, points)), np.inf)
            state, report = tell(state, region, Answer(asked, values, None, None, None), record)
            spent += int(asked.wanted.sum())
            if report.done:
                return np.asarray(report.x), spent
        raise AssertionError("the phase never ended")

    return run


@pytest.mark.parametrize(("phase", "budget"), [(QuasiNewton(), 400), (ConjugateGradient(), 3000)])
def test_descent_solves_a_rotated_valley(run, phase, budget):
    x, spent = run(phase, valley, 1.0)
    assert_allclose(x, OPTIMUM, atol=1e-5)
    assert spent < budget


def test_rotating_frames_learn_a_valley_that_has_a_kink(run):
    phase = RotatingFrames()
    x, spent = run(phase, lambda x: np.sqrt(valley(x) - 3), 2.0, multiplier=2)
    assert_allclose(x, OPTIMUM, atol=1e-5)
    assert (
        run(phase, lambda x: np.sqrt(valley(x) - 3), 2.0, multiplier=2, record=-50.0)[1] < spent / 2
    )


def test_the_scan_solves_a_separable_objective_and_gives_up_on_others(run):
    x, _ = run(AxisScan(), rastrigin, 5.0)
    assert_allclose(x, OPTIMUM, atol=0.05)
    assert run(AxisScan(), lambda x: np.sum(x - 4) ** 2 + np.sum((x - 4) ** 2), 5.0)[1] < 100


def test_the_wide_vertex_sees_through_ripples(run):
    assert_allclose(run(WideVertex(), rastrigin, 15.0)[0], OPTIMUM, atol=0.2)


@settings(max_examples=30)
@given(st.floats(0.02, 200))
def test_the_line_search_finds_the_vertex_of_a_parabola(vertex):
    line, over = line_search.start(jnp.zeros(1)), False
    while not over:
        line, over = jax.jit(line_search.advance, static_argnums=2)(
            line, line.trial**2 / (2 * vertex) - line.trial, 0.02
        )
    assert line.best[0] == pytest.approx(vertex, rel=0.021)


@settings(max_examples=30)
@given(st.floats(-30, 30))
def test_fold_undoes_unfold(value):
    x = jnp.full(N, value)
    assert_allclose(REGION.fold(REGION.unfold(x)), x, atol=1e-12)


def test_fold_has_no_flat_stretch_for_a_search_to_get_lost_in():
    folded = np.asarray(jax.vmap(REGION.fold)(np.linspace(-400, 401, 500)[:, None] * np.ones(N)))
    assert np.abs(folded).max() <= 30
    assert np.all(np.diff(folded[:, 0]) != 0)


def test_auto_meets_the_paper_targets_when_shifted_and_rescaled():
    names, limits = (
        ["schwefel", "rosenbrock", "ackley", "rotated_rastrigin"],
        [3000, 12000, 10000, 30000],
    )

    def fun(x, index, shift, factor):
        return jax.lax.switch(
            index, [getattr(qg.functions, name) for name in names], x / factor - shift
        )

    for index, (limit, factor) in enumerate(zip(limits, [1e3, 1e-3, 7.0, 0.02], strict=True)):
        shift, x0 = np.random.default_rng(index).uniform([[-2], [-10]], [[2], [-5]], (2, 20))
        result = qg.minimize(
            fun,
            factor * (x0 + shift),
            args=(index, shift, factor),
            target=1e-9,
            runs=3,
            max_evals=1e5,
        )
        assert result.runs.success.all()
        assert np.median(result.runs.nfev) < limit


def test_auto_takes_ten_thousand_variables_in_linear_memory():
    optimum = np.random.default_rng(0).normal(size=10_000)
    result = qg.minimize(
        lambda x: qg.functions.ellipsoidal(x - optimum), np.ones(10_000), target=1e-12
    )
    assert result.success
    state = jax.eval_shape(lambda: qg.init(qg.Auto(), jnp.sum, np.ones(10_000), 0))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 50 * 10_000


def test_qcg_ends_lower_on_rosenbrock_than_the_paper():
    result = qg.minimize(
        qg.functions.rosenbrock,
        np.linspace(-10, -5, 20),
        method=qg.QCG(),
        max_evals=1e6,
        target=1e-15,
    )
    assert result.success  # QGradient ends at 7e-11.
