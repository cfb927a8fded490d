"""A q-gradient over random offsets, as a stand-in for a gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.sharding import explicit_sharding, on_the_mesh, sharded_like
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import unit_vector
from qgrad_jax._calculus.directions import Directions, level_of, rises
from qgrad_jax._calculus.resolution import ALONG_A_LINE, noise_level
from qgrad_jax._calculus.secants import (
    at_least,
    finite_slopes,
    probe_positions,
    resolution,
    shortest_secant,
)
from qgrad_jax._probing.program import Data, Program

_MAX_LIFT = 1e3
_HIGHEST_LIFTED_FLOOR = 0.1
_SHORTEST_OFFSET, _LEAST_RISE = 0.1, 10
"""In sigmas; and in noise levels, what the loss must change by over that for sigma to count."""


class Estimator(NamedTuple):
    two_sided: bool
    coordinates: int | None
    """How many coordinates to probe; None for all."""
    directions: int | None = None
    """How many random directions to probe along, in place of the axes."""
    direction_only: bool = False


def estimate(
    program: Program,
    tree: Any,
    sigma: Any,
    typical_size: Any,
    key: jax.Array,
    step: jax.Array,
    lift: jax.Array,
    data: Data,
    *,
    estimator: Estimator,
) -> tuple[Any, jax.Array]:
    """The slopes, and the next `lift`: the factor by which rounding has raised the floor.

    With no `typical_size`, offsets may be as short as the floats allow, as in `QGradient`.
    """
    layout, two_sided = program.layout, estimator.two_sided
    x, data = on_the_mesh((layout.flatten(tree, program.dtype), data))
    sigma, lift = jnp.asarray(sigma, x.dtype), lift.astype(x.dtype)
    if estimator.directions is None:
        value = program.value(x, data)
        # Until there are rises to judge by, a large loss is taken to be coarsely rounded.
        first_lift = shortest_secant(jnp.clip(jnp.nan_to_num(jnp.abs(value)), 1, 1e3), two_sided)
        lift = jnp.where(step == 0, first_lift, lift)
        floor = _floor(program, x, typical_size, lift, two_sided)
        if typical_size is not None:
            floor = _lowered(program, x, sigma, floor, data)
        offsets = at_least(sigma * rng.normals(key, step, len(x)).astype(x.dtype), floor)
        sampling = rng.fold_in(rng.fold_in(key, step), rng.FOR_THE_METHOD)
        slopes, values = _along_axes(program, x, value, offsets, sampling, data, estimator)
        informed = jnp.isfinite(value) | jnp.isfinite(values).any()
    else:
        # One length for all that resolve it: a long probe's noise would drown a short one's slope.
        floor = _floor(program, x, typical_size, lift, two_sided)
        floor = jnp.broadcast_to(floor.min() ** (2 / 3) * floor.max() ** (1 / 3), x.shape)
        length = jnp.maximum(sigma, _lowered(program, x, sigma, floor, data).min())
        spread = jnp.maximum(length, _resolution(program, x))
        slopes, values = _along_directions(
            program, x, spread, key, step, data, estimator.directions
        )
        value = level_of(values)
        informed = jax.lax.cond(
            jnp.isfinite(values).any(), lambda: True, lambda: jnp.isfinite(program.value(x, data))
        )
    rise, rounding = jnp.mean(jnp.abs(values - value)), program.value_eps * jnp.abs(value)
    lift *= jnp.where(rise < 50 * rounding, 4, jnp.where(rise > 400 * rounding, 0.5, 1))
    next_lift = jnp.clip(lift, 1, _MAX_LIFT).astype(jnp.float32)
    if estimator.direction_only and set(layout.dtypes) != {slopes.dtype}:
        slopes = unit_vector(slopes)  # A narrower dtype could not hold the slopes in proportion.
    # With nothing finite to go on, say so as `jax.grad` would, for `apply_if_finite` to see.
    slopes = jnp.where(informed, _representable(layout, slopes), jnp.nan)
    return sharded_like(layout.unflatten(slopes), tree), next_lift


def _floor(
    program: Program, x: jax.Array, typical_size: Any, lift: jax.Array, two_sided: bool
) -> Array:
    if typical_size is None:
        return _resolution(program, x)
    eps = jnp.asarray(program.layout.eps, x.dtype)
    short = shortest_secant(jnp.maximum(eps, program.value_eps), two_sided)
    size = jnp.maximum(jnp.abs(x), jnp.asarray(typical_size, x.dtype))
    return jnp.maximum(short, jnp.minimum(lift * short, _HIGHEST_LIFTED_FLOOR)) * size


def _resolution(program: Program, x: jax.Array) -> Array:
    return resolution(x, jnp.asarray(program.layout.eps, x.dtype))


def _lowered(program: Program, x: jax.Array, sigma: jax.Array, floor: Array, data: Data) -> Array:
    """The floor gives way to sigma if the loss resolves that, and has another slope over it."""
    shortest = _SHORTEST_OFFSET * sigma
    below = (sigma < floor) & (shortest > _resolution(program, x))

    def matters() -> jax.Array:
        far = jnp.where(below, floor, 0).max()
        line = jnp.where(below, jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2), 0)
        lengths = jnp.append(shortest * ALONG_A_LINE.astype(x.dtype), far)
        values = program.map(lambda length: program.value(x + length * line, data), lengths)
        noise = jnp.maximum(noise_level(values[:-1]), program.value_eps * abs(values[0]))
        rise, by_the_floor = values[-2] - values[0], (values[-1] - values[0]) * (shortest / far)
        return (abs(rise) > _LEAST_RISE * noise) & ~(
            abs(rise - by_the_floor) <= _LEAST_RISE * noise
        )

    return jnp.where(below & jax.lax.cond(below.any(), matters, lambda: False), shortest, floor)


def _along_axes(
    program: Program,
    x: jax.Array,
    value: jax.Array,
    offsets: Array,
    key: Array,
    data: Data,
    estimator: Estimator,
) -> tuple[Array, jax.Array]:
    """The slopes, and the values at the probes."""
    positions = program.layout.round(probe_positions(x, offsets, estimator.two_sided))
    if estimator.coordinates is None or estimator.coordinates >= len(x):
        values = program.probe(x, positions, data)
        return finite_slopes(x, value, positions, values), values
    chosen, weights = _one_from_each_stratum(rng.typed_key(key), len(x), estimator.coordinates)
    sharding = explicit_sharding(chosen)
    centers, positions = (
        jnp.asarray(whole).at[..., chosen].get(out_sharding=sharding) for whole in (x, positions)
    )
    values = program.probe_some(x, chosen, positions, data)
    some = finite_slopes(centers, value, positions, values) * weights.astype(x.dtype)
    return jnp.zeros_like(x).at[chosen].set(some, out_sharding=sharding), values


def _along_directions(
    program: Program,
    x: jax.Array,
    spread: jax.Array,
    key: jax.Array,
    step: jax.Array,
    data: Data,
    count: int,
) -> tuple[Array, jax.Array]:
    """The slopes, and the values at the probes. A direction with a failure is left out."""
    normal = rng.normals(key, step, Directions.draws_for(len(x), count))
    directions = Directions.of(normal.astype(x.dtype), len(x), count)

    def at_probe(slot: jax.Array) -> jax.Array:
        offset = spread * directions.one(slot % count)
        return program.value(jnp.where(slot < count, x + offset, x - offset), data)

    values = program.map(at_probe, jnp.arange(2 * count, dtype=jnp.int32)).reshape(2, count)
    whole = jnp.isfinite(values).all(axis=0)
    kept = whole | ~whole.any()  # If all have one, their other sides at least lead away from it.
    weights = jnp.where(kept, rises(values), 0) / kept.sum(dtype=x.dtype)
    return directions.weighted_sum(weights) / spread, values


def _representable(layout: Layout, slopes: jax.Array) -> jax.Array:
    """A slope too steep for its leaf's dtype stays finite, so that it still has a direction."""
    largest = layout.each(lambda dtype: jnp.finfo(dtype).max, slopes.dtype)
    return jnp.clip(slopes, -largest, largest)


def _one_from_each_stratum(key: jax.Array, n: int, count: int) -> tuple[jax.Array, np.ndarray]:
    """Distinct coordinates and their inverse probabilities, without shuffling all n."""
    edges = (np.arange(count + 1) * n // count).astype(np.int32)
    return jax.random.randint(key, (count,), edges[:-1], edges[1:], jnp.int32), np.diff(edges)
