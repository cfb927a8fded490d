"""Smooth functions of 10,000 variables beside L-BFGS-B, and functions whose gradients mislead."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qgrad_jax as qg
from experiments.autodiff.counting import Counted
from experiments.common import show, timed
from experiments.intervals import median_cell

MANY, BUDGET, FALL = 10_000, 20_000, 1e-10
RUGGED_SIZES, RUGGED_TARGET = (2, 10, 30), 1e-6


def ellipsoid(z: jax.Array) -> jax.Array:
    """With a condition of 1,000, along axes that a Fourier transform has turned."""
    turned = jnp.fft.fft(z, norm="ortho")
    return jnp.sum(jnp.logspace(0, 3, len(z)) * (turned.real + turned.imag) ** 2)


def chain(z: jax.Array) -> jax.Array:
    """Stiff, softening springs between neighbours, on a weak quartic bed."""
    return jnp.sum(100 * (jnp.sqrt(1 + jnp.diff(z) ** 2) - 1)) + jnp.sum(z**2 / 10 + z**4)


def rosenbrock(z: jax.Array) -> jax.Array:
    """In independent pairs."""
    first, second = 1 + z.reshape(2, -1)
    return jnp.sum(100 * (second - first**2) ** 2 + (first - 1) ** 2)


def _shifted(fun: Callable, x: jax.Array, optimum: jax.Array) -> jax.Array:
    return fun(x - optimum)


def _ours(fun: Callable, x0: np.ndarray, optimum: np.ndarray, target: float, seed: int) -> float:
    limits = {"max_evals": BUDGET, "target": target, "progress": False}
    result = qg.minimize(fun, x0, args=(optimum,), jac="autodiff", key=seed, **limits)
    return result.nfev if result.success else np.inf


def _lbfgs(both: Callable, x0: np.ndarray, optimum: np.ndarray, target: float, seed: int) -> float:
    counted, options = Counted(lambda x: both(x, optimum), BUDGET, target), {"ftol": 0, "gtol": 0}
    with counted.until_it_stops():
        optimize.minimize(counted, x0, jac=True, method="L-BFGS-B", options=options)
    return counted.calls if counted.lowest <= target else np.inf


def smooth(seeds: range, peers: bool) -> None:
    rows = []
    for function in (ellipsoid, chain, rosenbrock):
        fun, row = partial(_shifted, function), [function.__name__]
        for solve in (partial(_ours, fun), partial(_lbfgs, jax.jit(jax.value_and_grad(fun)))):
            found = []
            for seed in (0, *seeds):  # The first compiles.
                x0, optimum = np.random.default_rng(seed).normal(size=(2, MANY))
                found += [timed(partial(solve, x0, optimum, FALL * float(fun(x0, optimum)), seed))]
            seconds, calls = np.array(found[1:]).T
            row += [median_cell(calls), f"{np.median(seconds):.2f}"]
        rows.append(row)
    show(f"Calls to fall by {FALL}", ["", "`Auto`", "s", "L-BFGS-B", "s"], rows)


def steps(z: jax.Array) -> jax.Array:
    return jnp.sum(jnp.floor(abs(z) + 0.5) ** 2)


def _calls(fun: Callable, n: int, turned: bool, jac: str | None, seed: int) -> float:
    rng = np.random.default_rng(seed)
    optimum, rotation = rng.uniform(-3, 3, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    limits = {"lower": np.full(n, -5.0), "upper": 5, "target": RUGGED_TARGET, "progress": False}
    args = optimum, rotation if turned else np.eye(n)
    result = qg.minimize(fun, args=args, jac=jac, key=seed, **limits)
    return result.nfev if result.success else np.inf


def rugged(seeds: range, peers: bool) -> None:
    rows = []
    for function in (steps, qg.functions.rastrigin, qg.functions.ackley):
        fun = partial(lambda f, x, optimum, rotation: f((x - optimum) @ rotation), function)
        for turned in (False, True):
            for n in RUGGED_SIZES[: 3 - turned]:
                calls = [
                    [_calls(fun, n, turned, jac, s) for s in seeds] for jac in ("autodiff", None)
                ]
                ratio = np.median(calls[0]) / np.median(calls[1])
                name = "rotated " * turned + function.__name__
                rows.append([name, n, *map(median_cell, calls), f"{ratio:.2f}"])
    show(f"Calls to reach {RUGGED_TARGET}", ["", "n", "with `jac`", "without", "ratio"], rows)
