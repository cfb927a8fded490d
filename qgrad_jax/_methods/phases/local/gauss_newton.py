"""Local descent for residuals: Gauss-Newton steps on the q-Jacobian, within a trust region.

The damping that fits a step into the region is found as by Moré, "The Levenberg-Marquardt
algorithm: implementation and theory".
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays import unrolled, vectors
from qgrad_jax._arrays.backends import backend_of, choose, cond, select, while_loop
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, lengths_of, matvec, norm, rows
from qgrad_jax._calculus.resolution import first_guess
from qgrad_jax._methods.phases.local import jacobian, trust_region
from qgrad_jax._methods.phases.local.probe_distances import Resolution, rescaled
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_FIRST_RADIUS = 5.0
"""In first probe distances, for each variable; so by default, the scale of the problem."""
_RADIUS_SLACK, _MAX_DAMPINGS = 1.1, 12
_RIDGE = 4
"""In errors of the slopes, for a Jacobian that lacks full rank."""
_LONG, _LEAST_RESCALE, _MOST_RESCALE = 15, 30, 1e3
_CRAWL = 0.01
"""Of the value. With smaller gains, slopes too coarse for the weakest direction are checked."""
_IDLE = 1e-3
"""Of the value. With `jac`, a long descent that gains less in a step leaves the rest for later."""
_AIM = 0.01
"""The bend that the probes may have, over the Jacobian's weakest direction."""
_LEAST_UNITS_PER_SIZE = 0.2
"""A variable that has outgrown its scale is measured by its size."""


class GaussNewtonState(NamedTuple):
    x: Array
    evaluation: Array
    scale: Array
    radius: Array
    distance: Array
    """Of the trust region and of the probes, in units of `scale`."""
    gradient: Array
    triangle: Array
    """A factor of the Hessian, which is twice `J^T J`."""
    trial: Array
    predicted_gain: Array
    probing: Array
    wide: Array
    two_sided: Array
    progress: trust_region.Progress
    resolution: Resolution
    avoids_bounds: Array
    """Whether a step onto a bound has failed."""
    exact: Array | None
    patient: Any
    """With `jac`: whether its derivatives are still in use, and whether the descent may crawl."""


@dataclass(frozen=True)
class GaussNewton(Phase):
    jac: bool = False
    along_axes = False

    def leading(self, n: int) -> tuple[int, ...]:
        return (n + 1,)

    def start(self, launch: Launch, region: Region) -> GaussNewtonState:
        xp, x, wide = backend_of(launch.x), launch.x, jacobian.starts_wide(launch)
        zero = xp.zeros((), x.dtype)
        return GaussNewtonState(
            x=x,
            evaluation=jacobian.first_evaluation(launch, region),
            scale=xp.where(launch.spread > 0, launch.spread, 1),
            radius=zero + _FIRST_RADIUS * len(x) ** 0.5,
            distance=zero + choose(wide, 1, jacobian.NEAR_PER_STEP).astype(x.dtype),
            gradient=xp.zeros_like(x),
            triangle=xp.zeros((len(x), len(x)), x.dtype),
            trial=x,
            predicted_gain=zero,
            probing=xp.ones((), bool),
            wide=wide,
            two_sided=wide,
            progress=trust_region.start(x),
            resolution=Resolution.guessed(x),
            avoids_bounds=xp.zeros((), bool),
            exact=~wide if self.jac else None,
            patient=xp.asarray(launch.allowance > 0) if self.jac else None,
        )

    def ask(
        self, state: GaussNewtonState, region: Region, draws: Draws
    ) -> tuple[GaussNewtonState, Request]:
        xp, value = backend_of(state.x), state.evaluation[0]
        x = select(state.probing, state.x, state.trial)
        distances, guess = state.distance * state.scale, _guess(x, region)
        probing = xp.broadcast_to(state.probing, x.shape)
        return state, jacobian.request_for(
            x,
            state.resolution.positions(x, distances, guess, region),
            center=~state.probing | (value == UNKNOWN),
            probed=rows(probing, probing & state.two_sided),
            exact=state.exact,
        )

    def tell(
        self, state: GaussNewtonState, region: Region, answer: Answer, record: Array
    ) -> tuple[GaussNewtonState, Report]:
        state, done = jacobian.told(
            state,
            lambda: _read_trial(state, region, jacobian.center_of(answer), record),
            lambda own: _read_probes(own, region, answer),
        )
        state = rescaled(self, state, region)
        state = cond(state.probing | done, lambda: state, lambda: _aimed(state, region))
        return state, Report(state.x, done, polish=np.False_)


def _algebra(state: GaussNewtonState) -> Any:
    """With `jac`, LAPACK would take most of the time of a small fit."""
    few = state.exact is not None and len(state.x) <= unrolled.MOST_COLUMNS
    return unrolled if few and backend_of(state.x) is not np else vectors


def _guess(x: Array, region: Region) -> Array:
    return first_guess(x, region.near, backend_of(x).maximum(region.eps, region.value_eps))


def _read_probes(
    state: GaussNewtonState, region: Region, answer: Answer
) -> tuple[GaussNewtonState, Array]:
    xp, lowest = backend_of(state.x), answer.values.argmin()
    evaluation = select(answer.request.wanted[0], jacobian.center_of(answer), state.evaluation)
    sizes = abs(state.x) * region.guessed * (state.resolution.factor >= 1)
    scale = xp.maximum(state.scale, _LEAST_UNITS_PER_SIZE * sizes)
    # A long descent shows that the scales mislead it, so then they follow the Jacobian's columns.
    lengths, long = lengths_of(state.triangle.T), (state.progress.iteration + 1) % _LONG == 0
    growth = xp.minimum(lengths.max() / lengths, _MOST_RESCALE)
    scale = xp.where(long & (lengths > 0) & (growth > _LEAST_RESCALE), state.scale * growth, scale)
    slopes = jacobian.measure(evaluation, answer, scale, region)
    lost, again = ~(evaluation[0] < np.inf), slopes.failed & ~state.two_sided
    lacking = xp.zeros((max(len(scale) - region.form.residuals, 0), len(scale)), scale.dtype)
    triangle = 2**0.5 * _algebra(state).factor_of(slopes.residuals.T, lacking)
    reading = jacobian.reading_of_residuals(slopes, state.x, scale, evaluation[0], region)
    guess = _guess(state.x, region)
    resolution = state.resolution.after(reading, _AIM * _weakest(triangle), state.x, guess, region)
    state = state._replace(
        x=select(lost, answer.request.points[lowest], state.x),
        evaluation=xp.where(lost, UNKNOWN, evaluation),
        scale=scale,
        gradient=slopes.gradient,
        triangle=triangle,
        probing=lost | again | resolution.measuring,
        two_sided=state.two_sided | again,
        progress=state.progress.after_probes(),
        resolution=resolution,
    )
    return state, (lost & ~(answer.values[lowest] < np.inf)) | state.progress.is_too_long(state.x)


def _weakest(triangle: Array) -> Array:
    """About the least singular value of the Jacobian, with its columns scaled to length 1."""
    xp, lengths = backend_of(triangle), lengths_of(triangle.T)
    return xp.where(lengths > 0, abs(xp.diagonal(triangle)) / lengths, 1).min()


def _aimed(state: GaussNewtonState, region: Region) -> GaussNewtonState:
    """With the next trial. A variable that pushes against its bound is held there."""
    xp, x, gradient, triangle = backend_of(state.x), state.x, state.gradient, state.triangle
    if region.bounded:
        free = ~xp.where(gradient > 0, x <= region.lower, x >= region.upper)
        gradient, triangle = gradient * free, triangle * free[None]
    eps = xp.maximum(region.eps, region.value_eps)
    errors = clip(state.resolution.spacing.least_bend, eps, xp.sqrt(eps))
    step = _damped_step(gradient, triangle, _RIDGE * errors, state.radius, _algebra(state))
    trial = region.short_of_bounds(x, state.avoids_bounds).clip(x + state.scale * step)
    step = (trial - x) / state.scale
    predicted = -(state.gradient * step).sum() - (matvec(state.triangle, step) ** 2).sum() / 2
    return state._replace(trial=trial, predicted_gain=predicted)


def _damped_step(
    gradient: Array, triangle: Array, ridge: Array, radius: Array, algebra: Any
) -> Array:
    xp, dtype, lengths = backend_of(gradient), gradient.dtype, lengths_of(triangle.T)
    eps, size = float(np.finfo(dtype).eps), xp.maximum(lengths.max(), float(np.finfo(dtype).tiny))
    gradient, triangle = gradient / size / size, triangle / size
    ridge = xp.where(lengths > 0, ridge * lengths / size, 1)

    def damp(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Newton's method on 1 / length, which climbs to the root from below."""
        _, damping, count = carry
        damped = algebra.factor_of(triangle, xp.diag(xp.hypot(ridge, xp.sqrt(damping))))
        step = -algebra.solved_with(damped, gradient)
        length = norm(step)
        more = (length / radius - 1) / (
            step / length * algebra.solved_with(damped, step / length)
        ).sum()
        return step, choose(more < np.inf, damping + more, 100 * damping + eps**3), count + 1

    def is_too_long(carry: tuple[Array, Array, Array]) -> Array:
        return ~(norm(carry[0]) < _RADIUS_SLACK * radius) & (carry[2] < _MAX_DAMPINGS)

    first = xp.full_like(gradient, np.inf), xp.zeros((), dtype), np.int32(0)
    step = while_loop(is_too_long, damp, first)[0]
    return xp.where(xp.isfinite(step), step * xp.minimum(1, radius / norm(step)), 0)


def _read_trial(
    state: GaussNewtonState, region: Region, evaluation: Array, record: Array
) -> tuple[GaussNewtonState, Array]:
    xp, value, predicted = backend_of(state.x), state.evaluation[0], state.predicted_gain
    gain, length = value - evaluation[0], norm((state.trial - state.x) / state.scale)
    taken = gain > 0
    zoom = trust_region.zoom(choose(predicted > 0, gain / predicted, -np.inf))
    radius = choose(zoom < 1, zoom * length, xp.maximum(state.radius, zoom * length))
    progress = state.progress.after_trial(taken, gain)
    per_step = choose(state.wide, jacobian.WIDE_PER_STEP, jacobian.NEAR_PER_STEP)
    # A step that a bound has bent may predict no gain, where a shorter one does.
    settled = (abs(predicted) <= trust_region.LEAST_GAIN * region.value_eps * value) | (
        trust_region.is_vanishing(state.x, state.trial, region)
    )
    x, later = select(taken, (state.trial, evaluation), (state.x, state.evaluation))
    ended = settled | progress.is_stuck
    # The best point is left only once slopes that are known to be right, and a whole step, fail.
    crawls = (
        taken & (gain < _CRAWL * value) & (_AIM * _weakest(state.triangle) < region.value_eps**0.5)
    )
    checks = (ended & state.resolution.is_unchecked(later[0])) | (
        crawls & (state.resolution.checked == np.inf)
    )
    checks &= later[0] < record
    if state.exact is not None:
        # A whole step that promised next to nothing has failed by the objective's own noise.
        slight = ~taken & (predicted < region.value_eps**0.5 * value) & (length < state.radius / 2)
        sure = state.exact & (slight | (settled & (progress.misses <= 1)))
        sure &= (lengths_of(state.triangle.T) > 0).all()
        idles = (progress.iteration > _LONG) & (progress.pace < _IDLE * value) & ~state.patient
        checks &= ~state.exact | (ended & ~sure)
        ended |= sure | (state.exact & idles)
    doubts = progress.doubts_the_slopes(state.wide, state.two_sided) & ~jacobian.is_exact(state)
    state = state._replace(
        x=x,
        evaluation=later,
        radius=choose(checks, np.inf, radius),
        distance=clip(per_step * xp.minimum(length, radius) / len(x) ** 0.5, 0, 1),
        probing=taken | doubts | checks,
        wide=state.wide & ~checks,
        two_sided=state.wide | doubts | checks,
        progress=select(checks, progress._replace(misses=0 * progress.misses), progress),
        resolution=state.resolution.begun(
            checks, doubts & ~state.wide, later[0], _guess(x, region)
        ),
        avoids_bounds=state.avoids_bounds
        | region.fails_on_a_bound(state.x, state.trial, evaluation[0]),
    )
    return state, (ended & ~checks) | progress.is_hopeless(later[0] - record)
