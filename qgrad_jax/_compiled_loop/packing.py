"""Evaluates only the slots that are wanted, packed together from all the runs of a `vmap`.

Runs are in different phases, and a line search wants one slot where probing wants 2n. Without
packing, an accelerator would evaluate every slot of every run in every iteration.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.differentiation import differentiated_as

_WIDE_ROUNDS = 4
"""If every slot is wanted, they take this many rounds."""
_NARROW_PER_WIDE = 8
"""What is left after the wide rounds goes in rounds this many times narrower."""


class Slots(NamedTuple):
    wanted: jax.Array
    inputs: jax.Array
    """A row for each slot."""
    shared: list[Any]
    owners: list[Any]
    """For each of `shared`: None if all slots have it whole, or else the row of each slot."""


Evaluate = Callable[[jax.Array, list[Any]], jax.Array]
"""From a row of `inputs`, and `shared`, to an evaluation."""


def packed(evaluate: Evaluate, slots: Slots, columns: int, dtype: Any, widest: int) -> jax.Array:
    """A row for each slot, which is zero if it is not wanted."""
    total, count = len(slots.wanted), slots.wanted.sum(dtype=jnp.int32)
    (queue,) = jnp.nonzero(slots.wanted, size=total + widest, fill_value=total)

    def one(slot: jax.Array) -> jax.Array:
        pairs = zip(slots.shared, slots.owners, strict=True)
        return evaluate(
            slots.inputs[slot], [a if rows is None else a[rows[slot]] for a, rows in pairs]
        )

    def in_rounds(width: int, leave: int, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        def one_round(carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            done, evaluations = carry
            chosen = jax.lax.dynamic_slice_in_dim(queue, done, width)
            filled = jnp.where(chosen < total, chosen, chosen[0])
            new = one(filled[0])[None] if width == 1 else jax.vmap(one)(filled)
            return done + width, evaluations.at[chosen].set(new, mode="drop")

        return jax.lax.while_loop(lambda carry: count - carry[0] > leave, one_round, carry)

    carry, narrow = (jnp.int32(0), jnp.zeros((total, columns), dtype)), widest // _NARROW_PER_WIDE
    if widest > 1:
        carry = in_rounds(widest, widest // 2, carry)
    return in_rounds(max(1, narrow), 0, carry)[1]


def packed_under_vmap(
    alone: Callable[[Slots], jax.Array],
    evaluate: Evaluate,
    columns: int,
    dtype: Any,
    at_once: Callable[[int], int],
) -> Callable[[Slots], jax.Array]:
    """`alone`, except that `vmap` packs. `at_once` bounds a round, given what a slot copies."""

    def with_rule(function: Callable[[Slots], jax.Array]) -> Callable[[Slots], jax.Array]:
        mapped = jax.custom_batching.custom_vmap(function)
        mapped.def_vmap(rule)
        return mapped

    def rule(runs: int, batched: list[Slots], slots: Slots) -> tuple[jax.Array, bool]:
        merged = _merged(runs, batched[0], slots)
        pairs = zip(merged.shared, merged.owners, strict=True)
        copied = sum(math.prod(a.shape[1:]) for a, rows in pairs if rows is not None)
        widest = min(at_once(copied), -(-len(merged.wanted) // _WIDE_ROUNDS))
        together = partial(packed, evaluate, columns=columns, dtype=dtype, widest=widest)
        return with_rule(lambda slots: together(slots))(merged).reshape(runs, -1, columns), True

    return differentiated_as(alone, with_rule(alone))  # `jacfwd` fails on `custom_vmap` itself.


def _merged(runs: int, batched: Slots, slots: Slots) -> Slots:
    """The slots of all the runs, one after another."""

    def joined(array: jax.Array, is_batched: Any) -> jax.Array:
        array = array if is_batched else jnp.broadcast_to(array, (runs, *array.shape))
        return array.reshape(runs * array.shape[1], *array.shape[2:])

    wanted = joined(slots.wanted, batched.wanted)
    run_of_slot = jnp.arange(len(wanted), dtype=jnp.int32) // (len(wanted) // runs)
    shared, owners = [], []
    for array, rows, by_run, rows_by_run in zip(*slots[2:], *batched[2:], strict=True):
        if rows is not None:
            rows = joined(rows, rows_by_run)
        if by_run and rows is None:
            rows = run_of_slot
        elif by_run:
            array, rows = joined(array, True), run_of_slot * array.shape[1] + rows
        shared.append(array)
        owners.append(rows)
    return Slots(wanted, joined(slots.inputs, batched.inputs), shared, owners)
