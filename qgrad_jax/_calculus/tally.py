"""The mean of noisy evaluations and its standard error, gathered a batch at a time."""

from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array


class Tally(NamedTuple):
    """Each field has an entry for each column of the evaluations. Failed ones are left out."""

    count: Array
    mean: Array
    size: Array
    """The norm of the deviations from the mean. Its square could overflow, or vanish."""

    @classmethod
    def empty(cls, like: Array) -> Self:
        return cls(*[backend_of(like).zeros_like(like)] * 3)

    def plus(self, rows: Array) -> Self:
        """From the deviations, so that equal values keep their mean exactly and have no error."""
        xp, finite = backend_of(rows), backend_of(rows).isfinite(rows)
        any_one = xp.where(finite, rows, -np.inf).max(axis=0)
        origin = xp.where((self.count > 0) | ~finite.any(axis=0), self.mean, any_one)
        deviations = xp.where(finite, rows - origin[None], 0)
        count, total = self.count + finite.sum(axis=0, dtype=rows.dtype), deviations.sum(axis=0)
        shift = total / xp.maximum(count, 1)
        largest = xp.maximum(self.size, abs(deviations).max(axis=0))
        unit = xp.where(largest > 0, largest, 1)
        squares = (self.size / unit) ** 2 + ((deviations / unit[None]) ** 2).sum(axis=0)
        squares -= (total / unit) * (shift / unit)
        return type(self)(count, origin + shift, unit * xp.sqrt(xp.maximum(squares, 0)))

    @property
    def plain_error(self) -> Array:
        """Infinite for fewer than two values."""
        xp = backend_of(self.count)
        error = self.size / xp.sqrt(xp.maximum(self.count * (self.count - 1), 1))
        return xp.where((self.count > 1) & (error < np.inf), error, np.inf)

    @property
    def error(self) -> Array:
        """With the spread of Student's t, since few values may lie close together by chance."""
        xp, freedom = backend_of(self.count), self.count - 1
        return self.plain_error * xp.sqrt(xp.maximum(freedom, 1) / xp.maximum(freedom - 2, 0.1))

    @property
    def margin(self) -> Array:
        """The true mean is further than this on one side only about once in 300 times."""
        xp = backend_of(self.count)
        return self.plain_error * (2.7 + 8 / xp.maximum(self.count - 1.8, 0.1))
