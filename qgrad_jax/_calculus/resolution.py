"""What an objective can resolve, as its values show it. A dtype gives only a lower bound."""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matvec

ALONG_A_LINE = np.array([0, 0.133, 0.295, 0.416, 0.618, 0.781, 1])
BEHIND = 0.618
"""The second probe over the first. Both are uneven, so that no grid of floats hides its steps."""
MOST_ROUNDS = 6
_POWERS = np.vander(ALONG_A_LINE, 3)
_OFF_A_PARABOLA = np.eye(len(_POWERS)) - _POWERS @ np.linalg.pinv(_POWERS)
_LEAST_SIZE = 0.01
"""In scales of the problem. A variable near 0 still needs probes that rounding does not drown."""
_FIRST_CHECK = 20
"""In first guesses: far enough that any part of the objective in float32 moves."""
_SATURATED, _STRIDE, _ALIKE = 0.3, 300, 3


def noise_level(values: Array) -> Array:
    """How far the values at `ALONG_A_LINE` stray from a parabola.

    Over a short line only noise is left, as in Moré and Wild, "Estimating computational noise".
    """
    off = backend_of(values).asarray(_OFF_A_PARABOLA, values.dtype)
    return abs(matvec(off, values - values[0])).sum() / (len(values) - 3)


def first_guess(x: Array, near: Array, eps: Any) -> Array:
    """The best distance for a secant if the objective bends over |x|, and only rounds."""
    xp = backend_of(x)
    return xp.sqrt(eps) * xp.maximum(abs(x), _LEAST_SIZE * xp.minimum(near, 1 / eps))


class Reading(NamedTuple):
    """What two probes along each axis have shown."""

    bend: Array
    """The share by which their secants differ."""
    unmoved: Array
    """Whether they changed nothing at all."""
    rounding: Array
    """The least noise that there can be, in units of x."""


class Spacing(NamedTuple):
    """Searches for the probe distance at which the secants on both sides of x agree best.

    Their bend is `noise / distance + distance / length`. One distance cannot tell those terms
    apart, but two can. Each field has an entry for each variable.
    """

    distance: Array
    """The next to try."""
    best: Array
    least_bend: Array
    longest: Array
    longest_bend: Array
    noise: Array
    """In units of x, where more than rounding has been seen."""

    @classmethod
    def starting(cls, guess: Array, known: Array) -> Self:
        """From a `known` distance, if that is not the `first_guess`."""
        xp = backend_of(guess)
        first = xp.where(known < guess, known, xp.maximum(known, _FIRST_CHECK * guess))
        return cls(first, known, xp.full_like(guess, np.inf), 0 * guess, 0 * guess, 0 * guess)

    def after(self, reading: Reading, widest: Array) -> Self:
        (bend, unmoved, rounding), tried = reading, self.distance
        xp, longest, before = backend_of(bend), self.longest, self.longest_bend
        bend = xp.where(unmoved | ~(bend < 1), 1, bend)
        saturated, was_saturated = bend >= _SATURATED, before >= _SATURATED
        # A shorter probe bends less, unless it is noise that bends it.
        noisy = (tried < longest) & (
            saturated | ~was_saturated & (bend * longest > _ALIKE * before * tried)
        )
        seen = xp.where(noisy, xp.where(saturated, before * longest, bend * tried), 0)
        noise = xp.maximum(xp.maximum(self.noise, seen), xp.where(unmoved, tried, 0))
        replaced = (tried > longest) | (was_saturated & ~saturated)
        longest, before = xp.where(replaced, tried, longest), xp.where(replaced, bend, before)
        better = (bend < self.least_bend) & ~saturated
        best, least = xp.where(better, tried, self.best), xp.where(better, bend, self.least_bend)

        floor = xp.maximum(noise, xp.where(rounding < tried, rounding, tried))
        # Beyond saturation the length may be far shorter than any distance so far.
        power = xp.where(least < np.inf, 0.5, 0.25).astype(bend.dtype)
        balanced = floor ** (1 - power) * (longest / before) ** power
        distance = xp.where(before * longest > _ALIKE**2 * floor, balanced, _STRIDE * longest)
        return type(self)(
            clip(distance, _ALIKE * floor, widest), best, least, longest, before, noise
        )

    def is_open(self, wanted: Any) -> Array:
        """Where the bend is above the one `wanted`, and an untried distance may lower it."""

        def is_new(tried: Array) -> Array:
            return (self.distance > _ALIKE * tried) | (_ALIKE * self.distance < tried)

        untried = is_new(self.longest) & (is_new(self.best) | (self.least_bend == np.inf))
        return (self.least_bend > wanted) & untried
