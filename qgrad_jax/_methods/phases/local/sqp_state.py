"""What `SQP` knows at a point, and the exact penalty by which it judges evaluations."""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matvec
from qgrad_jax._methods.phases.local import trust_region
from qgrad_jax._methods.phases.local.probe_distances import Resolution
from qgrad_jax._methods.region import Region

_DEPTH_WHILE_UNDEFINED = 0.1
"""In radii. Where the value has failed, it aims this far inside."""


class Trial(NamedTuple):
    x: Array
    evaluation: Array


class SQPState(NamedTuple):
    x: Array
    evaluation: Array
    scale: Array
    """The units of the model."""
    radii: Array
    distances: Array
    """Of the trust region and of the probes, for each variable."""
    gradient: Array
    normals: Array
    hessian: Array
    guessed: Array
    """Whether no curvature has yet shown how large the Hessian is."""
    gauss_newton: Array | None
    variation: Array
    """The steepest slope so far, over the scale of the problem."""
    multipliers: Array
    weights: Array
    margin: Array
    last_step: Array
    positions: Array
    neighbours: Array
    """The probes, and the value and constraints at each."""
    trial: Array
    best_trial: Trial
    """Among the corrections of one step."""
    predicted_gain: Array
    corrections: Array
    restoring: Array
    """For how many steps the linear constraints have been out of reach."""
    probing: Array
    wide: Array
    two_sided: Array
    on_lattice: Array
    lattice_tried: Array
    """Whether the integer variables may move, and whether they have failed to since a gain."""
    progress: trust_region.Progress
    resolution: Resolution
    avoids_bounds: Array
    """Whether a step onto a bound has failed."""
    exchanging: Array
    """Whether the trial is from `lattice_steps`."""
    allowance: Array
    """As in `Claim`, for `x`."""
    exact: Array | None
    """With `jac`: whether the exact derivatives are still in use."""


def held_variables(state: SQPState, region: Region) -> Array:
    xp = backend_of(state.x)
    fixed = region.lower == region.upper if region.bounded else xp.zeros(len(state.x), bool)
    return fixed if region.integer is None else fixed | (region.integer & ~state.on_lattice)


def _roundings(state: SQPState, region: Region) -> Array:
    """Of each constraint, by the size of its terms."""
    eps = backend_of(state.x).maximum(region.eps, region.value_eps)
    return matvec(abs(state.normals), eps * abs(state.x) / state.scale)


def margins_of(state: SQPState, region: Region) -> Array:
    xp, form = backend_of(state.x), region.form
    depth = _DEPTH_WHILE_UNDEFINED * matvec(abs(state.normals), state.radii / state.scale)
    margins = select(state.evaluation[0] < np.inf, state.margin * _roundings(state, region), depth)
    return xp.where(np.arange(form.constraints) < form.inequalities, margins, 0)


def merits_of(state: SQPState, region: Region, evaluations: Array) -> Array:
    """Where the value has failed, or the constraints are out of reach, they alone lead the way."""
    xp, m = backend_of(state.x), region.form.constraints
    violations = region.form.violations(evaluations[:, 1 : 1 + m] + margins_of(state, region)[None])
    values = xp.where(state.evaluation[0] < np.inf, evaluations[:, 0], 0)
    values = xp.where((state.restoring > 0) & (values < np.inf), 0, values)
    merits = values + matvec(violations, state.weights)
    return xp.where(xp.isnan(merits), np.inf, merits)
