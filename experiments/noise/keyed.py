"""Solvers for the simulations. Every peer evaluates all the points of a step with one key."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms

import qgrad_jax as qg
from experiments.noise.tasks import TASKS, Task, pendulum

BY_HAND = "QDescent with Adam"
_POPULATIONS, _SPREADS, _RATES = (8, 16, 32, 64), (0.03, 0.1, 0.3, 1), (0.01, 0.03, 0.1, 0.3, 1)
"""Spreads and learning rates are in half-widths of the box, if there is one."""
_SEARCHING = 0.9
"""The share of the budget that is left beside the evaluations that report the value."""
SETTINGS: dict[str, list[tuple]] = {
    "Auto": [()],
    "pycma": [*itertools.product(_POPULATIONS, _SPREADS)],
    "evosax SNES": [*itertools.product(_POPULATIONS, _SPREADS)],
    "evosax Open_ES": [*itertools.product((16, 64), _SPREADS, _RATES)],
    BY_HAND: [*itertools.product(_SPREADS, _RATES)],
}


def _unit(task: Task) -> float:
    lower, upper = task.bounds
    return 1.0 if lower is None or upper is None else (upper - lower) / 2


@cache
def _values(cost: Callable) -> Callable:
    return jax.jit(jax.vmap(cost, (0, None)))


def _ours(task: Task, seed: int, method: Any = None) -> np.ndarray:
    options = dict(zip(("lower", "upper"), task.bounds, strict=True))
    options |= {"method": method, "max_evals": task.budget, "key": seed, "progress": False}
    return qg.minimize(task.cost, task.start, takes_key=True, **options).x


def _by_hand(task: Task, seed: int, spread: float, rate: float) -> np.ndarray:
    if task.cost is pendulum:  # No single weight of a network of zeros has a slope.
        task = task._replace(start=spread * np.random.default_rng(seed).normal(size=41))
    steps = _SEARCHING * task.budget / (2 * len(task.start) + 1)
    adam = optax.adam(lambda k: jnp.asarray(rate * _unit(task)) * jnp.maximum(1 - k / steps, 0))
    return _ours(task, seed, qg.QDescent(adam, spread * _unit(task), two_sided=True))


def _pycma(task: Task, seed: int, population: int, spread: float) -> np.ndarray:
    options = {"bounds": list(task.bounds), "verbose": -9, "seed": seed, "popsize": population}
    strategy = cma.CMAEvolutionStrategy(task.start, spread * _unit(task), options)
    for key in jax.random.split(jax.random.key(seed), task.budget // population):
        points = strategy.ask()
        strategy.tell(points, _values(task.cost)(np.array(points), key).tolist())
    return strategy.result.xfavorite


@partial(jax.jit, static_argnums=(0, 1, 2))
def _evosax(name: str, title: str, population: int, seed: int, spread: float, rate: float) -> Any:
    task = TASKS[title]
    start, generations, unit = jnp.asarray(task.start), task.budget // population, _unit(task)
    if name == "SNES":
        strategy = algorithms.SNES(population, start)
        parameters = strategy.default_params.replace(std_init=spread * unit)
    else:
        adam = optax.adam(lambda k: rate * unit * (1 - k / generations))
        strategy = algorithms.Open_ES(
            population, start, optimizer=adam, std_schedule=lambda _: spread * unit
        )
        parameters = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        asking, drawing, telling = jax.random.split(key, 3)
        points, state = strategy.ask(asking, state, parameters)
        values = _values(task.cost)(jnp.clip(points, *task.bounds), drawing)
        return strategy.tell(telling, points, values, state, parameters)[0], None

    keys = jax.random.split(jax.random.key(seed), generations + 1)
    state = jax.lax.scan(generation, strategy.init(keys[0], start, parameters), keys[1:])[0]
    return jnp.clip(state.mean, *task.bounds)


def trial(solver: str, title: str, setting: tuple, seed: int) -> float:
    """The true excess cost at the answer."""
    task = TASKS[title]
    if solver.startswith("evosax"):
        population, spread, rate = (*setting, 0.0)[:3]
        return task.excess(_evosax(solver.split()[1], title, population, seed, spread, rate))
    solve: Any = {"Auto": _ours, "pycma": _pycma, BY_HAND: _by_hand}[solver]
    return task.excess(solve(task, seed, *setting))
