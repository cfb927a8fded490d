"""The slots of a request under noise: frames of two-sided probes, each frame with one key."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np

from qgrad_jax._arrays.backends import across_rows, backend_of
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul, matvec
from qgrad_jax._methods.protocol import Facts

_MOST_PAIRS_IN_A_FRAME, _FEWEST_PAIRS = 10, 4
_MOST_PAIRS_IN_A_BATCHED_FRAME = 32
_OTHER_SLOTS = 3


class Parts(NamedTuple):
    """Of anything that has a row for each slot."""

    centers: Array
    sides: Array
    """Ahead and behind, each with a row for each pair."""
    again: Array
    """The first pair once more, with another key. It shows the noise in a slope."""

    @property
    def odd(self) -> Array:
        return (self.sides[0] - self.sides[1]) / 2

    @property
    def odd_again(self) -> Array:
        return (self.again[0] - self.again[1]) / 2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frames:
    n: int
    count: int
    size: int
    """The pairs in each. Their directions are orthogonal."""
    keyed: bool

    @classmethod
    def of(cls, facts: Facts) -> Self:
        """As many as fill a batch."""
        n, size = facts.n, min(facts.n, _MOST_PAIRS_IN_A_FRAME)
        fewest = cls(n, -(-_FEWEST_PAIRS // size), size, facts.keyed)
        if facts.batch == 1:
            return fewest
        room = -(-fewest.slots // facts.batch) * facts.batch - _OTHER_SLOTS
        sizes = range(-(-size // 2), min(n, _MOST_PAIRS_IN_A_BATCHED_FRAME) + 1)
        fitting = (cls(n, room // (1 + 2 * each), each, facts.keyed) for each in reversed(sizes))
        return max(fitting, key=lambda frames: frames.pairs)

    @property
    def pairs(self) -> int:
        return self.count * self.size

    @property
    def slots(self) -> int:
        return self.count + 2 * self.pairs + _OTHER_SLOTS

    @property
    def draw_count(self) -> int:
        return self.count * (2 * self.n + self.size + 1)

    @property
    def samples(self) -> np.ndarray:
        frames = np.arange(self.count)
        sides = np.tile(frames.repeat(self.size), 2)
        return np.concatenate([frames, sides, [self.count, self.count, 0]]).astype(np.uint32)

    def directions(self, draws: Draws) -> tuple[Array, Array]:
        """A unit vector for each pair, and its length, which is about 1.

        A frame is some rows of a cosine transform, with random signs and a random reflection. That
        takes O(n) draws and no factorization.
        """
        xp, n, dtype = backend_of(draws.normal), self.n, draws.normal.dtype
        normal, uniform = (form[: self.draw_count].reshape(self.count, -1) for form in draws)
        signs, mirror = xp.sign(normal[:, None, :n]), normal[:, None, n : 2 * n]
        rows = (xp.floor(n * uniform[:, -1:]) + np.arange(self.size, dtype=dtype)[None]) % n
        angles = (rows[..., None] + 0.5) * (np.pi * (np.arange(n) + 0.5) / n).astype(dtype)[
            None, None
        ]
        axes = (2 / n) ** 0.5 * xp.cos(angles) * signs
        overlap = (axes * mirror).sum(axis=2, keepdims=True) / (mirror**2).sum(
            axis=2, keepdims=True
        )
        spread = 1 / max(n, 2)  # With few variables, one length could fall in step with a ripple.
        lengths = xp.exp(spread * (normal[:, 2 * n : -1] - spread))
        return (axes - 2 * overlap * mirror).reshape(-1, n), lengths.reshape(-1)

    def joined(self, center: Array, offsets: Array, rival: Array) -> Array:
        """The last slot is for an earlier attempt's point, with the key of the first centre."""
        xp = backend_of(offsets)
        moves = 0 * offsets[: self.count], offsets, -offsets, offsets[:1], -offsets[:1]
        return xp.concatenate([center[None] + xp.concatenate(moves), rival[None]])

    def parts(self, rows: Array) -> Parts:
        sides = rows[self.count : -_OTHER_SLOTS].reshape(2, self.pairs, *rows.shape[1:])
        return Parts(rows[: self.count], sides, rows[-_OTHER_SLOTS:-1])

    def above_centers(self, parts: Parts) -> Array:
        """The sides, less the centre of their frame. Noise that a key adds to all is then gone."""
        return parts.sides - backend_of(parts.sides).repeat(parts.centers, self.size, axis=0)[None]


def changed(matrix: Array, change: Array) -> Array:
    """Times a change of the metric, for which a vector stands for a diagonal."""
    return matmul(matrix, change) if change.ndim == 2 else matrix * across_rows(change, matrix)


def through(metric: Array, rows: Array) -> Array:
    """From the coordinates of the directions to those of x. A vector stands for a diagonal."""
    if metric.ndim == 1:
        return rows * (metric if rows.ndim == 1 else metric[None])
    return matvec(metric, rows) if rows.ndim == 1 else matmul(rows, metric.T)
