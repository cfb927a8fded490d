"""By how much each constraint may be missed, if the user has not said.

A fixed figure would switch off a constraint in small units. So it follows the constraint's size:
its slope times |x|, from pairs of close points at its boundary. Its values elsewhere are no guide,
since a pole or an exponential can have any. For an equality in large units, see `Claim`.
"""

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import Region

# The most that is allowed in the constraint's own units, and as a share of its size.
_IN_FLOAT64, _IN_FLOAT32 = (1e-6, 1e-8), (1e-4, 1e-5)
_CLOSE, _AT_THE_BOUNDARY = 0.03, 1e-3
"""Distances between the points of a pair, and from them to the boundary, relative to |x|."""
_LEAST_SIZE, _LEAST_INTEGER_SIZE = 0.01, 100
"""Of |x|: in scales of the problem, and so that a step of 1 is close."""
_SHARE_OF_A_JUMP = 0.1
_ROUNDINGS = 64


def shown_by(points: Array, vectors: Array, region: Region) -> Array:
    """The first row is the best point, and the others are those of a request."""
    xp, form = backend_of(vectors), region.form
    values = vectors[:, : form.constraints]
    known = 1 + (values[1:, 0] < np.inf).argmax()
    tolerances = xp.maximum(*(_from_pairs(row, points, values, region) for row in (0, known)))
    if region.integer is None:
        return tolerances
    # A lattice point cannot move inside, and may have no close neighbour that is known.
    slack = xp.where(values[0] < 0, -values[0], 0)
    return xp.maximum(tolerances, xp.minimum(_ROUNDINGS * form.eps * slack, _limits(form)[0]))


def for_sizes(sizes: Array, n: int, form: Form) -> Array:
    absolute, relative = _limits(form)
    return backend_of(sizes).minimum(relative * n * sizes, absolute)


def _limits(form: Form) -> tuple[float, float]:
    return _IN_FLOAT32 if form.single else _IN_FLOAT64


def _from_pairs(row: Array | int, points: Array, values: Array, region: Region) -> Array:
    """Of one row with each of the others."""
    xp, form, n = backend_of(values), region.form, points.shape[1]
    units = xp.maximum(abs(points[row]), _LEAST_SIZE * region.near)
    if region.integer is not None:
        units = xp.where(region.integer, xp.maximum(units, _LEAST_INTEGER_SIZE), units)
    moves = abs(points - points[row][None]) / xp.where(units > 0, units, 1)[None]
    distances, changes = moves.max(axis=1, keepdims=True), abs(values - values[row][None])
    sizes = changes / distances
    telling = (distances > form.eps**0.5 / 10) & (distances < _CLOSE) & (sizes < np.inf)
    telling &= xp.minimum(abs(values), abs(values[row])[None]) <= _AT_THE_BOUNDARY * sizes
    allowed = xp.minimum(for_sizes(sizes, n, form), _SHARE_OF_A_JUMP * changes)
    return xp.where(telling, allowed, 0).max(axis=0).astype(values.dtype)
