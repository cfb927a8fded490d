"""What a generation of mirrored, orthogonal probes says about where to go and in what metric.

The metric learns from the curvature along each probe, as in the Hessian Estimation ES (Glasmachers
and Krause, arXiv 2003.13256), and from the ranks, as in CMA-ES (Hansen, arXiv 1604.00772), whose
weights and learning rates these follow.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, fori_loop
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul

_MAX_PROBE_PAIRS = 640
_FEWEST_FRAMES, _MOST_FRAMES = 4, 64
"""Limits on the largest generation, whose values are all kept."""
_CURVATURE_RATE = 1 / 16
_MAX_LOG_CURVATURE = 1.5
"""The metric learns slowly, and little from one pair, since ripples falsify single curvatures."""
_EXTRA_DAMPING = 1.5
"""Of the step size, over that of CMA-ES. Mirrored probes would shrink it too soon."""
_RANK_ONE_SHARE = 0.5
"""Of Hansen's rate. A generation is larger here, and ripples mislead a single path."""


class Rates(NamedTuple):
    weight_sum: Array
    mass: Array
    """The effective number of selected probes, allowing for their being mirrored."""
    path: Array
    damping: Array
    rank_one: Array
    rank_many: Array


class Update(NamedTuple):
    """In the coordinates of the draws."""

    step: Array
    stretch: Array
    """The logarithm of the change to the metric."""
    height: Array
    """The weighted mean of the better values, above the lowest."""
    weight: Array

    @classmethod
    def nothing(cls, x: Array) -> Self:
        xp, n = backend_of(x), len(x)
        return cls(*(xp.zeros(shape, x.dtype) for shape in (n, (n, n), (), ())))

    def plus(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(self, other, strict=True)))


def most_frames(n: int) -> int:
    return min(_MOST_FRAMES, max(_FEWEST_FRAMES, _MAX_PROBE_PAIRS // n))


def rates_for(x: Array, frames: Array) -> Rates:
    return Rates(*backend_of(x).asarray(_rates_table(len(x)), x.dtype)[frames - 1])


@cache
def _rates_table(n: int) -> np.ndarray:
    """Hansen's formulas, for each number of frames."""
    rows = []
    for count in range(2 * n, 2 * n * most_frames(n) + 1, 2 * n):
        weights = np.log((count / 2 + 0.5) / np.arange(1, count // 2 + 1))
        mass = weights.sum() ** 2 / (weights @ weights)
        path = (mass + 2) / (n + mass + 3)
        damping = _EXTRA_DAMPING * (1 + path + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1))
        rank_one = _RANK_ONE_SHARE * 2 / ((n + 1.3) ** 2 + mass)
        rank_many = min(0.5, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        mirrored_mass = mass / (1 - (mass - 1) / (count - 1))
        rows.append([weights.sum(), mirrored_mass, path, damping, rank_one, rank_many])
    return np.array(rows)


def weigh(
    draws: Array, own: Array, values: Array, frames: Array, lowest: Array, rates: Rates
) -> Update:
    """The part of some frames, whose `draws` are (frame, probe, n) and `own` values (frame, 2, n).

    `values` are those of the generation, with `frames` rows in use.
    """
    xp, n = backend_of(draws), draws.shape[-1]
    count, ranks = 2 * n * frames.astype(draws.dtype), _ranks(own, values, frames)

    def weight(ranks: Array) -> Array:
        return xp.maximum(xp.log((count / 2 + 0.5) / (ranks + 1)), 0) / rates.weight_sum

    weights, squares, probes = weight(ranks), (draws**2).sum(axis=2), draws.reshape(-1, n)
    blame = weight(count - 1 - ranks) * n / squares[:, None]
    votes = rates.rank_many / 2 * (weights - blame).sum(axis=1)
    votes -= _CURVATURE_RATE * _log_bends(own - lowest, squares) * 2 * n / (count * squares)
    return Update(
        step=((weights[:, 0] - weights[:, 1]).reshape(-1, 1) * probes).sum(axis=0),
        stretch=matmul(probes.T * votes.reshape(1, -1), probes),
        height=xp.where(xp.isfinite(own), weights * (own - lowest), 0).sum(),
        weight=weights.sum(),
    )


def _ranks(own: Array, values: Array, frames: Array) -> Array:
    """How many of the values lie below each of `own`. A sort would pay for the unused rows."""

    def among(others: Array) -> Array:
        return (others.reshape(-1, 1, 1, 1) < own[None]).sum(axis=0, dtype=np.int32)

    if isinstance(values, np.ndarray):
        ranks = among(values[: int(frames)])
    elif on_cpu():
        nothing: Array = np.zeros(own.shape, np.int32)
        ranks = fori_loop(frames, lambda index, ranks: ranks + among(values[index]), nothing)
    else:  # The unused rows are infinite, and cost less than the waits of a loop.
        ranks = among(values)
    return ranks.astype(own.dtype)


def _log_bends(heights: Array, squares: Array) -> Array:
    """The curvature along each pair of probes, relative to the others of its frame."""
    xp, bend = backend_of(heights), (heights[:, 0] + heights[:, 1]) / squares
    known = xp.isfinite(bend) & (bend > 0)
    logs = xp.log(xp.where(known, bend, 1))
    relative = logs - (logs.sum(axis=1) / known.sum(axis=1, dtype=logs.dtype))[:, None]
    logs = xp.where(known, clip(relative, -_MAX_LOG_CURVATURE, _MAX_LOG_CURVATURE), 0)
    return logs - logs.sum(axis=1, keepdims=True) / logs.shape[1]
