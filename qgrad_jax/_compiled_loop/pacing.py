"""How many iterations to take before returning to Python."""

import math
from dataclasses import dataclass

_SEGMENT_SECONDS = 0.25
_GROWTH, _WATCHED_GROWTH, _LONGEST_STRIDE = 8, 2, 2**30
_FEWEST_TIMED = 8
"""The time of fewer iterations is mostly that of the call, or of its compilation."""


@dataclass
class Pace:
    """The slowest that searches with one compilation have gone, in iterations a second."""

    slowest: float = math.inf

    def note(self, iterations: int, seconds: float) -> None:
        if iterations >= _FEWEST_TIMED:
            self.slowest = min(self.slowest, iterations / seconds)

    @property
    def first_stride(self) -> int:
        """Working up from 1 would take longer than a short search does."""
        return 1 if self.slowest == math.inf else math.ceil(_SEGMENT_SECONDS * self.slowest)


def next_stride(stride: int, seconds: float, seconds_left: float, watched: bool) -> int:
    allowed = min(_SEGMENT_SECONDS, max(seconds_left, 0)) / seconds
    growth = min(allowed, _WATCHED_GROWTH if watched else _GROWTH)
    return min(math.ceil(stride * growth), _LONGEST_STRIDE)
