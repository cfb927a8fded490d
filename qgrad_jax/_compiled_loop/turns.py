"""Bounds the memory of the user's own `vmap`, whose problems then take turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.partition import Partition
from qgrad_jax._probing.chunks import even_split
from qgrad_jax._probing.program import Program


def in_turns(function: Callable[..., Any], program: Program, at_once: int) -> Callable[..., Any]:
    """`function`, which evaluates `program`, and of which `vmap` vectorizes `at_once` calls.

    Its inputs must be `held`, since `custom_vmap` cannot be differentiated in every mode.
    """
    traced_once = jax.jit(function)
    if program.names_an_axis:  # The problems may depend on one another.
        return traced_once
    return _with_rule(traced_once, at_once)


def evaluating_in_turns(
    function: Callable[..., Any], elements: int, program: Program, *inputs: Any
) -> Any:
    """`function(program, *inputs)`, which holds about this many `elements` at once."""
    return in_turns(partial(function, program), program, program.at_once(elements))(*inputs)


def _with_rule(function: Callable[..., Any], at_once: int) -> Callable[..., Any]:
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
        parts = Partition.of(tuple(batched), bool)

        def together(*inputs: Any) -> Any:
            varying, shared = parts.split(inputs)
            return _by_stride(lambda own: function(*parts.join(own, shared)), varying, at_once)

        # An outer `vmap` gets the room that is left.
        outputs = _with_rule(together, max(1, at_once // max(1, size)))(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped


def _by_stride(function: Callable[[Any], Any], inputs: list[Any], at_most: int) -> Any:
    """A turn takes every so many problems, so that a sharded batch keeps all its devices busy."""
    total, devices = len(inputs[0]), jax.device_count()
    if total <= at_most:
        return jax.vmap(function)(inputs)
    if at_most == 1:
        return jax.lax.map(function, inputs)
    turns, size = even_split(total, at_most)
    size += -size % devices if size > devices else 0

    def dealt(leaf: jax.Array) -> jax.Array:
        filler = jnp.broadcast_to(leaf[-1:], (turns * size - total, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(size, turns, *leaf.shape[1:]).swapaxes(0, 1)

    def gathered(leaf: jax.Array) -> jax.Array:
        return leaf.swapaxes(0, 1).reshape(turns * size, *leaf.shape[2:])[:total]

    return jax.tree.map(gathered, jax.lax.map(jax.vmap(function), list(map(dealt, inputs))))
