"""Simulations that take a key."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_KEYS_FOR_THE_TRUTH = 4000


class Task(NamedTuple):
    cost: Callable[..., jax.Array]
    start: np.ndarray
    budget: int
    least: float
    """The lowest true cost that far longer searches have found, with the draws of float32."""
    bounds: tuple[float, float] | tuple[None, None] = None, None

    def excess(self, x: np.ndarray) -> float:
        if self.cost is regression:
            return float(np.sum((_MIXING @ (np.asarray(x) - _WEIGHTS)) ** 2))
        return float(_truth(self.cost)(jnp.asarray(x, float))) - self.least


@cache
def _truth(cost: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    keys = jax.random.split(jax.random.key(2**31 - 1), _KEYS_FOR_THE_TRUTH)
    return jax.jit(lambda x: jax.vmap(lambda key: cost(x, key=key))(keys).mean())


def inventory(x: jax.Array, key: jax.Array) -> jax.Array:
    """The daily cost of three goods over 100 days. One whose stock falls below s is ordered up to
    S, and arrives a day later. `x` holds each s, then each S - s.
    """
    low, high = x[:3], x[:3] + x[3:]
    demands = jnp.array([5.0, 12, 25])[None] * jax.random.exponential(key, (100, 3), x.dtype)

    def day(held: tuple, demand: jax.Array) -> tuple:
        stock = held[0] + held[1]
        order = jnp.where(stock < low, high - stock, 0)
        stock -= demand
        costs = 40 * (order > 0) + jnp.maximum(stock, 0) + 8 * jnp.maximum(-stock, 0)
        return (stock, order), costs.sum()

    return jax.lax.scan(day, (high, 0 * high), demands)[1].mean()


_RANDOM = np.random.default_rng(0)
_WEIGHTS = _RANDOM.normal(size=30)
_MIXING = np.geomspace(1, 0.2, 30)[:, None] * np.linalg.qr(_RANDOM.normal(size=(30, 30)))[0]


def regression(x: jax.Array, key: jax.Array) -> jax.Array:
    """The squared error on 16 fresh examples, whose features are correlated."""
    draws = jax.random.normal(key, (16, 31), x.dtype)
    return jnp.mean((draws[:, 1:] @ (_MIXING @ (x - _WEIGHTS)) + draws[:, 0]) ** 2)


def pendulum(x: jax.Array, key: jax.Array) -> jax.Array:
    """A network of 8 units, with too little torque to lift it at once, in 4 fresh episodes."""
    inner, bias, outer, offset = x[:24].reshape(3, 8), x[24:32], x[32:40], x[40]

    def step(state: tuple, _: None) -> tuple:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], axis=1)
        torque = 5 * jnp.tanh(jnp.tanh(seen @ inner + bias[None]) @ outer + offset)
        speed = jnp.clip(speed + 0.05 * (10 * jnp.sin(angle) + torque), -8, 8)
        return (angle + 0.05 * speed, speed), jnp.mean(1 - jnp.cos(angle))

    angle, speed = jax.random.uniform(key, (2, 4), x.dtype, -1, 1)
    return jax.lax.scan(step, (jnp.pi * angle, speed), length=100)[1].mean()


TASKS = {
    "inventory": Task(inventory, np.full(6, 100.0), 3000, 167.69, (0, 200)),
    "regression": Task(regression, np.zeros(30), 10_000, 0),
    "pendulum": Task(pendulum, np.zeros(41), 10_000, 0.28),
}
