"""Wall time to the same target against pycma and evosax, for a JAX objective of 20 variables."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import click
import cma
import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg
from experiments.common import begin, seconds, show, timed, use_every_core
from experiments.intervals import median_cell, share_cell
from experiments.speed.baselines import over_devices
from experiments.trials import seeds

N, TARGET, BUDGET, SIGMA, POPULATION = 20, 1e-8, 200_000, 2.0, 12
CONTENDERS = ("Auto", "evosax", "pycma")
FUNCTIONS = {
    "rotated ellipsoid": lambda x, own: jnp.sum((own.stretch @ (x - own.shift)) ** 2),
    "Rosenbrock": lambda x, own: qg.functions.rosenbrock(x - own.shift),
    "Ackley": lambda x, own: qg.functions.ackley(x - own.shift),
}


class Instance(NamedTuple):
    start: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray


@cache
def instance(seed: int) -> Instance:
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(N, N)))[0]
    return Instance(*random.uniform(-2, 2, (2, N)), np.logspace(0, 3, N)[:, None] * rotation)


def ours(name: str, runs: int, seed: int) -> Any:
    own, options = instance(seed), {"target": TARGET, "max_evals": BUDGET, "progress": False}
    return qg.minimize(
        FUNCTIONS[name], own.start, args=(own,), scale=2.5 * SIGMA, runs=runs, key=seed, **options
    ).runs.fun


@cache
def _evosax_search(name: str, runs: int) -> Callable:
    from evosax.algorithms import CMA_ES  # The pycma workers need not import it.

    strategy = CMA_ES(POPULATION, jnp.zeros(N))
    parameters = strategy.default_params.replace(std_init=SIGMA)

    def generation(own: Instance, carry: Any) -> Any:
        (key, asking, telling), state = jax.random.split(carry[0], 3), carry[1]
        points, state = strategy.ask(asking, state, parameters)
        values = jax.vmap(FUNCTIONS[name], (0, None))(points, own)
        return key, strategy.tell(telling, points, values, state, parameters)[0], jnp.ptp(values)

    def unfinished(carry: Any) -> jax.Array:
        # A run that has settled in a local minimum stops, so that it does not hold up the batch.
        _, state, spread = carry
        return (
            (state.best_fitness > TARGET)
            & (spread > 1e-12)
            & (state.generation_counter < BUDGET // POPULATION)
        )

    def run(own: Instance, key: jax.Array) -> jax.Array:
        first = key, strategy.init(key, own.start, parameters), jnp.inf
        return jax.lax.while_loop(unfinished, partial(generation, own), first)[1].best_fitness

    def each_run(own: Instance, key: jax.Array) -> jax.Array:
        # One after another on each device, as ours go: batched eigh deadlocks under shard_map.
        return over_devices(partial(jax.lax.map, partial(run, own)))(jax.random.split(key, runs))

    return jax.jit(run if runs == 1 else each_run)


def evosax(name: str, runs: int, seed: int) -> Any:
    return _evosax_search(name, runs)(instance(seed), jax.random.key(seed))


@cache
def _batched(name: str) -> Callable:
    jax.config.update("jax_enable_x64", True)
    return jax.jit(jax.vmap(FUNCTIONS[name], (0, None)))


def _pycma_run(name: str, seed: int, run: int) -> float:
    options = {"ftarget": TARGET, "maxfevals": BUDGET, "seed": 1000 * seed + run + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(instance(seed).start, SIGMA, options)
    values, own = _batched(name), jax.device_put(instance(seed))
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, values(np.array(points), own).tolist())
    return strategy.result.fbest


def pycma(pool: ProcessPoolExecutor, name: str, runs: int, seed: int) -> Any:
    return np.array(list(pool.map(partial(_pycma_run, name, seed), range(runs))))


def _turn(search: Callable[[], Any]) -> tuple[float, int]:
    """The seconds, and the runs that reached the target."""
    duration, found = timed(search)
    return duration, np.sum(np.asarray(found) <= TARGET)


def _row(name: str, runs: int, searches: dict[str, Callable]) -> list[str]:
    """A first call compiles, in each of pycma's workers too. Then they take turns at each seed."""
    first = {
        title: seconds(partial(search, name, os.cpu_count() if title == "pycma" else runs, 0))
        for title, search in searches.items()
    }
    turns = [[_turn(partial(s, name, runs, seed)) for s in searches.values()] for seed in seeds()]
    cells, compiling = [], []
    for title, times, reached in zip(searches, *np.transpose(turns), strict=True):
        total = runs * len(reached)
        share = "" if reached.sum() == total else f", {share_cell(reached.sum(), total)}"
        cells.append(median_cell(times, ".3g") + share)
        if title != "pycma":
            compiling.append(f"{first[title] - np.median(times):.1f}")
    return [name, str(runs), *cells, " / ".join(compiling)]


@click.command()
@click.argument("contenders", nargs=-1, type=click.Choice(CONTENDERS))
def main(contenders: tuple[str, ...]) -> None:
    """Time CONTENDERS, or all of them. Run nothing else meanwhile."""
    use_every_core()
    begin()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the pycma workers, which take a core each.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        known = {"Auto": ours, "evosax": evosax, "pycma": partial(pycma, pool)}
        searches = {title: known[title] for title in contenders or CONTENDERS}
        rows = [_row(name, runs, searches) for name in FUNCTIONS for runs in (1, 64)]
    show(
        "Median seconds to 1e-8, warm, and the runs that reached it unless all did",
        ["", "runs", *searches, "compilation"],
        rows,
    )


if __name__ == "__main__":
    main()
