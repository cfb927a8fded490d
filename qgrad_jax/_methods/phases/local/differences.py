"""The slope and the curvature along each column of a frame, from the values at its probes."""

from typing import NamedTuple

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip

UNRESOLVED_RESCALE = 3.0
"""A column grows by this factor if it shows no curvature, and shrinks by it if a probe fails."""
_MAX_RESCALE = 1.3
"""Otherwise a ripple or a kink would undo what the frame has learned."""
_MAX_FIRST_RESCALE = 1e4
"""At first there is nothing to undo, and the variables' scales may be far apart."""
_ROUNDINGS_PER_CURVATURE = 8
"""A second difference below this many roundings of the values is noise."""
_SLOPE_PER_UNSEEN_CURVATURE = 1e3
"""Where no column curves, the curvature is taken to be so small that the step goes far."""


class Differences(NamedTuple):
    slope: Array
    """The first difference along each column."""
    curvature: Array
    """The typical second difference."""
    rescale: Array
    """The factor for each column that would give it that second difference."""


def measure(
    value: Array, sides: Array, probed: Array, expected: Array, first: Array, value_eps: float
) -> Differences:
    """`probed` is a mask like `sides`. A column probed on one side has the `expected` curvature."""
    xp = backend_of(sides)
    tiny = float(xp.finfo(sides.dtype).tiny)
    ahead = xp.where(probed[0], sides[0] - value, 0)
    behind = xp.where(probed[1], sides[1] - value, expected - ahead)
    finite = xp.isfinite(ahead) & xp.isfinite(behind)
    # Beside a failed probe, slope only away from the failure.
    lone = xp.where(xp.isfinite(ahead), xp.minimum(ahead, 0), -xp.minimum(behind, 0))
    slope = xp.where(finite, ahead / 2 - behind / 2, xp.where(xp.isfinite(lone), lone, 0))

    bend = abs(ahead + behind)
    rounding = _ROUNDINGS_PER_CURVATURE * value_eps * (abs(value) + abs(ahead) + abs(behind))
    resolved = finite & (bend > rounding + tiny)
    count = resolved.sum(dtype=bend.dtype)
    geometric_mean = xp.exp(xp.log(xp.where(resolved, bend, 1)).sum() / count)
    unseen = abs(slope).max() / _SLOPE_PER_UNSEEN_CURVATURE + tiny
    curvature = choose(count > 0, geometric_mean, unseen)

    limit = choose(first, _MAX_FIRST_RESCALE, _MAX_RESCALE)
    unresolved = xp.where(finite, UNRESOLVED_RESCALE, 1 / UNRESOLVED_RESCALE)
    rescale = xp.where(resolved, clip(xp.sqrt(curvature / bend), 1 / limit, limit), unresolved)
    return Differences(slope, curvature, rescale)
