"""How short the probes of a q-Jacobian may be. A descent measures it in doubt, and at its end."""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._calculus.resolution import BEHIND, MOST_ROUNDS, Reading, Spacing
from qgrad_jax._calculus.secants import positions_inside
from qgrad_jax._methods.phases.phase import Launch, Phase
from qgrad_jax._methods.region import Region

_NEW_GAIN = 1e-3
"""Of the value. After so much, the end of the descent is checked again."""
_GROWTH_WHILE_UNMOVED, _WIDEST_SHARE = 100, 0.01
_MISJUDGED = 0.1


class Resolution(NamedTuple):
    factor: Array
    """For each variable, the shortest distance over the `first_guess`."""
    spacing: Spacing
    rounds: Array
    """That the measurement may still take; 0 outside one."""
    checked: Array
    """The value at which the descent was last about to end."""

    @classmethod
    def guessed(cls, x: Array) -> Self:
        xp, ones = backend_of(x), backend_of(x).ones_like(x)
        return cls(ones, Spacing.starting(ones, ones), xp.zeros((), np.int32), np.inf * ones[0])

    @property
    def measuring(self) -> Array:
        return self.rounds > 0

    def positions(self, x: Array, distances: Array, guess: Array, region: Region) -> Array:
        xp = backend_of(x)
        floor = xp.minimum(self.factor * guess, xp.maximum(guess, _WIDEST_SHARE * region.reach(x)))
        own = select(self.measuring, self.spacing.distance, xp.maximum(distances, floor))
        behind = xp.where(self.measuring, BEHIND, xp.ones_like(x))
        if region.integer is not None:
            own = xp.where(region.integer, xp.maximum(xp.round(distances), 1), own)
            behind = xp.where(region.integer, 1, behind)
        return region.whole(positions_inside(x, own, region.lower, region.upper, behind))

    def is_unchecked(self, value: Array) -> Array:
        return value + _NEW_GAIN * abs(value) < self.checked

    def begun(self, ending: Array, doubts: Array, value: Array, guess: Array) -> Self:
        spacing = Spacing.starting(guess, self.factor * guess)
        later = self._replace(spacing=spacing, rounds=np.int32(MOST_ROUNDS))
        return select(ending, later._replace(checked=value), select(doubts, later, self))

    def after(self, reading: Reading, aim: Any, x: Array, guess: Array, region: Region) -> Self:
        """It goes on measuring while a bend is above the `aim`, and ends at the best distances."""
        xp, old = backend_of(x), self.spacing
        later = old.after(reading, xp.maximum(region.reach(x), abs(x)))
        open_ = later.is_open(aim) & (self.rounds > 2) & (region.width > 0)
        open_ = open_ if region.integer is None else open_ & ~region.integer
        best = xp.where(later.least_bend < np.inf, later.best, old.distance)
        later = later._replace(distance=xp.where(open_, later.distance, best))
        again = (later.distance != old.distance).any() & (self.rounds > 1)
        rounds = select(again, self.rounds - 1, 0 * self.rounds)
        measured = self._replace(factor=later.best / guess, spacing=later, rounds=rounds)
        grown = xp.minimum(self.factor * _GROWTH_WHILE_UNMOVED, 1 / region.eps)
        unmeasured = self._replace(factor=xp.where(reading.unmoved, grown, self.factor))
        return select(self.measuring, measured, unmeasured)


def rescaled(descent: Phase, state: Any, region: Region) -> Any:
    """It starts again where a scale is far beyond the length over which the objective bends, as
    after a guess from a timestamp.
    """
    xp, x, resolution = backend_of(state.x), state.x, state.resolution
    lengths = resolution.spacing.best / resolution.spacing.least_bend
    overrated = (resolution.factor < _MISJUDGED) & (lengths < _MISJUDGED * state.scale)
    overrated &= (lengths > 0) & ~resolution.measuring

    def again() -> Any:
        spread, value = xp.where(overrated, lengths, state.scale), state.evaluation[0]
        launch = Launch(x, value, spread, np.int32(1), xp.ones_like(x), 0, state.evaluation[1:])
        return descent.start(launch, region)._replace(resolution=resolution)

    return cond(overrated.any(), again, lambda: state)
