"""Random numbers as a pure function of (key, run, iteration).

No stream is consumed, so the draws do not depend on batching, blocks, devices or resuming. The bits
are `jax.random.bits(jax.random.fold_in(key_of_the_run, iteration))`. A NumPy key gives the same.
"""

from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import threefry
from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.mixing import mixed
from qgrad_jax._arrays.sharding import explicit_sharding
from qgrad_jax._arrays.types import Array, Key

_GENERATOR = "threefry2x32"
_LEVELS = 2**16
"""Drawing dominates the cost of a cheap objective, so a draw has 16 bits: ample for choosing where
to probe."""
_WORDS_IN_A_VECTOR = 8

FOR_THE_START, FOR_A_TEAM, FOR_THE_METHOD, FOR_THE_OBJECTIVE = map(
    np.uint32, 2**32 - np.arange(1, 5)
)
"""Indices for what is drawn before iteration 0. No search takes this many iterations."""


class Draws(NamedTuple):
    """The same draws in two forms, so a method uses each entry in one form only."""

    normal: Array
    uniform: Array
    """On (0, 1)."""

    def part(self, start: int, stop: int | None = None) -> "Draws":
        return Draws(self.normal[start:stop], self.uniform[start:stop])


def key_data(key: Key) -> Any:
    """The raw data, two uint32, of an int seed, a typed key or a legacy key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            data = jax.random.key_data(key)
            return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(key, impl=_GENERATOR))
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"key must be an int, jax.random.key(...) or jax.random.PRNGKey(...), but got {key!r}. "
        "For many runs pass one key and runs=N, or vmap over keys."
    )


def typed_key(key: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATOR)


def fold_in(key: Array, index: Any) -> Array:
    """On raw keys. Their leading axes are broadcast with those of `index`."""
    if isinstance(key, np.ndarray) and not isinstance(index, jax.Array):
        return threefry.fold_in(key, index)

    def one(key: jax.Array, index: jax.Array) -> jax.Array:
        return jax.random.key_data(jax.random.fold_in(typed_key(key), index))

    shape = jnp.broadcast_shapes(key.shape[:-1], np.shape(index))
    indices = jnp.broadcast_to(jnp.asarray(index, np.uint32), shape)
    return jnp.vectorize(one, signature="(2),()->(2)")(jnp.broadcast_to(key, (*shape, 2)), indices)


def fractions(key: Array, count: int) -> Array:
    """As `jax.random.uniform` in float32, for each raw key."""
    return (_bits(key, count) >> 9).astype(np.float32) / 2**23


def levels(key: Array, iteration: Any, count: int) -> Array:
    """An iteration's draws, as uint16. Keys and iterations are broadcast as in `fold_in`."""
    words = _bits(fold_in(key, iteration), -(-count // 2))
    return words.view(np.uint16)[..., :count]


def draws(key: Array, iteration: Any, count: int, dtype: Any) -> Draws:
    return as_draws(levels(key, iteration, count), dtype)


def as_draws(levels: Array, dtype: Any) -> Draws:
    """Float32 holds both forms exactly."""
    return Draws(_as_normal(levels).astype(dtype), _as_uniform(levels, dtype))


def uniforms(key: Array, iteration: Any, count: int, dtype: Any) -> Array:
    return _as_uniform(levels(key, iteration, count), dtype)


def normals(key: Array, iteration: Any, count: int) -> Array:
    """In float32, whatever the x64 setting."""
    return _as_normal(levels(key, iteration, count))


def spun_out(seed: Array, rows: int, columns: int) -> Array:
    """A table on (0, 1) from the first two of these uniform draws.

    Every iteration pays for the draws of the most demanding phase, so one that needs a matrix makes
    its own. An entry is the seed, mixed with its place.
    """
    xp, halves = backend_of(seed), (seed[:2] * 2**16).astype(np.uint32)
    places = xp.arange(rows * columns, dtype=np.uint32).reshape(rows, columns)
    bits = mixed(halves[0] << 16 | halves[1], places)
    return ((bits >> 9).astype(seed.dtype) + 0.5) / 2**23


def _bits(key: Array, count: int) -> Array:
    if isinstance(key, np.ndarray):
        return threefry.bits(key, count)

    def one(key: jax.Array) -> jax.Array:
        return jax.random.bits(typed_key(key), (count + -count % _WORDS_IN_A_VECTOR,), np.uint32)

    # A CPU is several times as quick with one axis of keys, and whole vectors of words.
    with jax.threefry_partitionable(True):  # JAX's default, and the order that the host has.
        words = jax.vmap(one)(key.reshape(-1, 2))
    return words[:, :count].reshape(*key.shape[:-1], count)


def _as_uniform(levels: Array, dtype: Any) -> Array:
    return (levels.astype(dtype) + 0.5) / _LEVELS


def _as_normal(levels: Array) -> Array:
    """By a table, which is quicker than inverting erf, and rounds alike everywhere."""
    if isinstance(levels, np.ndarray):
        return _quantiles()[levels]
    entries = jnp.asarray(_quantiles()).at[levels.astype(np.uint32)]
    return entries.get(mode="promise_in_bounds", out_sharding=explicit_sharding(levels))


@cache
def _quantiles() -> np.ndarray:
    shares = (np.arange(_LEVELS // 2) + 0.5) / _LEVELS
    lower = np.array([*map(NormalDist().inv_cdf, shares.tolist())], np.float32)
    return np.concatenate([lower, -lower[::-1]])
