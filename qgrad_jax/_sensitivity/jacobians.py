"""How a minimum moves with the data and the bounds, and whether it does so smoothly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.vectors import lengths_of
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.scales import Box, region_for
from qgrad_jax._sensitivity.expansion import Expansion
from qgrad_jax._sensitivity.newton import Newton, Point


class Moving(NamedTuple):
    """What is being differentiated."""

    data: Partition
    lower: bool
    upper: bool


class Jacobians(NamedTuple):
    """The columns are for the moving data, lower bounds and upper bounds, in that order."""

    of_x: jax.Array
    of_fun: jax.Array
    x_exists: jax.Array
    """For each variable."""
    fun_exists: jax.Array


def jacobians_at(
    program: Program, x: jax.Array, start: jax.Array, box: Box, data: Data, *, moving: Moving
) -> Jacobians:
    """For each row of `x` and of `start`."""
    expansion, n = Expansion(program, data, moving.data), x.shape[1]
    lower, upper = (
        jnp.broadcast_to(jnp.asarray(far if bound is None else bound, x.dtype), n)
        for bound, far in ((box.lower, -np.inf), (box.upper, np.inf))
    )
    whole = Box(lower, upper, None, np.zeros(n, bool) if box.integer is None else box.integer)

    def of_a_run(own: tuple[jax.Array, jax.Array]) -> Jacobians:
        near = region_for(own[1].astype(x.dtype), box, program.layout, program.value_eps).near
        newton = Newton(expansion, program.form, whole, jnp.clip(own[0], lower, upper), near)
        point, verdict = newton.run()
        of_x, of_fun, x_exists, fun_exists = _jacobians(newton, point, moving)
        fun_exists &= verdict.minimum
        x_exists = fun_exists & ((x_exists & verdict.steady) | whole.integer)
        of_x = jnp.where((x_exists & ~whole.integer)[:, None], of_x * newton.units[:, None], 0)
        return Jacobians(of_x, jnp.where(fun_exists, of_fun, 0), x_exists, fun_exists)

    return jax.lax.map(of_a_run, (x, start))


def _jacobians(newton: Newton, point: Point, moving: Moving) -> Jacobians:
    """With x in its units."""
    n, m, system, gradient = newton.n, newton.m, point.system, newton.gradient(point)
    pinned, rising = newton.fixed & ~newton.box.integer, gradient[:n] >= 0
    held = point.binding[m:].reshape(2, n) | (pinned[None] & jnp.stack([rising, ~rising]))

    def by_inputs(rows: jax.Array, sides: Any = held) -> jax.Array:
        """From the columns of an `Expansion`. A variable that a bound holds moves with it."""
        own = rows[:, :n] / newton.units[None]
        bounds = [jnp.where(sides[side][None], own, 0) for side in (0, 1) if moving[1 + side]]
        return jnp.concatenate([rows[:, n:], *bounds], axis=1)

    axes = jnp.eye(n, len(gradient), dtype=gradient.dtype)
    mixed = jnp.where(newton.free(point.binding)[:, None], by_inputs(point.second), 0)
    shifts = by_inputs(point.slopes[1:])
    moves, pulls = system.solve(mixed, jnp.where(point.binding[:m, None], shifts, 0), np.inf)
    of_x, of_fun = moves + by_inputs(axes), by_inputs(gradient[None])[0]

    # Along a flat direction x is not determined. If the inputs tilt that, the value has a kink.
    tolerance, flat = newton.tolerances.settled, jnp.where(system.flat[None], system.directions, 0)
    undetermined = lengths_of(flat) > tolerance * lengths_of(system.directions)
    level = lengths_of(flat.T)[:, None] * (abs(of_fun) + lengths_of(mixed.T))[None]
    tilted = system.flat[:, None] & (abs(pulls) > tolerance * level)

    # A limit that is touched must stay so, or x has a kink. Unless x is free to follow that
    # limit, the value has one too.
    normals, lengths = newton.normals(point.slopes)
    limits = jnp.concatenate([normals, axes[:, :n], axes[:, :n]])
    lower, upper = (by_inputs(axes, np.eye(2, dtype=bool)[:, side, None]) for side in (0, 1))
    own = jnp.concatenate([shifts / lengths[:, None], lower, -upper])
    rises = own + jnp.concatenate([normals @ moves, -of_x, of_x])
    levels = newton.levels(point.x, point.values, point.slopes)
    touched = newton.may_bind & (levels >= -newton.tolerances.tie)
    touched = point.binding | (touched & ~((limits != 0) & undetermined[None]).any(axis=1))
    parted = touched & (abs(rises) > tolerance * (abs(own) + lengths_of(moves.T)[None])).any(axis=1)
    movable = lengths_of(limits @ system.normals.tangents) > tolerance
    fun_exists = ~tilted.any() & ~(parted & ~movable).any()
    return Jacobians(of_x, of_fun, ~undetermined & ~parted.any(), fun_exists)
