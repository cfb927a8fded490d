"""Constraints that repeat each other.

Secants have rounding errors, so a repeated constraint looks slightly independent, and slightly at
odds with the others. Taken at its word, it would block a direction and have a huge multiplier.
The normals here are scaled to a size of about 1.
"""

from typing import Any

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, fori_loop
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul, matvec, solver

_BLURS_APART = 4
_SUSPECT_MULTIPLIER, _LEAST_ACTIVE_MULTIPLIER = 30, 1e-3


def repeats(normals: Array, equalities: Array) -> Array:
    """Which equalities follow from the others: Gram-Schmidt, with the longest row next."""
    xp, rows = backend_of(normals), np.arange(len(normals))

    def take_one(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, repeated = carry
        squares = (rest * rest).sum(axis=1)
        pivot = squares.argmax()
        is_new = squares[pivot] > (_BLURS_APART * _blur(normals)) ** 2
        shares = xp.where(is_new, matvec(rest, rest[pivot]) / squares[pivot], 0)
        return rest - shares[:, None] * rest[pivot][None], repeated & ~(is_new & (rows == pivot))

    whole = xp.concatenate([normals, equalities[:, None]], axis=1)
    return fori_loop(xp.asarray(min(whole.shape)), take_one, (whole, xp.ones(len(rows), bool)))[1]


def least_multipliers(multipliers: Array, normals: Array, missed: Array) -> Array:
    """Without the part by which constraints only push against each other, if all can be met."""
    xp, blur = backend_of(normals), _blur(normals)

    def projected() -> Array:
        active = xp.where(abs(multipliers[:, None]) > _LEAST_ACTIVE_MULTIPLIER, normals, 0)
        ridge = blur**2 * len(normals) * np.eye(normals.shape[1], dtype=normals.dtype)
        inverse = solver(matmul(active.T, active) + ridge)
        # Two opposed inequalities get half each, but only one can be violated at a time.
        return 2 * matvec(active, inverse(matvec(active.T, multipliers)))

    suspect = (abs(multipliers).max() > _SUSPECT_MULTIPLIER) & (missed.max() < _BLURS_APART * blur)
    return cond(suspect, projected, lambda: multipliers)


def _blur(normals: Array) -> float:
    """Well above the error of a one-sided secant, which is the square root of a rounding."""
    return float(np.finfo(normals.dtype).eps) ** 0.375
