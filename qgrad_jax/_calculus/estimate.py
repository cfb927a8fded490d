"""A q-gradient over random offsets, as a stand-in for a gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import draws
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.sharding import sharded_like
from qgrad_jax._arrays.vectors import unit_vector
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


class Estimator(NamedTuple):
    two_sided: bool
    coordinates: int | None
    """How many coordinates to probe; None for all."""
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
    layout, n = program.layout, program.layout.size
    x = layout.flatten(tree, program.dtype)
    value, eps = program.value(x, data), jnp.asarray(layout.eps, x.dtype)
    # Until there are rises to judge by, a large loss is taken to be coarsely rounded.
    first_lift = shortest_secant(
        jnp.clip(jnp.nan_to_num(jnp.abs(value)), 1, 1e3), estimator.two_sided
    )
    lift = jnp.where(step == 0, first_lift, lift.astype(x.dtype))
    if typical_size is None:
        floor = resolution(x, eps)
    else:
        short = shortest_secant(jnp.maximum(eps, program.value_eps), estimator.two_sided)
        size = jnp.maximum(jnp.abs(x), jnp.asarray(typical_size, x.dtype))
        floor = jnp.maximum(short, jnp.minimum(lift * short, _HIGHEST_LIFTED_FLOOR)) * size
    offsets = jnp.asarray(sigma, x.dtype) * draws.normals(key, step, n).astype(x.dtype)
    positions = layout.round(probe_positions(x, at_least(offsets, floor), estimator.two_sided))
    if estimator.coordinates is None or estimator.coordinates >= n:
        values = program.probe(x, positions, data)
        slopes = finite_slopes(x, value, positions, values)
    else:
        chosen, weights = _one_from_each_stratum(
            draws.typed_key(draws.fold_in(key, step)), n, estimator.coordinates
        )
        values = program.probe_some(x, chosen, positions[:, chosen], data)
        some = finite_slopes(x[chosen], value, positions[:, chosen], values)
        slopes = jnp.zeros_like(x).at[chosen].set(some * weights.astype(x.dtype))
    # With nothing finite to go on, say so as `jax.grad` would, for `apply_if_finite` to see.
    informed = jnp.isfinite(value) | jnp.isfinite(values).any()
    rise, rounding = jnp.mean(jnp.abs(values - value)), program.value_eps * jnp.abs(value)
    lift *= jnp.where(rise < 50 * rounding, 4, jnp.where(rise > 400 * rounding, 0.5, 1))
    next_lift = jnp.clip(lift, 1, _MAX_LIFT).astype(jnp.float32)
    if estimator.direction_only and set(layout.dtypes) != {slopes.dtype}:
        slopes = unit_vector(slopes)  # A narrower dtype could not hold the slopes in proportion.
    slopes = jnp.where(informed, _representable(layout, slopes), jnp.nan)
    return sharded_like(layout.unflatten(slopes), tree), next_lift


def _representable(layout: Layout, slopes: jax.Array) -> jax.Array:
    """A slope too steep for its leaf's dtype stays finite, so that it still has a direction."""
    largest = layout.each(lambda dtype: jnp.finfo(dtype).max, slopes.dtype)
    return jnp.clip(slopes, -largest, largest)


def _one_from_each_stratum(key: jax.Array, n: int, count: int) -> tuple[jax.Array, np.ndarray]:
    """Distinct coordinates and their inverse probabilities, without shuffling all n."""
    edges = (np.arange(count + 1) * n // count).astype(np.int32)
    return jax.random.randint(key, (count,), edges[:-1], edges[1:], jnp.int32), np.diff(edges)
