"""Random numbers as a pure function of (key, run, iteration).

No stream is consumed, so the draws do not depend on batching, blocks, devices or resuming. A NumPy
key gives the same numbers as a JAX key, without a compilation.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import backend_of, fori_loop
from qgrad_jax._arrays.mixing import mixed
from qgrad_jax._arrays.sharding import explicit_sharding
from qgrad_jax._arrays.types import Array, Key

_GENERATOR = "threefry2x32"
BEFORE_THE_FIRST = np.uint32(2**32 - 1)
"""An index for what is drawn before iteration 0. No search takes this many iterations."""

# From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_INJECTIONS = 5
_KEY_PARITY = 0x1BD11BDA

Quantile = Callable[[Array], Array]
"""From levels of 16 bits to standard normal draws in float32."""


class Noise(NamedTuple):
    """The same draws in two forms, so a method uses each entry in one form only."""

    normal: Array
    uniform: Array
    """On (0, 1)."""

    def part(self, start: int, stop: int | None = None) -> "Noise":
        return Noise(self.normal[start:stop], self.uniform[start:stop])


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
    """As `jax.random.fold_in`, on raw keys. Leading axes of the two are broadcast together."""
    halves = _threefry(key, 0, index)
    return backend_of(halves[0]).stack(halves, axis=-1)


def fractions(key: Array, count: int) -> Array:
    """As `jax.random.uniform` in float32, for each raw key along the leading axis."""
    first, second = _threefry(key[:, None], 0, np.arange(count)[None])
    return ((first ^ second) >> 9).astype(np.float32) / 2**23


def computed(levels: Array) -> Array:
    """A `Quantile` for draws that are stored before they are used. Otherwise XLA repeats it in
    several kernels, which may round differently and so disagree on where a probe is.
    """
    return 2**0.5 * jax.lax.erf_inv((levels.astype(jnp.float32) + 0.5) / 2**15)


def looked_up(levels: Array, table: Any = None) -> Array:
    """A `Quantile`. Given the `table_of_normals`, it needs no compilation of its own."""
    table = _constant_table() if table is None else table
    if isinstance(levels, np.ndarray):
        return table[levels.view(np.uint16)]
    entries = jnp.asarray(table).at[levels.astype(jnp.uint32) % 2**16]
    return entries.get(mode="promise_in_bounds", out_sharding=explicit_sharding(levels))


def uniforms(key: Array, iteration: Any, count: int, dtype: Any) -> Array:
    return _as_uniform(_levels(key, iteration, count), dtype)


def normals(key: Array, iteration: Any, count: int) -> Array:
    """Standard normal draws for an iteration, in float32 whatever the x64 setting."""
    return looked_up(_levels(key, iteration, count))


def noise(
    key: Array, iteration: Any, count: int, dtype: Any, quantile: Quantile = looked_up
) -> Noise:
    """For an array of iterations, a row for each."""
    levels = _levels(key, iteration, count)
    return Noise(quantile(levels).astype(dtype), _as_uniform(levels, dtype))


def spun_out(seed: Array, rows: int, columns: int) -> Array:
    """A table on (0, 1) from the first two of these uniform draws.

    Every iteration pays for the noise of the most demanding phase, so one that needs a matrix makes
    its own. An entry is the seed, mixed with its place.
    """
    xp, halves = backend_of(seed), (seed[:2] * 2**16).astype(np.uint32)
    places = xp.arange(rows * columns, dtype=np.uint32).reshape(rows, columns)
    bits = mixed(halves[0] << 16 | halves[1], places)
    return ((bits >> 9).astype(seed.dtype) + 0.5) / 2**23


def table_of_normals() -> jax.Array:
    """For each level, by its bits."""
    return computed(jax.lax.bitcast_convert_type(jnp.arange(2**16, dtype=jnp.uint16), jnp.int16))


def _levels(key: Array, iteration: Any, count: int) -> Array:
    """Drawing dominates the cost of a cheap objective, so each Threefry block gives four draws of
    16 bits, not one: ample for choosing where to probe.
    """
    xp = np if backend_of(key) is np and not isinstance(iteration, jax.Array) else jnp
    blocks = xp.arange(-(-count // 4), dtype=np.uint32)
    bits = xp.concatenate(_threefry(key, xp.asarray(iteration)[..., None], blocks), axis=-1)
    if xp is np:
        return bits.view(np.int16)[..., :count]
    halves = jax.lax.bitcast_convert_type(bits, jnp.int16)
    return halves.reshape(*bits.shape[:-1], -1)[..., :count]


def _as_uniform(levels: Array, dtype: Any) -> Array:
    return (levels.astype(dtype) + (2**15 + 0.5)) / 2**16


@cache
def _constant_table() -> np.ndarray:
    """From XLA, since no other inverse of erf rounds in the same way."""
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.jit(computed)(np.arange(2**16, dtype=np.uint16).view(np.int16)))


def _threefry(key: Array, first: Any, second: Any) -> Any:
    """Encrypts the counters `first` and `second` with the key."""
    xp = jnp if any(isinstance(part, jax.Array) for part in (key, first, second)) else np
    inputs = [
        xp.asarray(part).astype(np.uint32) for part in (key[..., 0], key[..., 1], first, second)
    ]
    inputs = xp.broadcast_arrays(*inputs)
    shape, (*keys, left, right) = inputs[0].shape, [part.reshape(-1) for part in inputs]
    keys = xp.stack([*keys, keys[0] ^ keys[1] ^ _KEY_PARITY])

    def four_rounds(done: Any, halves: tuple[Array, Array]) -> tuple[Array, Array]:
        (left, right), done = halves, xp.asarray(done).astype(np.uint32)
        for bits in xp.asarray(_ROTATIONS)[done % 2]:
            left = left + right
            right = (right << bits | right >> (32 - bits)) ^ left
        return left + keys[(done + 1) % 3], right + keys[(done + 2) % 3] + (done + 1)

    # Unrolled, XLA would fuse the cipher into whatever reads the draws, and repeat it for each.
    halves = fori_loop(
        _INJECTIONS if xp is jnp else np.int32(_INJECTIONS),
        four_rounds,
        (left + keys[0], right + keys[1]),
    )
    return tuple(half.reshape(shape) for half in halves)
