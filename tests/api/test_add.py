"""`Optimizer.add`: evaluations that were made elsewhere."""

import pickle

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

BOX = {"lower": np.full(3, -4.0), "upper": 5.0}
MINIMUM = np.array([1.0, -2.0, 3.0])
KINDS = {
    "Auto": {},
    "batch": {"batch": 4},
    "one at a time": {"batch": 1, "method": qg.QBFGS()},
    "runs": {"runs": 2},
    "QGradient": {"method": qg.QGradient(1.0, 0.5, 0.9), "batch": 2},
    "integers": {"integer": [True, False, False]},
}


def bowl(points):
    offsets = np.asarray(points) - MINIMUM
    return 7 + (offsets**2 + offsets**4).sum(axis=-1)


def scattered(count, seed=0):
    points = np.random.default_rng(seed).uniform(-4, 5, (count, 3))
    points[:, 0] = points[:, 0].round()
    return points


def finish(optimizer, fun=bowl, rounds=10**6):
    """The points that it asks for."""
    asked = [np.empty((0, 3))]
    while not optimizer.done and len(asked) <= rounds:
        asked.append(optimizer.ask())
        optimizer.tell(fun(asked[-1]))
    return np.concatenate(asked)


@pytest.mark.parametrize("kind", KINDS)
@hypothesis.settings(max_examples=15)
@hypothesis.given(st.lists(st.sampled_from(["round", "ask", "add", "reopen"]), max_size=12))
def test_in_any_order_the_counts_and_the_best_are_right(kind, tmp_path_factory, actions):
    options = BOX | KINDS[kind] | {"checkpoint": tmp_path_factory.mktemp("add") / "search.npz"}
    optimizer, paid, lowest_added, waiting = qg.Optimizer(**options), 0, np.inf, None
    for step, action in enumerate([*actions, "round"]):
        if action == "add":
            points = MINIMUM + (scattered(3, step) - MINIMUM) * [1, 0.6**step, 0.6**step]
            optimizer.add(points, bowl(points))
            lowest_added = min(lowest_added, bowl(points).min())
        elif action == "reopen":
            optimizer = qg.Optimizer(**options)
        else:
            points = optimizer.ask()
            assert waiting is None or np.array_equal(points, waiting)
            waiting = points
            if action == "round":
                optimizer.tell(bowl(points))
                paid, waiting = paid + len(points), None
        result = optimizer.result
        assert result.nfev == paid
        assert result.fun <= lowest_added
        assert result.fun in (np.inf, bowl(result.x))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rounds", [0, 3])
def test_the_search_goes_on_from_a_better_point(kind, rounds):
    """Its well is too narrow to be found by chance."""
    well = np.array([-3.0, 4.0, -3.0])

    def fun(points):
        return np.minimum(bowl(points), 100 * ((points - well) ** 2).sum(axis=-1) - 50)

    options = BOX | KINDS[kind] | {"max_evals": 400}
    if kind == "QGradient":
        options["method"] = qg.QGradient(0.1, 0.05, 0.9)
    optimizer, hint = qg.Optimizer(**options), np.array([[-3, 4.3, -2.8]])
    paid = len(finish(optimizer, fun, rounds))
    optimizer.add(hint, fun(hint))
    paid += len(finish(optimizer, fun))
    assert_allclose(optimizer.result.x, well, atol=0.02)
    assert optimizer.result.nfev == paid > 390


def test_old_points_save_evaluations_on_a_rotated_quadratic():
    def cost(seed, count):
        rng = np.random.default_rng(seed)
        matrix = np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1, 2, 5, 10]
        centre, old = rng.uniform(-3, 3, 4), rng.uniform(-5, 5, (count, 4))

        def fun(points):
            return 3 + (((points - centre) @ matrix) ** 2).sum(axis=1)

        optimizer = qg.Optimizer(lower=np.full(4, -5.0), upper=5, key=seed, target=3 + 1e-8)
        optimizer.add(old, fun(old))
        while not optimizer.done:
            optimizer.tell(fun(optimizer.ask()))
        assert optimizer.result.success
        return optimizer.result.nfev

    with_them, without = ([cost(seed, count) for seed in range(9)] for count in (30, 0))
    assert np.median(with_them) < 0.7 * np.median(without)


def test_the_start_is_evaluated_unless_it_is_the_best_added():
    old = scattered(5)
    for x0, wanted in ((MINIMUM, True), (old[bowl(old).argmin()], False)):
        optimizer = qg.Optimizer(x0, **BOX, max_evals=20)
        optimizer.add(old, bowl(old))
        asked = finish(optimizer)
        assert (asked == x0).all(axis=1).any() == wanted
        assert len(asked) == 20
        assert optimizer.result.fun <= bowl(x0)


def test_added_points_of_a_lattice_are_not_asked_for():
    lattice = np.stack(np.meshgrid(*[np.arange(3.0)] * 3), axis=-1).reshape(-1, 3)
    optimizer = qg.Optimizer(np.full(3, 2.0), lower=0, upper=2, integer=True)
    optimizer.add(lattice[:20], bowl(lattice[:20]))
    assert sorted(finish(optimizer).tolist()) == sorted(lattice[20:].tolist())


def test_a_checkpoint_and_a_pickle_go_on_along_the_same_path(tmp_path):
    options, old = BOX | {"max_evals": 60}, scattered(20)
    optimizer = qg.Optimizer(**options, checkpoint=tmp_path / "search.npz")
    optimizer.add(old, bowl(old))
    optimizer.save(tmp_path / "copy.npz")
    reopened = qg.Optimizer(**options, checkpoint=tmp_path / "copy.npz")
    assert reopened.result.fun == bowl(old).min()
    unsaved = qg.Optimizer(**options)
    unsaved.add(old, bowl(old))
    path = finish(pickle.loads(pickle.dumps(unsaved)))
    assert_array_equal(finish(reopened), path)
    assert_array_equal(finish(optimizer), path)


@pytest.mark.filterwarnings("ignore:The method's saved state does not fit")
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("waiting", [False, True])
def test_minimize_takes_up_what_was_added(waiting, host, tmp_path):
    def fun(x):
        return ((x - MINIMUM) ** 2).sum()

    options = BOX | {"checkpoint": tmp_path / "search.npz"}
    optimizer = qg.Optimizer(**options)
    if waiting:
        optimizer.ask()
    optimizer.add([MINIMUM + 1e-3], [fun(MINIMUM + 1e-3)])
    assert qg.minimize(fun, **options, host=host, max_evals=2).fun < 4e-6


def test_a_target_that_an_added_point_meets_is_confirmed():
    optimizer = qg.Optimizer(**BOX, target=7.5)
    optimizer.add([MINIMUM + 0.1], [bowl(MINIMUM + 0.1)])
    assert (finish(optimizer) == MINIMUM + 0.1).all()
    assert optimizer.result.success


@pytest.mark.parametrize(("logged", "met"), [(7.03, True), (7.0, False)])
def test_a_rounded_value_is_no_sign_of_noise(logged, met):
    optimizer = qg.Optimizer(**BOX, target=7.5 if met else 7.01)
    optimizer.add([MINIMUM + 0.1], [logged])
    assert len(finish(optimizer)) <= (2 if met else 40)
    assert optimizer.result.success
    assert optimizer.result.fun == bowl(optimizer.result.x)


@pytest.mark.parametrize("kind", KINDS)
def test_to_add_before_a_tell_is_to_add_after_it(kind, tmp_path):
    options, old = BOX | KINDS[kind] | {"max_evals": 40}, scattered(30)
    early, late = qg.Optimizer(**options), qg.Optimizer(**options)
    finish(early, rounds=1), finish(late, rounds=2)
    asked = early.ask()
    early.add(old, bowl(old))
    early.save(tmp_path / "search.npz")
    early = qg.Optimizer(**options, checkpoint=tmp_path / "search.npz")
    early.tell(bowl(asked))
    late.add(old, bowl(old))
    assert_array_equal(finish(early), finish(late))


@pytest.mark.parametrize("waiting", [False, True])
def test_feasible_points_come_first(waiting, tmp_path):
    def constrained(points):
        return qg.Constrained(bowl(points), ineq=points[:, 2:] - 2)

    old = np.array([MINIMUM, [0.0, 0.0, 0.0], [1.0, -1.0, 1.0]])
    options = BOX | {"max_evals": 200, "checkpoint": tmp_path / "search.npz"}
    optimizer = qg.Optimizer(**options)
    if waiting:
        optimizer.ask()
    optimizer.add(old, constrained(old))
    optimizer = qg.Optimizer(**options)
    assert_array_equal(optimizer.result.x, old[2])
    with pytest.raises(ValueError, match="1 inequalit"):
        optimizer.add(old, bowl(old))
    finish(optimizer, constrained)
    assert_allclose(optimizer.result.x, [1, -2, 2], atol=1e-4)


def test_residuals():
    rng = np.random.default_rng(0)
    matrix, data, old = rng.normal(size=(8, 3)), rng.normal(size=8), scattered(4)

    def residuals(points):
        return points @ matrix.T - data

    optimizer = qg.Optimizer(**BOX, residuals=True, max_evals=25)
    optimizer.add([*old, MINIMUM], [*residuals(old), np.nan])
    assert_allclose(optimizer.result.fun, (residuals(old) ** 2).sum(axis=1).min())
    finish(optimizer, residuals)
    assert_allclose(optimizer.result.x, np.linalg.lstsq(matrix, data)[0], atol=1e-6)


def test_trees_and_labels():
    optimizer = qg.Optimizer({"a": 0.0, "b": np.zeros(2)})
    optimizer.add([{"a": 1.0, "b": [2.0, 3.0]}], [5.0])
    optimizer.add({"a": np.array([4.0, 7.0]), "b": np.array([[5.0, 6], [8, 9]])}, [4.0, np.nan])
    assert (optimizer.result.x["a"], *optimizer.result.x["b"]) == (4, 5, 6)
    optimizer = qg.Optimizer(pd.Series({"rate": 0.0, "gain": 0.0}))
    optimizer.add(pd.DataFrame({"gain": [1.0, 3.0], "rate": [2.0, 4.0]}), pd.Series([1.0, 0.0]))
    assert np.asarray(optimizer.result.x).tolist() == [4, 3]


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        ([0.0, 1.0, 2.0], [0.0], "Each of points must have"),
        ([[0.0, 1.0]], [0.0], "Each of points must have"),
        ([[0, 0, 0], [0, 6, 0]], [0.0, 1.0], r"points\[1\]\[1\] = 6.0 is outside the bounds"),
        ([[0, np.nan, 0]], [0.0], "is not finite"),
        ([[0.5, 0, 0]], [0.0], "is not whole"),
        ([[0, 0, 0]], [0.0, 1.0], "one value for each point"),
        ([], [0.0], "one value for each point"),
    ],
)
def test_a_refusal_changes_nothing(points, values, message):
    options = BOX | KINDS["integers"] | {"max_evals": 30}
    refused, untouched = qg.Optimizer(**options), qg.Optimizer(**options)
    with pytest.raises(ValueError, match=message):
        refused.add(points, values)
    refused.add([], [])
    assert_array_equal(finish(refused), finish(untouched))


def test_a_noisy_search_refuses():
    with pytest.raises(ValueError, match="most promising point as x0"):
        qg.Optimizer(**BOX, noisy=True).add([MINIMUM], [0.0])
