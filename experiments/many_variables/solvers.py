"""`Auto`, and evosax's methods for many variables, each as one compiled loop."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from evosax import algorithms

import qgrad_jax as qg
from experiments.many_variables.tasks import TASKS, Task

PEERS = ("Sep_CMA_ES", "CR_FM_NES", "Open_ES")
# Open_ES adapts neither its probes nor its steps, so both decay by plan.
_LEARNING_RATE_PER_STEP_SIZE, _DECAY = 0.3, 0.03


class Setting(NamedTuple):
    population: int
    step_size: float


def _strategy(
    name: str, start: jax.Array, population: int, step_size: Any, generations: int
) -> tuple[Any, Any]:
    if name != "Open_ES":
        strategy = getattr(algorithms, name)(population, start)
        return strategy, strategy.default_params.replace(std_init=step_size)

    def spread(generation: Any) -> jax.Array:
        return step_size * _DECAY ** (generation / generations)

    adam = optax.adam(lambda generation: _LEARNING_RATE_PER_STEP_SIZE * spread(generation))
    strategy = algorithms.Open_ES(population, start, optimizer=adam, std_schedule=spread)
    return strategy, strategy.default_params


@cache
def _search(name: str, cost: Callable, budget: int, population: int) -> Callable:
    """The lowest cost among all samples and the last mean."""
    generations = (budget - 1) // population

    @jax.jit
    def run(start: jax.Array, instance: Any, step_size: Any, seed: Any) -> jax.Array:
        strategy, parameters = _strategy(name, start, population, step_size, generations)

        def generation(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            asking, telling = jax.random.split(key)
            points, state = strategy.ask(asking, state, parameters)
            values = jax.vmap(cost, (0, None))(points, instance)
            return strategy.tell(telling, points, values, state, parameters)[0], jnp.nanmin(values)

        keys = jax.random.split(jax.random.key(seed), generations + 1)
        state, lowest = jax.lax.scan(
            generation, strategy.init(keys[0], start, parameters), keys[1:]
        )
        return jnp.nanmin(jnp.append(lowest, cost(state.mean, instance)))

    return run


def ours(task: Task, seed: int) -> float:
    start, instance = task.instance(seed)
    options = {"max_evals": task.budget, "key": seed, "progress": False}
    return float(qg.minimize(task.cost, start, args=(instance,), **options).fun)


def theirs(peer: str, task: Task, setting: Setting, seed: int) -> float:
    search = _search(peer, task.cost, task.budget, setting.population)
    return float(search(*task.instance(seed), setting.step_size, seed))


def trial(solver: str, title: str, setting: Setting | None, seed: int) -> float:
    """The lowest cost. `Auto` takes no setting."""
    task = TASKS[title]
    return ours(task, seed) if setting is None else theirs(solver, task, setting, seed)
