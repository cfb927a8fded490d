"""Tells whether a saved search belongs to the objective at hand, by evaluating its best points.

The first values nearly always settle it. Otherwise a gap may come from noise, which repeats reveal;
from what the objective remembers of its last call, which a detour reveals; or from rounding and
cached noise, which show as roughness at neighbouring points.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.scales import region_for

_ROUNDINGS = 16
# Noise may be rare, so a cheap objective is repeated more often.
_FEWEST_VALUES, _MOST_VALUES, _PATIENCE_SECONDS = 5, 100, 0.25

# The saved value is the luckiest of many, so it lies some ranges of the repeats below them. The
# allowance is wider the fewer the repeats, and wider again if their tails are heavy.
_PLAIN_LUCK, _LUCK_TIMES_VALUES, _GREATEST_LUCK = 2, 200, 1e4
_NORMAL_RANGE_PER_QUARTILES = 4
_VALUES_TO_SHOW_TAILS, _LUCK_OF_AN_OUTLIER = 30, 10
_LUCK_PER_ROUGHNESS = 40

_DETOURS = (0.1, 0.01, 0.3)
"""In scales of the problem."""
_NEIGHBOURS = np.array([4.0, 6.3, 9.1, 11.2, 14.7, 17.5, 21.3])
"""In steps of sqrt(eps), which near a minimum change the value by about a rounding of its terms.
They lie on one side, since the best point may be a kink."""
_BOTH_STRETCHES = np.concatenate([_NEIGHBOURS, _NEIGHBOURS + _NEIGHBOURS[-1]])

ValuesAt = Callable[[np.ndarray], np.ndarray]


class Change(NamedTuple):
    evidence: str
    certain: bool
    """If not, an outlier of the objective's noise could explain it too."""


def change_in_objective(
    problem: Problem,
    points: np.ndarray,
    saved: np.ndarray,
    values: np.ndarray,
    values_at: ValuesAt,
    value_eps: float,
) -> Change | None:
    """The evidence that the objective, which now gives `values` at `points`, is another one."""
    saved, values = saved.astype(float), values.astype(float)
    gaps = np.where(np.isfinite(values), np.abs(values - saved), np.inf)
    gaps[gaps <= _rounding(saved, value_eps)] = 0
    if not gaps.any():
        return None
    worst = int(gaps.argmax())
    x, old, seen = points[worst], float(saved[worst]), [float(values[worst])]

    def explained(luck: float) -> bool:
        finite = np.array(seen)[np.isfinite(seen)]
        rounding = _rounding(old, value_eps)
        return len(finite) > 0 and np.abs(finite - old).min() <= rounding + luck * np.ptp(finite)

    elsewhere, began = list[float](), time.monotonic()
    while len(seen) < (
        _MOST_VALUES if time.monotonic() - began < _PATIENCE_SECONDS else _FEWEST_VALUES
    ):
        if len(seen) > 1 and seen[0] == seen[1] and len(elsewhere) < len(_DETOURS):
            detour = _along_a_line(problem, x, np.array([_DETOURS[len(elsewhere)]]))
            elsewhere.append(float(values_at(detour)[0]))
        seen.append(float(values_at(x[None])[0]))
        if explained(_PLAIN_LUCK):
            return None

    finite = np.array(seen)[np.isfinite(seen)]
    if len(finite) == 0:
        failing = (
            f"or is failing for now: where it gave {old!r}, all {len(seen)} evaluations were NaN, "
            "infinite or past eval_timeout"
        )
        return Change(failing, certain=True)
    if _come_from_float32(np.array([old, *finite, *elsewhere])):
        value_eps = max(value_eps, float(np.finfo(np.float32).eps))
    if explained(_luck(finite)):
        return None
    step = np.sqrt(np.maximum(problem.layout.eps, value_eps))
    # A kink or a step can make one stretch rough, but noise and rounding make both.
    stretches = np.split(_along_a_line(problem, x, _BOTH_STRETCHES, step), 2)
    gap = abs(finite[0] - old)
    if all(gap <= _LUCK_PER_ROUGHNESS * _roughness(values_at(each)) for each in stretches):
        return None
    tails_known = len(finite) >= _VALUES_TO_SHOW_TAILS
    outlier = _LUCK_OF_AN_OUTLIER * _luck(finite) if tails_known else _GREATEST_LUCK
    evidence = f"since at a best point it gave {old!r}, and now gives {float(finite[0])!r}"
    return Change(evidence, certain=not explained(min(outlier, _GREATEST_LUCK)))


def _rounding(value: np.ndarray | float, value_eps: float) -> np.ndarray:
    return min(_ROUNDINGS * value_eps, value_eps**0.5 / 4) * np.abs(value)


def _come_from_float32(values: np.ndarray) -> bool:
    """Whole numbers fit float32 whatever computed them, so they prove nothing."""
    values = values[np.abs(values) < np.finfo(np.float32).max]
    return bool((values.astype(np.float32) == values).all() and (values % 1).any())


def _luck(repeats: np.ndarray) -> float:
    first, third = np.quantile(repeats, [0.25, 0.75])
    if first == third:
        return _GREATEST_LUCK
    tails = np.clip(np.ptp(repeats) / (third - first) / _NORMAL_RANGE_PER_QUARTILES, 1, 10)
    return min(_LUCK_TIMES_VALUES / len(repeats) * tails**4, _GREATEST_LUCK)


def _along_a_line(
    problem: Problem, x: np.ndarray, distances: np.ndarray, unit: np.ndarray | float = 1.0
) -> np.ndarray:
    """Points at these distances from `x`, in scales of the problem, away from the nearer bound."""
    box = problem.box
    near = region_for(np.asarray(problem.starts[0], float), box, problem.layout, 0.0).near
    step = unit * np.maximum(np.asarray(near), np.abs(x))
    if box.lower is None:
        return (x + distances[:, None] * step).astype(x.dtype)
    above, below = box.upper - x, x - box.lower
    step = np.minimum(step, np.maximum(above, below) / distances.max())
    points = x + distances[:, None] * np.where(above >= below, step, -step)
    return np.clip(points, box.lower, box.upper).astype(x.dtype)


def _roughness(values: np.ndarray) -> float:
    """How far the values at the neighbours stray from a parabola."""
    known = np.isfinite(values)
    basis, heights = np.vander(_NEIGHBOURS[known], 3), values[known].astype(float)
    spare = len(heights) - 3
    if spare <= 0:
        return 0.0
    heights -= heights[0]
    residuals = heights - basis @ np.linalg.lstsq(basis, heights)[0]
    return float(np.abs(residuals).sum() / spare)
