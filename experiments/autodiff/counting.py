"""Counts a peer's calls, and stops it where ours would stop."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from experiments.common import TrialOver


class Counted:
    """`both` gives a value and its gradient, which is one call."""

    def __init__(self, both: Callable, budget: int, target: float) -> None:
        self.both, self.budget, self.target = both, budget, target
        self.calls, self.lowest = 0, np.inf

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.calls >= self.budget or self.lowest <= self.target:
            raise TrialOver
        value, gradient = self.both(x)
        self.calls, self.lowest = self.calls + 1, np.fmin(self.lowest, float(value))
        return float(value), np.asarray(gradient)

    @contextlib.contextmanager
    def until_it_stops(self) -> Iterator[None]:
        with contextlib.suppress(TrialOver), np.errstate(all="ignore"):
            yield
