"""The rates of a chemical oscillator in diffrax, beside local methods from many starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy import optimize

import qgrad_jax as qg
from examples.ode_calibration import TIMES, brusselator
from experiments.autodiff.counting import Counted
from experiments.common import show, timed
from experiments.intervals import share_cell

LOWER, UPPER, NOISE, BUDGETS = -1.0, 1.0, 0.05, (100, 300, 1_000)
"""The variables are the rates' decimal logarithms."""
_FAILED, _INNER = 10.0, 0.65
"""The peers start in this share of the box, as our restarts do."""
FTOL, TOLERANCE, MOST_STEPS = 1e-5, 1e-2, 30
"""Of L-BFGS-B and of Optimistix: the best of three each, on other seeds."""


def simulate(exponents: jax.Array) -> jax.Array:
    """With a large, finite misfit where the solver gives up, which the local methods need."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(brusselator),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=None,
        y0=jnp.ones(2),
        args=dict(zip(("feed", "conversion", "speed"), 10**exponents, strict=True)),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        adjoint=diffrax.ForwardMode(),
        max_steps=500,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, _FAILED)


def residuals(exponents: jax.Array, observed: jax.Array) -> jax.Array:
    return (simulate(exponents) - observed).ravel()


def squares(exponents: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum(residuals(exponents, observed) ** 2)


@jax.jit
def instance(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Data from rates that oscillate, and the sum of squares of those rates."""
    truth_key, noise_key = jax.random.split(key)
    ranges = jnp.array([[0.7, 2.8, 1.0], [1.2, 4.0, 2.5]])
    truth = jnp.log10(jax.random.uniform(truth_key, (3,), float, *ranges))
    observed = simulate(truth) + NOISE * jax.random.normal(noise_key, (len(TIMES), 2))
    return observed, squares(truth, observed)


@partial(jax.jit, static_argnums=(0, 1, 2))
def ours(solve: Callable, fun: Callable, jac: str | None, key: jax.Array) -> tuple[jax.Array, ...]:
    observed, target = instance(key)
    limits = {"lower": jnp.full(3, LOWER), "upper": UPPER, "max_evals": BUDGETS[-1]}
    result = solve(fun, args=(observed,), jac=jac, key=key, target=target, **limits)
    return result.fun <= target, result.nfev


@jax.jit
def _both(exponents: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
    gradient, value = jax.jacfwd(lambda x: (squares(x, observed),) * 2, has_aux=True)(exponents)
    return value, gradient


def lbfgs(key: jax.Array) -> tuple[bool, int]:
    (observed, target), rng = (
        instance(key),
        np.random.default_rng(jax.random.key_data(key).tolist()),
    )
    counted = Counted(lambda x: _both(x, observed), BUDGETS[-1], float(target))
    local = {"jac": True, "method": "L-BFGS-B", "bounds": [(LOWER, UPPER)] * 3}
    with counted.until_it_stops():
        while True:
            optimize.minimize(
                counted, _INNER * rng.uniform(LOWER, UPPER, 3), options={"ftol": FTOL}, **local
            )
    return counted.lowest <= target, counted.calls


class _UntilTheTarget(optx.LevenbergMarquardt):
    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> tuple:
        done, result = super().terminate(fn, y, args, options, state, tags)
        met = ~state.first_step & (jnp.sum(state.f_info.residual**2) <= options["target"])
        return done | met, result


@jax.jit
def levenberg_marquardt(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One start after another. A step counts as one call."""
    (observed, target), solver = instance(key), _UntilTheTarget(TOLERANCE, TOLERANCE)
    limits = {"options": {"target": target}, "max_steps": MOST_STEPS, "throw": False}

    def again(state: tuple) -> tuple:
        own = jax.random.fold_in(key, state[1])
        start = _INNER * jax.random.uniform(own, (3,), float, LOWER, UPPER)
        fit = optx.least_squares(residuals, solver, start, observed, **limits)
        return jnp.sum(fit.state.f_info.residual**2) <= target, state[1] + fit.stats["num_steps"]

    return jax.lax.while_loop(lambda s: ~s[0] & (s[1] < BUDGETS[-1]), again, (False, 0))


def run(seeds: range, peers: bool) -> None:
    solvers = {
        '`least_squares`, `jac="autodiff"`': partial(ours, qg.least_squares, residuals, "autodiff"),
        '`minimize`, `jac="autodiff"`': partial(ours, qg.minimize, squares, "autodiff"),
    }
    if peers:
        solvers |= {
            "`least_squares`": partial(ours, qg.least_squares, residuals, None),
            "L-BFGS-B from many starts": lbfgs,
            "Optimistix from many starts": levenberg_marquardt,
        }
    rows = []
    for name, solve in solvers.items():
        first = timed(partial(solve, jax.random.key(0)))[0]
        seconds, found = zip(
            *(timed(partial(solve, jax.random.key(s))) for s in seeds), strict=True
        )
        solved, calls = np.array(found, float).T
        shares = (share_cell(np.sum(solved * (calls <= b)), len(seeds)) for b in BUDGETS)
        rows.append([name, *shares, f"{1e3 * np.mean(seconds):.0f}", f"{first:.0f}"])
    headers = ["", *(f"solved in {b:,} calls" for b in BUDGETS), "mean ms", "compile, s"]
    show("A Brusselator's three rates", headers, rows)
