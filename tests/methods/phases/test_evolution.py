"""The differential evolution, and how `Auto` plans it within a budget."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import accelerator_branch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import qgrad_jax as qg
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.rng import Draws, spun_out
from qgrad_jax._arrays.table import flushed
from qgrad_jax._methods.phases.global_.evolution import DifferentialEvolution
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch
from qgrad_jax._methods.request import Answer
from qgrad_jax._problem.scales import Box, region_for

N = 6
OPTIMUM = np.linspace(-1.3, 2.2, N)
BOX = {"lower": np.full(N, -4.0), "upper": np.full(N, 7.0)}
REGION = region_for(np.zeros(N), Box(*BOX.values(), None), Layout.of(OPTIMUM), 2e-16)
PHASE = DifferentialEvolution(N)


def walled(x):
    """A bowl whose minimum lies in the crease of a stiff penalty."""
    return 5 + np.sum((x - OPTIMUM) ** 2) + 1e3 * abs(np.sum(x - OPTIMUM))


def evolve(fun, budget, record=np.inf, seed=0, phase=PHASE):
    """The state before each request, with its draws and answer; and the last report."""
    rng, steps = np.random.default_rng(seed), []
    launch = Launch(
        np.zeros(N), UNKNOWN, REGION.width, np.int32(1), None, np.float64(0.85 * budget)
    )
    with np.errstate(all="ignore"):
        state = phase.start(launch, REGION)
        while True:
            before, draws = state, Draws(None, rng.random(2))
            state, request = phase.ask(state, REGION, draws)
            values = np.where(request.wanted, list(map(fun, request.points)), np.inf)
            steps.append((before, draws, answer := Answer(request, values, None, None, None)))
            state, report = phase.tell(state, REGION, answer, np.float64(record))
            if report.done:
                return steps, report


def cost(steps):
    return sum(answer.request.wanted.sum() for *_, answer in steps)


def test_it_follows_a_crease_and_ends_within_the_budget():
    steps, report = evolve(walled, 12_000)
    assert_allclose(report.x, OPTIMUM, atol=0.02)
    assert cost(steps) < 12_000
    assert report.polish


def test_it_gives_way_when_the_record_is_out_of_reach():
    steps, report = evolve(walled, 12_000, record=-1e9)
    assert cost(steps) < 4_000
    assert not report.polish


def test_on_probation_it_has_150n_evaluations_to_beat_the_record():
    on_probation = DifferentialEvolution(N, probation=150 * N)
    assert 150 * N < cost(evolve(walled, 20_000, record=4.0, phase=on_probation)[0]) <= 152 * N
    assert cost(evolve(walled, 20_000, record=1e9, phase=on_probation)[0]) > 5_000


@settings(max_examples=10)
@given(st.integers(30, 1500), st.integers(0, 1000), st.sampled_from([np.inf, 3.0]))
def test_it_keeps_to_the_box_and_reports_the_best_that_it_saw(budget, seed, edge):
    steps, report = evolve(lambda x: walled(x) if x[0] < edge else np.inf, budget, seed=seed)
    points = np.concatenate([answer.request.points for *_, answer in steps])
    values = np.concatenate([answer.values for *_, answer in steps])
    assert ((points >= BOX["lower"]) & (points <= BOX["upper"])).all()
    assert_array_equal(report.x, points[values.argmin()])


@pytest.mark.parametrize("accelerated", [False, True])
def test_compiled_it_takes_the_steps_that_numpy_takes(accelerated):
    @jax.jit
    def step(state, region, draws, answer):
        with accelerator_branch() if accelerated else contextlib.nullcontext():
            state, request = PHASE.ask(state, region, draws)
            return request, PHASE.tell(flushed(state), region, answer, jnp.inf)[0]

    steps, _ = evolve(walled, 600)
    for (before, draws, answer), (after, *_) in itertools.pairwise(steps):
        request, state = step(before, REGION, draws, answer)
        assert_allclose(request.points, answer.request.points, atol=1e-12)
        for ours, theirs in zip(*map(jax.tree.leaves, (state, after)), strict=True):
            assert_allclose(ours, theirs, atol=1e-12)


def test_a_table_spun_from_two_draws_is_uniform_and_unrelated_to_the_next():
    first, second = (spun_out(np.array([0.3, 0.6 + step]), 100, 100) for step in (0, 2**-16))
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-3
    for a, b in (first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1]):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.04


def rough(x):
    return walled(x) + np.sum(1 - np.cos(9 * (x - OPTIMUM)))


@pytest.mark.parametrize("first_budget", [40, 600])
def test_a_search_that_planned_for_less_goes_on_well_when_given_more(first_budget, tmp_path):
    options = {"host": True, "checkpoint": tmp_path / "run", "target": 5 + 1e-4, **BOX}
    assert not qg.minimize(rough, max_evals=first_budget, **options).success
    assert qg.minimize(rough, max_evals=60_000, **options).success


@pytest.mark.parametrize("box", [{"lower": -1e9, "upper": 1e9}, {"lower": -5.0}])
def test_it_does_not_plan_by_a_box_that_only_means_anywhere(box):
    def path(max_evals):
        options = {**box, "history": 2000, "max_evals": max_evals}
        history = qg.minimize(rough, np.ones(N), host=True, **options).history
        return history.x[history.nfev < 900]

    assert_array_equal(path(1000), path(2000))


def test_a_budget_of_500n_leaves_room_to_learn_a_rotated_minimax():
    matrix = np.logspace(0, 2, 10)[:, None] * stats.ortho_group.rvs(10, random_state=0)
    box = {"lower": np.full(10, -5.0), "upper": 5.0, "max_evals": 5000, "vectorized": True}
    result = qg.minimize(lambda x: abs((x - 0.7) @ matrix.T).max(axis=1), runs=5, **box)
    assert np.median(result.runs.fun) < 0.01  # The evolution alone ends near 0.7.


def test_the_first_step_of_a_descent_goes_to_the_corner_that_a_slope_points_at():
    slopes = np.logspace(0, 3, N) * (-1) ** np.arange(N)
    corner = np.where(slopes > 0, BOX["lower"], BOX["upper"])
    result = qg.minimize(lambda x: slopes @ x, host=True, max_evals=5 * N, **BOX)
    assert_allclose(result.x, corner, atol=1e-9)
