"""The covariance of fitted parameters, from the Jacobian of the residuals at the fit."""

from typing import Any

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul

MAX_PARAMETERS = 2_000
_MOST_JACOBIAN_ELEMENTS = 2**25
_LEAST_SIZE = 0.01
"""In scales of the problem, for a parameter that is fitted near 0."""
MOST_BEND = 0.01
"""Beyond this the slope is measured again, with shorter probes. Its error is about the square."""
_MOST_NARROWING = 1e-3


def rows_kept(parameters: int) -> int:
    """Longer residuals are sketched, with errors of about 1 / sqrt of this."""
    return _MOST_JACOBIAN_ELEMENTS // max(parameters, 1)


def first_distances(x: Array, near: Array, eps: Any) -> Array:
    xp = backend_of(x)
    return eps ** (1 / 3) * xp.maximum(abs(x), _LEAST_SIZE * xp.minimum(near, 1))


def shorter_distances(x: Array, first: Array, bends: Array, eps: Any) -> Array:
    """For a parameter far below its scale, or one such as the place of a narrow peak."""
    xp = backend_of(x)
    narrowing = xp.where(bends < 10 * MOST_BEND, MOST_BEND**2 / bends, _MOST_NARROWING)
    distances = xp.minimum(first * narrowing, xp.where(x == 0, np.inf, eps ** (1 / 3) * abs(x)))
    return xp.maximum(distances, eps ** (2 / 3) * abs(x)).astype(x.dtype)


def probe_offsets(x: Array, distance: Array, lower: Any, upper: Any) -> Array:
    """Two rows: on either side, or both on the inner side of a bound."""
    xp = backend_of(x)
    if lower is None:
        return xp.stack([distance, -distance])
    above, below = upper - x, x - lower
    first = xp.where(above >= below, 1, -1) * xp.minimum(distance, xp.maximum(above, below) / 2)
    return xp.stack([first, xp.where(xp.minimum(above, below) >= abs(first), -first, 2 * first)])


def slope_from(center: Array, sides: Any, offsets: Array) -> tuple[Array, Array]:
    """That of the parabola through three points; or of a secant, if the third has failed.

    Also gives the bend: by what share the two secants differ.
    """
    xp, (first, second) = backend_of(center), offsets
    one, other = (sides[0] - center) / first, (sides[1] - center) / second
    both = (second * one - first * other) / (second - first)
    slope = xp.where(xp.isfinite(both), both, xp.where(xp.isfinite(one), one, other))
    gap, size = abs(one - other).max(), xp.maximum(abs(one), abs(other)).max()
    return slope, xp.where(gap < np.inf, gap / xp.where(size > 0, size, 1), np.inf)


def covariance_of(
    slopes: Array, equalities: Array, estimated: Array, squares: Array, count: int, noise: Any
) -> Array:
    """`squares / (count - rank) * inverse(J^T J)`, within the equalities, as in `curve_fit`.

    `slopes` and `equalities` have a row for each parameter, and `count` residuals gave them. Those
    that were not `estimated` get zeros. `noise` is the relative error of the slopes.
    """
    xp, n = backend_of(slopes), len(slopes)
    slopes, equalities = (xp.where(estimated[:, None], a, 0) for a in (slopes, equalities))
    usable = xp.isfinite(slopes).all() & xp.isfinite(equalities).all() & xp.isfinite(squares)
    slopes, equalities = (xp.where(usable, a, 0) for a in (slopes, equalities))
    lengths = _lengths(slopes)
    normals = (equalities / lengths[:, None]).T
    normals = normals / _lengths(normals)[:, None]
    held = xp.diag((~estimated).astype(slopes.dtype))
    # A GPU takes a batch of SVDs one at a time unless they have at most 32 rows.
    stacked = xp.concatenate([(slopes / lengths[:, None]).T, normals, held])
    _, singular, axes = xp.linalg.svd(xp.linalg.qr(stacked, mode="r"))
    seen = singular > noise * singular[0]
    root = axes.T * xp.where(seen, 1 / singular, 0)[None]
    rank = seen.sum() - (~estimated).sum()
    if len(normals):
        _, pinning, pinned = xp.linalg.svd(matmul(normals, root), False)
        # An equality that repeats another leaves only noise, far below this.
        pinned = xp.where((pinning > noise**0.5)[:, None], pinned, 0)
        root, rank = root - matmul(matmul(root, pinned.T), pinned), rank - pinned.any(axis=1).sum()
    variance = choose(
        usable & (count > rank), squares / (count - rank).astype(squares.dtype), np.nan
    )
    root = xp.where(estimated[:, None], root / lengths[:, None], 0)
    # A parameter is unknown if it has a part, well above noise, in a direction that is not seen.
    unknown = usable & (xp.where(seen[:, None], 0, axes**2).sum(axis=0) > noise**0.75)
    covariance = xp.where(unknown[:, None] | unknown[None], np.inf, variance * matmul(root, root.T))
    return xp.where(
        estimated[:, None] & estimated[None], covariance, xp.zeros((n, n), slopes.dtype)
    )


def _lengths(rows: Array) -> Array:
    """Of each row, without overflow; 1 for a row of zeros."""
    xp = backend_of(rows)
    largest = abs(rows).max(axis=1, initial=0)
    largest = xp.where(largest > 0, largest, 1)
    return largest * xp.maximum(xp.sqrt(((rows / largest[:, None]) ** 2).sum(axis=1)), 1)
