"""Bounds the memory of the user's own `vmap`, whose problems then take turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from qgrad_jax._arrays.partition import Partition
from qgrad_jax._probing.chunks import map_in_chunks
from qgrad_jax._probing.program import Program, differentiated_as


def in_turns(function: Callable[..., Any], at_once: int) -> Callable[..., Any]:
    """`function`, of which `vmap` vectorizes at most `at_once` calls."""
    traced_once = jax.jit(function)
    return differentiated_as(traced_once, _with_rule(traced_once, at_once))


def evaluating_in_turns(
    function: Callable[..., Any], elements: int, program: Program, *inputs: Any
) -> Any:
    """`function(program, *inputs)`, which holds about this many `elements` at once."""
    return in_turns(partial(function, program), program.at_once(elements))(*inputs)


def _with_rule(function: Callable[..., Any], at_once: int) -> Callable[..., Any]:
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
        parts = Partition.of(tuple(batched), bool)

        def together(*inputs: Any) -> Any:
            varying, shared = parts.split(inputs)
            return map_in_chunks(lambda own: function(*parts.join(own, shared)), varying, at_once)

        # An outer `vmap` gets the room that is left.
        outputs = _with_rule(together, max(1, at_once // max(1, size)))(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped
