"""Evaluates a request with a traced objective, in the way that suits the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.backends import any_of, where_needed
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._compiled_loop.packing import Slots, packed, packed_under_vmap
from qgrad_jax._methods.request import Probes, Request
from qgrad_jax._probing.program import Data, Program, with_key
from qgrad_jax._runs.placement import AXIS

_WORK_WORTH_PACKING = 2**11
"""In additions. Packing takes several kernels and waits, so for less all slots are evaluated."""


def is_structured(program: Program, request: Request, data: Data) -> bool:
    return request.probes is not None and program.analysis(data)[1] is not None


def evaluate(
    program: Program, request: Request, due: Any, data: Data, leading: tuple[int, ...]
) -> jax.Array:
    """A row for each slot. Those outside the mask `due` hold anything. See `Traits.leading`."""
    if not on_cpu() and program.is_plain and program.work < _WORK_WORTH_PACKING:
        due = None
    if (
        due is None
        or is_structured(program, request, data)
        or (on_cpu() and not program.calls_back)
    ):
        return _side_by_side(program, request, due, data, leading)

    # Points are given row by row, and probes by their slot, so that they are never all written out.
    probes = None if request.probes is None else request.probes._replace(axes=None)
    shared, tree = jax.tree.flatten((None if probes is None else (request.points, probes), data))
    inputs = request.points if probes is None else jnp.arange(request.size, dtype=jnp.int32)
    slots = Slots(due, inputs, shared, [None] * len(shared))
    axes = None if request.probes is None else request.probes.axes

    def unpacked(inputs: jax.Array, shared: list[Any]) -> tuple[Request, Data]:
        compact, data = jax.tree.unflatten(tree, shared)
        if compact is None:
            return Request(inputs), data
        return Request(compact[0], compact[1]._replace(axes=axes)), data

    def one(row: jax.Array, shared: list[Any]) -> jax.Array:
        own, data = unpacked(row, shared)
        return program.evaluation(row if own.probes is None else own.at(row[None])[0], data)

    def alone(slots: Slots) -> jax.Array:
        own, data = unpacked(slots.inputs, slots.shared)
        return _side_by_side(program, own, slots.wanted, data, leading)

    def at_once(copied: int) -> int:
        return program.at_once(program.footprint + copied)

    if program.calls_back:  # Whoever is called back can count, and may be slow.
        return packed(one, slots, program.columns, program.dtype, widest=1)
    return packed_under_vmap(alone, one, program.columns, program.dtype, at_once)(slots)


def differentiate(
    program: Program, request: Request, due: jax.Array, data: Data, plainly: Callable[[Any], Any]
) -> tuple[jax.Array, jax.Array]:
    """A row for each slot, and `Answer.jacobians`. `plainly` evaluates those of a mask."""
    count, dtype = len(request.differentiated), program.dtype
    chosen = request.differentiated & due[:count]
    others = due.at[:count].set(due[:count] & ~chosen)
    nothing = jnp.zeros((request.size, program.columns), dtype)
    rows = jax.lax.cond(any_of(others), lambda: plainly(others), lambda: nothing)

    def one(_: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return program.evaluation_and_jacobian(x, data)

    blank = rows[:count], jnp.zeros((count, *program.jacobian_shape), dtype)
    first, jacobians = jax.lax.cond(
        any_of(chosen),
        lambda: where_needed(chosen, one, blank, request.points[:count]),
        lambda: blank,
    )
    return rows.at[:count].set(first), jacobians


def evaluate_with_keys(
    program: Program, points: jax.Array, keys: jax.Array, due: Any, data: Data
) -> jax.Array:
    """As `evaluate`, with a key for each point."""
    if due is None or not program.calls_back:
        return program.evaluations(points, data, keys)

    def one(slot: jax.Array, _: list[Any]) -> jax.Array:
        return program.evaluation(points[slot], with_key(data, keys[slot]))

    slots = Slots(due, jnp.arange(len(points), dtype=jnp.int32), [], [])
    return packed(one, slots, program.columns, program.dtype, widest=1)


def evaluate_across_devices(
    program: Program, points: jax.Array, keys: Any, data: Data
) -> jax.Array:
    """Every device has all the points, evaluates its share, and gets all the results."""
    share = -(-len(points) // jax.lax.axis_size(AXIS))
    own = jax.lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32)
    own = jnp.minimum(own, len(points) - 1)
    evaluations = program.evaluations(points[own], data, None if keys is None else keys[own])
    return jax.lax.all_gather(evaluations, AXIS, tiled=True)[: len(points)]


def _side_by_side(
    program: Program, request: Request, due: Any, data: Data, leading: tuple[int, ...]
) -> jax.Array:
    """All slots, except that a whole part is skipped if none of it is due."""
    points, probes, count = request.points, request.probes, request.point_count

    def part(first: int, stop: int, compute: Callable[[], jax.Array]) -> jax.Array:
        if due is None:
            return compute()
        nothing = jnp.zeros((stop - first, program.columns), program.dtype)
        return jax.lax.cond(due[first:stop].any(), compute, lambda: nothing)

    def first_points(size: int) -> jax.Array:
        return jnp.pad(program.evaluations(points[:size], data), ((0, count - size), (0, 0)))

    parts = []
    if points is not None and due is not None and count > 1:
        sizes = [1, *(size for size in leading if size < count), count]  # A line search wants 1.
        shortest = sum(due[size:count].any().astype(jnp.int32) for size in sizes[:-1])
        parts.append(jax.lax.switch(shortest, [partial(first_points, size) for size in sizes]))
    elif points is not None:
        parts.append(part(0, count, lambda: program.evaluations(points, data)))
    if probes is not None:
        parts.append(part(count, request.size, lambda: _at_probes(program, probes, data)))
    return jnp.concatenate(parts)


def _at_probes(program: Program, probes: Probes, data: Data) -> jax.Array:
    center, positions, axes = probes
    if program.analysis(data)[1] is None:
        slots = jnp.arange(positions.size, dtype=jnp.int32)
        return program.evaluations_along_axes(center, *probes.moves(slots), data)
    if axes is None:
        return program.probe(center, positions, data).reshape(-1, 1)
    every_axis = jnp.tile(center, (len(positions), 1)).at[:, axes].set(positions)
    return program.probe(center, every_axis, data)[:, axes].reshape(-1, 1)
