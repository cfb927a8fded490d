"""A few evaluations that lie apart, by which a checkpoint knows its objective again.

The best point alone will not do: a change, such as in a penalty's weight, often vanishes there.
"""

from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._methods.region import Region

_COUNT = 3
_APART = 0.1
"""In scales of the problem. Going further counts for nothing, so that no outlier is chosen."""


class Witnesses(NamedTuple):
    points: np.ndarray
    evaluations: np.ndarray

    def chosen(self, others: Self | None, best: np.ndarray, region: Region) -> Self:
        """Of these and the others, each as far as can be from the best and from those before it."""
        points, rows = map(np.concatenate, zip(*filter(None, (others, self)), strict=True))
        room = np.where(np.isfinite(rows).all(axis=1), np.inf, 0)
        units, latest, kept = _APART * np.where(region.near > 0, region.near, 1), best, []
        for _ in range(_COUNT):
            room = np.minimum(room, np.minimum(abs(points - latest) / units, 1).sum(axis=1))
            if room.any():
                kept.append(room.argmax())
                latest = points[kept[-1]]
        return type(self)(points[kept], rows[kept])


def spread_about(x: np.ndarray, region: Region, lengths: np.ndarray) -> np.ndarray:
    """Points of the problem in one direction from `x`, at these lengths in its scales."""
    step = np.maximum(region.near, _APART * abs(x)) * (0.75 + np.cos(np.arange(len(x)) ** 2.0) / 4)
    if region.bounded:  # Away from the nearer bound.
        above, below = region.upper - x, x - region.lower
        step = np.minimum(step, np.maximum(above, below)) * np.where(above >= below, 1, -1)
    return region.whole(region.clip(x + lengths[:, None] * step)).astype(x.dtype)
