"""The step of a constrained descent: a quadratic program with elastic constraints.

    minimize    d H d / 2 + g d + price * sum(max(c + A d, 0))
    subject to  lower <= d <= upper

It always has a solution, even if the constraints contradict or repeat each other. Mehrotra's
predictor-corrector method finds it, with no choice of an active set that rounding could upset.
"""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select, while_loop
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, matvec, solver

_MAX_ITERATIONS = 40
_TO_THE_BOUNDARY = 0.995
_RIDGE = 4
"""In roundings of the diagonal. It keeps the factorization from failing."""


class QuadraticProgram(NamedTuple):
    """Scaled so that `gradient`, the rows of `normals` and the bounds are at most about 1."""

    hessian: Array
    gradient: Array
    normals: Array
    constraints: Array
    lower: Array
    upper: Array


class _Iterate(NamedTuple):
    step: Array
    primal: Array
    """Two rows, with an entry for each constraint and bound: its slack, and its violation."""
    dual: Array
    """Their multipliers, which add up to the price."""
    error: Array
    iteration: Array


def price_for(dtype: np.dtype) -> float:
    """High enough that feasibility comes first, and low enough to leave digits for the value."""
    return float(np.finfo(dtype).eps) ** -0.3


def solve(program: QuadraticProgram) -> tuple[Array, Array]:
    """The step, and a multiplier for each constraint."""
    hessian, gradient, normals, constraints, lower, upper = program
    xp, n, m, dtype = backend_of(gradient), len(gradient), len(constraints), gradient.dtype
    eps, price, identity = float(np.finfo(dtype).eps), price_for(dtype), np.eye(n, dtype=dtype)
    prices = np.repeat([price, 2 * price * (m + 1)], [m, 2 * n]).astype(dtype)
    offsets, signs = xp.concatenate([constraints, -upper, lower]), np.array([[1], [-1]], dtype)

    def rise(step: Array) -> Array:
        return xp.concatenate([matvec(normals, step), step, -step])

    def pull(multipliers: Array) -> Array:
        on_bounds = multipliers[m : m + n] - multipliers[m + n :]
        return matvec(normals.T, multipliers[:m]) + on_bounds

    def iterate(now: _Iterate) -> _Iterate:
        step, primal, dual, error, iteration = now
        weights, levels = 1 / (primal / dual).sum(axis=0), offsets + rise(step)
        matrix = hessian + matmul(normals.T * weights[None, :m], normals)
        diagonal = weights[m : m + n] + weights[m + n :]
        inverse = solver(matrix + identity * (diagonal[None] + _RIDGE * eps * matrix))
        slope = matvec(hessian, step) + gradient

        def towards(products: Array) -> tuple[Array, Array, Array, Array]:
            """Newton's step to these products of `primal` and `dual`, and how far it may go."""
            shifted = levels + (signs * products / dual).sum(axis=0)
            move = inverse(-slope - pull(dual[0] + weights * shifted))
            dual_move = signs * (weights * (rise(move) + shifted))[None]
            primal_move = (products - primal * dual_move) / dual - primal
            steepest = xp.minimum(primal_move / primal, dual_move / dual).min()
            return move, primal_move, dual_move, 1 / xp.maximum(1, -steepest / _TO_THE_BOUNDARY)

        gap = (primal * dual).mean()
        _, primal_move, dual_move, length = towards(xp.zeros_like(primal))
        predicted = ((primal + length * primal_move) * (dual + length * dual_move)).mean()
        products = gap * (predicted / gap) ** 3 - length * primal_move * dual_move
        move, primal_move, dual_move, length = towards(products)
        primal, dual = primal + length * primal_move, dual + length * dual_move
        error = xp.maximum((1 - length) * error, (primal * dual).mean())
        later = _Iterate(step + length * move, primal, dual, error, iteration + 1)
        return select(error < np.inf, later, now._replace(error=0 * now.error))

    def is_open(now: _Iterate) -> Array:
        return (now.error > eps**0.9) & (now.iteration < _MAX_ITERATIONS)

    missed = offsets > 0
    dual = xp.stack([xp.where(missed, prices / 2, 1), xp.where(missed, prices / 2, prices - 1)])
    primal = xp.stack([xp.maximum(-offsets, 0), xp.maximum(offsets, 0)]) + 1 / dual
    first = _Iterate(xp.zeros_like(gradient), primal, dual, xp.ones((), dtype), np.int32(0))
    step, primal, dual, *_ = while_loop(is_open, iterate, first)
    # An interior point never quite arrives.
    on_upper, on_lower = (dual[0, m:] * eps**0.5 > primal[0, m:]).reshape(2, n)
    step = xp.where(on_upper, upper, xp.where(on_lower, lower, clip(step, lower, upper)))
    return step, dual[0, :m]
