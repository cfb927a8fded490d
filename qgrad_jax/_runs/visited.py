"""Every point that a run with integer variables has paid for: a log, and a hash index into it.

Such a search comes back to its points all the time, so unlike `KnownPoints` this forgets none.
Its lookups take longer, so other searches do not use it.
Once it holds a whole lattice, the points that failed are due once more, and get a second entry.
NumPy appends in place, since a copy for each request would take longer than the search. An older
state ignores the entries beyond its own count, and makes a copy before it adds to them.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.request import Request
from qgrad_jax._runs.known_points import Recall, hashes_of, twins

_FEWEST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 2**10, 2**20, 2**24
_WAYS, _POINTS_PER_BUCKET = 16, 4
"""Of a full log, about one bucket in a million overflows."""
_EMPTY = np.iinfo(np.int32).max


def capacity_for(points: float, columns: int) -> int:
    """A power of 4, so that near budgets share a compilation."""
    capacity = _FEWEST_POINTS
    while capacity < min(points, _MOST_POINTS) and 4 * capacity * columns <= _MOST_NUMBERS:
        capacity *= 4
    return capacity


class Visited(NamedTuple):
    hashes: Array
    evaluations: Array
    length: Array
    buckets: Array
    """Rows of places in the log."""
    free_streak: Array
    points: Array
    owed: Array
    """Those of the lattice, and how many of them are yet to get their second entry."""

    @classmethod
    def with_only(cls, x: Array, evaluation: Array, capacity: int, points: Any) -> Self:
        return cls.of(hashes_of(Request(x[None])), evaluation[None], capacity, points)

    @classmethod
    def of(cls, hashes: Array, evaluations: Array, capacity: int, points: Any) -> Self:
        xp, zero = backend_of(hashes), backend_of(hashes).zeros((), np.int32)
        empty = cls(
            xp.zeros((capacity, hashes.shape[1]), hashes.dtype),
            xp.zeros((capacity, evaluations.shape[1]), evaluations.dtype),
            zero,
            xp.full((capacity // _POINTS_PER_BUCKET, _WAYS), _EMPTY, np.int32),
            zero,
            xp.asarray(xp.minimum(points, _EMPTY // 2)).astype(np.int32),
            zero,
        )
        return empty.with_points(hashes, evaluations, xp.ones(len(hashes), bool))

    @property
    def is_exhausted(self) -> Array:
        return (self.length >= self.points) & ((self.owed == 0) | (self.length == len(self.hashes)))

    def recall(self, hashes: Array, wanted: Array, leading: int = 0) -> Recall:
        xp, places = backend_of(hashes), self.buckets[self._bucket_of(hashes)]
        used = places < self.length
        places = xp.where(used, places, 0)
        found = used & (self.hashes[places] == hashes[:, None]).all(axis=2)
        stored, known = self.evaluations[xp.where(found, places, 0).max(axis=1)], found.any(axis=1)
        known &= (self.length < self.points) | (stored[:, 0] < np.inf) | (found.sum(axis=1) > 1)
        # Counting through a space that fits the log cannot take longer than this streak.
        stored, pays = (
            xp.where(known[:, None], stored, np.nan),
            self.free_streak >= len(self.hashes),
        )
        return Recall.of(hashes, wanted, stored, twins(hashes, wanted), pays)

    def _bucket_of(self, hashes: Array) -> Array:
        return (hashes[:, 0] % len(self.buckets)).astype(np.int32)

    def with_points(self, hashes: Array, evaluations: Array, new: Array) -> Self:
        xp, capacity, bucket = backend_of(hashes), len(self.hashes), self._bucket_of(hashes)
        places = self.length + xp.cumsum(new, dtype=np.int32) - 1
        new = new & (places < capacity)
        way = (self.buckets[bucket] < self.length).sum(axis=1, dtype=np.int32)
        way = xp.minimum(way + _earlier_alike(xp.where(new, bucket, -1)), _WAYS - 1)
        length, again = self.length + new.sum(dtype=np.int32), new & (places >= self.points)
        failed = new & ~again & ~(evaluations[:, 0] < np.inf)
        owed = self.owed + failed.sum(dtype=np.int32) - again.sum(dtype=np.int32)
        if xp is not np:
            at, row = xp.where(new, places, capacity), xp.where(new, bucket, len(self.buckets))
            return self._replace(
                hashes=xp.asarray(self.hashes).at[at].set(hashes, mode="drop"),
                evaluations=xp.asarray(self.evaluations).at[at].set(evaluations, mode="drop"),
                length=length,
                owed=owed,
                buckets=xp.asarray(self.buckets).at[row, way].set(places, mode="drop"),
            )
        if length == self.length:
            return self
        if self.hashes[self.length].any():  # A later state has written here.
            self = self.of(
                self.hashes[: self.length], self.evaluations[: self.length], capacity, self.points
            )
        log: Any = self
        log.hashes[places[new]], log.evaluations[places[new]] = hashes[new], evaluations[new]
        log.buckets[bucket[new], way[new]] = places[new]
        return self._replace(length=length, owed=owed)


def _earlier_alike(keys: Array) -> Array:
    """For each, how many before it have the same key."""
    xp = backend_of(keys)
    if len(keys) <= 1:
        return xp.zeros_like(keys)
    order = xp.argsort(keys, stable=True)
    return (xp.argsort(order) - xp.searchsorted(keys[order], keys)).astype(np.int32)
