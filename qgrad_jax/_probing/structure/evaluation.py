"""Evaluates every probe around a point, following a `Structure`."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.vectors import rows, stored
from qgrad_jax._probing.chunks import items_at_once, map_in_chunks
from qgrad_jax._probing.structure import sines
from qgrad_jax._probing.structure.graph import X, evaluate, sine_arguments
from qgrad_jax._probing.structure.planning import Structure

# XLA fuses separate copies better than a vmap, but each one takes time to compile.
_MAX_UNROLLED_COLOURS = 3
_MOST_VALUES_WITHOUT_SCATTER = 64
"""XLA can make one kernel of a small search's loop, unless that holds a scatter."""

InFull = Callable[[jax.Array, jax.Array], jax.Array]
"""The objective with one coordinate moved to a position."""


def probe_by_structure(
    structure: Structure,
    x: jax.Array,
    positions: jax.Array,
    data: Sequence[Any],
    in_full: InFull,
    repairs_all: bool = True,
) -> jax.Array:
    """The value at each probe, shaped like `positions`."""
    graph = structure.graph
    fixed = evaluate(
        structure.fixed, graph.literals | dict(zip(graph.data_inputs, data, strict=True))
    )
    base = evaluate([update.node for update in structure.updates], _locals(structure, fixed, x))
    values, doubtful, angles = zip(
        *(_one_side(structure, fixed, base, moved) for moved in positions), strict=True
    )
    at_x = sine_arguments([*structure.fixed, *structure.local], base)
    spoiled = sines.any_too_large([*chain(at_x, *angles)])
    if len(positions) == 1:  # XLA vectorizes poorly across an axis of length 1.
        return _repair(values[0], doubtful[0] | spoiled, positions[0], in_full, repairs_all)[None]
    return _repair(rows(*values), rows(*doubtful) | spoiled, positions, in_full, repairs_all)


def _locals(structure: Structure, fixed: dict[int, Any], point: jax.Array) -> dict[int, Any]:
    values = evaluate(structure.local, fixed | {X: point})
    if any(node.name in ("sin", "cos") for node in structure.local):  # XLA takes them for cheap.
        for source in {update.source for update in structure.updates}:
            if jnp.issubdtype(values[source].dtype, jnp.floating):
                values[source] = stored(values[source])
    return values


def _by_colour(
    structure: Structure, fixed: dict[int, Any], x: jax.Array, moved: jax.Array
) -> tuple[dict[int, Any], list[jax.Array]]:
    """The flat local values that are read later, with all coordinates of one colour moved; and
    the arguments of their sines.
    """
    count, colours = structure.colouring.count, structure.colouring.on_device()
    wanted = {*structure.exposed, *structure.multiplied, *(u.source for u in structure.updates)}

    def one_colour(colour: Any) -> tuple[dict[int, Any], list[jax.Array]]:
        point = moved if count == 1 else jnp.where(colours == colour, moved, x)
        values = _locals(structure, fixed, point)
        flat = {value: jnp.ravel(values[value]) for value in wanted}
        return flat, sine_arguments(structure.local, values)

    if count > _MAX_UNROLLED_COLOURS:
        return jax.vmap(one_colour)(jnp.arange(count, dtype=jnp.int32))
    each, angles = zip(*map(one_colour, range(count)), strict=True)
    return {value: [values[value] for values in each] for value in wanted}, [*chain(*angles)]


def _one_side(
    structure: Structure,
    fixed: dict[int, Any],
    base: dict[int, Any],
    moved: jax.Array,
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    """The values, whether each is in doubt, and the arguments of the local sines."""
    x, colouring = base[X], structure.colouring
    coloured, angles = _by_colour(structure, fixed, x, moved)
    updates = [u.per_probe(base, coloured[u.source], colouring) for u in structure.updates]
    exposed = {value: jnp.asarray(coloured[value]) for value in structure.exposed}

    def one_probe(probe: tuple[jax.Array, jax.Array, list[Any]]) -> tuple[jax.Array, jax.Array]:
        coordinate, colour, own_rows = probe
        values = dict(fixed)
        for value, dependence in structure.exposed.items():
            changed = (dependence == coordinate).any(axis=0)
            values[value] = jnp.where(
                changed, exposed[value][colour].reshape(changed.shape), base[value]
            )
        for update, per_probe, row in zip(structure.updates, updates, own_rows, strict=True):
            values[update.node.outputs[0]] = per_probe.finish(row)
        values = evaluate(structure.tail, values)
        spoiled = sines.any_too_large(sine_arguments(structure.tail, values))
        return jnp.asarray(values[structure.graph.output], x.dtype), spoiled

    probes = jnp.arange(len(x), dtype=jnp.int32), colouring.on_device(), [u.rows for u in updates]
    values, doubtful = map_in_chunks(one_probe, probes, items_at_once(structure.tail_footprint))
    for per_probe in updates:
        doubtful |= per_probe.doubtful
    for value in structure.multiplied:
        doubtful |= ~(
            jnp.isfinite(jnp.asarray(coloured[value])).all() & jnp.isfinite(base[value]).all()
        )
    return values, doubtful, angles


def _repair(
    values: jax.Array, doubtful: jax.Array, moved: jax.Array, in_full: InFull, every: bool
) -> jax.Array:
    """Evaluate in full the probes, usually none, whose update cannot be trusted.

    Unless `every`, only the first, and the others become NaN. Where one term dominates a sum, a
    single probe is in doubt.
    """

    def repair_one(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, doubtful = carry
        index = jnp.argmax(doubtful)
        value = in_full(index % values.shape[-1], moved.reshape(-1)[index])
        if values.size <= _MOST_VALUES_WITHOUT_SCATTER:
            here = jnp.arange(values.size, dtype=index.dtype).reshape(values.shape) == index
            return jnp.where(here, value, values), doubtful & ~here
        place = jnp.unravel_index(index, values.shape)
        return values.at[place].set(value), doubtful.at[place].set(False)

    if every:
        return jax.lax.while_loop(lambda carry: carry[1].any(), repair_one, (values, doubtful))[0]
    mended, left = repair_one((values, doubtful))
    return jnp.where(left, jnp.nan, jnp.where(doubtful, mended, values))
