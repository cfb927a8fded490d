"""Two-sided secants along k random directions: a q-gradient whose cost does not follow n.

For standard normal directions d, the mean of `d (f(x + h d) - f(x - h d)) / 2h` is the gradient of
f smoothed by a Gaussian of width h (Nesterov and Spokoiny, "Random gradient-free minimization of
convex functions").
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import backend_of, fori_loop
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, rows
from qgrad_jax._calculus.secants import divide_or_zero, finite_slopes
from qgrad_jax._probing.chunks import even_split, items_at_once

_USUAL_REACH = 1.5
"""In spreads. A ramp of this length is within 0.07 of the normal distribution function."""


class Directions(NamedTuple):
    """Direction j is the n draws from `normal[j]` on, times `signs`.

    Each is standard normal, and they are as nearly orthogonal as independent ones. But they take
    2n + k draws, not kn, and drawing would be most of the cost of a cheap objective.
    """

    signs: Array
    normal: Array

    @staticmethod
    def draws_for(n: int, count: int) -> int:
        return 2 * n + count - 1

    @classmethod
    def of(cls, normal: Array, n: int, count: int) -> Self:
        signs = backend_of(normal).sign(normal[:n])
        return cls(signs, normal[n : cls.draws_for(n, count)])

    def one(self, index: Any) -> jax.Array:
        return self.signs * jax.lax.dynamic_slice_in_dim(self.normal, index, len(self.signs))

    def rows(self, first: Any, count: int) -> Array:
        if isinstance(self.normal, np.ndarray):
            windows = np.lib.stride_tricks.sliding_window_view(self.normal, len(self.signs))
            return windows[first : first + count] * self.signs
        return jax.vmap(self.one)(first + np.arange(count, dtype=np.int32))

    def weighted_sum(self, weights: Array) -> Array:
        """A few rows at a time, so that memory stays O(n)."""
        xp = backend_of(weights)
        pieces, size = even_split(len(weights), items_at_once(len(self.signs)))
        spare = pieces * size - len(weights)
        padded = self._replace(normal=xp.pad(self.normal, (0, spare)))
        weights = xp.pad(weights, (0, spare)).reshape(pieces, size)

        def add(piece: Any, total: Array) -> Array:
            return total + matmul(weights[piece], padded.rows(piece * size, size))

        return fori_loop(xp.asarray(pieces, np.int32), add, xp.zeros_like(self.signs))


class DrawnDirections(NamedTuple):
    """From a distribution of the user's, each by a key of its own."""

    draw: Callable[[Array], jax.Array]
    key: Array

    def one(self, index: Any) -> jax.Array:
        return self.draw(rng.fold_in(self.key, index))

    def weighted_sum(self, weights: Array) -> Array:
        """Of their duals, which are drawn anew so that memory stays O(n)."""

        def term(index: Any) -> jax.Array:
            return weights[index] * dual(self.one(index))

        return jax.lax.fori_loop(1, len(weights), lambda index, sum_: sum_ + term(index), term(0))


def dual(directions: Array) -> Array:
    """Each over its mean square, so that the slopes are right whatever its variance, even none."""
    return divide_or_zero(directions, (directions**2).mean(axis=-1, keepdims=True))


def weights(values: Array) -> Array:
    """Of the directions, from a row ahead and a row behind. One with a failure is left out."""
    xp = backend_of(values)
    whole = xp.isfinite(values).all(axis=0)
    kept = whole | ~whole.any()  # If all have one, their other sides at least lead away from it.
    return xp.where(kept, rises(values), 0) / kept.sum(dtype=values.dtype)


def run_of(x: Array, spread: Array, lower: Any, upper: Any) -> Array:
    """What a weighted sum is divided by. Clipping shortens the secants: on a bound, by half."""
    if lower is None:
        return spread
    xp, usual = backend_of(x), _USUAL_REACH * spread
    inside = xp.minimum(upper - x, usual) + xp.minimum(x - lower, usual)
    return xp.where(lower < upper, clip(inside / (2 * _USUAL_REACH), spread / 2, spread), np.inf)


def level_of(values: Array) -> Array:
    """The mean of those that are finite; 0 if none is."""
    xp = backend_of(values)
    finite = xp.isfinite(values)
    return (xp.where(finite, values, 0) / xp.maximum(finite.sum(dtype=values.dtype), 1)).sum()


def rises(values: Array) -> Array:
    """Over one length of each direction, from a row of values ahead and a row behind.

    Beside a failed probe, the level of all the others stands in for the centre.
    """
    center = backend_of(values).zeros_like(values[0])
    return finite_slopes(center, level_of(values), rows(center + 1, center - 1), values)
