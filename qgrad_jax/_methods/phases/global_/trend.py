"""Tells from a noisy sequence of levels when a search has stopped paying."""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array

_CONVERGING = 10
"""A window is slow unless the spread of the values shrinks by this factor."""
_MAX_SETBACKS = 2
"""One window that is no lower than the last may be chance."""
_HOPELESS_WINDOWS, _HOPELESS_SPREADS = 20, 1e3
"""It is dropped if the record lies this many windows' falls, or spreads of the values, below."""


class Trend(NamedTuple):
    total: Array
    seen: Array
    """The sum and number of the levels in this window."""
    previous: Array
    spread: Array
    """Their mean in the last window, and the spread of the values at its end."""
    setbacks: Array
    slow_windows: Array


def start(like: Array) -> Trend:
    zero = backend_of(like).zeros((), like.dtype)
    return Trend(zero, zero, zero + np.inf, zero, zero, zero)


def follow(
    trend: Trend, level: Array, spread: Array, record: Array, window: Array, windows: Any
) -> tuple[Trend, Array]:
    """Take in a level, and say whether to give up: stalled, too slow, or far from `record`.

    After so many slow `windows`, a descent from where it has got to is quicker.
    """
    xp, total, count = backend_of(level), trend.total + level, trend.seen + 1
    full, mean, gap = count >= window, total / count, level - record
    fall, zero = trend.previous - mean, xp.zeros_like(level)
    slow = trend.slow_windows + choose(_CONVERGING * spread < trend.spread, 0, 1)
    closed = Trend(zero, zero, mean, spread, choose(fall > 0, 0, trend.setbacks + 1), slow)
    trend = select(full, closed, trend._replace(total=total, seen=count))
    hopeless = (_HOPELESS_SPREADS * spread < gap) | (
        full & (_HOPELESS_WINDOWS * xp.maximum(fall, spread) < gap)
    )
    return trend, hopeless | (trend.setbacks >= _MAX_SETBACKS) | (trend.slow_windows >= windows)
