"""The q-Jacobian of a whole evaluation, from probes along the axes that stay in the box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, lengths_of, matvec
from qgrad_jax._calculus.resolution import Reading, first_guess
from qgrad_jax._calculus.secants import parabolas
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Probes, Request

NEAR_PER_STEP, WIDE_PER_STEP = 1e-6, 0.5
"""The probe distance follows the step: closely on one side, or widely on both, over ripples."""
_WIDE_CHANCE = 0.3


class Jacobian(NamedTuple):
    """Each has a row for each variable, in units of `scale`."""

    gradient: Array
    curvature: Array
    """The value's second derivative; 0 unless both sides were probed."""
    constraints: Array
    residuals: Array
    gaps: Array
    """Between the secants on either side, of all three."""
    unmoved: Array
    """Whether its probes changed nothing at all."""
    failed: Array
    """Whether any variable was probed in vain."""


def starts_wide(launch: Launch) -> Array:
    """Some restarts do. The first descent and a polish have an multiplier of 1."""
    return (launch.multiplier > 1) & (launch.uniform[0] < _WIDE_CHANCE)


def first_evaluation(launch: Launch, region: Region) -> Array:
    xp = backend_of(launch.x)
    if launch.vector is None:
        return xp.full(region.form.columns, UNKNOWN, launch.x.dtype)
    return xp.concatenate([xp.reshape(launch.value, 1), launch.vector])


def shortest_distance(x: Array, value: Array, variation: Array, region: Region) -> Array:
    """`variation` is how much the value changes over the problem; a large offset costs digits."""
    xp = backend_of(x)
    offset = choose((variation > 0) & xp.isfinite(value), abs(value) / variation, 1)
    eps = xp.maximum(region.eps, region.value_eps * clip(offset, 1, region.value_eps**-0.75))
    return first_guess(x, region.near, eps)


def request_for(x: Array, positions: Array, center: Array, probed: Array, exact: Any) -> Request:
    """`probed` is a mask like `positions`, and `center` says whether `x` is wanted. If `exact`,
    the derivatives at `x` take the place of the probes.
    """
    xp = backend_of(x)
    if exact is not None:
        center, probed, exact = center | exact, probed & ~exact, xp.reshape(exact, 1)
    wanted = xp.concatenate([xp.reshape(center, 1), (probed & (positions != x[None])).reshape(-1)])
    return Request(x[None], Probes(x, positions), wanted, None, exact).written_out()


def told(
    state: Any, read_trial: Callable[[], Any], read_slopes: Callable[[Any], Any], *blanks: Any
) -> Any:
    """Both functions give a state and whether it is done; `read_trial` also the like of `blanks`.

    A trial that is taken may have brought its exact derivatives, which are then read at once. They
    are set aside for good once probes are wanted on both sides: as a check, or since they failed.
    """
    if state.exact is None:
        return cond(state.probing, lambda: (*read_slopes(state), *blanks), read_trial)
    tried: Any = cond(state.probing, lambda: (state, np.False_, *blanks), read_trial)
    later, done, *rest = tried
    brought = later.probing & state.exact & ~later.two_sided & (later.x == state.trial).all()
    due = state.probing | (brought & ~done)
    later, done = cond(due, lambda: read_slopes(later), lambda: (later, done))
    return later._replace(exact=later.exact & ~later.two_sided), done, *rest


def is_exact(state: Any) -> Any:
    return np.False_ if state.exact is None else state.exact


def measure(evaluation: Array, answer: Answer, scale: Array, region: Region) -> Jacobian:
    """`evaluation` is that of the centre."""
    if answer.jacobians is None:
        return _by_secants(evaluation, answer, scale, region)
    return cond(
        answer.request.differentiated[0],
        lambda: _exactly(answer.jacobians[0].T * scale[:, None], region),
        lambda: _by_secants(evaluation, answer, scale, region),
    )


def _exactly(slopes: Array, region: Region) -> Jacobian:
    xp, first = backend_of(slopes), 1 + region.form.constraints
    failed = ~xp.isfinite(slopes).all() | ~slopes[:, 0].any()
    slopes, zeros = xp.where(xp.isfinite(slopes), slopes, 0), xp.zeros_like(slopes)
    parts = slopes[:, 0], zeros[:, 0], slopes[:, 1:first], slopes[:, first:]
    return Jacobian(*parts, zeros, xp.zeros(len(slopes), bool), failed)


def _by_secants(evaluation: Array, answer: Answer, scale: Array, region: Region) -> Jacobian:
    xp, n, form = backend_of(evaluation), len(scale), region.form
    points, first = answer.request.points, 1 + form.constraints
    moves = (points[1:] - points[:1]).reshape(2, n, n)
    runs = (xp.diagonal(moves, axis1=1, axis2=2) / scale[None])[..., None]
    sides = xp.concatenate([answer.values[1:, None], answer.vectors[1:]], axis=1)
    rises = (sides - evaluation[None]).reshape(2, n, -1)
    if form.sketched:  # What is left of the rise is exactly 2 r.dr, of which the sketch has errors.
        square = (rises[..., first:] ** 2).sum(axis=2, keepdims=True)
        rises = xp.where(np.arange(form.columns)[None, None] == 0, rises - square, rises)
    slopes, curvatures, gaps = parabolas(rises, runs)
    tried, known = answer.request.wanted[1:].reshape(2, n).any(axis=0), ~xp.isnan(slopes[:, 0])
    failed = (tried & ~known).any() & (evaluation[0] < np.inf)
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    gradient, residuals = slopes[:, 0], slopes[:, first:]
    if form.residuals and not form.sketched:
        gradient = 2 * matvec(residuals, evaluation[first:])
    gradient = xp.where(xp.isfinite(gradient), gradient, 0)
    unmoved = known & ~(slopes.any(axis=1) | gaps.any(axis=1))
    return Jacobian(
        gradient, curvatures[:, 0], slopes[:, 1:first], residuals, gaps, unmoved, failed
    )


def reading_of_residuals(
    slopes: Jacobian, x: Array, scale: Array, value: Array, region: Region
) -> Reading:
    xp, lengths = backend_of(x), lengths_of(slopes.residuals)
    eps, gaps = (
        xp.maximum(region.eps, region.value_eps),
        slopes.gaps[:, 1 + region.form.constraints :],
    )
    terms = (eps * abs(x) / scale * lengths).sum() + region.value_eps * value**0.5
    return Reading(lengths_of(gaps) / lengths, slopes.unmoved, terms / lengths * scale)


def center_of(answer: Answer) -> Array:
    return backend_of(answer.values).concatenate([answer.values[:1], answer.vectors[0]])
