from functools import partial

import jax
from numpy.testing import assert_array_equal

from experiments.toolkit.contestants import TARGET, Setting, run


def test_contestants_that_take_the_same_steps_each_pay_their_own_price():
    """Two-sided secants of a quadratic are its gradient."""
    setting, keys = Setting(1.0, 0.0, 0.01, 0.0), jax.random.split(jax.random.key(0), 3)
    (best, exact), (_, probed) = (
        jax.jit(jax.vmap(partial(run, "ellipsoidal", "momentum", slopes, setting)))(keys)
        for slopes in ("autodiff", "Cauchy, two-sided")
    )
    assert (best <= TARGET).all()
    assert_array_equal((exact - 3) / 3, (probed - 1) / 21)
