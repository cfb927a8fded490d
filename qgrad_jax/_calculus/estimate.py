"""A q-gradient over random offsets, as a stand-in for a gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import across_rows
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.sharding import explicit_sharding, on_the_mesh, sharded_like
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, unit_vector
from qgrad_jax._calculus import directions, sampling
from qgrad_jax._calculus.directions import Directions, DrawnDirections
from qgrad_jax._calculus.resolution import ALONG_A_LINE, noise_level
from qgrad_jax._calculus.secants import finite_slopes, resolution, shortest_secant
from qgrad_jax._jaxprs.staging import Staged
from qgrad_jax._probing.program import Data, Program

_LEAST_RISE = 10
"""In noise levels, what the loss must change by over the shortest offset for sigma to count."""


class Estimator(NamedTuple):
    two_sided: bool
    coordinates: int | None
    """How many coordinates to probe; None for all."""
    directions: int | None = None
    """How many random directions to probe along, in place of the axes."""
    as_in_the_paper: bool = False
    """With the floor of `QGradient`, and for the direction alone."""


class Probing(NamedTuple):
    """Where the probes may go. Its arrays are scalars or flat."""

    sigma: Any
    draw: Staged | None
    """From a key to offsets, unless they are normal."""
    typical_size: Any
    lower: Any
    upper: Any

    def inside(self, points: Array) -> Array:
        if self.lower is None:
            return points
        return clip(points, across_rows(self.lower, points), across_rows(self.upper, points))


def estimate(
    program: Program,
    tree: Any,
    probing: Probing,
    key: jax.Array,
    step: jax.Array,
    lift: jax.Array,
    data: Data,
    *,
    estimator: Estimator,
) -> tuple[Any, jax.Array]:
    """The slopes, and the next `lift`: the factor by which rounding has raised the floor."""
    layout, two_sided, draw = program.layout, estimator.two_sided, probing.draw
    x, data = on_the_mesh((layout.flatten(tree, program.dtype), data))
    probing = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), probing._replace(draw=None))
    x, sigma, lift = probing.inside(x), probing.sigma, lift.astype(x.dtype)
    own_key = rng.fold_in(key, step)
    if (count := estimator.directions) is None:
        value = program.value(x, data)
        lift = jnp.where(step == 0, sampling.first_lift(value, two_sided), lift)
        if estimator.as_in_the_paper:
            floor = sampling.papers_floor(x, sigma, _eps(program), program.value_eps, two_sided)
        else:
            floor = _lowered(
                program, x, probing, _floor(program, x, probing, lift, two_sided), data
            )
        offsets = (rng.normals(key, step, len(x)) if draw is None else draw(own_key)).astype(
            x.dtype
        )
        box = probing.lower, probing.upper
        positions = sampling.positions_along_axes(x, sigma * offsets, floor, *box, two_sided)
        positions = layout.round(probing.inside(positions))
        choosing = rng.fold_in(own_key, rng.FOR_THE_METHOD)
        slopes, values = _along_axes(program, x, value, positions, choosing, data, estimator)
        informed = jnp.isfinite(value) | jnp.isfinite(values).any()
    else:
        floor = sampling.common_floor(_floor(program, x, probing, lift, two_sided))
        floor = _lowered(program, x, probing, jnp.broadcast_to(floor, x.shape), data).min()
        spread = jnp.maximum(jnp.maximum(sigma, floor), resolution(x, _eps(program)))
        drawn: Directions | DrawnDirections
        if draw is None:
            normal = rng.normals(key, step, Directions.draws_for(len(x), count))
            drawn = Directions.of(normal.astype(x.dtype), len(x), count)
        else:
            drawn = DrawnDirections(lambda key: draw(key).astype(x.dtype), own_key)
        slopes, values = _along_directions(program, x, spread, probing, drawn, count, data)
        value = directions.level_of(values)
        informed = jax.lax.cond(
            jnp.isfinite(values).any(), lambda: True, lambda: jnp.isfinite(program.value(x, data))
        )
    next_lift = sampling.next_lift(lift, value, values, program.value_eps).astype(jnp.float32)
    if estimator.as_in_the_paper and set(layout.dtypes) != {slopes.dtype}:
        slopes = unit_vector(slopes)  # A narrower dtype could not hold the slopes in proportion.
    # With nothing finite to go on, say so as `jax.grad` would, for `apply_if_finite` to see.
    slopes = jnp.where(informed, _representable(layout, slopes), jnp.nan)
    return sharded_like(layout.unflatten(slopes), tree), next_lift


def _eps(program: Program) -> jax.Array:
    return jnp.asarray(program.layout.eps, program.dtype)


def _floor(program: Program, x: Array, probing: Probing, lift: Array, two_sided: bool) -> Array:
    eps, typical = jnp.maximum(_eps(program), program.value_eps), probing.typical_size
    if probing.lower is not None:
        half = probing.upper / 2 - probing.lower / 2
        typical = jnp.where(half > 0, jnp.minimum(typical, half), typical)
    return sampling.floor_for(x, typical, lift, shortest_secant(eps, two_sided))


def _lowered(program: Program, x: Array, probing: Probing, floor: Array, data: Data) -> Array:
    """The floor gives way to sigma if the loss resolves that, and has another slope over it."""
    shortest = sampling.SHORTEST_OFFSET * probing.sigma
    below = (probing.sigma < floor) & (shortest > resolution(x, _eps(program)))

    def matters() -> jax.Array:
        far = jnp.where(below, floor / shortest, 0).max()
        line = jnp.where(below, shortest * jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2), 0)
        if probing.lower is not None:
            line = jnp.where(probing.upper - x > x - probing.lower, abs(line), -abs(line))
        lengths = jnp.append(ALONG_A_LINE.astype(x.dtype), far)
        values = program.map(lambda t: program.value(probing.inside(x + t * line), data), lengths)
        noise = jnp.maximum(noise_level(values[:-1]), program.value_eps * abs(values[0]))
        rise, by_the_floor = values[-2] - values[0], (values[-1] - values[0]) / far
        return (abs(rise) > _LEAST_RISE * noise) & ~(
            abs(rise - by_the_floor) <= _LEAST_RISE * noise
        )

    return jnp.where(below & jax.lax.cond(below.any(), matters, lambda: False), shortest, floor)


def _along_axes(
    program: Program,
    x: Array,
    value: jax.Array,
    positions: Array,
    key: Array,
    data: Data,
    estimator: Estimator,
) -> tuple[Array, jax.Array]:
    """The slopes, and the values at the probes."""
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
    x: Array,
    spread: Array,
    probing: Probing,
    drawn: Directions | DrawnDirections,
    count: int,
    data: Data,
) -> tuple[Array, jax.Array]:
    """The slopes, and the values at the probes."""

    def at_probe(slot: jax.Array) -> jax.Array:
        offset = spread * drawn.one(slot % count)
        return program.value(probing.inside(jnp.where(slot < count, x + offset, x - offset)), data)

    values = program.map(at_probe, jnp.arange(2 * count, dtype=jnp.int32)).reshape(2, count)
    total = drawn.weighted_sum(directions.weights(values))
    return total / directions.run_of(x, spread, probing.lower, probing.upper), values


def _representable(layout: Layout, slopes: jax.Array) -> jax.Array:
    """A slope too steep for its leaf's dtype stays finite, so that it still has a direction."""
    largest = layout.each(lambda dtype: jnp.finfo(dtype).max, slopes.dtype)
    return jnp.clip(slopes, -largest, largest)


def _one_from_each_stratum(key: jax.Array, n: int, count: int) -> tuple[jax.Array, np.ndarray]:
    """Distinct coordinates and their inverse probabilities, without shuffling all n."""
    edges = (np.arange(count + 1) * n // count).astype(np.int32)
    return jax.random.randint(key, (count,), edges[:-1], edges[1:], jnp.int32), np.diff(edges)
