"""The experiments' genetic algorithms, which the paper is compared with."""

import itertools
import json

import click
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from experiments.numba_functions import FUNCTIONS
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


@pytest.mark.parametrize("name", ["schwefel", "rosenbrock"])
def test_g3_pcx_lands_near_the_published_counts_in_valleys(name, monkeypatch):
    monkeypatch.setattr(contest, "CHECKPOINTS", np.array([60_000]))
    measured = contest.measure("G3-PCX", name, runs=20, seed=0)
    assert measured["median"] == pytest.approx(measured["published"]["median"], rel=0.15)


@pytest.mark.parametrize(
    ("name", "first"), [("rosenbrock", [-1]), ("ackley", [0.9, 0.9]), ("rastrigin", [1])]
)
def test_a_run_is_in_the_basin_just_below_the_next_minimum(name, first):
    start = np.r_[first, np.full(20 - len(first), name == "rosenbrock")]
    neighbor = optimize.minimize(FUNCTIONS[name], start, bounds=np.c_[start - 0.25, start + 0.25])
    assert neighbor.fun - 0.01 < contest._OTHER_MINIMA[name] < neighbor.fun


@pytest.mark.parametrize(
    ("line", "message"),
    [("--functions sphere", "not one of"), ("--plot x.foo", "png"), ("--json file/x", "folder")],
)
def test_bad_input_is_refused_before_the_runs(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(click.BadParameter, match=message):
        command.main(line.split(), standalone_mode=False)


def test_both_copies_of_the_published_figures_agree():
    assert {
        (row.method, name): (row.counts and row.counts[1], row.best_value, row.success)
        for name, case in CASES.items()
        for row in case.published
    } == contest.PUBLISHED


@pytest.mark.parametrize("name", CASES)
def test_the_rivals_minimize_the_studys_functions(name):
    for x in np.random.default_rng(0).uniform(-10, 10, (5, 20)):
        assert FUNCTIONS[name](x) == pytest.approx(float(CASES[name].fun(x)), rel=1e-13)


def countdown(fun, points, values, children, rng):
    """The children's values fall by 1 each, from 0."""
    later = values[0] - 1 - np.arange(children)
    values[0] = later[-1]
    return later


@pytest.mark.parametrize(("target", "nfev"), [(-7, 11), (-6001, 6005), (-1e9, 7000), (1, 1)])
def test_evaluations_are_counted_to_the_target_or_the_budget(target, nfev):
    checkpoints, rng = np.array([2, 10, 6004, 7000]), np.random.default_rng(0)
    spent, curve = steady_state.run.py_func(countdown, 4, 3, lambda x: 0, target, checkpoints, rng)
    assert spent == nfev
    assert_array_equal(curve, np.minimum(4 - np.minimum(checkpoints, nfev), 0))


def test_distinct_places_are_all_equally_likely():
    rng = np.random.default_rng(0)
    counts = np.bincount([steady_state.distinct(rng, 5, 2, 0) for _ in range(3000)])
    assert_allclose(counts, [0, 1000, 0, 1000, 1000], rtol=0.1)


def test_parent_centric_children_spread_along_and_across_the_line():
    parents = np.array([[3.0, 0, 0], [0, 2, 0], [0, -2, 0]])
    children = [g3_pcx.parent_centric(*parents, draws) for draws in np.eye(4)]
    assert_allclose(children, [[5, 0, 0], [3, 0, 0], [3, 2, 0], [3, 0, 2]], atol=1e-15)


@pytest.mark.parametrize(("value", "chance"), [(4.0, 1 / 4), (0.5, 1), (np.inf, 0), (np.nan, 0)])
def test_a_child_survives_crowding_by_its_scaled_value(value, chance):
    rng, trials = np.random.default_rng(0), 2000
    points, values = np.tile([[0.0], [10]], (trials, 1, 1)), np.tile([2.0, 1], (trials, 1))
    for population in zip(points, values, strict=True):
        spc.crowd(*population, np.ones(1), value, rng)
    assert (values[:, 1] == 1).all()
    assert points[:, 0].mean() == pytest.approx(
        chance, abs=4 * (chance * (1 - chance) / trials) ** 0.5
    )
