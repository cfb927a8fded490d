"""Wall time to the same target against pycma and evosax, for a JAX objective of 20 variables."""

import multiprocessing
import os
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg
from experiments.common import describe_machine, seconds, show, use_every_core
from experiments.speed.baselines import over_devices

N, TARGET, BUDGET, SIGMA, POPULATION = 20, 1e-8, 200_000, 2.0, 12
_RANDOM = np.random.default_rng(0)
SHIFT, START = _RANDOM.uniform(-2, 2, (2, N))
STRETCH = np.logspace(0, 3, N)[:, None] * np.linalg.qr(_RANDOM.normal(size=(N, N)))[0]
FUNCTIONS = {
    "rotated ellipsoid": lambda x: jnp.sum((STRETCH @ (x - SHIFT)) ** 2),
    "Rosenbrock": lambda x: qg.functions.rosenbrock(x - SHIFT),
    "Ackley": lambda x: qg.functions.ackley(x - SHIFT),
}


def ours(name: str, runs: int, seed: int) -> Any:
    options = {"target": TARGET, "max_evals": BUDGET, "progress": False}
    return qg.minimize(
        FUNCTIONS[name], START, scale=2.5 * SIGMA, runs=runs, key=seed, **options
    ).runs.fun


@cache
def _evosax_search(name: str, runs: int) -> Callable:
    from evosax.algorithms import CMA_ES  # The pycma workers need not import it.

    strategy = CMA_ES(POPULATION, jnp.zeros(N))
    parameters = strategy.default_params.replace(std_init=SIGMA)

    def generation(carry: Any) -> Any:
        (key, asking, telling), state = jax.random.split(carry[0], 3), carry[1]
        points, state = strategy.ask(asking, state, parameters)
        values = jax.vmap(FUNCTIONS[name])(points)
        return key, strategy.tell(telling, points, values, state, parameters)[0], jnp.ptp(values)

    def unfinished(carry: Any) -> jax.Array:
        # A run that has settled in a local minimum stops, so that it does not hold up the batch.
        _, state, spread = carry
        return (
            (state.best_fitness > TARGET)
            & (spread > 1e-12)
            & (state.generation_counter < BUDGET // POPULATION)
        )

    def run(key: jax.Array) -> jax.Array:
        state = strategy.init(key, jnp.asarray(START), parameters)
        return jax.lax.while_loop(unfinished, generation, (key, state, jnp.inf))[1].best_fitness

    if runs == 1:
        return jax.jit(run)
    # One run after another on each device, as ours do: batched eigh deadlocks under shard_map.
    each_run = over_devices(partial(jax.lax.map, run))
    return jax.jit(lambda key: each_run(jax.random.split(key, runs)))


def evosax(name: str, runs: int, seed: int) -> Any:
    return _evosax_search(name, runs)(jax.random.key(seed))


@cache
def _batched(name: str) -> Callable:
    jax.config.update("jax_enable_x64", True)
    return jax.jit(jax.vmap(FUNCTIONS[name]))


def _pycma_run(name: str, seed: int) -> float:
    options = {"ftarget": TARGET, "maxfevals": BUDGET, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(START, SIGMA, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, _batched(name)(np.array(points)).tolist())
    return strategy.result.fbest


def pycma(pool: ProcessPoolExecutor, name: str, runs: int, seed: int) -> Any:
    return np.array(
        list(pool.map(partial(_pycma_run, name), range(seed * runs, (seed + 1) * runs)))
    )


def _row(name: str, runs: int, contenders: dict[str, Callable]) -> list[str]:
    """Single runs vary, so they get more seeds. The first call compiles."""
    cells, first = [], {}
    for title, search in contenders.items():
        first[title] = seconds(partial(search, name, 2 if title == "pycma" else runs, 99))
        found: list[Any] = []
        times = [
            seconds(lambda s=seed, f=found, g=search: f.append(np.ravel(g(name, runs, s))))
            for seed in range(5 if runs == 1 else 1)
        ]
        cells.append(
            f"{statistics.median(times):.3f} ({np.mean(np.concatenate(found) <= TARGET):.0%})"
        )
        first[title] -= statistics.median(times)
    return [name, str(runs), *cells, f"{first['Auto']:.1f} / {first['evosax']:.1f}"]


def main() -> None:
    use_every_core()
    print(describe_machine())
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the pycma workers, which take a core each.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        contenders = {"Auto": ours, "evosax": evosax, "pycma": partial(pycma, pool)}
        rows = [_row(name, runs, contenders) for name in FUNCTIONS for runs in (1, 64)]
    show(
        "Seconds to 1e-8, warm (runs that reached it)",
        ["", "runs", *contenders, "compilation: Auto / evosax"],
        rows,
    )


if __name__ == "__main__":
    main()
