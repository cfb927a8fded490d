"""Where a method searches: the scales of the problem and its box."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.backends import across_rows, backend_of
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip

MANY_VARIABLES = 50
"""Above this, a metric is slow to learn."""
_MARGIN = 0.05
"""The share of the local scale, on either side of a bound, in which `fold` bends."""
_OUTRUN = 4
"""A scale that the user gave holds until the search is so many of them from its centre."""
_LEFT_TO_GO = 0.03
BEYOND_DOUBT = 10
"""A box within this factor of `near` may well be meant, with a start that is small by habit."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Region:
    """Flat vectors in the user's units. Nothing is shifted, so no precision is lost near 0."""

    center: Array
    width: Array
    """The half-width worth searching about `center`; 0 for a fixed variable."""
    near: Array
    """The scale for the first local search: `width`, unless the box dwarfs the start."""
    guessed: Array
    """Where `width` is only a guess from the size of the start."""
    lower: Any
    upper: Any
    """Both None if there are no bounds at all."""
    eps: Array
    value_eps: float = field(metadata={"static": True})
    form: Form = field(default=PLAIN, metadata={"static": True})
    integer: Any = None
    """A mask, or None if every variable is continuous. The bounds of those are whole."""

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    @property
    def typical_size(self) -> Array:
        """Of a variable that is near 0, for the length of a finite difference."""
        xp = backend_of(self.near)
        return xp.where(self.guessed, 1, xp.minimum(self.near, 1))

    @property
    def loose(self) -> Array:
        """Where the box can only mean "anywhere", and is no guide even for a global phase."""
        return self.near < self.width / BEYOND_DOUBT

    @property
    def is_tight(self) -> Array:
        """Whether the box says where to sow a population, for most of the variables."""
        return 2 * (self.guessed | self.loose).sum(dtype=np.int32) < len(self.width)

    def clip(self, points: Array) -> Array:
        if not self.bounded:
            return points
        return clip(points, across_rows(self.lower, points), across_rows(self.upper, points))

    def short_of_bounds(self, x: Array, wanted: Array) -> "Region":
        """For a step from `x`, if the objective fails on the bounds themselves."""
        if not self.bounded:
            return self
        xp, avoided = backend_of(x), wanted if self.integer is None else wanted & ~self.integer
        lower, upper = (
            xp.where(avoided & xp.isfinite(bound), bound + _LEFT_TO_GO * (x - bound), bound)
            for bound in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def fails_on_a_bound(self, x: Array, trial: Array, value: Array) -> Any:
        reached = (
            self.bounded and ((trial != x) & ((trial == self.lower) | (trial == self.upper))).any()
        )
        return ~(value < np.inf) & reached

    def whole(self, points: Array) -> Array:
        """With the integer variables rounded, and never to -0, which would be another point."""
        if self.integer is None:
            return points
        xp = backend_of(points)
        rounded = xp.where(abs(points) <= 0.5, 0, xp.round(points))
        return xp.where(across_rows(self.integer, points), rounded, points)

    def at_least_one(self, offsets: Array) -> Array:
        """Offsets that move the integer variables too."""
        if self.integer is None:
            return offsets
        xp, short = backend_of(offsets), across_rows(self.integer, offsets) & (abs(offsets) < 1)
        return xp.where(short, xp.sign(offsets), offsets)

    @property
    def lattice_points(self) -> Any:
        """How many points the box holds: infinitely many, unless all are integer or fixed."""
        if not self.bounded:
            return np.inf
        xp, span = backend_of(self.width), self.upper - self.lower
        return xp.where(self.integer | (span == 0), span + 1, np.inf).prod()

    def reach(self, x: Array) -> Array:
        """A positive length for each variable, which grows if the search outruns its scale."""
        xp, distance = backend_of(x), abs(x - self.center)
        reach = xp.maximum(self.width, xp.where(self.guessed, distance, distance / _OUTRUN))
        return xp.where(reach > 0, reach, 1)

    def fold(self, points: Array) -> Array:
        """Map all of space smoothly into the box; the identity away from the bounds.

        A minimum on a bound becomes an ordinary smooth one, with no kink to slow a local search.
        This is the linear-quadratic transformation of pycma.
        """
        if not self.bounded:
            return points
        xp = backend_of(points)
        lower, upper, margin = (
            across_rows(vector, points) for vector in (self.lower, self.upper, self._margin)
        )
        if xp is np and ((points >= lower + margin) & (points <= upper - margin)).all():
            return points
        period = 2 * (upper - lower + 2 * margin)
        laps = xp.floor((points - (lower / 2 + upper / 2)) / period + 0.5)
        points = xp.where(xp.isfinite(laps * period), points - laps * period, points)
        low, high = points < lower + margin, points > upper - margin
        depth = abs(points - xp.where(low, lower - margin, upper + margin))
        bent = depth * (depth / xp.where(margin > 0, 4 * margin, 1))
        inward = xp.where(depth < 2 * margin, bent, depth - margin)
        folded = xp.where(low, lower + inward, xp.where(high, upper - inward, points))
        return clip(folded, lower, upper)

    def unfold(self, x: Array) -> Array:
        """The point that `fold` takes to `x`, for `x` in the box."""
        if not self.bounded:
            return x
        xp, margin = backend_of(x), self._margin
        root = 2 * xp.sqrt(margin)
        from_lower = self.lower - margin + root * xp.sqrt(abs(x - self.lower))
        from_upper = self.upper + margin - root * xp.sqrt(abs(self.upper - x))
        inner = xp.where(x > self.upper - margin, from_upper, x)
        return xp.where(x < self.lower + margin, from_lower, inner)

    def share_inside(self, unfolded: Array, move: Array) -> Array:
        """For each variable, how much of `move` comes before the fold turns back at a bound."""
        xp = backend_of(move)
        edge = xp.where(move > 0, self.upper + self._margin, self.lower - self._margin)
        share = (edge - unfolded) / move
        return xp.where((share >= 0) & (share < 1), share, 1)

    @property
    def _margin(self) -> Array:
        return _MARGIN * self.near
