"""However a search is compiled, `fun` is the objective's value at `x` under a plain `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import BOX, MODELS, TRUTH
from numpy.testing import assert_allclose

import qgrad_jax as qg

PAPER = qg.QGradient(1.0, 0.8, 0.85, two_sided=True)


def search(residuals, data, **options):
    def squares(p, data):
        return jnp.sum(residuals(p, data) ** 2)

    return qg.minimize(squares, args=(data,), **BOX, max_evals=40, **options).runs


def several_devices():
    return jax.devices() if jax.device_count() > 1 else jax.devices("cpu")


def under_vmap(method):
    def mapped(residuals, data):
        each = jax.vmap(lambda key: search(residuals, data, method=method, key=key))
        return jax.jit(each)(jnp.arange(3))

    return mapped


WAYS = {
    "one run": search,
    "one run of the paper": lambda *problem: search(*problem, method=PAPER),
    "many runs": lambda *problem: search(*problem, method=qg.QCG(), runs=20, devices=1),
    "many runs of the paper": lambda *problem: search(*problem, method=PAPER, runs=20, devices=1),
    "several devices": lambda *problem: search(
        *problem, method=qg.QBFGS(), runs=4, devices=several_devices()
    ),
    "one batch over devices": lambda *problem: search(
        *problem, method=qg.QCG(), batch=4, devices=several_devices()
    ),
    "jit": lambda residuals, data: jax.jit(lambda d: search(residuals, d, method=qg.QBFGS()))(data),
    "vmap": under_vmap(qg.QCG()),
    "vmap of the paper": under_vmap(PAPER),
    "least_squares": lambda residuals, data: (
        qg.least_squares(residuals, args=(data,), **BOX, method=qg.QBFGS(), max_evals=12).runs
    ),
}
# Each case is a compilation. So diffrax goes every way, and the others go these.
CASES = [
    *(("diffrax", way) for way in WAYS),
    ("optimistix", "one run"),
    ("optimistix", "many runs of the paper"),
    ("equinox", "several devices"),
    ("equinox", "vmap of the paper"),
    ("flax", "least_squares"),
    ("flax", "many runs of the paper"),
    ("nest 0", "one run of the paper"),
    ("nest 1", "many runs of the paper"),
    ("nest 2", "many runs"),
    ("nest 3", "several devices"),
]


@pytest.mark.parametrize(("name", "way"), CASES)
def test_fun_is_the_value_at_x(name, way):
    def residuals(p, data):
        return MODELS[name](p) - data

    with jax.enable_x64():
        model = jax.jit(MODELS[name])
        # The offset keeps the minimum above 0, so that a relative error means something.
        data = np.asarray(model(TRUTH)) + 0.05
        runs = WAYS[way](residuals, data)
        points = np.reshape(runs.x, (-1, 2))
        expected = [np.sum((np.asarray(model(x)) - data) ** 2) for x in points]
    assert np.isfinite(expected).all()
    assert (np.asarray(runs.nit) > 1).all()
    assert_allclose(np.ravel(runs.fun), expected, rtol=1e-7)
