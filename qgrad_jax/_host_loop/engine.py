"""Runs any Python objective: one point at a time, in batches, or through an executor."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qgrad_jax._host_loop.evaluations import Evaluations, HostObjective
from qgrad_jax._host_loop.exchange import VALUE_EPS, Exchange
from qgrad_jax._host_loop.table import Table
from qgrad_jax._host_loop.workers import Workers, evaluate_here
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.placement import Placement
from qgrad_jax._runs.result import Result, with_python_aux
from qgrad_jax._runs.snapshot import Asked, Snapshot, warn_of_a_restart

_MOMENT_SECONDS = 0.02
_BATCHES_SHOWN_SINGLY = 100
_LONGEST_SILENCE_SECONDS = 1.0
"""A slow batch pauses this often, for the progress bar, the callback and the checkpoint."""


@dataclass(frozen=True)
class EveryIteration:
    """A callback to call after every batch, even where that slows a cheap objective."""

    callback: Callable[[Any], Any]

    def __call__(self, result: Any) -> Any:
        return self.callback(result)


class HostEngine:
    placement = Placement(())
    value_eps = VALUE_EPS

    def __init__(
        self,
        exchange: Exchange,
        objective: HostObjective,
        workers: Workers | None,
        every_batch: bool,
    ) -> None:
        self._objective, self._workers, self._every_batch = objective, workers, every_batch
        self._batches, self._has_values, self._restarted = 0, False, exchange.restarted
        self.only_return: Any = None
        """With a budget of 1, as from `returns_at`."""
        # One tuple, so that Ctrl-C can neither lose a batch's values nor count them twice.
        self._current: tuple[Exchange, Evaluations | None] = exchange, None

    @property
    def finished(self) -> bool:
        return self._current[0].finished

    @property
    def search(self) -> Search:
        return self._so_far().search

    def advance(self, deadline: float, watched: bool) -> None:
        if self._restarted:
            self._restarted = False
            warn_of_a_restart()
        singly = self._every_batch or (watched and self._batches < _BATCHES_SHOWN_SINGLY)
        pause = min(deadline, time.monotonic() + (0 if singly else _MOMENT_SECONDS))
        while not self.finished:
            self._work_on_a_batch(deadline)
            if time.monotonic() >= pause:
                return

    def halt(self) -> None:
        if self._workers is not None:
            self._workers.halt()
        self._current = self._so_far(), None

    def outcome(self) -> Outcome:
        return self._so_far().outcome()

    def snapshot(self) -> Snapshot:
        return self._so_far().snapshot()

    def with_aux(self, result: Result, outcome: Outcome) -> Result:
        if not self._objective.has_aux:
            return result
        # A point may be granted feasibility some time after its aux was dropped.
        exchange, batch = self._current
        if outcome.feasibility is not None and batch is None and outcome.estimate is None:
            granted = outcome.feasibility.granted.any(axis=1)
            if (lost := granted & (exchange.aux.values != outcome.feasible_fun)).any():
                self.evaluations_at(outcome.best_x[lost], math.inf)
        return with_python_aux(result, self._so_far().aux.each)

    def recall_aux(self, deadline: float) -> None:
        """The check of the objective has brought back all but those of noisy best points."""
        found = (outcome := self.outcome()).best_fun < np.inf
        if self._objective.has_aux and outcome.estimate is not None and found.any():
            self.evaluations_at(outcome.best_x[found], deadline)

    def evaluations_at(self, points: np.ndarray, deadline: float) -> np.ndarray | None:
        """A checkpoint holds no aux, so this also gets back that of any best point."""
        batch, exchange = self._evaluated(self._batch_of(points), deadline), self._current[0]
        aux = (
            exchange.aux.recalled(points, batch.aux, self.outcome()) if batch.aux else exchange.aux
        )
        self._current = exchange.with_aux(aux), None
        return batch.rows if batch.complete else None

    def offer(self, starts: Asked, deadline: float) -> bool:
        batch = self._evaluated(self._batch_of(starts.points), deadline)
        if batch.complete:
            later = self._current[0].offered(batch.table.search, starts, batch.rows, batch.aux)
            self._current = later, None
        return batch.complete

    def returns_at(self, points: np.ndarray, deadline: float) -> Evaluations:
        """With the `parts` that the objective gave, in full."""
        return self._evaluated(self._batch_of(points, keeps=True), deadline)

    def _evaluated(self, batch: Evaluations, deadline: float) -> Evaluations:
        if self._workers is not None:
            self._workers.evaluate(batch, deadline, deadline)
        elif time.monotonic() < deadline:
            evaluate_here(batch, deadline)
        return batch

    def _batch_of(self, points: np.ndarray, **options: Any) -> Evaluations:
        exchange, in_parallel = self._current[0], self._workers is not None
        self._has_values = self._has_values or exchange.has_values
        table = Table(exchange.search, len(points), settled=self._has_values)
        return Evaluations(self._objective, table, points, in_parallel, **options)

    def _so_far(self) -> Exchange:
        exchange, batch = self._current
        if batch is None:
            return exchange
        return exchange.after(
            batch.rows, batch.known, batch.aux, batch.table.search, batch.jacobians
        )

    def _work_on_a_batch(self, deadline: float) -> None:
        exchange, batch = self._current
        if batch is None:
            to_beat = exchange.values_to_beat() if self._objective.has_aux else np.inf
            only = exchange.limits.max_evals + exchange.search.kept_back == 1
            extras = {"keys": exchange.keys(), "differentiated": exchange.differentiated()}
            batch = self._batch_of(exchange.ask(), to_beat=to_beat, keeps=only, **extras)
            self._current, self._batches = (exchange, batch), self._batches + 1
        pause = min(deadline, time.monotonic() + _LONGEST_SILENCE_SECONDS)
        if self._workers is None:
            evaluate_here(batch, pause)
        else:
            self._workers.evaluate(batch, pause, deadline)
            if not batch.complete:
                return  # Its calls go on in the meantime.
        if batch.returns:
            returns = [*batch.returns.values(), *filter(None, [self.only_return])]
            self.only_return = min(returns, key=lambda own: np.nan_to_num(own[1].value, nan=np.inf))
        self._current = self._so_far(), None
