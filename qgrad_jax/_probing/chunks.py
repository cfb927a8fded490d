"""`vmap` in pieces, to bound memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.devices import accelerator_share, on_cpu

# Array elements in flight at once: a CPU wants to stay in cache, an accelerator to be full.
_CPU_ELEMENTS = 2**20
_ACCELERATOR_ELEMENTS = 2**25
_DEVICE_BYTES_PER_ELEMENT = 256
"""Room for a few dozen arrays of that size."""
MANY_PROBES = 2**13
"""From here on, a guard's pass over memory costs more than a cheap test and a branch."""


def items_at_once(elements_each: int) -> int:
    budget = (
        _CPU_ELEMENTS
        if on_cpu()
        else min(_ACCELERATOR_ELEMENTS, accelerator_share(_DEVICE_BYTES_PER_ELEMENT))
    )
    return max(1, budget // max(1, elements_each))


def even_split(total: int, at_most: int) -> tuple[int, int]:
    """The number and size of the fewest equal pieces that cover `total` items."""
    pieces = -(-total // at_most)
    return pieces, -(-total // pieces)


def map_in_chunks(function: Callable[[Any], Any], inputs: Any, at_most: int) -> Any:
    """Map over the leading axis. Unlike `lax.map`, this compiles no second copy for a remainder."""
    total = len(jax.tree.leaves(inputs)[0])
    pieces, size = even_split(max(1, total), at_most)
    if size == 1:
        return jax.lax.map(function, inputs)
    if pieces == 1:
        return jax.vmap(function)(inputs)

    def split(leaf: jax.Array) -> jax.Array:
        filler = jnp.repeat(leaf[-1:], pieces * size - total, axis=0)
        return jnp.concatenate([leaf, filler]).reshape(pieces, size, *leaf.shape[1:])

    # Without the checkpoint, reverse mode would keep every chunk alive.
    outputs = jax.lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(split, inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(pieces * size, *leaf.shape[2:])[:total], outputs)
