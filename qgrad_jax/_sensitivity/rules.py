"""The rules by which JAX differentiates a result. None is traced unless a derivative is taken."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qgrad_jax._arrays.devices import full_precision
from qgrad_jax._arrays.differentiation import differentiated_as
from qgrad_jax._arrays.guards import unguarded
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._compiled_loop.turns import evaluating_in_turns
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.result import Result
from qgrad_jax._runs.status import Status
from qgrad_jax._sensitivity.expansion import as_reals
from qgrad_jax._sensitivity.jacobians import Jacobians, Moving, jacobians_at

MAX_VARIABLES = 2_000
_COPIES = 8
"""Of the largest matrix, while those of one run are worked out."""
_WITHOUT = "pass what the search depends on through jax.lax.stop_gradient"


def differentiable(
    outcome: Outcome, search: Search, limits: Limits, program: Program, data: Data
) -> Outcome:
    """`outcome`, which has no derivatives yet, with those of the minima that it holds."""
    problem, noisy = search.problem, bool(search.noise)

    @jax.custom_jvp
    def solution(outcome: Outcome, *inputs: Any) -> Outcome:
        return outcome

    @partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
        outcome, data, box, starts, _ = _first_order_only(primals)
        _, data_dot, box_dot, *idle = tangents
        parts = Partition.of(data_dot, _moves)
        moving = Moving(parts, _moves(box_dot.lower), _moves(box_dot.upper))
        with unguarded(), full_precision():
            dots = [*parts.split(data_dot)[0], *filter(_moves, box_dot[:2])]
            dot = as_reals(dots)[0].astype(program.dtype)
            _require_derivatives(program, noisy, len(starts), len(dot))
            found = _jacobians(program, moving, len(dot), outcome.best_x, starts, box, data)
            # The start and the method move no minimum, but they do move any other point.
            others = jax.tree.leaves((idle, box_dot.scale))
            nothing = sum(0 * jnp.sum(leaf).astype(dot.dtype) for leaf in filter(_moves, others))
            return outcome, _tangents(outcome, found, dot, nothing)

    solved = solution(outcome, data, problem.box, problem.starts, (search.method, limits))
    return solved._replace(history=_without_one(solved.history, solved.best_fun))


def differentiable_aux(arrays: list[Any], outcome: Outcome, program: Program, data: Data) -> Any:
    """The `arrays` of each run's aux."""

    def evaluated(points: jax.Array, data: Data) -> list[Any]:
        return program.map(lambda x: program.value_and_aux(x, data)[1], points)

    return _following(arrays, evaluated, (outcome.best_x, data), outcome.best_fun, program)


def differentiable_fit(fit: Result, program: Program, data: Data) -> Result:
    """The residuals end the aux of `program`."""

    def evaluated(x: jax.Array, data: Data) -> Any:
        residuals = program.aux.around(program.value_and_aux(x, data)[1])[1]
        return jax.tree.map(jnp.asarray, residuals)

    x, known = (
        program.layout.flatten(fit.x, program.dtype),
        jax.tree.map(jnp.asarray, fit.residuals),
    )
    residuals = _following(known, evaluated, (x, data), fit.fun, program)
    return replace(fit, residuals=residuals, covariance=_without_one(fit.covariance, fit.fun))


def _following(known: Any, evaluated: Any, inputs: Any, fun: jax.Array, program: Program) -> Any:
    """`known` is `evaluated(*inputs)`, and gets the derivatives of that."""
    if not jax.tree.leaves(known):
        return known
    if program.has_custom_vjp:  # Forward mode would raise, even if only x is wanted.
        return _without_one(known, fun)
    return differentiated_as(lambda _, inputs: evaluated(*inputs), lambda known, _: known)(
        known, inputs
    )


def _jacobians(program: Program, moving: Moving, columns: int, *inputs: Any) -> Jacobians:
    at_each = partial(jacobians_at, moving=moving)
    elements = _matrix_size(program, columns) + program.layout.size * program.footprint
    bounded = partial(evaluating_in_turns, at_each, min(elements, max(program.footprint, 2**25)))
    if program.has_custom_rules:  # An earlier trace has the same values, but its rules may differ.
        return bounded(program, *inputs)
    shared = program.reusable(along_axes=False, data=inputs[-1], traced=True)
    return shared.run(("jacobians", moving), bounded, *inputs)


def _tangents(outcome: Outcome, found: Jacobians, dot: jax.Array, nothing: Any) -> Outcome:
    valid = outcome.feasible & (outcome.status != Status.INVALID_INPUT.value)
    exists = found.fun_exists & valid
    fun_dot = found.of_fun @ dot + nothing

    violation_dot = jnp.broadcast_to(0 * fun_dot[:, None], outcome.best_vector.shape)
    return zero_from_primal(outcome, symbolic_zeros=True)._replace(
        best_x=_nan_unless(found.x_exists & valid[:, None], found.of_x @ dot + nothing),
        best_fun=_nan_unless(exists, fun_dot),
        best_vector=_nan_unless(exists[:, None], violation_dot),
    )


def _nan_unless(exists: jax.Array, tangent: jax.Array) -> jax.Array:
    """In reverse, an entry spoils a gradient only if it is used, which that of a losing run is not.

    Of JAX's linear operations with a transpose of one's own, only this one goes through `vmap`.
    """
    return jax.lax.custom_linear_solve(
        lambda own: own,
        tangent,
        lambda _, own: jnp.where(exists, own, jnp.nan),
        lambda _, own: jnp.where(exists | (own == 0), own, jnp.nan),
    )


@jax.custom_jvp
def _without_one(arrays: Any, fun: jax.Array) -> Any:
    """The `arrays` depend on all that `fun` does, but we have no derivative of them."""
    return arrays


@_without_one.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    def unknown(array: jax.Array) -> Any:
        if not _is_float(array):
            return zero_from_primal(array)
        return _nan_unless(jnp.array(False), jnp.full_like(array, tangents[1].sum()))

    return primals[0], jax.tree.map(unknown, primals[0])


@jax.custom_jvp
def _first_order_only(inputs: Any) -> Any:
    return inputs


@_first_order_only.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A solution has first derivatives only. For second ones, take differences of jax.grad."
    )


def _require_derivatives(program: Program, noisy: bool, runs: int, columns: int) -> None:
    n = program.layout.size
    if noisy:
        raise ValueError(
            "The solution of a noisy objective has no derivative that its draws could give. "
            f"Minimize the mean over a fixed set of keys; or, if you need none, {_WITHOUT}."
        )
    if n > MAX_VARIABLES:
        raise ValueError(
            f"A solution can be differentiated for up to {MAX_VARIABLES:,} variables, but has "
            f"{n:,}. For the derivative of its value, {_WITHOUT}, and evaluate the objective at "
            "result.x yourself."
        )
    require_memory(
        (runs * n * columns + _COPIES * _matrix_size(program, columns)) * program.dtype.itemsize,
        f"The derivatives of {runs:,} run(s) of {n:,} variables by {columns:,} numbers",
        "Differentiate by fewer numbers, or use fewer runs.",
        on_device=True,
    )


def _matrix_size(program: Program, columns: int) -> int:
    n = program.layout.size
    return (3 * n + program.form.constraints) * (n + columns)


def _moves(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero) and _is_float(tangent)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
