"""What the descents on a q-Jacobian share: how the region changes, and when to give up."""

from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._methods.region import Region

LEAST_GAIN = 8
"""In roundings of the value. A smaller one is not worth trying for."""
POOR_SHARE, _GOOD_SHARE = 0.25, 0.7
"""Of the predicted gain."""
_GROWTH, _LEAST_ZOOM, _MOST_ZOOM_AFTER_A_POOR_STEP = 2.5, 0.15, 0.5
_MISSES_BEFORE_DOUBT, _MAX_MISSES = 3, 12
_HOPELESS_ITERATIONS, _PACE_KEPT = 30, 0.3
"""It is dropped if its recent gains would not reach the record in this many iterations."""
_MIN_ITERATIONS, _MAX_ITERATIONS, _MAX_ITERATIONS_PER_VARIABLE = 4, 200, 10


class Progress(NamedTuple):
    iteration: Array
    misses: Array
    """Trials in a row that were not taken."""
    pace: Array
    """A fading maximum of the gain in one step."""

    def after_probes(self) -> Self:
        return self._replace(iteration=self.iteration + 1)

    def after_trial(self, taken: Array, gain: Array) -> Self:
        pace = backend_of(gain).maximum(gain, _PACE_KEPT * self.pace)
        moved = self._replace(misses=0 * self.misses, pace=pace)
        return select(taken, moved, self._replace(misses=self.misses + 1))

    def doubts_the_slopes(self, wide: Array, two_sided: Array) -> Array:
        """Wide probes follow the radius down, and so are worth taking again and again."""
        due = (self.misses > 0) & (self.misses % _MISSES_BEFORE_DOUBT == 0)
        return due & (wide | (~two_sided & (self.misses == _MISSES_BEFORE_DOUBT)))

    @property
    def is_stuck(self) -> Array:
        return self.misses >= _MAX_MISSES

    def is_hopeless(self, above_record: Array) -> Array:
        return (self.iteration > _MIN_ITERATIONS) & (
            _HOPELESS_ITERATIONS * self.pace < above_record
        )

    def is_too_long(self, x: Array) -> Array:
        return self.iteration > _MAX_ITERATIONS + _MAX_ITERATIONS_PER_VARIABLE * len(x)


def start(x: Array) -> Progress:
    xp = backend_of(x)
    return Progress(xp.zeros((), np.int32), xp.zeros((), np.int32), xp.zeros((), x.dtype))


def zoom(share: Array) -> Array:
    """The next radius over the step, after one that gave this share of the predicted gain."""
    vertex = clip(0.5 / (1 - share), _LEAST_ZOOM, _MOST_ZOOM_AFTER_A_POOR_STEP)
    shrunk = choose(share > -np.inf, vertex, _LEAST_ZOOM)
    return choose(share > POOR_SHARE, choose(share > _GOOD_SHARE, _GROWTH, 1), shrunk)


def is_vanishing(x: Array, trial: Array, region: Region) -> Array:
    """Towards a minimum at 0 the floats would go on resolving steps for ever."""
    return (abs(trial - x) <= region.eps * (abs(x) + region.eps * region.reach(x))).all()
