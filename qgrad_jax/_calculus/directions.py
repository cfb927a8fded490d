"""Two-sided secants along k random directions: a q-gradient whose cost does not follow n.

For standard normal directions d, the mean of `d (f(x + h d) - f(x - h d)) / 2h` is the gradient of
f smoothed by a Gaussian of width h (Nesterov and Spokoiny, "Random gradient-free minimization of
convex functions").
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of, fori_loop
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul, rows
from qgrad_jax._calculus.secants import finite_slopes
from qgrad_jax._probing.chunks import even_split, items_at_once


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
