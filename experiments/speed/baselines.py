"""The paper's two-sided method as one would first write it, in JAX and in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def textbook_jax(
    fun: Callable, parameters: tuple[float, float, float], sharded: bool = True
) -> Callable:
    """`(starts, iterations) -> best values`: `vmap` of `while_loop`, dense probes, and a draw an
    iteration. If `sharded`, it has all the devices.
    """
    sigma0, alpha0, beta = parameters

    def run(iterations: jax.Array, key: jax.Array, x: jax.Array) -> jax.Array:
        def iterate(carry: Any) -> Any:
            k, key, x, best = carry
            key, draw = jax.random.split(key)
            h = sigma0 * beta**k * jax.random.normal(draw, x.shape)
            rises = jax.vmap(fun)(x + jnp.diag(h)) - jax.vmap(fun)(x - jnp.diag(h))
            spans = (x + h) - (x - h)
            slopes = jnp.where(spans == 0, 0, rises / spans)
            length = jnp.maximum(jnp.linalg.norm(slopes), jnp.finfo(x.dtype).tiny)
            x = x - alpha0 * beta**k * slopes / length
            return k + 1, key, x, jnp.minimum(best, fun(x))

        return jax.lax.while_loop(
            lambda carry: carry[0] < iterations, iterate, (0, key, x, fun(x))
        )[3]

    @jax.jit
    def search(starts: jax.Array, iterations: jax.Array) -> jax.Array:
        batched = jax.vmap(partial(run, iterations))
        keys = jax.random.split(jax.random.key(0), len(starts))
        return (over_devices(batched) if sharded else batched)(keys, starts)

    return search


def over_devices(batched: Callable) -> Callable:
    """Shard the leading axis of every argument, over as many devices as divide it."""

    def sharded(*inputs: Any) -> Any:
        count = np.gcd(len(inputs[0]), jax.device_count())
        mesh, by_run = Mesh(np.array(jax.devices()[:count]), ("runs",)), PartitionSpec("runs")
        return jax.shard_map(
            batched, mesh=mesh, in_specs=by_run, out_specs=by_run, check_vma=False
        )(*inputs)

    return sharded


def _rastrigin(x: np.ndarray) -> np.ndarray:
    return 10 * x.shape[-1] + np.sum(x**2 - 10 * np.cos(2 * np.pi * x), axis=-1)


def _ackley(x: np.ndarray) -> np.ndarray:
    radius, ripple = np.sqrt(np.mean(x**2, axis=-1)), np.mean(np.sin(np.pi * x) ** 2, axis=-1)
    return -20 * np.expm1(-0.2 * radius) - np.e * np.expm1(-2 * ripple)


_ROTATION = np.kron(np.eye(10), [[0.8, -0.6], [0.6, 0.8]])
NUMPY_FUNCTIONS = {
    "ellipsoidal": lambda x: x**2 @ np.arange(1.0, x.shape[-1] + 1),
    "schwefel": lambda x: np.sum(np.cumsum(x, axis=-1) ** 2, axis=-1),
    "rosenbrock": lambda x: np.sum(
        100 * (x[..., :-1] ** 2 - x[..., 1:]) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1
    ),
    "ackley": _ackley,
    "rastrigin": _rastrigin,
    "rotated_rastrigin": lambda x: _rastrigin(x @ _ROTATION),
}


def numpy_search(
    name: str, parameters: tuple[float, float, float], iterations: int, x: np.ndarray
) -> np.ndarray:
    """Vectorized over the runs and the probes."""
    (sigma0, alpha0, beta), fun = parameters, NUMPY_FUNCTIONS[name]
    generator, best, axes = np.random.default_rng(0), fun(x), np.eye(x.shape[1])
    for k in range(iterations):
        h = sigma0 * beta**k * generator.standard_normal(x.shape)
        steps, spans = h[:, None] * axes, (x + h) - (x - h)
        rises = fun(x[:, None] + steps) - fun(x[:, None] - steps)
        slopes = np.divide(rises, spans, out=np.zeros_like(x), where=spans != 0)
        x = x - alpha0 * beta**k * slopes / np.maximum(
            np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300
        )
        best = np.minimum(best, fun(x))
    return best
