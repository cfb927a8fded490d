"""Makes the calls of a batch: here, one after another, or through an executor."""

import contextlib
import math
import queue
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

from qgrad_jax._host_loop.evaluations import Evaluations, copied

_POLL_SECONDS = 0.05
_SHORTEST_GRACE_SECONDS = 1.0
# How long to wait for a worker while all are held by evaluations that have timed out.
_STALL_TIMEOUTS = 10
_SHORTEST_STALL_SECONDS = 20.0


def evaluate_here(batch: Evaluations, until: float) -> None:
    """At least one call. Not in a generator, which would not let a `StopIteration` out."""
    fun, args = batch.objective.fun, batch.objective.args
    for call, x in enumerate(batch.inputs):
        try:
            returned = fun(x, *args)
        except Exception as error:
            batch.explain(error)
            raise
        batch.take(call, returned)
        if time.monotonic() >= until:
            return


class Workers:
    """Takes results as they finish. The workers get only the user's function and NumPy arrays.

    `timeout` must not count time in a queue, but a future does not tell when it starts: those of a
    process pool say so early, and Dask's never. So with a timeout, calls are submitted only as
    workers fall free.
    """

    def __init__(self, executor: Any, timeout: float | None) -> None:
        self._executor, self._timeout = executor, timeout
        self._batch: Evaluations | None = None
        self._submitted, self._capacity = 0, math.inf
        self._pending: dict[int, Any] = {}
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._began = self._last_active = 0.0
        self._submitted_at: dict[int, float] = {}
        self._running_since: dict[int, float] = {}
        self._warming: list[Any] | None = None
        self._overdue: list[Any] = []
        """Calls that have timed out. Nothing can stop them, so each still holds a worker."""
        self._marks_running = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        self._longest_batch = 0.0

    def evaluate(self, batch: Evaluations, until: float, deadline: float) -> None:
        """Until `batch` is complete or the time is `until`; calling again carries on."""
        if batch is not self._batch:
            self._begin(batch)
        try:
            while (now := time.monotonic()) < until:
                self._submit(batch)
                self._receive(batch, min(_POLL_SECONDS, until - now))
                if self._timeout is not None:
                    self._enforce(batch, self._timeout)
                if self._submitted == len(batch.inputs) and not self._pending:
                    self._longest_batch = max(self._longest_batch, time.monotonic() - self._began)
                    return
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            # The other workers are part of the way through evaluations that are being paid for.
            grace = max(_SHORTEST_GRACE_SECONDS, self._longest_batch)
            with contextlib.suppress(KeyboardInterrupt):
                # A broken pool is failing its futures, and in Python 3.11 trips on cancelled ones.
                self.halt(
                    min(deadline, time.monotonic() + grace), isinstance(error, BrokenExecutor)
                )
            raise

    def halt(self, until: float = 0.0, broken: bool = False) -> None:
        """Cancel the calls that have not started, and take every result that there is by then."""
        started = {
            call: f for call, f in self._pending.items() if broken or _is_done(f) or not _cancel(f)
        }
        while time.monotonic() < until and not all(map(_is_done, started.values())):
            time.sleep(_POLL_SECONDS / 5)
        for call, future in started.items():
            if self._batch is not None and _is_done(future):
                with contextlib.suppress(BaseException):  # The first error is the one to report.
                    self._batch.take(call, future.result())
        self._pending = {}

    def _begin(self, batch: Evaluations) -> None:
        self._batch, self._submitted, self._pending = batch, 0, {}
        self._finished, self._submitted_at, self._running_since = queue.SimpleQueue(), {}, {}
        self._began = self._last_active = time.monotonic()
        self._capacity = math.inf if self._timeout is None else _worker_count(self._executor)
        if self._warming is None and self._capacity < math.inf:
            # Starting a process and importing the objective's module is no part of an evaluation.
            self._warming = [
                self._executor.submit(callable, (batch.objective.fun, index))
                for index in range(int(self._capacity))
            ]

    def _submit(self, batch: Evaluations) -> None:
        self._overdue = [future for future in self._overdue if not _is_done(future)]
        held = len(self._overdue) + sum(not _is_done(future) for future in self._warming or ())
        fun, args, notify = batch.objective.fun, batch.objective.args, self._finished.put
        if isinstance(self._executor, ThreadPoolExecutor):
            fun = partial(_call_and_copy, fun)
        while self._submitted < len(batch.inputs) and held + len(self._pending) < self._capacity:
            call = self._submitted
            future = self._pending[call] = self._executor.submit(fun, batch.inputs[call], *args)
            self._submitted, self._submitted_at[call] = call + 1, time.monotonic()
            if self._timeout is not None and not hasattr(future, "add_done_callback"):
                raise TypeError(
                    "eval_timeout needs futures that tell when they are done, as those of "
                    f"concurrent.futures do, but the executor returned {future!r}."
                )
            _when_done(future, notify, call)

    def _receive(self, batch: Evaluations, patience: float) -> None:
        try:
            call = self._finished.get(timeout=patience)
        except queue.Empty:
            return
        if call in self._pending:
            try:
                returned = self._pending[call].result()
            except Exception as error:
                batch.explain(error)
                del self._pending[call]
                raise
            batch.take(call, returned)
            del self._pending[call]

    def _enforce(self, batch: Evaluations, timeout: float) -> None:
        now = time.monotonic()
        for call, future in list(self._pending.items()):
            if hasattr(future, "running") and future.running():
                self._marks_running = True
                self._running_since.setdefault(call, now)
            since = (self._running_since if self._marks_running else self._submitted_at).get(call)
            if since is not None or _is_done(future):
                self._last_active = now
            if since is not None and now - since > timeout and not _is_done(future):
                batch.fail(call)
                self._overdue.append(self._pending.pop(call))
        patience = max(_SHORTEST_STALL_SECONDS, _STALL_TIMEOUTS * timeout)
        if not self._overdue or not self._finished.empty():
            self._last_active = now
        elif now - self._last_active > patience:
            raise TimeoutError(
                f"For {patience:g} s every worker has been held by an evaluation that ran past "
                "eval_timeout, and an executor cannot stop those. Use more workers, or let the "
                "objective end its own work, as subprocess.run(..., timeout=) does."
            )


def _call_and_copy(fun: Callable[..., Any], *arguments: Any) -> Any:
    """A thread's next call may write to the same buffer before the result has been read."""
    return copied(fun(*arguments))


def _worker_count(executor: Any) -> float:
    """Infinite if it is not known. Executors have no public way to tell."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):  # Dask
        return max(1, sum(client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or math.inf


# An executor need only have `submit`, and its futures `result`; time limits need the rest.


def _when_done(future: Any, notify: Callable[[int], None], call: int) -> None:
    if hasattr(future, "add_done_callback"):
        future.add_done_callback(lambda _: notify(call))
    else:
        notify(call)


def _is_done(future: Any) -> bool:
    return hasattr(future, "done") and future.done()


def _cancel(future: Any) -> bool:
    return not hasattr(future, "cancel") or future.cancel() is not False
