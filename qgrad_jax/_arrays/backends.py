"""Lets one piece of code run in JAX, to be compiled, and in NumPy, which needs no compilation.

Each function goes by the type of its first argument. NumPy takes only the branch that it needs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._arrays.types import Array

T = TypeVar("T")

_CONCRETE = (np.generic, np.ndarray, bool)


def backend_of(array: Any) -> Any:
    """`numpy` or `jax.numpy`."""
    return np if isinstance(array, _CONCRETE) else jnp


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over two pytrees, for a scalar condition."""
    if isinstance(condition, _CONCRETE):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`where` for floating scalars, either of which may be a Python number."""
    if isinstance(condition, _CONCRETE):
        return np.float64(if_true if condition else if_false)
    return jnp.where(condition, if_true, if_false)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if isinstance(condition, _CONCRETE):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def when(condition: Any, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds. A CPU gets a loop of one turn or none, which works in
    place, where a branch would copy every array that it leaves alone.
    """
    if isinstance(condition, _CONCRETE) or not on_cpu():
        return cond(condition, lambda: update(state), lambda: state)
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (np.False_, update(carry[1])), (condition, state)
    )[1]


@jax.custom_batching.custom_vmap
def any_of(mask: jax.Array) -> jax.Array:
    """Across every `vmap` too, where a loop or a branch whose condition varied would be costly."""
    return mask.any()


@any_of.def_vmap
def _(size: int, batched: list[bool], mask: jax.Array) -> tuple[jax.Array, bool]:
    return any_of(mask), False


def acting_on_one(
    index: Any, action: Callable[[int, Any], tuple[Any, T]], states: tuple[Any, ...], like: T
) -> tuple[tuple[Any, ...], T]:
    """`action(index, states[index])` gives a new state, and an output of the type of `like`."""

    def branch(each: int) -> tuple[tuple[Any, ...], T]:
        own, output = action(each, states[each])
        return (*states[:each], own, *states[each + 1 :]), output

    def turn(each: int, carry: tuple[Any, T]) -> tuple[Any, T]:
        return action(each, carry[0])

    if isinstance(index, _CONCRETE):
        return branch(int(index))
    if len(states) == 1 or not on_cpu():
        return jax.lax.switch(index, [partial(branch, each) for each in range(len(states))])
    later, output = list(states), like
    for each, own in enumerate(states):
        later[each], output = when(index == each, partial(turn, each), (own, output))
    return tuple(later), output


def fori_loop(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if not isinstance(count, _CONCRETE):
        return jax.lax.fori_loop(0, count, body, carry)
    for index in range(int(count)):
        carry = body(index, carry)
    return carry


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if not isinstance(jax.tree.leaves(carry)[0], _CONCRETE):
        return jax.lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def with_block(array: Array, first: Any, block: Array) -> Array:
    """A copy of `array` with the rows from `first` on replaced."""
    if not isinstance(array, np.ndarray):
        return jax.lax.dynamic_update_slice_in_dim(
            array, block, first, 0, allow_negative_indices=False
        )
    array = array.copy()
    array[first : first + len(block)] = block
    return array


def with_rows(arrays: Sequence[Array], indices: Array, rows: Sequence[Array], mask: Array) -> Any:
    """Copies of `arrays` with the rows in `mask` written at `indices`. Of rivals, the last wins."""
    if isinstance(indices, np.ndarray):
        copies = [np.array(array) for array in arrays]
        for copy, new in zip(copies, rows, strict=True):
            copy[indices[mask]] = new[mask]
        return copies
    # An accelerator would mix the rows of rivals.
    size, order = len(arrays[0]), jnp.arange(len(indices), dtype=jnp.int32)
    last = jnp.full(size, -1, jnp.int32).at[indices].max(jnp.where(mask, order, -1))
    indices = jnp.where(last[indices] == order, indices, size)
    return [
        jnp.asarray(array).at[indices].set(new, mode="drop")
        for array, new in zip(arrays, rows, strict=True)
    ]


def across_rows(vector: Array, matrix: Array) -> Array:
    """`vector`, with the leading axes that `jax_numpy_rank_promotion="raise"` asks for."""
    return vector if vector.ndim == matrix.ndim else vector[(None,) * (matrix.ndim - vector.ndim)]


def where_needed(needed: Array, function: Callable[[T, Any], T], stack: T, extras: Any) -> T:
    """`function` of each row of `stack` and `extras`, in the rows that need it."""
    if isinstance(needed, np.ndarray):
        leaves, kind = jax.tree.flatten((stack, extras))
        # Sums round by the order in memory, which must not differ from that of a loaded state.
        copies = [np.array(leaf, order="C") for leaf in jax.tree.leaves(stack)]
        for row in np.flatnonzero(needed):
            result = function(*jax.tree.unflatten(kind, [leaf[row] for leaf in leaves]))
            for copy, leaf in zip(copies, jax.tree.leaves(result), strict=True):
                copy[row] = leaf
        return jax.tree.unflatten(jax.tree.structure(stack), copies)

    def one(row: tuple[Any, T, Any]) -> T:
        return jax.lax.cond(row[0], function, lambda own, _: own, *row[1:])

    rows = needed, stack, extras  # Vectorized, every row would take every branch.
    return jax.lax.map(one, rows) if on_cpu() else jax.vmap(one)(rows)
