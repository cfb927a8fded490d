"""Integer variables, against a count of all points."""

import itertools
from collections import OrderedDict, namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from helpers import PAPER, assert_same, bowl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

CENTRE, MASK = np.array([2.3, -1.6, 0.7, 9.0]), np.array([True, True, False, True])
MIXED = {"lower": [-5.5, -5, -5, 0.2], "upper": [5.5, 5, 5, 6.9], "integer": MASK}


def shifted(x):
    return ((x - CENTRE) ** 2).sum()


def recorded(fun):
    seen = []
    return seen, lambda x: (seen.append(tuple(x.tolist())), fun(x))[1]


@pytest.mark.parametrize(
    "options",
    [{}, {"batch": 6}, {"batch": 40}, {"method": qg.QBFGS()}, {"method": qg.QCG()}],
    ids=str,
)
def test_the_objective_sees_whole_points_in_the_box_and_each_once(options):
    seen, fun = recorded(shifted)
    result = qg.minimize(fun, [0.4, 0.5, 0.5, 0.3], host=True, max_evals=1500, **MIXED, **options)
    points = np.array(seen)
    assert_array_equal(points[:, MASK], points[:, MASK].round())
    assert ((points >= MIXED["lower"]) & (points <= MIXED["upper"])).all()
    assert len(set(seen)) == len(seen) == result.nfev
    assert_allclose(result.x, [2, -2, 0.7, 6], atol=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.lists(st.integers(1, 6), min_size=1, max_size=3), st.booleans())
def test_a_small_space_of_random_values_is_exhausted(seed, sizes, in_batches):
    table = np.random.default_rng(seed).normal(size=sizes)
    seen, fun = recorded(lambda x: table[tuple((x + 2).astype(int))])
    box = {"lower": np.full(len(sizes), -2), "upper": np.array(sizes) - 3}
    result = qg.minimize(fun, **box, integer=True, host=True, batch=4 if in_batches else None)
    assert (result.status, result.success, result.fun) == (qg.Status.EXHAUSTED, True, table.min())
    assert len(set(seen)) == len(seen) == result.nfev == table.size


def test_compiled_it_pays_once_for_each_point_even_across_a_checkpoint(tmp_path):
    seen, fun = recorded(lambda x: np.sin(x @ [17.0, 5.0]))

    def called(x):
        return jax.experimental.io_callback(lambda x: fun(np.asarray(x)), x[0], x)

    everywhere = [*itertools.product(range(-3, 5), range(7))]
    for first_budget in (3, 20):
        seen.clear()
        options = {"lower": [-3, 0], "upper": [4, 6], "integer": True}
        options["checkpoint"] = tmp_path / f"run {first_budget}"
        qg.minimize(called, max_evals=first_budget, **options)
        result = qg.minimize(called, **options)
        assert (result.status, result.nfev) == (qg.Status.EXHAUSTED, len(everywhere))
        assert sorted(set(seen)) == everywhere
        assert len(seen) == len(everywhere) + 3 + 4  # The witnesses, and the check on resuming.


def test_a_narrow_valley_whose_lattice_points_are_far_apart():
    def fun(x):
        return 1e4 * (3 * x[0] - 7 * x[1]) ** 2 + (x[0] - 21.4) ** 2 + (x[2] - x[1] / 2) ** 2

    options = {"lower": -40, "upper": 40, "integer": [True, True, False], "host": True, "runs": 3}
    runs = qg.minimize(fun, [-28.0, -12.0, 0.0], target=0.16 + 1e-9, **options).runs
    assert_allclose(runs.x, [[21, 9, 4.5]] * 3, atol=1e-4)


def test_rounding_does_not_make_a_lattice_point_infeasible():
    def fun(x):
        return qg.Constrained(-x[0], ineq=0.1 * x[0] - 0.3)

    assert fun(np.array([3.0])).ineq > 0
    assert qg.minimize(fun, [-8.0], lower=-9, upper=9, integer=True, host=True).x == 3


def test_with_no_bounds_and_with_many_variables():
    centre = np.linspace(-40.2, 70.1, 60)
    for n in (2, 60):
        result = qg.minimize(
            lambda x, own: ((x - own) ** 2).sum(),
            np.zeros(n),
            args=(centre[:n],),
            integer=True,
            host=True,
            max_evals=200 * n,
        )
        assert_array_equal(result.x, centre[:n].round())


def test_workers_ask_tell_and_resuming_take_the_same_path(tmp_path):
    expected = qg.minimize(shifted, host=True, max_evals=500, **MIXED)
    with ThreadPoolExecutor(3) as pool:
        for budget in (130, 500):
            options = {"executor": pool, "max_evals": budget, "checkpoint": tmp_path / "run"}
            resumed = qg.minimize(shifted, **MIXED, **options)
    optimizer = qg.Optimizer(max_evals=500, **MIXED)
    while not optimizer.done:
        optimizer.tell([shifted(x) for x in optimizer.ask()])
    assert_same(resumed, expected)
    assert_same(optimizer.result, expected)
    with pytest.raises(ValueError, match="integer"):
        qg.minimize(shifted, **MIXED | {"integer": True}, host=True, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": {"a": 0, "b": 0.2}, "upper": 0.8}, r"x\['b'\].*no integer"),
        ({"integer": {"a": 0, "b": 2}}, "mask"),
        ({"integer": [True] * 3}, "integer"),
        ({"integer": {"a": True, "c": True}}, r"integer names \[.c.\]"),
        ({"method": PAPER}, "Auto"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qg.minimize(bowl, {"a": 0.5, "b": 0.5}, **{"integer": True, "host": True} | options)


PAIR = {"a": 3.0, "b": 3.0}
Parts = namedtuple("Parts", "first second")


@jax.tree_util.register_dataclass
@dataclass
class Gears:
    teeth: np.ndarray

    def __post_init__(self):
        assert np.all(self.teeth >= 1)


def test_one_flag_suits_a_class_that_checks_its_fields():
    options = {"lower": 1, "upper": 20, "integer": True, "host": True, "max_evals": 60}
    result = qg.minimize(
        lambda gears: np.sum((gears.teeth - 7.3) ** 2), Gears(np.ones(2)), **options
    )
    assert result.x.teeth.tolist() == [7, 7]


@pytest.mark.parametrize(
    ("x0", "integer", "expected"),
    [
        ({"l": PAIR, "m": 3.0}, {"l": {"b": True}}, [0.7, 1, 0.7]),
        ({"l": PAIR, "m": 3.0}, {"l": True}, [1, 1, 0.7]),
        ([PAIR, PAIR], [{"a": True}, {"b": True}], [1, 0.7, 0.7, 1]),
        (OrderedDict(PAIR), {"a": True}, [1, 0.7]),
        ({"l": PAIR, "m": 3.0}, {"l": np.True_}, [1, 1, 0.7]),
        ({"l": PAIR, "m": 3.0}, {"l": 1}, [1, 1, 0.7]),
        (Parts(PAIR, 3.0), Parts({"b": True}, False), [0.7, 1, 0.7]),
    ],
)
def test_a_dict_need_name_only_its_integer_variables(x0, integer, expected):
    def fun(x):
        return sum((leaf - 0.7) ** 2 for leaf in jax.tree.leaves(x))

    x = qg.minimize(fun, x0, integer=integer, host=True, max_evals=200).x
    assert_allclose(jax.tree.leaves(x), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_units_of_a_fixed_total_change_hands(seed):
    random, greedy = np.random.default_rng(seed), np.zeros(25)
    a, b = random.uniform(1, 10, 25), random.uniform(0.5, 2, 25)
    for _ in range(40):
        greedy[np.argmax(a / (b + greedy) - a / (b + greedy + 1))] += 1
    options = {"lower": 0, "upper": 40, "integer": True, "host": True, "max_evals": 5000}
    result = qg.minimize(
        lambda x: qg.Constrained((a / (b + x)).sum(), eq=x.sum() - 40),
        np.zeros(25),
        target=(a / (b + greedy)).sum() + 1e-9,
        **options,
    )
    assert_array_equal(result.x, greedy)


def test_the_iterations_follow_the_budget_though_known_points_are_free():
    options = {"lower": np.full(10, -50), "upper": 50, "integer": True, "host": True}
    short, long = (
        qg.minimize(lambda x: abs(x - 3.3).sum(), max_evals=budget, **options).nit
        for budget in (2000, 20_000)
    )
    assert long < 12 * short
