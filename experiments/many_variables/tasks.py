"""The tasks, in float32. A seed draws a start, and the episodes or the rotation and optimum."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from gymnax.environments.spaces import Discrete

EPISODES = 4
CONTROL_BUDGET, FUNCTION_BUDGET = 20_000, 200_000


class Task(NamedTuple):
    cost: Callable[[jax.Array, Any], jax.Array]
    """Of a flat vector and the instance. It is never negative."""
    instance: Callable[[int], tuple[np.ndarray, Any]]
    """The start and the instance, for a seed."""
    budget: int
    step_sizes: tuple[float, ...]
    populations: tuple[int, ...] = (22, 64, 256)
    """Each peer gets its best pair of a step size and a population."""


@cache
def _controller(name: str, widths: tuple[int, ...], steps: int, best_reward: float) -> Callable:
    """The reward that a tanh network forgoes in an episode, beside `best_reward` at each step."""
    environment, parameters = gymnax.make(name)
    actions = environment.action_space(parameters)

    def act(layers: list[Any], signal: jax.Array) -> jax.Array:
        for weights, biases in layers:
            signal = jnp.tanh(signal @ weights + biases)
        return jnp.argmax(signal) if isinstance(actions, Discrete) else actions.high * signal

    def episode(layers: list[Any], key: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
            seen, state, over = carry
            seen, state, reward, ended, _ = environment.step_env(
                key, state, act(layers, seen), parameters
            )
            return (seen, state, over | ended), jnp.where(over, 0, best_reward - reward)

        first = *environment.reset_env(key, parameters), False
        return jax.lax.scan(step, first, length=steps)[1].sum()

    def cost(x: jax.Array, keys: jax.Array) -> jax.Array:
        layers = []
        for inputs, outputs in pairwise(widths):
            weights, biases, x = jnp.split(x, [inputs * outputs, (inputs + 1) * outputs])
            layers.append((weights.reshape(inputs, outputs), biases))
        return jax.vmap(partial(episode, layers))(keys).mean()

    return cost


def control(name: str, widths: tuple[int, ...], steps: int, best: float, zeros: bool) -> Task:
    def instance(seed: int) -> tuple[np.ndarray, Any]:
        """The random start is LeCun's, as in Flax: normal weights and zero biases."""
        random = np.random.default_rng(seed)
        layers = [
            np.r_[random.normal(size=inputs * outputs) / inputs**0.5, np.zeros(outputs)]
            for inputs, outputs in pairwise(widths)
        ]
        start = np.concatenate(layers).astype(np.float32)
        return 0 * start if zeros else start, jax.random.split(jax.random.key(seed), EPISODES)

    cost = _controller(name, widths, steps, best)
    return Task(cost, instance, CONTROL_BUDGET, (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0))


def _rotated(x: jax.Array, rotation: Any) -> jax.Array:
    """Two Kronecker products of random rotations, with a shuffle between. It mixes every variable
    with every other, as a dense matrix would, in O(n^1.5).
    """
    for order, left, right in rotation:
        x = (left @ x[order].reshape(len(left), len(right)) @ right).reshape(-1)
    return x


def function(shape: Callable[[jax.Array], jax.Array], n: int) -> Task:
    rows = max(size for size in range(1, math.isqrt(n) + 1) if n % size == 0)

    def instance(seed: int) -> tuple[np.ndarray, Any]:
        random = np.random.default_rng(seed)

        def orthogonal(size: int) -> np.ndarray:
            return np.linalg.qr(random.normal(size=(size, size)))[0].astype(np.float32)

        rotation = [
            (random.permutation(n).astype(np.int32), orthogonal(rows), orthogonal(n // rows))
            for _ in range(2)
        ]
        start, optimum = random.uniform(-3, 3, (2, n)).astype(np.float32)
        return start, (optimum, rotation)

    def cost(x: jax.Array, instance: Any) -> jax.Array:
        return shape(_rotated(x - instance[0], instance[1]))

    step_sizes = 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0
    return Task(cost, instance, FUNCTION_BUDGET, step_sizes, populations=(22, 64, 256, 1024))


CONTROLLERS = {
    "Pendulum, 101": ("Pendulum-v1", (3, 20, 1), 200, 0.0),
    "Acrobot, 1,003": ("Acrobot-v1", (6, 100, 3), 200, 0.0),
    "Reacher, 4,866": ("Reacher-misc", (8, 64, 64, 2), 100, 1.0),
}
SHAPES = {
    "ellipsoid": lambda z: jnp.sum(jnp.logspace(0, 4, len(z)) * z**2),
    "absolute values": lambda z: jnp.sum(jnp.abs(z)),
    "Rastrigin": lambda z: jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2),
}
TASKS = {
    f"{title} weights, {'zeros' if zeros else 'random'}": control(*controller, zeros)
    for title, controller in CONTROLLERS.items()
    for zeros in (True, False)
} | {
    f"{title}, n = {n:,}": function(shape, n)
    for title, shape in SHAPES.items()
    for n in (400, 2000)
}
