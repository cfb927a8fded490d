"""Scaled probabilistic crowding, with the crossovers PNX and vSBX (Ballester and Carter, 2004).

This is a reconstruction. It was checked against the published counts, not against that paper.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from experiments.rivals.steady_state import Objective, Population, distinct

_PNX_INDEX, _VSBX_INDEX = 2.0, 0.01


def pnx(center: jax.Array, other: jax.Array, key: jax.Array) -> jax.Array:
    return center + abs(center - other) / _PNX_INDEX * jax.random.normal(key, center.shape)


def vsbx(center: jax.Array, other: jax.Array, key: jax.Array) -> jax.Array:
    """Each variable goes away from the other parent or towards it, by a heavy-tailed factor.

    The rounding of this form matters: it revives a variable in which all members have become
    equal. Written as a step from `center`, the search stalls.
    """
    u = jax.random.uniform(key, center.shape)
    spread = (2 * jnp.minimum(u, 1 - u)) ** (-1 / (_VSBX_INDEX + 1))
    away = (1 + spread) * center + (1 - spread) * other
    towards = (3 - spread) * center - (1 - spread) * other
    return jnp.where(u <= 0.5, away, towards) / 2


@dataclass(frozen=True)
class SPC:
    crossover: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
    size: int
    children: int = 1

    def generation(
        self, fun: Objective, population: Population, key: jax.Array
    ) -> tuple[Population, jax.Array]:
        keys = jax.random.split(key, 1 + self.children)
        fractions = jax.random.uniform(keys[0], (2 + 4 * self.children,))
        parents = population.points[distinct(fractions[:2], self.size)]
        own = fractions[2:].reshape(self.children, 4)
        sides = (own[:, 0] < 0.5).astype(int)
        children = jax.vmap(self.crossover)(parents[sides], parents[1 - sides], keys[1:])
        values = jax.vmap(fun)(children)
        for child, value, draws in zip(children, values, own[:, 1:], strict=True):
            population = crowded(population, child, value, draws)
        return population, values


def crowded(
    population: Population, child: jax.Array, value: jax.Array, fractions: jax.Array
) -> Population:
    """The child meets the nearer of two random members. The worse it is, the likelier it loses."""
    pair = distinct(fractions[:2], len(population.values))
    points, values = population.points[pair], population.values[pair]
    nearer = ((points - child[None]) ** 2).sum(axis=1).argmin()
    lowest = jnp.minimum(value, values.min())
    excess, rival_excess = value - lowest, values[nearer] - lowest
    wins = jnp.isfinite(value) & (fractions[2] * (excess + rival_excess) >= excess)
    kept = jnp.where(wins, child, points[nearer]), jnp.where(wins, value, values[nearer])
    return population.replaced(pair[nearer], *kept)
