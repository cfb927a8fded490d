"""A quadratic through old evaluations, and its minimum within the unit ball.

It is the least change to the last Hessian that fits, as in Powell's BOBYQA. But a point may be
missed by the cube of its distance, so any set of points will do, and none need be chosen to go.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.vectors import factor_of, solved_with

_CUBIC_TERM = 0.003
"""At a distance of 1, in typical changes of the Hessian."""
_NEAR_MISS, _FREE_SLOPE = 0.1, 1e-4
"""They keep the weights of the nearest points, and the slope's variance, finite."""
_DAMPINGS = np.append(0, np.logspace(-7, 0.5, 40))[:, None]
"""Relative to the slope."""


class Quadratic(NamedTuple):
    slope: np.ndarray
    hessian: np.ndarray

    def at(self, steps: np.ndarray) -> np.ndarray:
        return ((self.slope + steps @ self.hessian / 2) * steps).sum(axis=1)


def coefficient_count(n: int) -> int:
    return n * (n + 3) // 2


def fitted(
    hessian: np.ndarray, steps: np.ndarray, rises: np.ndarray, probes: np.ndarray
) -> tuple[Quadratic, np.ndarray]:
    """And its doubt at each of the `probes`: about 1 at a known point on the unit sphere."""
    n, (first, second, factors) = len(hessian), _products(len(hessian))
    distances = np.sqrt((steps**2).sum(axis=1))
    weights = 1 / (_CUBIC_TERM * (distances**3 + _NEAR_MISS * distances))
    misses = weights * (rises - Quadratic(np.zeros(n), hessian).at(steps))
    rows, terms = weights[:, None] * _terms(steps), _terms(probes).T
    prior = np.diag(np.repeat([_FREE_SLOPE, 1], [n, len(factors)]))
    solved = solved_with(factor_of(rows, prior), np.column_stack([misses @ rows, terms]))
    change = np.zeros((n, n))
    change[first, second] = factors * solved[n:, 0]
    doubts = np.sqrt(abs((terms * solved[:, 1:]).sum(axis=0))) / _CUBIC_TERM
    return Quadratic(solved[:n, 0], hessian + change + change.T), doubts


def damped_steps(slope: np.ndarray, curvatures: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Along the path from Newton's step to the steepest, each cut to a length of 1."""
    size = abs(slope).max()
    damped = (curvatures - min(curvatures[0], 0)) / size + _DAMPINGS
    steps = -((slope / size) @ axes / damped) @ axes.T
    steps /= np.maximum(1, np.sqrt((steps**2).sum(axis=1, keepdims=True)))
    return np.where(np.isfinite(steps), steps, 0)


def _terms(steps: np.ndarray) -> np.ndarray:
    first, second, factors = _products(steps.shape[1])
    return np.hstack([steps, steps[:, first] * steps[:, second] * factors])


@cache
def _products(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their axes, and factors that give their coefficients the Hessian's Frobenius norm."""
    first, second = np.triu_indices(n)
    return first, second, np.where(first == second, 0.5, 0.5**0.5)
