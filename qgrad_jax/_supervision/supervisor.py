"""Runs an engine to its end, minding the clock, callback, bar, Ctrl-C and checkpoint."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qgrad_jax._arrays.checks import warn
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.result import Result, falling_short
from qgrad_jax._runs.snapshot import Snapshot
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.success import Shortfall
from qgrad_jax._supervision.checkpoint import Checkpoint
from qgrad_jax._supervision.engine import Engine
from qgrad_jax._supervision.progress_bar import ProgressBar
from qgrad_jax._supervision.resuming import change_in_objective

_SAVE_SECONDS = 0.5
_WORK_PER_SAVE = 60
"""Searching takes at least this many times as long as saving."""
_LEAST_SECONDS = 0.5
"""If setting up has used all of `max_time`, there is still this long to evaluate the start."""


class _OutOfTimeError(Exception):
    pass


@dataclass
class Supervisor:
    engine: Engine
    search: Search
    report: Callable[[Outcome, Status], Result]
    max_time: float | None
    callback: Callable[[Result], Any] | None
    bar: ProgressBar | None
    checkpoint: Checkpoint | None
    unchecked: Snapshot | None
    """What was saved, while it may yet be another objective's. The file is then left alone."""
    began: float
    _next_save: float = 0.0

    def run(self, finish: Callable[[Result], Result]) -> Result:
        """`finish` completes a fit, and so may evaluate the objective too."""
        allowed = math.inf if self.max_time is None else self.max_time
        deadline = max(self.began + allowed, time.monotonic() + min(allowed, _LEAST_SECONDS))
        change, stop, finishing = None, Status.RUNNING, False
        try:
            try:
                if not (change := self._change_in_objective(deadline)):
                    stop = self._search(deadline)
            except KeyboardInterrupt:
                stop = Status.INTERRUPTED
            except _OutOfTimeError:
                stop = Status.MAX_TIME
            self.engine.halt()
            self._save()
            if finishing := not change:
                return self._finished(stop, finish)
        except BaseException as error:
            self._keep_the_best_with(error, finishing)
            raise
        finally:
            if self.bar:
                self.bar.close()
        assert self.checkpoint is not None
        raise self.checkpoint.refusal(f"does not fit. The objective has changed, {change}")

    def _finished(self, stop: Status, finish: Callable[[Result], Result]) -> Result:
        result = finish(self._result(self.engine.outcome(), stop))
        if self.unchecked is None:
            return result
        warn(
            f"{'max_time ran out' if stop == Status.MAX_TIME else 'It was interrupted'} before the "
            "objective could be checked against the checkpoint. Call again with more time."
        )
        return falling_short(result, Shortfall.UNCHECKED)

    def _result(self, outcome: Outcome, stop: Status) -> Result:
        return self.engine.with_aux(self.report(outcome, stop), outcome)

    def _change_in_objective(self, deadline: float) -> str | None:
        """If there is none, any new starts are evaluated too."""
        if (saved := self.unchecked) is None:
            return None

        def evaluations_at(points: np.ndarray) -> np.ndarray:
            if (rows := self.engine.evaluations_at(points, deadline)) is None:
                raise _OutOfTimeError
            return rows

        if change := change_in_objective(self.search, saved, evaluations_at, self.engine.value_eps):
            return change
        starts = self.search.problem.starts
        saved = saved if saved.starts is not None else saved._replace(starts=saved.outcome.best_x)
        if (new := saved.new_starts(starts)) and not self.engine.offer(new, deadline):
            raise _OutOfTimeError
        self.unchecked = None
        self.engine.recall_aux(deadline)
        return None

    def _search(self, deadline: float) -> Status:
        engine = self.engine
        while not engine.finished:
            engine.advance(deadline, watched=self.callback is not None)
            now = time.monotonic()
            stop = Status.MAX_TIME if now >= deadline else Status.RUNNING
            # Fetching is collective, so a process without a bar must join in too.
            if self.callback or self.bar or engine.placement.spans_processes:
                outcome = engine.outcome()
                if self.bar:
                    self.bar.show(outcome, (now - self.began) / (deadline - self.began))
                if self._callback_stops(outcome):
                    stop = Status.CALLBACK
            code, save_due = engine.placement.agree(stop, now >= self._next_save)
            if code != Status.RUNNING:
                return Status(code)
            if save_due and not engine.finished:
                try:
                    self._save()
                except OSError as error:
                    self._next_save = time.monotonic() + _SAVE_SECONDS
                    warn(f"The checkpoint could not be saved, and will be tried again: {error}")
        return Status.RUNNING

    def _callback_stops(self, outcome: Outcome) -> bool:
        if self.callback is None:
            return False
        try:
            answer = self.callback(self._result(outcome, Status.RUNNING))
        except StopIteration:
            return True
        # Only a boolean stops, not the count that `file.write` happens to return.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(np.any(answer))

    def _save(self) -> None:
        if self.checkpoint is None or self.unchecked is not None:
            return
        began = time.monotonic()
        snapshot = self.engine.snapshot()
        if self.engine.placement.leads:
            self.checkpoint.write(snapshot)
        now = time.monotonic()
        self._next_save = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * (now - began))

    def _keep_the_best_with(self, error: BaseException, finishing: bool) -> None:
        """Whatever fails here, the user's own error matters more."""
        if self.engine.placement.spans_processes:
            return  # The other processes would not join in the fetch.
        with _noting_failure(error, "The result so far could not be kept"):
            self.engine.halt()
            outcome = self.engine.outcome()
            if finishing:  # The runs had stopped, but the fit is not whole.
                outcome = outcome._replace(status=np.full_like(outcome.status, Status.RUNNING))
            result = self.report(outcome, Status.OBJECTIVE_ERROR)
            with contextlib.suppress(Exception):  # A compiled objective is called for its aux.
                result = self.engine.with_aux(result, outcome)
            vars(error)["qgrad_result"] = result  # Even on a frozen dataclass.
            _note(
                error,
                f"The best value before this was {result.fun}; "
                "the result so far is this exception's `qgrad_result`.",
            )
        with _noting_failure(error, "The checkpoint could not be saved"):
            self._save()


def _note(error: BaseException, text: str) -> None:
    vars(error).setdefault("__notes__", []).append(text)


@contextlib.contextmanager
def _noting_failure(error: BaseException, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as failure:
        _note(error, f"{what}: {failure!r}")
