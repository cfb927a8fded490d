"""The experiments' genetic algorithms and intervals, which the published figures rest on."""

import itertools
import json
from collections import Counter
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from experiments import intervals
from experiments.rivals import __main__ as command
from experiments.rivals import contest, g3_pcx, spc, steady_state
from qgrad_jax._study.cases import CASES


def test_the_command_lands_near_the_published_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "in_processes", lambda f, cases, _: itertools.starmap(f, cases))
    line = ["--functions", "ellipsoidal", "--runs", "5", "--json", tmp_path / "rivals.json"]
    line += ["--plot", tmp_path / "rivals.png"]
    command.main(list(map(str, line)), standalone_mode=False)
    measured = json.loads((tmp_path / "rivals.json").read_text())["ellipsoidal"]
    for paper in CASES["ellipsoidal"].published:
        assert measured[paper.method]["median"] == pytest.approx(paper.counts[1], rel=0.15)
    assert (tmp_path / "rivals.png").stat().st_size > 10_000


def test_both_copies_of_the_published_figures_agree():
    assert {
        (row.method, name): (row.counts and row.counts[1], row.best_value, row.success)
        for name, case in CASES.items()
        for row in case.published
    } == contest.PUBLISHED


@dataclass(frozen=True)
class Countdown:
    """Its children's values fall by 1 each, from 0."""

    size: int = 4
    children: int = 3

    def generation(self, fun, population, key):
        values = jnp.minimum(population.values[0], 0) - jnp.arange(1.0, 4)
        return population._replace(values=population.values.at[0].set(values[-1])), values


@pytest.mark.parametrize(("target", "nfev"), [(-7, 11), (-6001, 6005), (-1e9, 7000), (1, 1)])
def test_evaluations_are_counted_to_the_target_or_the_budget(target, nfev):
    checkpoints, keys = np.array([2, 10, 6004, 7000]), jax.random.split(jax.random.key(0), 2)
    trace = steady_state.run(Countdown(), lambda x: 0 * x[0], target, checkpoints, keys)
    assert_array_equal(trace.nfev, [nfev] * 2)
    assert_array_equal(trace.curves[0], np.minimum(4 - np.minimum(checkpoints, nfev), 0))


def test_distinct_places_are_all_equally_likely():
    fractions = np.stack(np.meshgrid(np.arange(4) / 4, np.arange(3) / 3), -1).reshape(-1, 2) + 0.01
    places = jax.vmap(lambda own: steady_state.distinct(own, 5, (jnp.array(2),)))(fractions)
    others = (0, 1, 3, 4)
    assert Counter(map(tuple, places.tolist())) == {
        (a, b): 1 for a in others for b in others if a != b
    }


def test_parent_centric_children_spread_along_and_across_the_line():
    best, mates = jnp.array([3.0, 0, 0]), jnp.array([[0.0, 2, 0], [0, -2, 0]])
    children = g3_pcx.parent_centric(best, mates, jnp.eye(4))
    assert_allclose(children, [[5, 0, 0], [3, 0, 0], [3, 2, 0], [3, 0, 2]], atol=1e-15)


def test_a_child_survives_crowding_by_its_scaled_value():
    population = steady_state.Population(jnp.array([[0.0], [10]]), jnp.array([2.0, 1]))

    def survives(value, draw):
        later = spc.crowded(population, jnp.ones(1), value, jnp.array([0, 0, draw]))
        assert later.values[1] == 1
        return later.points[0, 0] == 1

    assert [survives(4.0, draw) for draw in (0.74, 0.76)] == [False, True]  # 3 / (3 + 1)
    assert survives(0.5, 0.0)
    assert not any(survives(value, 0.99) for value in (np.inf, np.nan))


def test_one_problem_gets_students_interval():
    values = [3.0, 5, 4, 9, 6]
    mean, margin = intervals.mean_and_margin(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert_allclose([mean - margin, mean + margin], expected)


def test_the_interval_of_a_mean_covers_it_95_times_in_100():
    spreads = np.geomspace(0.01, 1, 24)[:, None]
    samples = np.arange(24)[:, None] + spreads * np.random.default_rng(0).normal(size=(2000, 24, 5))
    means, margins = np.transpose([*map(intervals.mean_and_margin, samples)])
    assert np.mean(abs(means - 11.5) < margins) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("count", [6, 10, 50, 100])
def test_the_interval_of_a_median_is_scipys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert intervals.median_interval(values) == stats.quantile_test(values).confidence_interval()
