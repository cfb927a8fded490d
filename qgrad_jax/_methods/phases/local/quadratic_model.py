"""A quadratic through old evaluations, and its minimum within the unit ball.

It is the least change to the last Hessian that fits, as in Powell's BOBYQA. But a point may be
missed by the cube of its distance, so any set of points will do, and none need be chosen to go.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import factor_of, matmul, matvec, solved_with

_CUBIC_TERM = 0.003
"""At a distance of 1, in typical changes of the Hessian."""
_NEAR_MISS, _FREE_SLOPE = 0.1, 1e-4
"""They keep the weights of the nearest points, and the slope's variance, finite."""
_DAMPINGS = np.append(0, np.logspace(-7, 0.5, 40))
"""Relative to the slope."""


class Quadratic(NamedTuple):
    slope: Array
    hessian: Array

    def at(self, steps: Array) -> Array:
        return matvec(steps, self.slope) + (matmul(steps, self.hessian) * steps).sum(axis=1) / 2


def coefficient_count(n: int) -> int:
    return n * (n + 3) // 2


def fitted(hessian: Array, steps: Array, rises: Array, probes: Array) -> tuple[Quadratic, Array]:
    """And at each of the `probes`, its doubt: about 1 where a point is known. It leaves out the
    steps whose rise is not finite.
    """
    xp, n, dtype = backend_of(steps), len(hessian), steps.dtype
    distances = xp.sqrt((steps**2).sum(axis=1))
    weights = 1 / (_CUBIC_TERM * (distances**3 + _NEAR_MISS * distances))
    misses = weights * (rises - Quadratic(0 * hessian[0], hessian).at(steps))
    used = xp.isfinite(misses) & xp.isfinite(distances**3)
    rows = xp.where(used[:, None], weights[:, None] * _terms(steps), 0)
    prior = np.diag(np.where(np.arange(rows.shape[1]) < n, _FREE_SLOPE, 1)).astype(dtype)
    terms = _terms(probes).T
    pull = matvec(rows.T, xp.where(used, misses, 0))
    solved = solved_with(factor_of(rows, prior), xp.concatenate([pull[:, None], terms], axis=1))
    change = matvec(_pairs(n)[-1].astype(dtype), solved[n:, 0]).reshape(n, n)
    doubts = xp.sqrt(abs((terms * solved[:, 1:]).sum(axis=0))) / _CUBIC_TERM
    return Quadratic(solved[:n, 0], hessian + change), doubts


def damped_steps(slope: Array, curvatures: Array, axes: Array) -> Array:
    """Along the path from Newton's step to the steepest, each cut to a length of 1."""
    xp, size = backend_of(slope), abs(slope).max()
    shifted = (curvatures - xp.minimum(curvatures[0], 0))[None] / size
    damped = shifted + _DAMPINGS.astype(slope.dtype)[:, None]
    steps = -matmul(matvec(axes.T, slope / size)[None] / damped, axes.T)
    steps /= xp.maximum(1, xp.sqrt((steps**2).sum(axis=1, keepdims=True)))
    return xp.where(xp.isfinite(steps), steps, 0)


def _terms(steps: Array) -> Array:
    first, second, factors, _ = _pairs(steps.shape[1])
    products = steps[:, first] * steps[:, second] * factors.astype(steps.dtype)[None]
    return backend_of(steps).concatenate([steps, products], axis=1)


@cache
def _pairs(n: int) -> tuple[np.ndarray, ...]:
    """The axes and the factor of each product, whose coefficients then have the Frobenius norm of
    the Hessian; and the matrix that takes those to it.
    """
    first, second = np.triu_indices(n)
    factors = np.where(first == second, 0.5, 0.5**0.5)
    halves = np.zeros((n, n, len(first)))
    halves[first, second, np.arange(len(first))] = factors
    return first, second, factors, (halves + halves.swapaxes(0, 1)).reshape(n * n, -1)
