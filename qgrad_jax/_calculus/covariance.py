"""The covariance of fitted parameters, from the Jacobian of the residuals at the fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, while_loop
from qgrad_jax._arrays.parts import Parts, sketch
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import factor_of, lengths_of, matmul, solved_with
from qgrad_jax._calculus.resolution import BEHIND, MOST_ROUNDS, Reading, Spacing, first_guess
from qgrad_jax._calculus.secants import parabolas, positions_inside

MAX_PARAMETERS = 2_000
_MOST_JACOBIAN_ELEMENTS = 2**25
_AIM, _SEEN = 1e-3, 0.1
"""The slopes' error over the singular value of a direction: what is sought, and what will do."""
_HALF_AN_ERROR, _ROUNDINGS = 0.25, 30
"""At a minimum no step gains more than this many variances, or roundings of the residuals."""


class Fit(NamedTuple):
    """All that is known at the fitted point. The first five have an entry for each parameter."""

    x: Array
    lower: Any
    upper: Any
    near: Array
    estimated: Array
    """False for one that is fixed or an integer."""
    eps: Any
    parts: Parts

    def rise_to(self, parts: Parts) -> Array:
        """The residuals' product with themselves, the constraints, and the residuals."""
        xp, own = backend_of(self.x), self.parts
        rise = parts.residuals - own.residuals
        product = (own.residuals * rise).sum()[None]
        kept = sketch(rise, _MOST_JACOBIAN_ELEMENTS // len(self.x))
        columns = product, parts.ineq - own.ineq, parts.eq - own.eq, kept
        return xp.concatenate([column.astype(self.x.dtype) for column in columns])

    def secant(self, rises: Array, runs: Array) -> tuple[Array, Array, Array]:
        """Along one axis, from `rise_to` at two probes: the slopes, the curvature and the bend."""
        slopes, curvatures, gaps = parabolas(rises, runs[:, None])
        gap, slope = (lengths_of(own[None, self.first_residual :])[0] for own in (gaps, slopes))
        return slopes, curvatures[0], gap / slope

    @property
    def first_residual(self) -> int:
        return 1 + len(self.parts.ineq) + len(self.parts.eq)


class Slopes(NamedTuple):
    """Each has a row for each parameter."""

    slopes: Array
    """Of `Fit.rise_to`."""
    errors: Array
    """Relative; infinite until they are known."""


Secants = Callable[[Array, Array], tuple[Array, Array, Array]]
"""`Fit.secant` for each axis that a mask picks, at two rows of positions. Others give NaN."""


def covariance_of(fit: Fit, secants_at: Secants, known: Slopes) -> tuple[Array, Array]:
    """`squares / (count - rank) * inverse(J^T J)` within the equalities, as in `curve_fit`; and
    whether x is seen to be no minimum. It is then NaN, as it is if the slopes stay uncertain.
    """
    xp, estimated, first = backend_of(fit.x), fit.estimated, fit.first_residual
    (slopes, errors), curvatures, spacing = _measured(fit, secants_at, known)
    usable = (errors < np.inf).all() & xp.isfinite(fit.parts.value)
    slopes, errors = xp.where(usable, slopes, 0), xp.where(usable, errors, 0)
    lengths, triangle = _normalized(fit, slopes)
    _, singular, axes = xp.linalg.svd(triangle)
    blur = lengths_of(axes * errors[None]) + _ROUNDINGS * np.finfo(slopes.dtype).eps
    seen = _SEEN * singular > blur
    root = axes.T * xp.where(seen, 1 / singular, 0)[None]
    rank = seen.sum() - (~estimated).sum()
    if len(fit.parts.eq):
        normals = _normals(slopes[:, 1 + len(fit.parts.ineq) : first], lengths)
        _, pinning, pinned = xp.linalg.svd(matmul(normals, root), False)
        # An equality that repeats another leaves only noise, far below this.
        pinned = xp.where((pinning > xp.max(fit.eps) ** 0.25)[:, None], pinned, 0)
        root, rank = root - matmul(matmul(root, pinned.T), pinned), rank - pinned.any(axis=1).sum()
    spare = (len(fit.parts.residuals) - rank).astype(slopes.dtype)
    variance = fit.parts.value / xp.maximum(spare, 1)

    gain = _gain_in_reach(fit, Slopes(slopes, errors), curvatures, lengths, triangle, variance)
    noise = xp.maximum(spacing.noise, fit.eps**0.5 * first_guess(fit.x, fit.near, fit.eps))
    rounding = _ROUNDINGS * xp.where(slopes[:, first:].any(axis=1), noise * lengths, 0).sum()
    unconverged = usable & (gain > _HALF_AN_ERROR * variance + rounding**2)

    # A parameter is unknown if it has a part, well above the blur, in a direction that is not seen.
    parts = xp.where(seen[:, None], 0, axes**2 / (blur[:, None] ** 0.75 + fit.eps**0.375))
    unknown = (parts.sum(axis=0) > 1) | (spare < 1)
    uncertain = (~seen & (blur > _AIM**0.5)).any()
    root = xp.where(estimated[:, None], root / lengths[:, None], 0)
    covariance = xp.where(unknown[:, None] | unknown[None], np.inf, variance * matmul(root, root.T))
    covariance = xp.where(usable & ~unconverged & ~uncertain, covariance, np.nan)
    return xp.where(estimated[:, None] & estimated[None], covariance, 0), unconverged


def _measured(fit: Fit, secants_at: Secants, known: Slopes) -> tuple[Slopes, Array, Spacing]:
    """In rounds, until the slopes are as exact as their conditioning asks, or as they can be."""
    xp, x, first = backend_of(fit.x), fit.x, fit.first_residual
    guess, widest = first_guess(x, fit.near, fit.eps), xp.maximum(abs(x), fit.near)

    def measure(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (slopes, errors), curvatures, spacing, open_, count, flat = carry
        positions = positions_inside(x, spacing.distance, fit.lower, fit.upper, BEHIND)
        new, curved, bends = secants_at(positions, open_)
        told, lengths = open_ & xp.isfinite(new).all(axis=1), lengths_of(new[:, first:])
        unmoved = told & ~new[:, first:].any(axis=1)
        terms = (fit.eps * abs(x) * xp.where(told, lengths, lengths_of(slopes[:, first:]))).sum()
        rounding = (terms + fit.eps * fit.parts.value**0.5) / lengths
        least = _SEEN * rounding / spacing.distance
        reading = Reading(
            xp.maximum(bends, least), unmoved, xp.where(told, rounding, fit.eps * abs(x))
        )
        later = spacing.after(reading, widest)
        later = Spacing(*(xp.where(open_, *pair) for pair in zip(later, spacing, strict=True)))

        # Two distances that agree are right though both bend, as at a kink.
        gaps = lengths_of((new - slopes)[:, first:]) / lengths
        own = xp.maximum(xp.fmin(bends, gaps), least)
        own = xp.where(unmoved, xp.where(later.is_open(0), np.inf, 0), own)
        better = told & (own < errors)
        slopes = xp.where(better[:, None], new, slopes)
        errors, curvatures = (
            xp.where(better, own, errors),
            xp.where(better | (count == 0), curved, curvatures),
        )
        weakest = xp.linalg.svd(_normalized(fit, slopes)[1], compute_uv=False)[-1]
        open_ = fit.estimated & later.is_open(0) & (errors > _AIM * weakest)
        return Slopes(slopes, errors), curvatures, later, open_, count + 1, flat | unmoved

    def going(carry: tuple[Any, ...]) -> Array:
        return carry[3].any() & (carry[4] < MOST_ROUNDS)

    held = ~fit.estimated
    known = Slopes(xp.where(held[:, None], 0, known.slopes), xp.where(held, 0, known.errors))
    start = known, 0 * x, Spacing.starting(guess, guess), fit.estimated, np.int32(0), held
    (slopes, errors), curvatures, spacing, _, _, flat = while_loop(going, measure, start)
    # Flat nearby and all bend further off, as the place of a step is: its slope is 0.
    step = flat & (errors >= 1) & (errors < np.inf)
    known = Slopes(xp.where(step[:, None], 0, slopes), xp.where(step, 0, errors))
    return known, xp.where(step, 0, curvatures), spacing


def _normalized(fit: Fit, slopes: Array) -> tuple[Array, Array]:
    """The lengths of the Jacobian's columns; and in those units, a factor of `J^T J` to which the
    equalities and the held parameters are added. A GPU batches only SVDs as small as that.
    """
    xp, first = backend_of(slopes), fit.first_residual
    lengths = lengths_of(slopes[:, first:])
    lengths = xp.where(lengths > 0, lengths, 1)
    normals = _normals(slopes[:, 1 + len(fit.parts.ineq) : first], lengths)
    held = xp.diag((~fit.estimated).astype(slopes.dtype))
    return lengths, factor_of((slopes[:, first:] / lengths[:, None]).T, normals, held)


def _normals(slopes: Array, lengths: Array) -> Array:
    normals = (slopes / lengths[:, None]).T
    sizes = lengths_of(normals)
    return normals / backend_of(slopes).where(sizes > 0, sizes, 1)[:, None]


def _gain_in_reach(
    fit: Fit, known: Slopes, curvatures: Array, lengths: Array, triangle: Array, variance: Array
) -> Array:
    """What a Gauss-Newton step would gain, with the bounds and constraints that x lies on held."""
    xp, (slopes, errors), x = backend_of(lengths), known, fit.x
    gradient, close = slopes[:, 0] / lengths, _SEEN * variance**0.5
    normals = slopes[:, 1 : fit.first_residual]
    slack = -xp.concatenate([fit.parts.ineq, 0 * fit.parts.eq]).astype(x.dtype)
    active = slack <= close * lengths_of((normals / lengths[:, None]).T)
    if fit.lower is not None:
        room = xp.where(gradient > 0, x - fit.lower, fit.upper - x)
        errors = xp.where(room * lengths <= close, len(fit.parts.residuals), errors)
    # Where a slope vanishes, as that of a square at 0, only the curvature holds the step back.
    curvatures = curvatures / lengths / lengths
    ridge = errors / _SEEN + xp.sqrt(xp.where(curvatures > 1 / _SEEN, curvatures, 0))
    weights = xp.where(active, len(fit.parts.residuals) ** 0.5 / _SEEN, 0).astype(x.dtype)
    rows = weights[:, None] * _normals(normals, lengths), xp.diag(ridge + fit.eps)
    return (gradient * solved_with(factor_of(triangle, *rows), gradient)).sum()
