"""The residuals and the covariance at the end of a compiled fit."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import held
from qgrad_jax._arrays.parts import Parts
from qgrad_jax._calculus import covariance
from qgrad_jax._calculus.limit import NOT_DIFFERENTIABLE
from qgrad_jax._compiled_loop.functions import inside
from qgrad_jax._compiled_loop.turns import evaluating_in_turns
from qgrad_jax._probing.program import Data, Program, moved
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.scales import Box, estimated_variables, region_for
from qgrad_jax._runs.result import Result, with_covariance

_ROUNDINGS_IN_A_TANGENT = 4


def with_fit(problem: Problem, program: Program, data: Data, result: Result) -> Result:
    """The aux of `program` is its `Parts`, and the residuals as given."""
    shared = program.reusable(along_axes=False, data=data, traced=True)
    x = problem.layout.flatten(result.x, program.dtype)
    noisy = result.fun_error is not None
    fit = partial(
        evaluating_in_turns,
        partial(_fit, noisy=noisy),
        max(program.footprint, min(len(x) * program.footprint, 2**25)),
    )
    inputs = held((x, problem.starts[0], problem.box, data))
    arrays, found = shared.run(("fit", noisy), fit, *inputs)
    return with_covariance(result, program.aux.around(arrays)[1], *found)


def _fit(
    program: Program, x: jax.Array, start: jax.Array, box: Box, data: Data, *, noisy: bool
) -> tuple[list[Any], tuple[Any, Any]]:
    x, n = inside(x[None], box)[0], len(x)
    arrays = program.value_and_aux(x, data)[1]
    if n > covariance.MAX_PARAMETERS:
        return arrays, (None, False)
    if noisy:  # The covariance would be that of one draw.
        return arrays, (jnp.full((n, n), np.nan, x.dtype), False)
    region = region_for(start.astype(x.dtype), box, program.layout, program.value_eps)
    estimated, eps = jnp.asarray(estimated_variables(box, n)), region.eps.max()
    bounds, eps = (region.lower, region.upper), jnp.maximum(eps, program.value_eps)
    fit = covariance.Fit(x, *bounds, region.near, estimated, eps, Parts(*arrays[:4]))

    def rise_to(point: jax.Array) -> jax.Array:
        return fit.rise_to(Parts(*program.value_and_aux(point, data)[1][:4]))

    def secant(axis: jax.Array, positions: jax.Array) -> tuple[Any, ...]:
        points = inside(program.layout.round(jax.vmap(partial(moved, x, axis))(positions)), box)
        return fit.secant(jax.lax.map(rise_to, points), points[:, axis] - x[axis])

    def secants_at(positions: jax.Array, wanted: jax.Array) -> tuple[Any, ...]:
        return jax.lax.map(
            lambda own: secant(*own), (axes, jnp.where(wanted[None], positions, x[None]).T)
        )

    def tangent(axis: jax.Array) -> jax.Array:
        return jax.jvp(rise_to, (x,), (moved(jnp.zeros_like(x), axis, jnp.ones((), x.dtype)),))[1]

    axes = jnp.arange(n, dtype=jnp.int32)
    slopes = jnp.zeros((n, *jax.eval_shape(rise_to, x).shape), x.dtype)
    if not (program.has_custom_vjp or program.calls_back) and _traces(tangent):
        slopes = jax.lax.map(tangent, axes)
    # A tangent may be NaN, as that of a power of 0, or miss a model that moves in steps.
    sound = jnp.isfinite(slopes).all(axis=1) & slopes[:, fit.first_residual :].any(axis=1)
    errors = jnp.where(sound, _ROUNDINGS_IN_A_TANGENT * eps, np.inf)
    known = covariance.Slopes(jnp.where(sound[:, None], slopes, 0), errors)
    return arrays, covariance.covariance_of(fit, secants_at, known)


def _traces(tangent: Any) -> bool:
    try:
        jax.eval_shape(tangent, np.int32(0))
    except NOT_DIFFERENTIABLE:
        return False
    return True
