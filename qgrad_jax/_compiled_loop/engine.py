"""Runs an ensemble in segments, and returns to Python between them."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._compiled_loop.ensemble import Ensemble
from qgrad_jax._compiled_loop.functions import fits_numpy, start_in_numpy, with_spare_places
from qgrad_jax._compiled_loop.pacing import Pace, next_stride
from qgrad_jax._probing.program import Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.result import Result
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.snapshot import (
    Asked,
    Snapshot,
    best_evaluations,
    restored,
    saved_state,
    unstacked,
    warn_of_a_restart,
)
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.stopping import with_status
from qgrad_jax._runs.witnesses import Witnesses, spread_about

_WITNESSES = np.array([-0.3, 0.15, 0.7])
_MOST_STARTS_IN_NUMPY, _MOST_BRANCHING_STARTS_IN_NUMPY = 16, 1024
"""NumPy saves a compilation, but takes each run in turn; as a CPU does, if they branch."""


class CompiledEngine:
    """Returns to Python several times a second. Where it pauses has no effect on the search."""

    def __init__(
        self,
        ensemble: Ensemble,
        limits: Limits,
        saved: Snapshot | None,
        on_nan: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        """`on_nan` gets a point where the objective was NaN, if the runs look out for those."""
        if saved is not None and saved.told:  # The host saves part of the way through an iteration.
            saved = saved._replace(state={}, told=(), asked=None)
        self.placement, self.value_eps = ensemble.functions.placement, ensemble.program.value_eps
        self._ensemble, self._saved, self._on_nan = ensemble, saved, on_nan
        self._limits = self.placement.for_one_call(limits)
        self._data = self.placement.put(ensemble.data)
        self._given, self._budget = limits, limits.max_evals
        self._outcome, self._witnesses = _unstarted(ensemble, saved), saved and saved.witnesses
        self._stride, self._pace = 0, Pace()
        if ensemble.program.takes_steady_time:
            self._pace = ensemble.program.compiled(("pace", ensemble.functions.kind), Pace)
        # One tuple, so that Ctrl-C cannot come between a group's number and its runs.
        self._current: tuple[int, Run | None] = (-1, None)
        self._clock: int | None = None
        """The iteration that the current group's unfinished runs have reached."""

    @property
    def finished(self) -> bool:
        return self._clock is None and self._current[0] == self._ensemble.functions.sizes.groups - 1

    def advance(self, deadline: float, watched: bool) -> None:
        if self._clock is None:
            self._collect()
            self._current, self._clock = self._open(self._current[0] + 1), 0
        (group, pool), counter = self._current, self._budget.dtype
        assert pool is not None
        if not self._stride:
            hurried = watched or deadline < math.inf or self.placement.spans_processes
            self._stride = 1 if hurried else self._pace.first_stride
        until = counter.type(min(self._clock + self._stride, np.iinfo(counter).max))
        began = time.monotonic()
        pool = self._ensemble.functions.advance(pool, self._limits, until, self._data)
        self._current = group, pool
        status, nit = self.placement.fetch((pool.outcome.status, pool.outcome.nit))
        if self._on_nan is not None:
            points = self.placement.fetch(pool.nan_at)
            for point in points[np.isfinite(points).all(axis=1)]:
                self._on_nan(point)
        now = time.monotonic()
        running = status == Status.RUNNING
        seconds = max(now - began, 1e-6)
        if 2 * running.sum() > self._ensemble.functions.group_size:  # Stragglers go quicker.
            self._pace.note(self._stride, seconds)
        self._clock = int(nit[running].min()) if running.any() else None
        stride = next_stride(self._stride, seconds, deadline - now, watched)
        self._stride = max(1, -self.placement.agree(-stride)[0])

    def halt(self) -> None:
        """Nothing goes on between two calls of `advance`."""

    def evaluations_at(self, points: np.ndarray, deadline: float) -> np.ndarray:
        ensemble = self._ensemble
        return np.asarray(
            ensemble.program.run("values", Program.evaluations, points, ensemble.data)
        )

    def offer(self, starts: Asked, deadline: float) -> bool:
        assert self._saved is not None
        self._saved = self._saved.offered(starts, self.evaluations_at(starts.points, deadline))
        self._outcome = _unstarted(self._ensemble, self._saved)
        return True

    def with_aux(self, result: Result, outcome: Outcome) -> Result:
        return self._ensemble.with_aux(result, outcome)

    def recall_aux(self, deadline: float) -> None:
        """`with_aux` computes it anew."""

    def outcome(self) -> Outcome:
        self._collect()
        return jax.tree.map(np.copy, self._outcome)

    def snapshot(self) -> Snapshot:
        (group, pool), saved = self._current, self._saved
        first_run = group * self._ensemble.functions.group_size
        if saved is not None and self._clock is None and first_run < saved.first_run:
            return saved._replace(outcome=self.outcome())  # Its inner state is yet to be taken up.
        state = {}
        if pool is not None:
            used, fetched = self._ensemble.places(group)[1], self.placement.fetch(_as_saved(pool))
            state = {name: leaf[used] for name, leaf in saved_state(fetched).items()}
        search = self._ensemble.search
        if self._witnesses is None:  # The loop keeps none of its own points.
            x, region = search.problem.starts[0], search.problem.region()
            points = np.asarray(search.problem.layout.round(spread_about(x, region, _WITNESSES)))
            every = Witnesses(points, self.evaluations_at(points, math.inf))
            self._witnesses = every.chosen(None, np.inf + x, region)
        return Snapshot(
            self.outcome(), state, max(first_run, 0), (), None, search.form, self._witnesses
        )

    def _collect(self) -> None:
        group, pool = self._current
        if pool is not None:
            (indices, used), fetched = (
                self._ensemble.places(group),
                self.placement.fetch(pool.outcome),
            )
            for whole, part in zip(*map(jax.tree.leaves, (self._outcome, fetched)), strict=True):
                whole[indices[used]] = part[used]

    def _open(self, group: int) -> tuple[int, Run]:
        ensemble, saved, put, fetch = (
            self._ensemble,
            self._saved,
            self.placement.for_one_call,
            self.placement.fetch,
        )
        functions, problem, (indices, used) = (
            ensemble.functions,
            ensemble.search.problem,
            ensemble.places(group),
        )
        method, points = jax.tree.map(lambda a: a[indices], (ensemble.method, self._outcome.best_x))
        if resumed := saved is not None and saved.outcome.has_begun[indices].all():
            evaluations = best_evaluations(self._outcome)[indices]
        else:
            inputs = put((points, functions.first_keys(problem.key, indices)), by_run=True)
            evaluations = fetch(functions.evaluate(inputs, put(problem.box), self._data))
        by_place = method, points, evaluations, indices, used
        shared = problem.box, problem.key, self._budget
        in_turn = ensemble.search.traits.branches and on_cpu()
        most = _MOST_BRANCHING_STARTS_IN_NUMPY if in_turn else _MOST_STARTS_IN_NUMPY
        if problem.runs <= most and fits_numpy(functions.setup):
            pool = start_in_numpy(functions.setup, by_place, shared)
        else:
            pool = functions.start(put(by_place, by_run=True), put(shared))
            pool = fetch(pool) if resumed else pool
        if saved is not None and resumed:
            taken_up, found = restored(_as_saved(pool), np.asarray(indices), saved)
            with np.errstate(all="ignore"):
                afresh = unstacked(jax.tree.map(lambda leaf: leaf[~found][:1], taken_up))
                if any(
                    with_status(run, self._given).outcome.status == Status.RUNNING for run in afresh
                ):
                    warn_of_a_restart()
            pool = with_spare_places(taken_up, used)._replace(nan_at=pool.nan_at)
        return group, put(pool, by_run=True)


def _as_saved(pool: Run) -> Run:
    """What a checkpoint holds of it."""
    return pool._replace(nan_at=None)


def _unstarted(ensemble: Ensemble, saved: Snapshot | None) -> Outcome:
    problem, blank = ensemble.search.problem, ensemble.blank.outcome

    def filled(like: jax.ShapeDtypeStruct, value: np.ndarray | float) -> np.ndarray:
        return np.full((problem.runs, *like.shape[1:]), value, like.dtype)

    fresh = Outcome(problem.starts, np.inf, np.inf, 0, 0, Status.RUNNING, 0, 0, 0, None)
    fresh = fresh._replace(feasibility=jax.tree.map(lambda _: 0, blank.feasibility))
    fresh = fresh._replace(estimate=jax.tree.map(lambda _: np.inf, blank.estimate))
    fresh = fresh._replace(njev=None if blank.njev is None else 0)
    known = fresh if saved is None else saved.outcome
    if saved is not None:  # A run that has not begun takes the start of this call.
        known = known._replace(
            best_x=np.where(known.has_begun[:, None], known.best_x, problem.starts)
        )
    history = known.history or jax.tree.map(lambda _: -1, blank.history)
    return jax.tree.map(filled, blank, known._replace(history=history))
