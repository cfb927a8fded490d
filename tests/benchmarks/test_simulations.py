import jax
import numpy as np
from numpy.testing import assert_allclose

from experiments.noise.tasks import TASKS


def test_the_excess_of_the_regression_is_its_mean_loss_above_the_noise():
    task, keys = TASKS["regression"], jax.random.split(jax.random.key(0), 4000)
    x = np.linspace(-1, 1, 30)
    mean = jax.jit(jax.vmap(task.cost, (None, 0)))(x, keys).mean()
    assert_allclose(task.excess(x), mean - 1, rtol=0.03)


def test_an_inventory_that_never_orders_pays_for_all_of_its_backlog():
    """After day t it has missed t days of demand, which is 42 a day."""
    task = TASKS["inventory"]
    x = np.array([-1e6] * 3 + [1e6] * 3)
    assert_allclose(task.excess(x) + task.least, 8 * 42 * np.mean(range(1, 101)), rtol=0.01)
