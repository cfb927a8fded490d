"""A run takes in evaluations that were made elsewhere. It does not count them."""

from collections.abc import Callable

import numpy as np

from qgrad_jax._arrays.table import with_tables_of
from qgrad_jax._host_loop.iteration import HostRun, quietly
from qgrad_jax._methods.request import Request
from qgrad_jax._runs import known_points
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.outcome import Outcome, ranked, with_best
from qgrad_jax._runs.run import Run

Starter = Callable[[np.ndarray, np.ndarray, np.int64], Run]
"""From a point, its evaluation and a budget."""


def with_added(host: HostRun, points: np.ndarray, rows: np.ndarray, start: Starter) -> HostRun:
    """If one beats its best, the method starts afresh from there."""
    old, rows = host.outcome(), ranked(rows)
    with quietly():
        run = runs.with_tolerances(host.run._replace(outcome=old), Request(points), rows)
        best = with_best(run.outcome, rows, points.__getitem__)
        if best.best_fun == old.best_fun and np.array_equal(best.best_x, old.best_x):
            # In the middle of a request, what is known decides the places of what has been told.
            run = _remembering(host.run, points, rows, unasked=len(host.told.places) == 0)
            return HostRun.of(run, host.limits, host.told, host.positions)
        fresh = _afresh(host, best, start)
        run = fresh._replace(state=with_tables_of(run.state, fresh.state), known=run.known)
        return HostRun.of(_remembering(run, points, rows, unasked=True), host.limits)


def corrected(host: HostRun, evaluation: np.ndarray, start: Starter) -> HostRun:
    """With its own evaluation of its best point, in place of one that was added."""
    row = ranked(evaluation[None])[0]
    best = host.outcome()._replace(best_fun=row[0], best_vector=row[1:])
    return HostRun.of(_afresh(host, best, start), host.limits)


def owes(host: HostRun, x0: np.ndarray) -> bool:
    """Whether it began from added evaluations, and has yet to make one at `x0`."""
    if (run := host.run).outcome.nfev or not host.waiting or (run.outcome.best_x == x0).all():
        return False
    hashes = known_points.hashes_of(Request(x0[None]))
    return run.known is None or run.known.recall(hashes, np.ones(1, bool)).new[0]


def _afresh(host: HostRun, best: Outcome, start: Starter) -> Run:
    left = max(host.limits.max_evals - best.nfev, np.int64(0))
    fresh = start(best.best_x, np.append(best.best_fun, best.best_vector), left + 1)
    return fresh._replace(outcome=best)


def _remembering(run: Run, points: np.ndarray, rows: np.ndarray, unasked: bool) -> Run:
    """The lowest, as far as there is room. With `unasked`, they will not be asked for."""
    if run.known is None:
        return run
    lowest = rows[:, 0].argsort(kind="stable")[: len(run.known.hashes) // 2]
    hashes = known_points.hashes_of(Request(points[lowest]))
    new = run.known.recall(hashes, np.ones(len(lowest), bool)).new
    known = run.known.with_points(hashes, rows[lowest], new) if unasked else run.known
    subspace, points = run.setup.subspace, points[lowest[new]]
    points = points if subspace is None else subspace.restrict(points)
    state = run.method._informed(run.state, points, rows[lowest[new], 0], unasked)
    return run._replace(state=state, known=known)
