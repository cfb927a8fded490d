"""The residuals and the covariance at the end of a compiled fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.parts import sketch
from qgrad_jax._calculus import covariance
from qgrad_jax._calculus.limit import NOT_DIFFERENTIABLE
from qgrad_jax._compiled_loop.functions import inside
from qgrad_jax._compiled_loop.turns import evaluating_in_turns
from qgrad_jax._probing.program import Data, Program, moved
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.scales import Box, estimated_variables, region_for
from qgrad_jax._runs.result import Result


def with_fit(result: Result, problem: Problem, program: Program, data: Data) -> Result:
    """The aux of `program` is the flat residuals, the equalities, and the residuals as given."""
    shared = program.reusable(along_axes=False, data=data, traced=True)
    x = problem.layout.flatten(result.x, program.dtype)
    jacobian = len(x) * min(program.footprint, covariance.rows_kept(len(x)))
    fit = partial(evaluating_in_turns, _fit, max(program.footprint, jacobian))
    arrays, matrix = shared.run("fit", fit, x, problem.starts[0], problem.box, data)
    return replace(result, residuals=program.aux.around(arrays)[2], covariance=matrix)


def _fit(
    program: Program, x: jax.Array, start: jax.Array, box: Box, data: Data
) -> tuple[list[Any], jax.Array | None]:
    x, n = inside(x[None], box)[0], len(x)
    squares, arrays = program.value_and_aux(x, data)
    if n > covariance.MAX_PARAMETERS:
        return arrays, None
    region = region_for(start.astype(x.dtype), box, program.layout, program.value_eps)
    eps = jnp.maximum(region.eps, program.value_eps)
    estimated = jnp.asarray(estimated_variables(box, n))
    distances = covariance.first_distances(x, region.near, eps)

    def vector_at(point: jax.Array) -> jax.Array:
        residuals, equalities = program.value_and_aux(point, data)[1][:2]
        kept = sketch(residuals, covariance.rows_kept(n))
        return jnp.concatenate([equalities.astype(x.dtype), kept.astype(x.dtype)])

    def secant_over(lengths: jax.Array, axis: jax.Array) -> tuple[Any, Any]:
        offsets = covariance.probe_offsets(x, lengths, region.lower, region.upper)
        own = jnp.where(estimated[axis], offsets[:, axis], 0)
        points = program.layout.round(jax.vmap(partial(moved, x, axis))(x[axis] + own))
        points = inside(points, box)
        sides = jax.lax.map(vector_at, points)
        return covariance.slope_from(vector_at(x), sides, points[:, axis] - x[axis])

    def secant(axis: jax.Array) -> jax.Array:
        """A loop of at most two turns, so that the model is compiled once."""

        def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slope, bend, lengths, count = carry
            own, own_bend = secant_over(lengths, axis)
            slope = jnp.where((count == 0) | (own_bend < bend), own, slope)
            shorter = covariance.shorter_distances(x, lengths, own_bend, eps)
            return slope, own_bend, shorter, count + 1

        blank = jnp.zeros_like(jax.eval_shape(vector_at, x))
        first = blank, jnp.full((), np.inf, x.dtype), distances.astype(x.dtype), 0
        return jax.lax.while_loop(
            lambda carry: (carry[1] > covariance.MOST_BEND) & (carry[3] < 2), again, first
        )[0]

    def tangent(axis: jax.Array) -> jax.Array:
        direction = moved(jnp.zeros_like(x), axis, jnp.ones((), x.dtype))
        return jax.jvp(vector_at, (x,), (direction,))[1]

    def slopes_along(axis: jax.Array) -> tuple[jax.Array, Any]:
        """A tangent may be NaN, as that of a power of 0, or miss a model that moves in steps."""
        if not differentiable:
            return secant(axis), False
        exact = tangent(axis)
        sound = (jnp.isfinite(exact).all() & exact.any()) | ~estimated[axis]
        return jax.lax.cond(sound, lambda: exact, lambda: secant(axis)), sound

    differentiable = not (program.has_custom_vjp or program.calls_back) and _traces(tangent)
    slopes, exact = jax.lax.map(slopes_along, jnp.arange(n, dtype=jnp.int32))
    noise = eps.max() ** jnp.where(exact.all(), 0.75, 0.5).astype(x.dtype)
    count, first = len(arrays[0]), len(arrays[1])
    return arrays, covariance.covariance_of(
        slopes[:, first:], slopes[:, :first], estimated, squares, count, noise
    )


def _traces(tangent: Any) -> bool:
    try:
        jax.eval_shape(tangent, np.int32(0))
    except NOT_DIFFERENTIABLE:
        return False
    return True
