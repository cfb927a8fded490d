"""Takes the scale of each variable from `scale`, else from the bounds, else from the start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.checks import is_traced
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import BEYOND_DOUBT, MANY_VARIABLES, Region

# A box this much wider than the start is taken to mean "anywhere", not to give the local scale.
_DWARFING = 100
_LEAST_INTEGER_SCALE = 4


class Box(NamedTuple):
    """Flat vectors, or None where not given. `scale` has NaN for variables that were left out."""

    lower: Any
    upper: Any
    scale: Any
    integer: Any = None


@np.errstate(all="ignore")
def region_for(x: Array, box: Box, layout: Layout, value_eps: float, form: Form = PLAIN) -> Region:
    xp = jnp if is_traced(box) else backend_of(x)
    lower, upper, scale = (None if v is None else xp.asarray(v, x.dtype) for v in box[:3])
    size, nonzero = xp.abs(x), x != 0
    typical = xp.sum(size / xp.maximum(nonzero.sum(dtype=x.dtype), 1))
    size = xp.where(nonzero, size, xp.where(typical > 0, typical, 1))
    center, width, near = x, size, size
    guessed, room = xp.ones(len(x), bool), xp.full_like(x, np.inf)
    if lower is not None and upper is not None:
        half, room = upper / 2 - lower / 2, upper - lower
        guessed = ~xp.isfinite(half)
        center = xp.where(guessed, x, lower / 2 + upper / 2)
        width = xp.where(guessed, size, half)
        near = xp.minimum(width, _DWARFING * xp.maximum(size, 1))
        # Among many variables, no budget would do to narrow down even from a small multiple.
        own = xp.maximum(xp.maximum(size, typical), 1)
        loose = width > (BEYOND_DOUBT if len(x) > MANY_VARIABLES else _DWARFING) * own
        near = xp.where(loose, xp.minimum(own, near), near)
    if scale is not None:
        given = ~xp.isnan(scale)
        center = xp.where(given, x, center)
        width = xp.where(given, xp.minimum(scale, room), width)
        near, guessed = xp.where(given, width, near), guessed & ~given
    integer = None if box.integer is None else xp.asarray(box.integer)
    if integer is not None:
        # An integer stands for half a unit on either side, also at a bound.
        least = xp.where(integer & (room > 0), xp.minimum(_LEAST_INTEGER_SCALE, room / 2 + 0.5), 0)
        width, near = xp.maximum(width, least), xp.maximum(near, least)
    eps = xp.asarray(layout.eps, x.dtype)
    return Region(center, width, near, guessed, lower, upper, eps, value_eps, form, integer)


def estimated_variables(box: Box, n: int) -> Array:
    """Those of a fit that have a variance: the ones that are neither fixed nor integer."""
    free = np.ones(n, bool) if box.lower is None else box.lower < box.upper
    return free if box.integer is None else free & ~box.integer


def is_valid(x: Array, box: Box) -> Array:
    """The checks that concrete input gets up front, for input that is traced."""
    xp = backend_of(x)
    valid = xp.isfinite(x)
    if box.lower is not None:
        valid &= (box.lower.astype(x.dtype) <= x) & (x <= box.upper.astype(x.dtype))
    if box.scale is not None:
        valid &= ~((box.scale <= 0) | xp.isinf(box.scale))
    return valid.all()
