"""Tells whether a saved search belongs to the objective at hand, by evaluating its stored points.

The first values nearly always settle it. A gap may also come from noise or a warm start, which
repeats reveal; or from rounding and cached noise, which show as roughness beside the point.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qgrad_jax._calculus.resolution import ALONG_A_LINE, noise_level
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.snapshot import Snapshot, best_evaluations
from qgrad_jax._runs.witnesses import spread_about

_ROUNDINGS = 16
# Noise may be rare, so a cheap objective is repeated more often.
_FEWEST_VALUES, _MOST_VALUES, _PATIENCE_SECONDS = 5, 100, 0.25
_PLAIN_NOISE, _GREATEST_NOISE, _GREATEST_LUCK = 2, 250, 1e4
"""In ranges of the repeats. The second is divided by their number."""
_DETOUR, _LINE, _LUCK_PER_ROUGHNESS = np.array([0.1]), 20, 40
"""A line has this many steps of sqrt(eps), which near a minimum change the value by a rounding."""

EvaluationsAt = Callable[[np.ndarray], np.ndarray]


def change_in_objective(
    search: Search,
    saved: Snapshot,
    evaluations_at: EvaluationsAt,
    value_eps: float,
    columns: np.ndarray | None = None,
) -> str | None:
    """The evidence for a change, if there is any. `columns` are those that can be evaluated."""
    outcome, witnesses = saved.outcome, [saved.witnesses] if saved.witnesses else []
    columns = np.arange(1 + saved.form.constraints) if columns is None else columns
    known = np.isfinite(outcome.best_fun) & (outcome.estimate is None)  # No draw equals a mean.
    stored = zip((outcome.best_x[known], best_evaluations(outcome)[known]), *witnesses, strict=True)
    points, old = map(np.concatenate, stored)
    if len(points) == 0:
        return None  # No value of the earlier objective can be reported.

    def values_at(points: np.ndarray) -> np.ndarray:
        rows = evaluations_at(points)[:, columns].astype(float)
        return np.where(np.isfinite(rows), rows, np.nan)

    old, seen = old[:, columns].astype(float), [values_at(points)]
    if _come_from_float32(np.array([old, seen[0]])):
        value_eps = max(value_eps, float(np.finfo(np.float32).eps))
    rounding = min(_ROUNDINGS * value_eps, value_eps**0.5 / 4) * abs(old)
    if outcome.feasibility is not None:
        rounding += np.pad(outcome.feasibility.tolerances.max(axis=0), (1, 0))[columns]

    def beyond(ranges: float) -> Any:
        spread = np.fmax.reduce(seen) - np.fmin.reduce(seen)
        return ~(np.fmin.reduce(abs(seen - old)) <= rounding + ranges * spread)

    # Of the best points, only the first with a gap is examined.
    count, gaps = known.sum(), np.any(beyond(0), axis=1)
    kept = [*np.flatnonzero(gaps[:count])[:1], *range(count, len(points))]
    lucky = np.array(kept, int) < count
    points, old, rounding, seen = points[kept], old[kept], rounding[kept], [seen[0][kept]]
    region, began = search.problem.region(), time.monotonic()
    while (open_ := beyond(_PLAIN_NOISE).any(axis=1)).any():
        hurried = time.monotonic() - began > _PATIENCE_SECONDS
        if len(seen) >= (_FEWEST_VALUES if hurried else _MOST_VALUES):
            break
        if open_.sum() == 1:  # Or a warm start would begin at the answer.
            values_at(spread_about(points[open_][0], region, _DETOUR * len(seen) ** -0.5))
        seen.append(seen[-1].copy())
        seen[-1][open_] = values_at(points[open_])

    # Under noise the best value was a lucky one, and any single other may have been an outlier.
    noisy = np.fmax.reduce(seen) > np.fmin.reduce(seen)
    noisy |= outcome.estimate is not None and not search.facts.keyed
    gaps = beyond(_GREATEST_NOISE / len(seen)) & ~(noisy & lucky[:, None])
    gaps &= gaps.sum(axis=0) > noisy.any(axis=0)
    gaps |= beyond(_GREATEST_LUCK) & lucky[:, None]
    if not gaps.any():
        return None
    shares = np.where(gaps, abs(seen[0] - old), -1) / np.where(gaps, abs(seen[0]) + abs(old), 1)
    at = row, column = np.unravel_index(shares.argmax(), gaps.shape)  # Noise may grow with a value.
    where = (
        f"{'in a constraint, ' if columns[column] else ''}since where it gave {old[at].item()!r}"
    )
    if np.isnan(now := np.fmin.reduce(seen)[at].item()):
        return f"{where}, all {len(seen)} evaluations failed; unless it is failing only for now"
    # A kink or a step can make one stretch rough, but noise and rounding make both.
    length = _LINE * max(np.max(search.problem.layout.eps), value_eps) ** 0.5
    lines = (spread_about(points[row], region, length * (ALONG_A_LINE + k)) for k in (0.2, 1.4))
    levels = (noise_level(values_at(line)[:, column]) for line in lines)
    rough = all(abs(now - old[at]) <= _LUCK_PER_ROUGHNESS * level for level in levels)
    return None if rough else f"{where}, it now gives {now!r}"


def _come_from_float32(values: np.ndarray) -> bool:
    """Whole numbers fit float32 whatever computed them, so they prove nothing."""
    values = values[np.abs(values) < np.finfo(np.float32).max]
    return bool((values.astype(np.float32) == values).all() and (values % 1).any())
