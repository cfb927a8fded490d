"""What `Auto` finds under noise, against closed forms. Each case takes the median of its runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import instance, rotated

import qgrad_jax as qg
from qgrad_jax._arrays import rng
from qgrad_jax._methods.noisy.frames import Frames
from qgrad_jax._methods.protocol import Facts


def bowl(x):
    return ((x - 0.5) ** 2).sum(axis=-1)


def answers(fun, size, x0=None, runs=3, max_evals=3000, **options):
    """`fun` gets rows of points, and its value gets normal noise of this size."""
    random = np.random.default_rng(0)

    def noisy(x):
        own, noise = fun(x), size * random.normal(size=len(x))
        if isinstance(own, qg.Constrained):
            return qg.Constrained(own.value + noise, own.ineq, own.eq)
        return own + noise

    options |= {"runs": runs, "max_evals": max_evals, "noisy": True, "vectorized": True}
    return qg.minimize(noisy, x0, **options).runs


@pytest.mark.parametrize("n", [1, 2, 3, 10, 41, 300])
@pytest.mark.parametrize("batch", [1, 5, 64, 1000])
def test_frames_are_orthonormal_and_nearly_fill_their_batches(n, batch):
    frames = Frames.of(Facts(n, batch=batch))
    draws = rng.draws(rng.key_data(n), 0, frames.draw_count, np.float64)
    for own in frames.directions(draws)[0].reshape(frames.count, frames.size, n):
        np.testing.assert_allclose(own @ own.T, np.eye(frames.size), atol=1e-12)
    assert frames.slots > 0.8 * -(-frames.slots // batch) * batch or batch == 5


def test_it_gets_far_below_the_noise_in_a_narrow_valley():
    def valley(x):
        return rotated(x) ** 2 @ np.geomspace(1, 1e4, 5)

    assert np.median(valley(answers(valley, 1, np.zeros(5), max_evals=5000).x)) < 0.05


def test_it_converges_where_the_noise_vanishes_with_the_value():
    def fun(x, key):
        return 7 + jnp.sum((x - instance(6)[0]) ** 2) * jax.random.exponential(key)

    runs = qg.minimize(fun, jnp.zeros(6), takes_key=True, runs=8, max_evals=4000).runs
    assert np.median(abs(runs.x - instance(6)[0][None])) < 0.01


def test_it_minimizes_the_mean_of_a_skewed_cost():
    """The newsvendor's stock is the 90% quantile of the demand; the median day would ask for 7."""

    def cost(stock, key):
        demand = 10 * jax.random.exponential(key)
        return jnp.maximum(stock - demand, 9 * (demand - stock))

    runs = qg.minimize(cost, 1.0, takes_key=True, runs=16, max_evals=10_000).runs
    assert abs(np.median(runs.x) - 10 * np.log(10)) < 1.5


def test_it_looks_beyond_a_scale_that_was_only_guessed():
    assert np.median(bowl(answers(bowl, 1, np.full(3, 0.01)).x)) < 0.05


def test_it_finds_the_deeper_of_two_wells():
    def wells(x):
        return np.minimum(bowl(x + 3.5) + 2, bowl(x - 2.5))

    runs = answers(wells, 0.3, [-3.0, -3.0], lower=-5, upper=5, max_evals=8000)
    assert np.median(wells(runs.x)) < 0.01


def test_bounds_integers_and_failures():
    def fun(x):
        return np.where(x[:, 2] > 4, np.nan, bowl(x - [6.8, 0, 0]))

    options = {"lower": [0, 1, -5], "upper": [20, 5, 5], "integer": [True, False, False]}
    runs = answers(fun, 0.3, [15.0, 3.0, 4.5], **options)
    np.testing.assert_allclose(np.median(runs.x, axis=0), [7, 1, 0.5], atol=0.1)


def test_many_variables():
    runs = answers(bowl, 0.01, np.zeros(150), runs=2, max_evals=8000)
    assert bowl(runs.x).max() < 0.01 * bowl(np.zeros(150))


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_an_exact_constraint_is_met_exactly(kind):
    def fun(x):
        return qg.Constrained(x.sum(axis=1), **{kind: (x**2).sum(axis=1) - 3})

    runs = answers(fun, 0.3, [3.0, 2.0, 3.0], max_evals=2000)
    assert runs.feasible.all()
    assert ((runs.x**2).sum(axis=1) - 3 <= 1e-6).all()
    assert np.median(runs.x.sum(axis=1)) < -2.97


def test_a_noisy_constraint_is_met_in_the_mean():
    def fun(x, key):
        first, second = jax.random.normal(key, (2,))
        return qg.Constrained(bowl(x + 0.1 * first), ineq=4 - x.sum() + second)

    runs = qg.minimize(fun, jnp.full(4, 3.0), takes_key=True, runs=16, max_evals=4000).runs
    np.testing.assert_allclose(np.median(runs.x, axis=0), 1, atol=0.05)
    assert runs.feasible.mean() > 0.8


def test_constraints_that_cannot_hold_give_the_least_violation():
    runs = answers(lambda x: qg.Constrained(bowl(x), bowl(x - 1) + 1), 1, [3.0, 3.0])
    assert (runs.status == qg.Status.INFEASIBLE).all()
    assert np.median(runs.violation) < 1.01
