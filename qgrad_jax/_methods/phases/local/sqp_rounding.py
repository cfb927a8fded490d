"""What `SQP` can resolve: how its secants bend, and how closely an equality can be met."""

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matvec
from qgrad_jax._calculus.resolution import Reading
from qgrad_jax._methods.phases.local import jacobian
from qgrad_jax._methods.phases.local.sqp_state import SQPState
from qgrad_jax._methods.region import Region

_ROUNDINGS, _COARSEST = 2, 4 * float(np.finfo(np.float32).eps)
_LEAST_CONTRADICTION = 1e-3
"""In allowances."""


def reading_of(
    state: SQPState, slopes: jacobian.Jacobian, evaluation: Array, region: Region
) -> Reading:
    """A gap counts against the steepest slope of its function. That of the value may since have
    vanished; and a constraint bends little if it takes far longer to reach 0 by its curvature.
    """
    xp, x, m = backend_of(state.x), state.x, region.form.constraints
    steepest = abs(xp.concatenate([slopes.gradient[:, None], slopes.constraints], axis=1)).max(0)
    variation = state.variation * (state.scale / region.reach(x)).min()
    gaps, runs = abs(slopes.gaps), state.resolution.spacing.distance / state.scale
    to_zero = xp.sqrt(gaps[:, 1 : 1 + m] * runs[:, None] / abs(evaluation[None, 1 : 1 + m]))
    own = xp.fmin(gaps[:, 1 : 1 + m] / steepest[None, 1:], to_zero)
    own = xp.where(own > 0, own, 0).max(axis=1, initial=0)
    steepest_so_far = xp.maximum(steepest[0], variation)
    own = xp.fmax(own, gaps[:, 0] / steepest_so_far)
    # No probe may have moved a constraint that is missed.
    unseen = ((steepest[1:] == 0) & (region.form.violations(evaluation[1:]) > 0)).any()
    eps = xp.maximum(region.eps, region.value_eps)
    rounding = eps * xp.maximum(abs(x), state.scale * (abs(x) / state.scale).mean())
    rounding += xp.nan_to_num(eps * abs(evaluation[0]) / steepest_so_far * state.scale, posinf=0)
    if region.form.residuals:
        own = xp.fmax(
            own, jacobian.reading_of_residuals(slopes, x, state.scale, evaluation[0], region)[0]
        )
    return Reading(xp.where(unseen, 1, own), slopes.unmoved, rounding)


def allowance(state: SQPState, slopes: jacobian.Jacobian, region: Region) -> Array:
    """By how much the rounding of x and of its terms can make it miss each equality.

    Secants that agree exactly show exact arithmetic. Integer variables then excuse nothing, and
    nothing excuses equalities that contradict each other.
    """
    xp, form, x = backend_of(state.x), region.form, state.x
    first, eps = form.inequalities, xp.maximum(region.eps, region.value_eps)
    normals, gaps = state.normals[first:], slopes.gaps[:, 1 + first : 1 + form.constraints].T
    exact = (abs(gaps) <= 4 * eps * abs(normals)).all()
    noise = clip(state.resolution.spacing.noise, eps * abs(x), xp.maximum(eps, _COARSEST) * abs(x))
    if region.integer is not None:
        noise = xp.where(region.integer & exact, 0, noise)
    allowed = _ROUNDINGS * matvec(abs(normals), noise / state.scale)
    units = xp.where(allowed > 0, allowed, 1)
    matrix = normals * (noise / state.scale)[None] / units[:, None]
    misses = xp.where(allowed > 0, state.evaluation[1 + first : 1 + form.constraints] / units, 0)
    matrix, misses = xp.nan_to_num(matrix), clip(xp.nan_to_num(misses), -1, 1)
    rest = misses - matvec(matrix, xp.linalg.lstsq(matrix, misses)[0])
    sound = ~(exact & (abs(rest).max() > _LEAST_CONTRADICTION)) & (state.evaluation[0] < np.inf)
    return xp.concatenate([xp.zeros(first, x.dtype), xp.where(sound, allowed, 0)])
