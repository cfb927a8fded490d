"""What a method asks to have evaluated, and what it gets back."""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array


class Probes(NamedTuple):
    """Points along the axes: `center` with coordinate i moved to `positions[side, i]`.

    They take O(n) memory, and with structure in the objective O(n) time.
    """

    center: Array
    positions: Array
    axes: Any = None
    """The coordinate that each column of `positions` moves, if not all in order."""

    def moves(self, slots: Array) -> tuple[Array, Array]:
        """The coordinate and the position at these indices of the flattened `positions`."""
        columns = slots % self.positions.shape[1]
        axes = columns if self.axes is None else backend_of(slots).asarray(self.axes)[columns]
        return axes, self.positions.reshape(-1)[slots]

    def at(self, slots: Array) -> Array:
        xp, (axes, positions) = backend_of(slots), self.moves(slots)
        moved = xp.arange(len(self.center), dtype=axes.dtype)[None] == axes[:, None]
        return xp.where(moved, positions[:, None], self.center[None])


class Request(NamedTuple):
    """Any number of evaluations. Each has a slot: first the rows of `points`, then the probes."""

    points: Any = None
    probes: Probes | None = None
    wanted: Any = None
    """A mask over the slots, since compiled code needs one shape throughout. None for all."""
    samples: Any = None
    """Under noise, a uint32 for each slot, or one for all. Equal samples get the same key."""
    differentiated: Any = None
    """With `jac`, a mask over the first slots: those that want their derivatives too."""

    @property
    def point_count(self) -> int:
        return 0 if self.points is None else len(self.points)

    @property
    def size(self) -> int:
        return self.point_count + (0 if self.probes is None else self.probes.positions.size)

    def at(self, slots: Array) -> Array:
        """The points in these slots, written out."""
        if self.probes is None:
            return self.points[slots]
        if self.points is None:
            return self.probes.at(slots)
        xp, count = backend_of(slots), len(self.points)
        probes = self.probes.at(xp.maximum(slots - count, 0))
        return xp.where(slots[:, None] < count, self.points[xp.minimum(slots, count - 1)], probes)

    def written_out(self) -> "Request":
        """The same slots as plain points. The probes must cover every axis."""
        if self.probes is None:
            return self
        center, positions, _ = self.probes
        xp, n = backend_of(center), len(center)
        sides = xp.where(np.eye(n, dtype=bool)[None], positions[:, None], center[None, None])
        points = xp.concatenate([self.points, sides.reshape(-1, n)])
        return self._replace(points=points, probes=None)


class Answer(NamedTuple):
    request: Request
    """As it was evaluated: inside the box, and rounded to the variables' dtypes."""
    values: Array
    """For each slot; +inf where the evaluation failed or was not wanted."""
    vectors: Array
    """A row for each slot, of the constraints and residuals: see `Form`. It may have no columns."""
    best_x: Array
    best_value: Array
    """The best of the run, with these evaluations. The value is +inf if that is infeasible."""
    tolerances: Any = None
    """The violation of each constraint that counts as feasible."""
    jacobians: Any = None
    """For each slot of `Request.differentiated`: a row of slopes for each of `Traits.jacobian`."""
