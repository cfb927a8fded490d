"""Makes the calls of a batch: here, one after another, or through an executor."""

import contextlib
import math
import operator
import queue
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

from qgrad_jax._host_loop.evaluations import Evaluations, copied

_POLL_SECONDS = 0.05
_SHORTEST_GRACE_SECONDS = 1.0
_QUIET_TIMEOUTS, _MOST_FOLLOWERS = 0.25, 4
# How long to wait for a worker while all are held by evaluations that have timed out.
_STALL_TIMEOUTS = 10
_SHORTEST_STALL_SECONDS = 20.0


def evaluate_here(batch: Evaluations, until: float) -> None:
    """At least one call. Not in a generator, which would not let a `StopIteration` out."""
    for call, x in enumerate(batch.inputs):
        try:
            returned = batch.function(call)(x, *batch.objective.args)
        except Exception as error:
            batch.explain(error)
            raise
        batch.take(call, returned)
        if time.monotonic() >= until:
            return


class Workers:
    """Takes results as they finish. The workers get only the user's function and NumPy arrays.

    `timeout` must not count time in a queue, but a future does not tell when it starts. So a call
    times itself. And while none comes back, an empty call follows them: once that is back, a worker
    was free, and so all before it have begun.
    """

    def __init__(self, executor: Any, timeout: float | None) -> None:
        self._executor, self._timeout = executor, timeout
        self._batch: Evaluations | None = None
        self._submitted, self._capacity = 0, math.inf
        self._pending: dict[int, Any] = {}
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._began = self._last_heard = self._last_asked = self._longest_batch = 0.0
        self._running_since: dict[int, float] = {}
        self._followers: dict[Any, list[int]] = {}
        """Each empty call, and those that were pending when it was sent."""
        self._overdue: list[Any] = []
        """Calls that have timed out. Nothing can stop them, so each still holds a worker."""
        self._has_answered = False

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
                    self._take(self._batch, call, future.result())
        self._pending = {}

    def _begin(self, batch: Evaluations) -> None:
        self._batch, self._submitted, self._pending = batch, 0, {}
        self._finished, self._running_since, self._followers = queue.SimpleQueue(), {}, {}
        self._began = self._last_heard = time.monotonic()
        self._capacity = math.inf if self._timeout is None else _dask_threads(self._executor)

    def _submit(self, batch: Evaluations) -> None:
        self._overdue = [future for future in self._overdue if not _is_done(future)]
        room = self._capacity - len(self._overdue)
        while (call := self._submitted) < len(batch.inputs) and len(self._pending) < room:
            work: Any = (batch.function(call), batch.inputs[call], *batch.objective.args)
            if isinstance(self._executor, ThreadPoolExecutor):
                work = _call_and_copy, *work
            if self._timeout is not None:  # In built-ins, so that a worker need not import JAX.
                timed: Any = time.monotonic, partial(*work), time.monotonic
                work = list, map(operator.call, timed)
            future = self._pending[call] = self._executor.submit(*work)
            self._submitted += 1
            if self._timeout is not None and not hasattr(future, "add_done_callback"):
                raise TypeError(
                    "eval_timeout needs futures that tell when they are done, as those of "
                    f"concurrent.futures do, but the executor returned {future!r}."
                )
            _when_done(future, self._finished.put, call)

    def _receive(self, batch: Evaluations, patience: float) -> None:
        try:
            call = self._finished.get(timeout=patience)
        except queue.Empty:
            return
        self._last_heard, self._has_answered = time.monotonic(), True
        if call in self._pending:
            try:
                returned = self._pending[call].result()
            except Exception as error:
                batch.explain(error)
                del self._pending[call]
                raise
            self._take(batch, call, returned)
            del self._pending[call]

    def _take(self, batch: Evaluations, call: int, returned: Any) -> None:
        if self._timeout is None:
            batch.take(call, returned)
        elif len(returned) < 3:
            raise StopIteration  # The objective did, which `list` took for the end.
        elif returned[2] - returned[0] > self._timeout:
            batch.fail(call)
        else:
            batch.take(call, returned[1])

    def _enforce(self, batch: Evaluations, timeout: float) -> None:
        now = time.monotonic()
        for follower in [*filter(_is_done, self._followers)]:
            self._running_since = (
                dict.fromkeys(self._followers.pop(follower), now) | self._running_since
            )
        for call, since in self._running_since.items():
            if (
                now - since > timeout
                and call in self._pending
                and not _is_done(self._pending[call])
            ):
                batch.fail(call)
                self._overdue.append(self._pending.pop(call))
                self._last_heard = now
        quiet = now - max(self._last_heard, self._last_asked) > _QUIET_TIMEOUTS * timeout
        if (
            quiet
            and len(self._followers) < _MOST_FOLLOWERS
            and self._pending.keys() - self._running_since.keys()
        ):
            # It carries the objective, since a new process takes time to import that.
            follower = self._executor.submit(callable, (batch.objective.fun, now))
            self._followers[follower], self._last_asked = [*self._pending], now
        patience = max(_SHORTEST_STALL_SECONDS, _STALL_TIMEOUTS * timeout)
        begun = self._has_answered or any(
            getattr(f, "running", bool)() for f in self._pending.values()
        )
        if begun and now - self._last_heard > patience:
            raise TimeoutError(
                f"For {patience:g} s every worker has been held, by evaluations that ran past "
                "eval_timeout or by other work, and an executor cannot stop those. Use more "
                "workers, or let the objective end its own work, as subprocess.run(timeout=) does."
            )


def _call_and_copy(fun: Callable[..., Any], *arguments: Any) -> Any:
    """A thread's next call may write to the same buffer before the result has been read."""
    return copied(fun(*arguments))


def _dask_threads(executor: Any) -> float:
    """Dask would queue a call behind one that hangs, though another worker is free."""
    client = getattr(executor, "_client", executor)
    return max(1, sum(client.nthreads().values())) if hasattr(client, "nthreads") else math.inf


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
