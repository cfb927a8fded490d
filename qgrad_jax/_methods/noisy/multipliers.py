"""Constraints under noise: the descent follows the Lagrangian, and its steps are projected.

The Lagrangian is linear in each evaluation, so noise in a constraint does not bias it.
"""

from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, fori_loop
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import lengths_of, matmul, matvec, norm
from qgrad_jax._calculus.secants import divide_or_zero as over
from qgrad_jax._methods.noisy.descent import Descent, running_size, step_length
from qgrad_jax._methods.noisy.frames import Frames, Parts, changed, through
from qgrad_jax._methods.phases.local.quadratic_program import QuadraticProgram, solve
from qgrad_jax._methods.region import Region

_STIFFNESS, _RESTORING_RATE, _SWEEPS = 2, 0.5, 20
_NEGLIGIBLE = 0.01
"""A multiplier that turns a step by less than this is dropped, once its constraint is slack."""
_INSIDE, _INSIDE_GROWTH = 0.2, 1.4
"""A move goes past an inequality by this share of the miss, and further each time that it fails."""
_INTEGER_WEIGHT, _FURTHEST = 1e3, 10


class Multipliers(NamedTuple):
    """Each field has an entry, or a row, for each constraint."""

    values: Array
    levels: Array
    """The constraints at the descent's point, with less noise than one evaluation has."""
    sizes: Array
    """Of their changes over a probe."""
    noise: Array
    """Its share of their squares."""
    normals: Array
    """Their slopes, in the coordinates of the directions."""

    @classmethod
    def blank(cls, x: Array, form: Form) -> Self:
        normals = backend_of(x).zeros((form.constraints, len(x)), x.dtype)
        zeros = normals[:, 0]
        return cls(zeros, zeros, zeros, zeros, normals)

    def observed(self, descent: Descent, parts: Parts, offsets: Array, frames: Frames) -> Self:
        """`offsets` are the probes', in the coordinates of the directions."""
        xp, rate, first = backend_of(offsets), descent.memory_rate, descent.age == 0
        odd, centers = parts.odd, parts.centers
        known = xp.isfinite(odd)
        sizes = lengths_of(xp.where(known, odd, 0).T) / frames.pairs**0.5
        surprise = xp.where(known, odd - matmul(offsets, self.normals.T), 0)
        trust = xp.where(first, 1, descent.gain**0.5)
        normals = self.normals + trust**2 * matmul(surprise.T, offsets) / (frames.n * frames.count)
        gaps = xp.where(xp.isfinite(centers), centers - self.levels[None], 0).mean(axis=0)
        sizes = running_size(self.sizes, sizes, rate)
        # Not the odd part alone: a key cancels noise in the slopes, but not in the levels.
        repeated = xp.nan_to_num(over(parts.again - parts.sides[:, 0], sizes[None]))
        noise = self.noise + rate / 4 * ((repeated**2).sum(axis=0) / 8 - self.noise)
        return type(self)(self.values, self.levels + trust * gaps, sizes, noise, normals)

    def sizes_over(self, descent: Descent, region: Region) -> Array:
        """About the slopes times the scale of the problem."""
        return over(self.sizes, over(descent.spread, region.near).max())

    def bends(self, parts: Parts, descent: Descent, region: Region) -> Array:
        """A penalty on each pair, as the Lagrangian need not curve upwards across a constraint."""
        xp = backend_of(self.values)
        odd = xp.nan_to_num(parts.odd)
        stiffness = _STIFFNESS * over(abs(self.values), self.sizes_over(descent, region))
        return (stiffness[None] * odd**2).sum(axis=1)

    def blur(self, form: Form) -> Array:
        """The largest share of noise in the changes of a constraint that is active."""
        active = (self.values != 0) | (form.violations(self.levels) > 0)
        return backend_of(active).where(active, self.noise, 0).max()

    def steered(
        self, descent: Descent, down: Array, frames: Frames, form: Form
    ) -> tuple[Self, Array]:
        """The way down turned along the constraints, and towards any that are missed."""
        xp, lengths = backend_of(down), lengths_of(self.normals)
        normals, length = over(self.normals, lengths[:, None]), step_length(descent, frames)
        share = _RESTORING_RATE * descent.gain * min(frames.pairs / frames.n, 1)
        levels = share * over(self.levels, xp.maximum(lengths, self.sizes)) / length
        free = np.arange(form.constraints) >= form.inequalities
        prices = over(descent.slope * (frames.n / frames.pairs) ** 0.5, lengths)
        known = over(self.values, prices)
        slack = xp.where(free, 0, xp.minimum(levels, 0))
        along, duals = _projected(down, known, normals, slack, free)
        towards, _ = _projected(0 * down, 0 * known, normals, levels, free)
        values = self.values + descent.memory_rate * (duals * prices - self.values)
        values = xp.where((duals == 0) & (abs(known) < _NEGLIGIBLE), 0, values)
        return self._replace(values=values), along + towards / xp.maximum(norm(towards) / 2, 1)

    def moved(self, step: Array, change: Array) -> Self:
        normals = changed(self.normals, change)
        return self._replace(levels=self.levels + matvec(self.normals, step), normals=normals)

    def are_met(self, form: Form) -> Array:
        """As far as the probes can tell."""
        return (form.violations(self.levels) <= 3 * self.sizes).all()

    def restoring(
        self, descent: Descent, region: Region, constraints: Array, tries: Array
    ) -> Array:
        """The shortest move that would meet constraints of these values."""
        xp, form, metric = backend_of(constraints), region.form, descent.metric
        n, lengths, dtype = len(metric), lengths_of(self.normals), constraints.dtype
        past = 1 + _INSIDE * _INSIDE_GROWTH ** tries.astype(dtype)
        is_missed = (np.arange(form.constraints) < form.inequalities) & (constraints > 0)
        levels = over(xp.where(is_missed, past * constraints, constraints), lengths)
        unit, normals = form.violations(levels).max(), over(self.normals, lengths[:, None])
        hessian = xp.asarray(np.eye(n, dtype=dtype))
        if region.integer is not None:  # Rounding would undo a small move.
            rows = over(through(metric, hessian).T, descent.spread[:, None])
            held = matmul(xp.where(region.integer[:, None], rows, 0).T, rows)
            hessian = hessian / _INTEGER_WEIGHT + held
        equal, far = slice(form.inequalities, None), xp.full(n, 30, dtype)
        normals, levels = (xp.concatenate([part, -part[equal]]) for part in (normals, levels))
        levels = xp.maximum(over(levels, unit), -30 * n)
        step, _ = solve(QuadraticProgram(hessian / 30, 0 * far, normals, levels, -far, far))
        step = unit * xp.where(xp.isfinite(step), step, 0)
        return through(metric, xp.where(norm(step) < _FURTHEST * n**0.5, step, 0))


def _projected(
    point: Array, duals: Array, normals: Array, levels: Array, free: np.ndarray
) -> tuple[Array, Array]:
    """Towards `levels + normals @ point <= 0`, or `== 0` where the dual is `free` in sign.

    `point` already has the pull of `duals` in it. Those carry over, so a few sweeps will do.
    """
    xp = backend_of(point)
    near = (duals != 0) | free | (levels > -norm(point) - 1)
    overlaps = xp.maximum(matvec(abs(matmul(normals, normals.T)), near.astype(point.dtype)), 1)

    def sweep(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        later = now[1] + (levels + matvec(normals, now[0])) / overlaps
        later = xp.where(free, later, xp.where(near, xp.maximum(later, 0), 0))
        return now[0] - matmul(later - now[1], normals), later

    return fori_loop(xp.asarray(_SWEEPS, np.int32), sweep, (point, duals))
