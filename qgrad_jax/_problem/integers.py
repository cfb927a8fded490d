"""Which variables take whole values, and their bounds and starts."""

from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_traced, namespace
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._problem.bounds import refuse_where


def integer_mask(layout: Layout, integer: Any) -> np.ndarray | None:
    """None if there are no integer variables."""
    if is_traced(integer):
        raise TypeError("integer selects code, so it cannot be traced; pass a NumPy mask.")
    if integer is None:
        return None
    flags = np.asarray(layout.spread("integer", jax.device_get(integer), np.float64, missing=0))
    message = "integer{at} is {flag}, but integer is a mask: True, or True or False for each of x."
    refuse_where(layout, (flags != 0) & (flags != 1), message, flag=flags)
    return flags == 1 if flags.any() else None


def whole_bounds(layout: Layout, mask: np.ndarray, lower: Any, upper: Any) -> tuple[Any, Any]:
    xp = namespace(lower, upper)
    low, high = xp.where(mask, xp.ceil(lower), lower), xp.where(mask, xp.floor(upper), upper)
    if xp is np:
        message = (
            "x{at} is an integer variable, but its bounds [{lower}, {upper}] hold no integer. "
            "Widen them, or leave it out of `integer`."
        )
        refuse_where(layout, low > high, message, lower=lower, upper=upper)
    return low, high


def made_whole(
    layout: Layout, mask: np.ndarray, starts: Any, lower: Any, upper: Any
) -> tuple[Any, Any, Any]:
    """The starts move to the nearest whole values in the bounds; but a traced one outside stays."""
    xp = namespace(starts, lower, upper)
    rounded = xp.round(starts)
    if lower is not None:
        inside = (lower[None] <= starts) & (starts <= upper[None])
        lower, upper = whole_bounds(layout, mask, lower, upper)
        rounded = xp.where(inside, xp.clip(rounded, lower[None], upper[None]), starts)
    rounded = xp.where(rounded == 0, 0, rounded)  # Not -0, which would count as another point.
    return xp.where(mask[None], rounded, starts).astype(starts.dtype), lower, upper
