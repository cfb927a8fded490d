"""G3-PCX (Deb, Anand and Joshi, 2002): a generalized generation gap, with parent-centric crossover.

The best member and two others are the parents. Their children compete with a family of random
members, whose places go to the best of them all.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from experiments.rivals.steady_state import Objective, Population, distinct


@dataclass(frozen=True)
class G3PCX:
    size: int = 100
    children: int = 2
    family: int = 2
    spread: float = 0.1
    """Of the children, along the line from the parents' mean to the best one, and across it."""

    def generation(
        self, fun: Objective, population: Population, key: jax.Array
    ) -> tuple[Population, jax.Array]:
        (points, values), (choosing, breeding) = population, jax.random.split(key)
        fractions, best = jax.random.uniform(choosing, (2 + self.family,)), values.argmin()
        mates = points[distinct(fractions[:2], self.size, (best,))]
        normal = jax.random.normal(breeding, (self.children, points.shape[1] + 1))
        children = parent_centric(points[best], mates, self.spread * normal)
        own = jax.vmap(fun)(children)

        family = distinct(fractions[2:], self.size)
        rivals = jnp.concatenate([points[family], children])
        scores = jnp.concatenate([values[family], own])
        winners = jnp.argsort(scores)[: self.family]
        return population.replaced(family, rivals[winners], scores[winners]), own


def parent_centric(best: jax.Array, mates: jax.Array, draws: jax.Array) -> jax.Array:
    """A child for each row of `draws`, whose first entry goes along the line."""
    line = (best[None] - mates).sum(axis=0) / (len(mates) + 1)
    unit = line / jnp.maximum(jnp.linalg.norm(line), jnp.finfo(line.dtype).tiny)

    def across(rows: jax.Array) -> jax.Array:
        return rows - (rows * unit[None]).sum(axis=1, keepdims=True) * unit[None]

    distance = jnp.linalg.norm(across(mates - best[None]), axis=1).mean()
    return best[None] + draws[:, :1] * line[None] + distance * across(draws[:, 1:])
