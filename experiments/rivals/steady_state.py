"""Runs a steady-state genetic algorithm many times at once, in the paper's set-up."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from experiments.paper import start

Objective = Callable[[jax.Array], jax.Array]

_GENERATIONS_AT_ONCE = 2_000


class Population(NamedTuple):
    points: jax.Array
    values: jax.Array

    def replaced(self, places: jax.Array, points: jax.Array, values: jax.Array) -> "Population":
        return Population(self.points.at[places].set(points), self.values.at[places].set(values))


class Algorithm(Protocol):
    size: int
    children: int

    def generation(
        self, fun: Objective, population: Population, key: jax.Array
    ) -> tuple[Population, jax.Array]:
        """The next population, and the values of the children in their order."""


class Trace(NamedTuple):
    """What became of each run."""

    nfev: np.ndarray
    """The evaluations up to the target, or all of them."""
    curves: np.ndarray
    """The best value after each of the checkpoints. The last is the whole budget."""


def distinct(fractions: jax.Array, size: int, taken: tuple[jax.Array, ...] = ()) -> jax.Array:
    """A place for each uniform draw: all different, and none of `taken`."""
    places = list(taken)
    for fraction in fractions:
        place = (fraction * (size - len(places))).astype(int)
        for earlier in jnp.sort(jnp.array(places, int)):
            place += place >= earlier
        places.append(place)
    return jnp.stack(places[len(taken) :])


def run(
    algorithm: Algorithm, fun: Objective, target: float, checkpoints: np.ndarray, keys: jax.Array
) -> Trace:
    """A run for each key. What a run finds after its target or its budget is ignored."""
    starting, breeding = jax.vmap(jax.random.split, out_axes=1)(keys)
    points = jax.vmap(lambda key: jax.vmap(start)(jax.random.split(key, algorithm.size)))(starting)
    population = Population(points, jax.vmap(jax.vmap(fun))(points))
    budget, spent, generations = checkpoints[-1], 0, 0
    nfev, best = np.full(len(keys), budget), np.full(len(keys), np.inf)
    curves = np.empty((len(keys), len(checkpoints)))
    values = np.asarray(population.values)
    while True:
        so_far = np.fmin.accumulate(np.column_stack([best, values[:, : budget - spent]]), axis=1)
        counts = np.where(so_far[:, -1] <= target, (so_far <= target).argmax(axis=1), budget)
        nfev = np.minimum(nfev, spent + counts)
        ahead = checkpoints > spent
        ends = np.minimum(checkpoints[ahead] - spent, counts[:, None])
        curves[:, ahead] = np.take_along_axis(so_far, np.minimum(ends, so_far.shape[1] - 1), axis=1)
        best, spent = curves[:, -1].copy(), spent + values.shape[1]
        if spent >= budget or (best <= target).all():
            return Trace(nfev, curves)
        population, values = _advance(algorithm, fun, population, breeding, generations)
        values, generations = np.asarray(values), generations + _GENERATIONS_AT_ONCE


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    algorithm: Algorithm, fun: Objective, population: Population, keys: jax.Array, first: int
) -> tuple[Population, jax.Array]:
    """Also gives a row for each run, of the values of all its children."""

    def one_run(population: Population, key: jax.Array) -> tuple[Population, jax.Array]:
        keys = jax.random.split(jax.random.fold_in(key, first), _GENERATIONS_AT_ONCE)
        population, values = jax.lax.scan(partial(algorithm.generation, fun), population, keys)
        return population, values.reshape(-1)

    return jax.vmap(one_run)(population, keys)
