"""The work that is timed on a GPU, and who competes at it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg
from examples.many_fits import decay, residuals
from experiments import fits
from experiments.paper import CASES, MEDIAN_ITERATIONS, START_RANGE, VARIABLES
from experiments.speed import baselines

OURS = "qgrad_jax"


class Sizes(NamedTuple):
    runs: int = 10_000
    iterations: dict[str, int] = MEDIAN_ITERATIONS
    auto_budget: int = 5_000
    fits: int = 100_000
    run_counts: tuple[int, ...] = (1, 100, 1_000, 10_000, 100_000)
    scaling_iterations: int = 1_000


SMALL = Sizes(4, {"rastrigin": 3}, 100, 8, (1, 4), 3)


class Contest(NamedTuple):
    title: str
    dtype: str
    amount: int
    contenders: dict[str, Callable[[int], Any]]
    """Each takes an amount of work, which needs no new compilation, and gives its best values."""


def _starts(runs: int, dtype: str) -> np.ndarray:
    return np.random.default_rng(0).uniform(*START_RANGE, (runs, VARIABLES)).astype(dtype)


def paper(name: str, runs: int, iterations: int, dtype: str, kernel: bool) -> Contest:
    (fun, parameters, _), starts = CASES[name], _starts(runs, dtype)

    def ours(iterations: int) -> jax.Array:
        return qg.minimize(
            fun,
            starts=starts,
            method=qg.QGradient(*parameters, two_sided=True),
            max_evals=1 + iterations * (2 * VARIABLES + 1),
            devices=1,
            progress=False,
        ).runs.fun

    textbook = baselines.textbook_jax(fun, parameters, sharded=False)
    contenders = {OURS: ours, "textbook JAX": partial(textbook, starts)}
    if kernel:
        from experiments.gpu import cuda_loops  # Numba must first know whether to simulate.

        contenders["numba-cuda"] = cuda_loops.search(name, parameters, starts)
    return Contest(CASES[name].title, dtype, iterations, contenders)


def auto(sizes: Sizes, dtype: str) -> Contest:
    starts = _starts(sizes.runs, dtype)

    def on(devices: Any, budget: int) -> jax.Array:
        options = {"max_evals": budget, "devices": devices, "progress": False}
        return qg.minimize(qg.functions.ackley, starts=starts, **options).runs.fun

    contenders = {OURS: partial(on, 1), "all CPU cores": partial(on, jax.devices("cpu"))}
    return Contest(f"{sizes.runs:,} runs of Auto", dtype, sizes.auto_budget, contenders)


def small_fits(sizes: Sizes, dtype: str) -> Contest:
    with jax.enable_x64(dtype == "float64"):
        curves = fits.noisy_curves(decay, 3.0, sizes.fits)[1]

    def ours(curve: fits.Curve, budget: int) -> jax.Array:
        return fits.ours(residuals, curve, max_evals=budget, lower=0)

    def theirs(curve: fits.Curve, _: int) -> jax.Array:
        return fits.levenberg_marquardt(residuals, jnp.ones((1, 3)), curve)

    def squares(fit: Callable, curve: fits.Curve, budget: int) -> jax.Array:
        return jnp.sum(residuals(fit(curve, budget), curve.data) ** 2)

    contenders = {
        name: partial(jax.jit(jax.vmap(partial(squares, fit), (0, None))), curves)
        for name, fit in {OURS: ours, "Optimistix": theirs}.items()
    }
    return Contest(f"{sizes.fits:,} fits", dtype, fits.LOCAL_BUDGET, contenders)
