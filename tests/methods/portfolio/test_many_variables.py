"""`Auto` on hundreds of variables, where it also steps along random directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same, instance, rotated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qgrad_jax as qg
from qgrad_jax._methods.phases.global_ import direction_trials

N = 210


def kinked(x):
    return abs(rotated(x)).sum(axis=-1)


def rugged(x):
    return (rotated(x) ** 2 + 20 * np.sin(np.pi * rotated(x)) ** 2).sum(axis=-1)


def search(fun, x0, max_evals, **options):
    return qg.minimize(fun, x0, vectorized=True, max_evals=max_evals, **options)


def test_it_sees_through_rotated_ripples():
    descents = search(rugged, np.ones(N), 60_000, method=qg.QCG())
    assert search(rugged, np.ones(N), 60_000).fun < descents.fun / 10


@pytest.mark.parametrize("batch", [None, 100])
def test_it_converges_at_rotated_kinks(batch):
    assert search(kinked, np.ones(N), 60_000, batch=batch).fun < 1e-2


@pytest.mark.parametrize(
    ("width", "box"), [(8, {}), (100, {}), (8, {"lower": -1e6, "upper": 1e6})], ids=str
)
@pytest.mark.parametrize("layers", [2, 3])
def test_it_leaves_a_network_of_zeros(width, box, layers):
    """No single weight matters there. With two layers, opposite probes even give the same value."""
    inputs = np.random.default_rng(0).normal(size=(30, 7))
    targets = np.tanh(inputs[:, 0] - inputs[:, 1])

    def loss(weights):
        signal = inputs
        for matrix in weights:
            signal = np.tanh(signal @ matrix)
        return np.mean((signal[:, 0] - targets) ** 2)

    shapes = [(7, width), (width, 1)] if layers == 2 else [(7, width), (width, 4), (4, 1)]
    zeros = [np.zeros(shape) for shape in shapes]
    runs = qg.minimize(loss, zeros, host=True, max_evals=8000, runs=5, **box).runs
    assert np.median(runs.fun) < 0.1 * loss(zeros)  # The widest is slower in one run of twelve.


@pytest.mark.parametrize("rounding", [0, 4e-16])
def test_a_descent_on_a_plateau_gives_way_on_a_small_budget(rounding):
    def share_of_gradients(idle):
        optimizer, asked = qg.Optimizer(np.ones(100), max_evals=2000), []
        while not optimizer.done:
            asked.append(optimizer.ask())
            values = abs(rotated(asked[-1][:, idle:])).sum(axis=1) ** 1.5
            optimizer.tell(values * (1 + rounding * (len(values) > 1)))
        return sum(len(points) for points in asked if len(points) >= 100) / 2000

    assert share_of_gradients(idle=95) < 0.3 < share_of_gradients(idle=50)


@pytest.mark.parametrize("budget", [1200, 9000])
def test_a_batch_does_not_keep_a_network_of_zeros_from_the_directions(budget):
    inputs = np.random.default_rng(0).normal(size=(30, 6))
    targets = np.tanh(inputs[:, 0] - inputs[:, 1])

    def loss(weights):
        hidden = np.tanh(inputs @ weights[:, :120].reshape(-1, 6, 20))
        return ((np.einsum("bsh,bh->bs", hidden, weights[:, 120:]) - targets) ** 2).mean(axis=1)

    def median(**options):
        options |= {"lower": -1, "upper": 2}
        return np.median(
            [search(loss, np.zeros(140), budget, key=k, **options).fun for k in range(5)]
        )

    assert median(batch=48) < 5 * median()


@pytest.mark.parametrize("box", [{}, {"lower": -5, "upper": 4}, {"lower": -1}])
def test_a_quadratic_is_left_to_the_descent(box):
    def ellipsoid(x):
        return (np.logspace(0, 1, 1000) * (x - 0.5) ** 2).sum(axis=1)

    assert search(ellipsoid, np.ones(1000), 6200 if box else 2200, **box).fun < 1e-12


@pytest.mark.parametrize("start", [0.0, np.r_[-0.01, np.ones(299)]])
def test_a_start_on_or_behind_a_wall_is_left_to_the_descent(start):
    def walled(x):
        return np.where((x < 0).any(axis=1), np.nan, ((x - 1) ** 2).sum(axis=1))

    assert search(walled, np.full(300, start), 6000).fun < 1e-6


def test_a_smooth_separable_objective_is_left_to_the_descent():
    def log_cosh(x):
        return np.log(np.cosh(x - instance(N)[0])).sum(axis=1)

    assert search(log_cosh, np.ones(N), 20 * N).fun < 1e-10


def test_a_start_in_a_corner_is_no_worse_than_one_just_inside():
    corner, inside = (search(kinked, np.full(N, x), 20 * N, lower=-3, upper=3) for x in (-3, -2.5))
    assert corner.fun < 2 * inside.fun


@pytest.mark.parametrize("batch", [None, 64])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-1e5, 1e5), (-1e300, 1e300), (-10, 1e30), (-5, np.r_[1e30, [5] * (N - 1)])],
)
def test_a_box_that_means_anywhere_is_no_worse_than_none(lower, upper, batch):
    def sphere(x):
        return (rotated(x) ** 2).sum(axis=-1)

    def lowest(fun, **box):
        with np.errstate(over="ignore", invalid="ignore"):
            return search(fun, np.ones(N), 20 * N, batch=batch, **box).fun

    assert lowest(sphere, lower=lower, upper=upper) < 1e-12
    assert lowest(kinked, lower=lower, upper=upper) < 2 * lowest(kinked)


def test_a_wide_box_may_be_meant():
    def far(x):
        return kinked(x / 100)

    assert search(far, np.zeros(N), 20 * N, lower=-500, upper=500).fun < 0.2 * far(np.zeros(N))


def test_variables_settle_on_their_bounds():
    """Nine in ten belong there."""
    random = np.random.default_rng(0)
    matrix, sparse = random.normal(size=(100, 150)), 1.0 * (random.random(100) < 0.1)

    def misfit(x):
        return abs((x - sparse) @ matrix).sum(axis=-1)

    assert search(misfit, np.zeros(100), 30_000, lower=0).fun < 0.01 * misfit(0)


@pytest.mark.parametrize(("n", "budget", "left"), [(51, 350, 1), (150, 350, 1), (150, 100, 75)])
def test_separable_ripples_are_left_to_the_scan(n, budget, left):
    """Each variable that is in a wrong basin leaves at least 1."""

    def rastrigin(x):
        return (x**2 + 20 * np.sin(np.pi * x) ** 2).sum(axis=1)

    assert search(rastrigin, None, budget * n, lower=np.full(n, -5.0), upper=4.0).fun < left


@pytest.mark.parametrize("decay", [0, 1e-4])
def test_a_scan_does_not_linger_on_a_plateau(decay):
    """No change in one variable leaves it, so a patient scan would use up the budget."""

    def plateau(x):
        return np.minimum(abs(x[:, :40].sum(axis=1) - 10), 5) + decay * (x**2).sum(axis=1)

    values = search(plateau, np.zeros(100), 15_000, runs=10).runs.fun
    assert (values < 5 / 10).all()
    assert np.median(values) < 1e-3 + 1000 * decay


def test_a_stuck_descent_is_followed_by_probes_wide_enough_to_leave_its_basin():
    def two_basins(x):
        z = rotated(x)[:, :2] - rotated(np.ones(100))[:2]
        near, far = (((z - centre) ** 2).sum(axis=1) for centre in ([0.05, 0.05], [5, 3]))
        return -np.exp(-100 * near) - 2 * np.maximum(1 - far, 0)

    assert (search(two_basins, np.ones(100), 15_000, runs=6).runs.fun < -1.5).all()


def test_wide_probes_may_cool_before_they_beat_a_stuck_descent():
    box = {"lower": np.full(100, -5.0), "upper": 5}
    descents = search(rugged, None, 30_000, method=qg.QCG(), **box)
    assert (search(rugged, None, 30_000, runs=3, **box).runs.fun < descents.fun / 2).all()


def test_cheap_probes_leave_no_wide_request_in_the_state():
    def numbers(fun):
        state = jax.eval_shape(lambda: qg.init(qg.Auto(), fun, np.ones(N), 0))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(qg.functions.rosenbrock) < 50 * N < numbers(kinked)


@settings(max_examples=12)
@given(
    st.sampled_from([60, N]),
    st.sampled_from([1e-30, 1.0, 1e30]),
    st.sampled_from([1e-100, 1e100]),
    st.sampled_from(["open", "box", "wall", "fixed"]),
)
def test_scales_bounds_and_failures(n, length, height, kind):
    lower, upper = np.full(n, -2.0), np.full(n, 2.0)
    start = np.random.default_rng(0).uniform(-2, 2, n)
    if kind == "fixed":
        lower[:3] = upper[:3] = start[:3] = instance(n)[0][:3]
    box = {"lower": lower * length, "upper": upper * length} if kind in ("box", "fixed") else {}

    def fun(x):
        assert np.isfinite(x).all()
        assert not box or ((box["lower"] <= x) & (x <= box["upper"])).all()
        fails = (kind == "wall") & (abs(x).max(axis=1) > 4 * length)
        return np.where(fails, np.nan, height * kinked(x / length))

    result = search(fun, start * length, 20 * n, **box)
    assert result.nfev == 20 * n
    assert result.fun < 0.5 * height * kinked(start)


def test_it_resumes_exactly_and_goes_on_well_with_a_larger_budget(tmp_path):
    options = {"x0": np.ones(N), "max_evals": 3000, "checkpoint": tmp_path / "a.npz"}
    while not (optimizer := qg.Optimizer(**options)).done:
        for _ in range(17):
            if not optimizer.done:
                optimizer.tell(kinked(optimizer.ask()))
    assert_same(optimizer.result.x, search(kinked, np.ones(N), 3000).x)
    assert search(kinked, np.ones(N), 80_000, checkpoint=options["checkpoint"]).fun < 1e-2


def test_compiled_in_float32():
    optimum, rotation = (part.astype(np.float32) for part in instance(N))
    start = np.ones(N, np.float32)
    result = qg.minimize(lambda x: jnp.abs((x - optimum) @ rotation).sum(), start, max_evals=60_000)
    assert (result.x.dtype, result.nfev) == (np.float32, 60_000)
    assert_allclose(result.x, optimum, atol=1e-3)


@pytest.mark.parametrize(
    ("gains", "narrowings", "winner"),
    [([0, 0, 0], [0, 1, 2], 0), ([0, 0, 1], [0, 1, 2], 2), ([2, 1, 3], [0, 1, 0], 2)],
)
def test_trials_after_a_stuck_descent_narrow_until_one_has_gained(gains, narrowings, winner):
    origin, stuck = direction_trials.Place(np.zeros(1), np.float64(1)), np.True_
    trials, place, tried = direction_trials.start(origin, np.float64(9), stuck, stuck), origin, []
    for index, gain in enumerate(gains):
        tried.append(place.distance)
        now, over = place._replace(x=np.full(1, index)), False
        while not over:
            trials, place, over = direction_trials.follow(
                trials, now, np.float64(9 - gain), np.float64(100), stuck
            )
    assert tried == [4.0**-times for times in narrowings]
    assert (trials.left, place.x[0]) == (0, winner)


def test_loose_bounds_do_a_network_no_harm_at_any_width():
    inputs = np.random.default_rng(0).uniform(-2, 2, (60, 3))
    goal = np.sin(inputs[:, 0]) * inputs[:, 1]

    def error(w):
        hidden = np.tanh(inputs @ w[:, :96].reshape(-1, 3, 32) + w[:, None, 96:128])
        outputs = (hidden @ w[:, 128:160, None])[..., 0] + w[:, 160:]
        return ((outputs - goal) ** 2).mean(axis=1) / goal.var()

    for key, width in enumerate((11, 100, 1000, 1e6)):
        options = {"lower": -width, "upper": width, "vectorized": True, "max_evals": 10_000}
        assert qg.minimize(error, np.zeros(161), key=key, target=0.05, **options).success
