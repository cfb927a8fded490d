"""The best step that a model of the value and the constraints promises within a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, while_loop
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matvec
from qgrad_jax._methods.phases.local import redundancy
from qgrad_jax._methods.phases.local.quadratic_program import QuadraticProgram, price_for, solve
from qgrad_jax._methods.region import Region

_FARTHEST_VIOLATION = 100
"""In radii. A constraint that is missed by more is measured by that, not by its slope."""
_LEAST_PULL = 30
_ROUNDING_STAGES = 4


class Model(NamedTuple):
    gradient: Array
    hessian: Array
    normals: Array
    constraints: Array

    def in_units(self, units: Array) -> "Model":
        hessian = units[:, None] * self.hessian * units[None]
        return Model(self.gradient * units, hessian, self.normals * units[None], self.constraints)

    def rise(self, step: Array) -> Array:
        return ((self.gradient + matvec(self.hessian, step) / 2) * step).sum()

    def constraints_after(self, step: Array) -> Array:
        return self.constraints + matvec(self.normals, step)


class Proposal(NamedTuple):
    trial: Array
    multipliers: Array
    exchange_rates: Array
    """For each constraint, the change in value that goes with a unit of it, over the region."""
    restoring: Array
    """Whether the linear constraints cannot all be met in the region."""


def proposed(
    model: Model, x: Array, scale: Array, radii: Array, held: Array, region: Region
) -> Proposal:
    """`model` is in units of `scale`, and `radii` in those of x. `held` variables do not move."""
    xp, form = backend_of(x), region.form
    own = model.in_units(xp.where(held, 0, radii / scale))
    size = xp.maximum(abs(own.gradient).max(), own.hessian.max())
    size = choose(size > 0, size, 1).astype(x.dtype)
    missed = form.violations(own.constraints)
    slopes = abs(own.normals).sum(axis=1)
    # However far off a constraint is, its pull must stay stronger than the value's.
    far = xp.minimum(missed / _FARTHEST_VIOLATION, slopes * price_for(x.dtype) / _LEAST_PULL)
    sizes = xp.maximum(
        slopes, xp.where(missed > 0, xp.where(slopes > 0, far, missed), -own.constraints)
    )
    sizes = xp.where(sizes > 0, sizes, 1)
    own = Model(
        own.gradient / size,
        own.hessian / size,
        own.normals / sizes[:, None],
        clip(own.constraints / sizes, -_FARTHEST_VIOLATION, _FARTHEST_VIOLATION),
    )
    lowest, highest = region.clip(x - radii), region.clip(x + radii)

    def solved(trial: Array, fixed: Array) -> tuple[Array, Array]:
        lower, upper = (lowest - x) / radii, (highest - x) / radii
        step, multipliers = _solve(own, (trial - x) / radii, fixed, lower, upper, form)
        moved = xp.where(step <= lower, lowest, xp.where(step >= upper, highest, x + radii * step))
        return xp.where(fixed, trial, moved), multipliers

    if region.integer is None:
        trial, multipliers = solved(x, held)
    else:
        trial, multipliers = _rounded_in_stages(solved, x, held, region)
    if form.constraints:
        missed = form.violations(own.constraints_after((trial - x) / radii))
        multipliers = redundancy.least_multipliers(multipliers, own.normals, missed)
    restoring = (abs(multipliers) > price_for(x.dtype) / 2).any()
    return Proposal(trial, multipliers * size / sizes, size / sizes, restoring)


def _solve(
    model: Model, step: Array, fixed: Array, lower: Array, upper: Array, form: Form
) -> tuple[Array, Array]:
    """The `fixed` entries of `step` stay. An equality is a pair of inequalities."""
    xp, first, stop = backend_of(step), form.inequalities, form.constraints
    step, identity = xp.where(fixed, step, 0), np.eye(len(step), dtype=step.dtype)
    constraints, normals = model.constraints_after(step), xp.where(fixed[None], 0, model.normals)
    limits = xp.concatenate([constraints, -constraints[first:]])
    if form.equalities > 1:  # Both sides of a repeated one are moved out of reach.
        repeated = redundancy.repeats(normals[first:], constraints[first:])
        limits = xp.where(xp.concatenate([np.zeros(first, bool), repeated, repeated]), -2, limits)
    program = QuadraticProgram(
        xp.where(fixed[None] | fixed[:, None], identity, model.hessian),
        xp.where(fixed, 0, model.gradient + matvec(model.hessian, step)),
        xp.concatenate([normals, -normals[first:]]),
        limits,
        xp.where(fixed, -1, lower),
        xp.where(fixed, 1, upper),
    )
    step, own = solve(program)
    return step, xp.concatenate([own[:first], own[first:stop] - own[stop:]])


def _rounded_in_stages(
    solved: Callable[[Array, Array], tuple[Array, Array]], x: Array, held: Array, region: Region
) -> tuple[Array, Array]:
    """The most nearly whole variables are rounded first, and the others make up for that."""
    xp = backend_of(x)

    def stage(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        trial, _, fixed, left = carry
        trial, multipliers = solved(trial, fixed)
        open_, whole = region.integer & ~fixed, region.whole(trial)
        misses = xp.where(open_, abs(whole - trial), np.inf)
        ranks = (misses[None] < misses[:, None]).sum(axis=1, dtype=np.int32)
        chosen = open_ & ((ranks * left < open_.sum(dtype=np.int32)) | (misses == 0))
        left = xp.where(open_.any() & ~(fixed | chosen).all(), left - 1, -1).astype(np.int32)
        return xp.where(chosen, whole, trial), multipliers, fixed | chosen, left

    none = xp.zeros(region.form.constraints, x.dtype)
    first = x, none, held, xp.full((), _ROUNDING_STAGES, np.int32)
    trial, multipliers, *_ = while_loop(lambda carry: carry[3] >= 0, stage, first)
    return trial, multipliers
