"""The residuals and the covariance at the end of a fit on the host, from more evaluations."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.parts import Parts
from qgrad_jax._calculus import covariance
from qgrad_jax._calculus.resolution import MOST_ROUNDS
from qgrad_jax._host_loop.engine import HostEngine
from qgrad_jax._host_loop.exchange import host_limits
from qgrad_jax._problem.scales import estimated_variables
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.result import Result, best_run, with_covariance
from qgrad_jax._runs.status import Status

_MOST_RESIDUALS_AT_ONCE = 2**21
_LEAST_BUDGET, _BUDGET_PER_ROUND = 3, 4
"""In rounds of probes."""
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.1


def keeping_back(search: Search) -> Search:
    """A budget that is too small to share goes to the search, and the covariance is NaN."""
    n, budget = search.problem.layout.size, int(host_limits(search).max_evals)
    probes = 2 * int(estimated_variables(search.problem.box, n).sum())
    rounds = min(max(budget // (_BUDGET_PER_ROUND * (probes + 1)), 1), MOST_ROUNDS)
    affordable = n <= covariance.MAX_PARAMETERS and budget >= _LEAST_BUDGET * (probes + 1)
    affordable &= not search.noise
    return replace(search, kept_back=1 + rounds * probes if affordable else int(budget > 1))


def with_fit(engine: HostEngine, max_time: float | None, began: float, result: Result) -> Result:
    """As far as the evaluations that were kept back, and the time, allow."""
    search, deadline = engine.search, _deadline_after(result, max_time, began)
    problem, n, spent, errors = search.problem, search.problem.layout.size, 0, np.geterr()
    x = problem.layout.flatten(result.x, np.float64)

    def returns_at(points: np.ndarray) -> list[tuple[Any, Parts] | None]:
        nonlocal spent
        if spent + len(points) > search.kept_back:
            return [None] * len(points)
        with np.errstate(**errors):
            batch = engine.returns_at(points, deadline)
        spent += int(batch.known.sum())
        return [(batch.returns or {}).get(index) for index in range(len(points))]

    def secants_at(positions: np.ndarray, wanted: np.ndarray) -> tuple[Any, Any, Any]:
        found = np.full_like(blank.slopes, np.nan), np.full(n, np.nan), np.full(n, np.nan)
        at_once = min(_MOST_RESIDUALS_AT_ONCE // len(parts.residuals), search.batch or 2 * n) // 2
        axes = np.flatnonzero(wanted)[: (search.kept_back - spent) // 2]
        for group in np.array_split(axes, -(-len(axes) // max(at_once, 1))) if len(axes) else ():
            moved = np.arange(n)[None, None] == group[:, None, None]
            points = np.where(moved, positions[None], x[None, None]).reshape(-1, n)
            sides = np.array([*map(rise_to, returns_at(points))]).reshape(len(group), 2, -1)
            for axis, rises in zip(group, sides, strict=True):
                for whole, own in zip(
                    found, fit.secant(rises, positions[:, axis] - x[axis]), strict=True
                ):
                    whole[axis] = own
        return found

    def rise_to(own: tuple[Any, Parts] | None) -> np.ndarray:
        alike = own is not None and [*map(np.size, own[1])] == [*map(np.size, parts)]
        return fit.rise_to(own[1]) if own and alike else np.nan * blank.slopes[0]

    residuals, matrix = None, None if n > covariance.MAX_PARAMETERS else np.full((n, n), np.nan)
    unconverged = np.False_
    try:
        if (center := returns_at(x[None])[0] or engine.only_return) is not None:
            given, parts = center
            residuals = given.value if isinstance(given, Constrained) else given
        if (
            center is not None
            and matrix is not None
            and np.isfinite(result.fun)
            and not search.noise
        ):
            box, near = problem.box, problem.region().near
            estimated = estimated_variables(box, n)
            fit = covariance.Fit(x, box.lower, box.upper, near, estimated, search.form.eps, parts)
            blank = covariance.Slopes(
                np.broadcast_to(0.0, (n, len(fit.rise_to(parts)))), np.full(n, np.inf)
            )
            with np.errstate(all="ignore"):
                matrix, unconverged = covariance.covariance_of(fit, secants_at, blank)
    except KeyboardInterrupt:
        result = replace(result, status=np.int32(Status.INTERRUPTED))
    own = np.arange(len(result.runs.nfev)) == best_run(result.runs)
    result = replace(result, runs=replace(result.runs, nfev=result.runs.nfev + spent * own))
    return with_covariance(result, residuals, matrix, unconverged)


def _deadline_after(result: Result, max_time: float | None, began: float) -> float:
    """A search that was cut short still allows these evaluations a moment."""
    if result.status == Status.INTERRUPTED:
        return time.monotonic() + _GRACE_SECONDS
    if max_time is None:
        return math.inf
    return max(began + max_time, time.monotonic() + max(_GRACE_SECONDS, _GRACE_SHARE * max_time))
