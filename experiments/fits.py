"""`least_squares` on NIST's regressions beside SciPy, and under `vmap` beside Optimistix."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from scipy import optimize

import qgrad_jax as qg
from examples.many_fits import TIMES, decay
from experiments import nist_models
from experiments.common import begin, show, side_by_side
from experiments.intervals import runs_cell, share_cell
from experiments.trials import FIRST_SEED

RUNS = 50
CURVES, NOISE, HIGHEST_FREQUENCY = 2_000, 0.02, 15.0
LOCAL_BUDGET = 30
GROUPS = (1, 10, 50, CURVES)
"""Under `vmap` each of Optimistix's fits waits for the slowest, so small groups can be quicker."""


class Curve(NamedTuple):
    data: jax.Array
    key: jax.Array


def _scipy(residuals: Callable, start: np.ndarray, target: float) -> tuple[int, float]:
    """Its calls in all, and up to the first that meets the target. Finite differences count."""
    squares = []

    def counted(b: np.ndarray) -> np.ndarray:
        own = np.asarray(residuals(b))
        squares.append(own @ own)
        return own

    with np.errstate(all="ignore"):
        optimize.least_squares(counted, start)
    return len(squares), min(np.flatnonzero(np.array(squares) <= target) + 1, default=np.inf)


@click.group()
def main() -> None:
    jax.config.update("jax_enable_x64", True)
    begin()


@main.command(help=f"FOLDER has {nist_models.WHERE_FROM}.")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--key", default=FIRST_SEED)
def nist(folder: Path, key: int) -> None:
    rows, counts = [], []
    for name, model in nist_models.MODELS.items():
        data = nist_models.read(folder, name)
        residuals = jax.jit(lambda b, model=model, data=data: model(b, data.x) - data.y)
        runs = qg.least_squares(residuals, data.start, runs=RUNS, key=key, target=data.target).runs
        median, covariance = np.median(runs.nfev), 2 * len(data.start) + 1
        counts.append([median, median + covariance, *_scipy(residuals, data.start, data.target)])
        others = (f"{count:,.0f}" for count in counts[-1][1:])
        rows.append([name, runs_cell(runs.nfev, runs.success), *others])
    rows.append(["median", *(f"{c:,.0f}" for c in np.median(counts, axis=0))])
    headers = [
        "",
        "median evaluations",
        "with 2n + 1 for the covariance",
        "SciPy",
        "SciPy, to the sum",
    ]
    show("NIST, from Start 1, to the certified sum", headers, rows)


def wave(parameters: jax.Array) -> jax.Array:
    height, rate, frequency = parameters
    return height * jnp.exp(-0.2 * rate * TIMES) * jnp.sin(frequency * TIMES)


def _residuals(model: Callable, parameters: jax.Array, data: jax.Array) -> jax.Array:
    return model(parameters) - data


def ours(residuals: Callable, curve: Curve, **options: object) -> jax.Array:
    """It returns no covariance, so XLA leaves that out, as Optimistix does."""
    return qg.least_squares(residuals, jnp.ones(3), args=(curve.data,), key=curve.key, **options).x


def levenberg_marquardt(residuals: Callable, starts: jax.Array, curve: Curve) -> jax.Array:
    """The best of its fits from each start."""
    tolerance = 1e-6 if curve.data.dtype == np.float64 else 1e-4  # Or it would never stop.
    solver, data = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance), curve.data
    fit = partial(optx.least_squares, residuals, solver, args=data, max_steps=64, throw=False)
    found = jax.vmap(lambda start: fit(start).value)(starts)
    squares = jax.vmap(lambda x: jnp.sum(residuals(x, data) ** 2))(found)
    return found[jnp.argmin(jnp.nan_to_num(squares, nan=jnp.inf))]


def _in_groups(fit: Callable, size: int, curves: Curve) -> jax.Array:
    return jax.lax.map(fit, curves, batch_size=size)


def noisy_curves(
    model: Callable, highest: float, count: int, seed: int = FIRST_SEED
) -> tuple[jax.Array, Curve]:
    """The true parameters, and the curves."""
    truth_key, noise_key, search_key = jax.random.split(jax.random.key(seed), 3)
    truth = jax.random.uniform(truth_key, (count, 3), float, 0.5, jnp.array([3, 3, highest]))
    data = jax.vmap(model)(truth) + NOISE * jax.random.normal(noise_key, (count, len(TIMES)))
    return truth, Curve(data, jax.random.split(search_key, count))


def _fit_many(
    model: Callable, highest: float, budgets: Sequence[int], starts: Sequence[jax.Array], **box: Any
) -> None:
    truth, curves = noisy_curves(model, highest, CURVES)
    residuals = partial(_residuals, model)
    fits = {
        f"least_squares, max_evals={b}": jax.vmap(partial(ours, residuals, max_evals=b, **box))
        for b in budgets
    } | {
        f"Optimistix, {len(own)} start(s), in groups of {size:,}": partial(
            _in_groups, partial(levenberg_marquardt, residuals, own), size
        )
        for own in starts
        for size in GROUPS
    }
    work = {name: partial(jax.jit(fit), curves) for name, fit in fits.items()}

    def squares(found: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(residuals)(found, curves.data) ** 2, axis=1)

    rows = [
        [
            name,
            f"{CURVES / timing.warm:,.0f}",
            share_cell(jnp.sum(squares(work[name]()) <= squares(truth)), CURVES),
            f"{timing.compile:.1f}",
        ]
        for name, timing in side_by_side(work).items()
    ]
    headers = ["", "fits a second", "global", "compile, s"]
    show(f"{CURVES:,} fits of a {model.__name__}", headers, rows)


@main.command()
def many() -> None:
    """Fits a second, and the share that are as close to the data as the truth."""
    one = jnp.ones((1, 3))
    spread = jnp.ones((8, 3)).at[:, 2].set((jnp.arange(8) + 0.5) * HIGHEST_FREQUENCY / 8)
    upper = jnp.array([5, 5, HIGHEST_FREQUENCY])
    _fit_many(decay, 3.0, (LOCAL_BUDGET, 100), [one], lower=0)
    _fit_many(wave, HIGHEST_FREQUENCY, (100, 300, 1_000), [one, spread], lower=0, upper=upper)


if __name__ == "__main__":
    main()
