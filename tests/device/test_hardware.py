"""What only a real accelerator can get wrong: precision, the order of sums, and its memory."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

N = 20
RNG = np.random.default_rng(0)
# JAX 0.11 mixes up the dtypes of a float64 array that is used both with x64 and without.
ROTATION = np.linalg.qr(RNG.normal(size=(N, N)))[0].astype(np.float32)
OFFSET = RNG.uniform(-2, 2, N).astype(np.float32)
SCALES = np.logspace(0, 1.5, N, dtype=np.float32)
PAIRS = RNG.integers(5 * N, size=(2, 400), dtype=np.int32)
PAPER = qg.QGradient(0.5, 1.0, 0.95, two_sided=True)


def ellipsoid(x):
    return (((ROTATION @ x - OFFSET) * SCALES) ** 2).sum()


def springs(x):
    return (jnp.sin(x[PAIRS[0]] - x[PAIRS[1]]) ** 2).sum()


def test_auto_descends_a_rotated_valley_in_float32():
    """With products in TF32, no run does."""
    box = {"lower": np.full(N, -5.0), "upper": 6.0}
    runs = qg.minimize(ellipsoid, **box, runs=40, target=1e-5, max_evals=3000, devices=1).runs
    assert runs.success.all()
    assert max(map(ellipsoid, np.asarray(runs.x, float))) < 1e-4


@pytest.mark.parametrize("fun", [ellipsoid, lambda x: (x**8).sum()], ids=["products", "repairs"])
def test_the_papers_method_takes_the_path_that_it_takes_in_numpy(fun):
    options = {"x0": np.geomspace(0.01, 2, N), "method": PAPER, "runs": 12, "max_evals": 41 * 40}
    expected = qg.minimize(fun, host=True, **options).runs
    with jax.enable_x64():
        runs = qg.minimize(fun, **options).runs
    assert_array_equal(runs.nfev, expected.nfev)
    assert_allclose(runs.x, expected.x, atol=1e-6)


def test_a_search_repeats_bit_for_bit_with_or_without_pauses():
    options = {"method": PAPER, "runs": 200, "max_evals": 201 * 40, "devices": 1}
    first = qg.minimize(springs, np.ones(5 * N), **options).runs
    again = qg.minimize(springs, np.ones(5 * N), callback=lambda _: None, **options).runs
    assert qg.explain(springs, np.ones(5 * N)).kind == "structured"
    assert_array_equal(first.x, again.x)


def test_a_search_stays_where_its_start_is():
    device = jax.devices("cpu")[-1]
    x0 = jax.device_put(np.ones(N, np.float32), device)
    result = qg.minimize(ellipsoid, x0, method=PAPER, runs=4, max_evals=200)
    assert result.x.devices() == {device}
    assert_allclose(result.fun, ellipsoid(np.asarray(result.x, float)), rtol=1e-4)


def test_a_search_on_the_host_puts_nothing_on_the_device():
    code = """if True:
        import jax, numpy as np, qgrad_jax as qg
        def init(key):
            print(*(device.platform for device in key.devices()))
            return jax.random.normal(key, (3,))
        qg.minimize(lambda x: np.sum(x**2), init=init, host=True, runs=2, max_evals=50)
        print((jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0))
    """
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert set(printed.split()) == {"cpu", "0"}
