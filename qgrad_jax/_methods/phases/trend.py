"""Tells from a noisy sequence of levels when a search has stopped paying."""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array

_MAX_WINDOWS = 10
"""By then a descent from where it has got to is quicker."""
_MAX_SETBACKS = 2
"""One window that is no lower than the last may be chance."""
_HOPELESS_WINDOWS, _HOPELESS_SPREADS = 20, 1e3
"""It is dropped if the record lies this many windows' falls, or spreads of the values, below."""


class Trend(NamedTuple):
    total: Array
    seen: Array
    """The sum and number of the levels in this window."""
    previous: Array
    """Their mean in the last window."""
    setbacks: Array
    windows: Array


def start(like: Array) -> Trend:
    zero = backend_of(like).zeros((), like.dtype)
    return Trend(zero, zero, zero + np.inf, zero, zero)


def follow(
    trend: Trend, level: Array, spread: Array, record: Array, window: Array
) -> tuple[Trend, Array]:
    """Take in a level, and say whether to give up: stalled, too slow, or far from `record`."""
    xp, total, count = backend_of(level), trend.total + level, trend.seen + 1
    full, mean, gap = count >= window, total / count, level - record
    fall, zero = trend.previous - mean, xp.zeros_like(level)
    closed = Trend(zero, zero, mean, choose(fall > 0, 0, trend.setbacks + 1), trend.windows + 1)
    trend = select(full, closed, trend._replace(total=total, seen=count))
    hopeless = (_HOPELESS_SPREADS * spread < gap) | (
        full & (_HOPELESS_WINDOWS * xp.maximum(fall, spread) < gap)
    )
    return trend, hopeless | (trend.setbacks >= _MAX_SETBACKS) | (trend.windows >= _MAX_WINDOWS)
