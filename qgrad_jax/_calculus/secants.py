"""Where to probe, and the slopes that the probes give."""

from typing import Any

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, rows


def at_least(offsets: Array, floor: Any) -> Array:
    """`offsets`, pushed away from zero to a magnitude of at least `floor`."""
    xp = backend_of(offsets)
    return xp.where(offsets < 0, xp.minimum(offsets, -floor), xp.maximum(offsets, floor))


def resolution(x: Array, eps: Any) -> Array:
    """The smallest offset that is sure to move `x`."""
    return 4 * eps * abs(x) + float(backend_of(x).finfo(x.dtype).tiny) ** 0.75


def shortest_secant(eps: Array, two_sided: bool) -> Array:
    """The relative length below which rounding spoils a secant more than shortening improves it."""
    return eps ** (1 / 3 if two_sided else 1 / 2)


def probe_positions(x: Array, offsets: Array, two_sided: bool) -> Array:
    """One row of probed coordinates for each side."""
    return rows(x + offsets, x - offsets) if two_sided else (x + offsets)[None]


def secant_ends(x: Array, value: Array, positions: Array, values: Array) -> tuple[Array, Array]:
    """Rise and run of each secant. The run is the one that the floats really took."""
    if len(positions) == 2:
        return values[0] - values[1], positions[0] - positions[1]
    return values[0] - value, positions[0] - x


def divide_or_zero(rise: Array, run: Array) -> Array:
    """`rise / run`, or zero where `run` is; its gradient has no NaN either."""
    xp, moved = backend_of(run), run != 0
    return xp.where(moved, rise, 0) / xp.where(moved, run, 1)


def finite_slopes(x: Array, value: Array, positions: Array, values: Array) -> Array:
    """Secant slopes for a search, which must go on where the objective is not finite.

    A failed probe is replaced by x, so the other side still gives a slope, unless that leads to the
    failure. If x itself failed, the slopes lead to the probes that did not.
    """
    xp = backend_of(values)
    finite, centre_finite = xp.isfinite(values), xp.isfinite(value)
    centre = xp.where(centre_finite, value, 0)
    kept = xp.where(finite, positions, x[None])
    rise, run = secant_ends(x, centre, kept, xp.where(finite, values, centre))
    escape = xp.sign(x - kept[0])
    if len(positions) == 2:
        escape = xp.where(finite[0], escape, xp.sign(x - kept[1]))
        leads_away = rise * xp.sign(run) * escape > 0
        rise = xp.where((finite[0] & finite[1]) | leads_away, rise, 0)
    # XLA stores a quotient, but repeats whatever follows it in every kernel that reads the slopes.
    slopes = divide_or_zero(xp.where(centre_finite, rise, escape), xp.where(centre_finite, run, 1))
    largest = float(xp.finfo(slopes.dtype).max)
    return clip(slopes, -largest, largest)


def positions_inside(x: Array, distances: Array, lower: Any, upper: Any, behind: Any) -> Array:
    """Two for each variable: ahead, and this share `behind`; or beside a bound, both inside."""
    xp = backend_of(x)
    if lower is None:
        return rows(x + distances, x - behind * distances)
    above, below = upper - x, x - lower
    upwards = (above >= distances) | (above >= below)
    ahead, back = xp.where(upwards, above, below), xp.where(upwards, below, above)
    first, further = xp.minimum(distances, ahead), 1 + behind
    second = xp.where(ahead >= further * first, further * first, first / further)
    second = xp.where(back >= behind * first, -behind * first, second)
    sign = xp.where(upwards, 1, -1).astype(x.dtype)
    return clip(rows(x + sign * first, x + sign * second), lower[None], upper[None])


def parabolas(rises: Array, runs: Array) -> tuple[Array, Array, Array]:
    """Through a centre and two probes: the slopes, the second derivatives, and the gaps between
    the two secants. Where a probe has failed the other one stands alone, with no curvature.
    """
    xp = backend_of(rises)
    known = xp.isfinite(rises) & (runs != 0)
    secants = xp.where(known, rises / runs, 0)
    both = known[0] & known[1] & (runs[0] != runs[1])
    gaps = xp.where(both, secants[0] - secants[1], 0)
    halves = xp.where(both, gaps / (runs[0] - runs[1]), 0)
    slopes = xp.where(known[0], secants[0] - halves * runs[0], secants[1])
    return xp.where(known[0] | known[1], slopes, np.nan), 2 * halves, gaps
