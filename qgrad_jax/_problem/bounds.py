"""The box, as flat vectors that the variables' own dtypes can represent."""

from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_traced
from qgrad_jax._arrays.layout import Layout


def refuse_where(layout: Layout, bad: Any, message: str, **vectors: Any) -> None:
    """Raise for the first bad variable, with its path as `{at}` and its entry of each vector.

    If `bad` has a row for each run, `{run}` is the index of that.
    """
    if np.any(bad):
        index = np.unravel_index(np.argmax(bad), np.shape(bad))
        entries = {name: np.broadcast_to(v, np.shape(bad))[index] for name, v in vectors.items()}
        at, run = layout.path_of(int(index[-1])), f"[{index[0]}]"
        raise ValueError(message.format(at=at, run=run, **entries))


def flat_bounds(layout: Layout, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Checked if concrete. `(None, None)` if no bounds were given."""
    if lower is None and upper is None:
        return None, None
    traced = is_traced(lower, upper)
    dtype = layout.dtype if traced else np.float64
    lower = layout.spread("lower", lower, dtype, missing=-np.inf)
    upper = layout.spread("upper", upper, dtype, missing=np.inf)
    if traced:
        return layout.round(lower), layout.round(upper)
    for name, bound, wrong_side in (("lower", lower, np.inf), ("upper", upper, -np.inf)):
        message = name + "{at} is {bound}; give a number, or None to leave that side open."
        refuse_where(layout, np.isnan(bound) | (bound == wrong_side), message, bound=bound)
    message = "lower{at} = {lower} is above upper{at} = {upper}; swap them, or make them equal."
    refuse_where(layout, lower > upper, message, lower=lower, upper=upper)
    return lower, upper


def nearest(layout: Layout, bound: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return layout.flatten(layout.unflatten(bound), layout.dtype)


def rounded_inward(layout: Layout, lower: np.ndarray, upper: np.ndarray) -> tuple[Any, Any]:
    """The widest representable box inside the given one; the nearest if there is none."""

    def step(bound: np.ndarray, toward: float) -> np.ndarray:
        leaves = jax.tree.map(
            lambda leaf: np.nextafter(leaf, np.asarray(toward, leaf.dtype)), layout.unflatten(bound)
        )
        return layout.flatten(leaves, layout.dtype)

    low, high = nearest(layout, lower), nearest(layout, upper)
    inner_low = np.where((low < lower) & np.isfinite(low), step(low, np.inf), low)
    inner_high = np.where((high > upper) & np.isfinite(high), step(high, -np.inf), high)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, high, inner_high)
