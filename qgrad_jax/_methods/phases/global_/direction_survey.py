"""What two-sided probes along random directions say about the landscape, before any step."""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, unit_vector
from qgrad_jax._calculus.directions import level_of, rises

NARROWING = 2.5
"""Half of a survey's probes are this many times shorter than the others, in the same directions."""
_LEAST_GROWTH, _MOST_GROWTH = NARROWING**0.5, NARROWING**1.5
"""Rises that grow less than this with the distance have saturated; more, and they are too steep."""
_QUADRATIC_TO = _SEPARABLE_TO = 1e-3
_SYMMETRIC_TO = 1e-4
_EVEN_BENDS, _UNEVEN_BENDS = 0.2, 0.5
"""The spread of the second differences over their mean: sqrt(2 / m), if m directions matter."""


class Survey(NamedTuple):
    saturated: Array
    steep: Array
    quadratic: Array
    """Whether the secants do not depend on their length, so that smoothing gains nothing."""
    separable: Array
    """Whether twins bend alike, so that each variable can be searched by itself."""
    symmetric: Array
    """Whether the two sides agree, as at a saddle, so that there is no slope to follow."""
    newton_step: Array
    """For each variable, in probe distances."""
    ruggedness: Array


def with_twins(rows: Array) -> Array:
    """Every other direction becomes the one before it, with the signs that it had itself."""
    xp, twin = backend_of(rows), np.arange(len(rows)) % 2 == 1
    return xp.where(twin[:, None], xp.copysign(xp.roll(rows, 1, axis=0), rows), rows)


def survey(center: Array, sides: Array) -> Survey:
    half = sides.shape[1] // 2
    far, near = rises(sides[:, :half]), rises(sides[:, half:])
    far_size, near_size = _length(far), _length(near)
    bend, near_bend = (abs(level_of(own) - center) for own in (sides[:, :half], sides[:, half:]))
    bends = _bends(center, sides[:, :half])
    variation, differences = level_of(abs(bends)), abs(bends[1:] - bends[:-1])
    return Survey(
        saturated=~(far_size > _LEAST_GROWTH * near_size),
        steep=far_size > _MOST_GROWTH * near_size,
        quadratic=_length(far - NARROWING * near) < _QUADRATIC_TO * far_size,
        separable=level_of(differences[::2]) < _SEPARABLE_TO * level_of(differences[1::2]),
        symmetric=far_size <= _SYMMETRIC_TO * variation,
        newton_step=choose(bend > 0, 2**0.5 * far_size / (2 * bend), 1),
        ruggedness=choose(bend > _LEAST_GROWTH * near_bend, ruggedness(center, sides[:, :half]), 1),
    )


def ruggedness(center: Array, sides: Array) -> Array:
    """0 where all directions bend alike, as in a bowl of many variables, with or without ripples.

    1 where a few decide, as for a controller that either works or fails.
    """
    bends = _bends(center, sides)
    spread = level_of((bends / level_of(bends) - 1) ** 2) ** 0.5
    share = (spread - _EVEN_BENDS) / (_UNEVEN_BENDS - _EVEN_BENDS)
    return choose(share < 1, clip(share, 0, 1), 1)


def _bends(center: Array, sides: Array) -> Array:
    return sides[0] / 2 + sides[1] / 2 - center


def _length(vector: Array) -> Array:
    """Without overflow or underflow."""
    return (unit_vector(vector) * vector).sum()
