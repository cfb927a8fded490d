"""A run's memory of the points that it has paid for: a hash table of fixed size.

It changes what a request costs, and never what a deterministic objective answers. A point is known
by a 64-bit hash, and is forgotten when another takes its row.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select, with_rows
from qgrad_jax._arrays.mixing import mixed
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.request import Request

_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 2**11, 2**4, 2**15
"""The host copies the table for each request, so long evaluations get fewer rows."""
_LONGEST_FREE_STREAK = 200
"""Of requests with no new point."""
_QUICKLY_SORTED = 256
"""Skipping fewer slots is not worth the compilation of a second sort."""
_LAST_SHIFTS = {32: 16, 64: 33}
"""Those of MurmurHash3. With less mixing, a box's corners collide."""


class Recall(NamedTuple):
    """What is known of each slot of a request."""

    hashes: Array
    new: Array
    """Whether it is wanted, unknown, and the first of its kind in the request."""
    due: Array
    """Whether it must be evaluated."""
    stored: Array
    """Its evaluation from the table, or NaN."""
    twin: Array
    """The first slot with the same point."""

    @classmethod
    def of(cls, hashes: Array, wanted: Array, stored: Array, twin: Array, pays: Array) -> Self:
        """If it `pays`, a request with no new point is evaluated again, so that the budget ends."""
        xp = backend_of(hashes)
        new = wanted & xp.isnan(stored[:, 0]) & (twin == xp.arange(len(hashes), dtype=np.int32))
        return cls(hashes, new, select(pays & ~new.any(), wanted, new), stored, twin)

    def anew(self, slots: Array) -> Self:
        """These are due even if they are known, since no derivatives are kept."""
        return self._replace(due=self.due | slots)


class KnownPoints(NamedTuple):
    hashes: Array
    evaluations: Array
    """A row that is empty has the value NaN."""
    free_streak: Array

    @classmethod
    def with_only(cls, x: Array, evaluation: Array) -> Self:
        xp, hashes = backend_of(x), hashes_of(Request(x[None]))
        rows = 2 ** (_MOST_NUMBERS // len(evaluation)).bit_length() // 2
        rows = min(max(rows, _FEWEST_ROWS), _MOST_ROWS)
        blank = cls(
            xp.zeros((rows, hashes.shape[1]), hashes.dtype),
            xp.full((rows, len(evaluation)), np.nan, x.dtype),
            xp.zeros((), np.int32),
        )
        return blank.with_points(hashes, evaluation[None], xp.ones(1, bool))

    def recall(self, hashes: Array, wanted: Array, leading: int = 0) -> Recall:
        """It is quicker if told that often no slot is wanted beyond the `leading` ones."""
        xp, rows = backend_of(hashes), self._rows(hashes)
        found = (self.hashes[rows] == hashes).all(axis=1)
        stored = xp.where(found[:, None], self.evaluations[rows], np.nan)
        slots = xp.arange(len(hashes), dtype=np.int32)
        if 0 < leading < len(hashes) - _QUICKLY_SORTED:
            twin = cond(
                wanted[leading:].any(),
                lambda: twins(hashes, wanted),
                lambda: xp.concatenate(
                    [twins(hashes[:leading], wanted[:leading]), slots[leading:]]
                ),
            )
        else:
            twin = twins(hashes, wanted)
        return Recall.of(hashes, wanted, stored, twin, self.free_streak >= _LONGEST_FREE_STREAK)

    def with_points(self, hashes: Array, evaluations: Array, new: Array) -> Self:
        table = with_rows(self[:2], self._rows(hashes), (hashes, evaluations), new)
        return self._replace(hashes=table[0], evaluations=table[1])

    def _rows(self, hashes: Array) -> Array:
        bits = len(self.hashes).bit_length() - 1
        return (hashes[:, 0] >> (8 * hashes.dtype.itemsize - bits)).astype(np.int32)


def remembering(known: Any, recalled: Recall, evaluations: Array, complete: Any) -> Any:
    """A request that the budget has cut short is left out, so that it stays as it was due."""
    later = known.with_points(recalled.hashes, evaluations, recalled.new & complete)
    streak = select(recalled.new.any(), np.int32(0), known.free_streak + 1)
    return later._replace(free_streak=select(complete, streak, known.free_streak))


def hashes_of(request: Request) -> Array:
    """A point's hash is a sum over its coordinates, so that a probe's takes O(1)."""
    parts = []
    if request.points is not None:
        terms = _terms(request.points, np.arange(request.points.shape[1])[None])
        parts.append(terms.sum(axis=1, dtype=terms.dtype))
    if request.probes is not None:
        center, positions, axes = request.probes
        every_axis = np.arange(len(center))
        terms, axes = _terms(center, every_axis), every_axis if axes is None else axes
        others = terms.sum(axis=0, keepdims=True, dtype=terms.dtype) - terms[axes]
        parts.append((others[None] + _terms(positions, axes[None])).reshape(positions.size, -1))
    return parts[0] if len(parts) == 1 else backend_of(parts[0]).concatenate(parts)


def filled_in(recalled: Recall, evaluations: Array) -> Array:
    """The evaluations of all the wanted slots, from those that were due."""
    xp = backend_of(evaluations)
    free = xp.where(xp.isnan(recalled.stored[:, :1]), evaluations[recalled.twin], recalled.stored)
    return xp.where(recalled.due[:, None], evaluations, free)


def twins(hashes: Array, wanted: Array) -> Array:
    xp = backend_of(hashes)
    slots = xp.arange(len(hashes), dtype=np.int32)
    if len(hashes) <= 1 or (xp is np and len(set(hashes[:, 0].tolist())) == len(hashes)):
        return slots
    keys = xp.where(wanted, hashes[:, 0], 0)
    order = xp.argsort(keys, stable=True).astype(np.int32)
    twin = order[xp.searchsorted(keys[order], keys)]
    return xp.where(wanted[twin] & (hashes[twin] == hashes).all(axis=1), twin, slots)


def _terms(coordinates: Array, axes: np.ndarray) -> Array:
    """64 bits for each, along a new last axis: one uint64, or two uint32 without float64."""
    bits = 8 * coordinates.dtype.itemsize
    unsigned, halves = np.dtype(f"uint{bits}"), 64 // bits
    counters = (halves * axes[..., None] + np.arange(1, halves + 1)).astype(unsigned)
    terms = mixed(coordinates.view(unsigned)[..., None], counters)
    return terms ^ terms >> _LAST_SHIFTS[bits]
