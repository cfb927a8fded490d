"""All that runs need in order to go on, in NumPy arrays, and how they take it up again."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from qgrad_jax._arrays.checks import warn
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._runs.outcome import Estimate, Feasibility, Outcome, ranked, with_best
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.visited import Visited
from qgrad_jax._runs.witnesses import Witnesses

T = TypeVar("T")

_DISPENSABLE = (".outcome.", ".known")
"""A run goes on along the same path without these, or takes them from the outcome."""
_LOG = (".known.hashes", ".known.evaluations", ".known.length", ".known.free_streak")
AS_AT_LAUNCH = np.zeros((), bool)
"""Stands in a saved state for the arrays under a path that an earlier format did not have."""
_LONG_AGO = np.int32(-(2**30))


class Told(NamedTuple):
    """The evaluations received so far in an unfinished iteration, in the order of their places."""

    places: np.ndarray
    """Among the evaluations that the iteration pays for."""
    evaluations: np.ndarray
    jacobians: Mapping[int, np.ndarray] = {}
    """By place."""

    @classmethod
    def nothing(cls, columns: int) -> Self:
        return cls(np.empty(0, np.int64), np.empty((0, columns)))

    def merged(self, new: Self) -> Self:
        if len(self.places) == 0:
            return new
        places, evaluations = map(np.concatenate, zip(self[:2], new[:2], strict=True))
        order = np.argsort(places, kind="stable")
        return type(self)(places[order], evaluations[order], {**self.jacobians, **new.jacobians})


class Asked(NamedTuple):
    """The points for which an `Optimizer` is waiting, and the run of each."""

    runs: np.ndarray
    """For a new start of a run that has begun, `~run`."""
    points: np.ndarray

    def of_the_runs(self) -> "Asked":
        return Asked(*(field[self.runs >= 0] for field in self))

    def new_starts(self) -> "Asked | None":
        new = self.runs < 0
        return Asked(~self.runs[new], self.points[new]) if new.any() else None

    def with_new_starts(self, new: "Asked | None", room: int | None = None) -> "Asked":
        if new is None or len(self.runs) + len(new.runs) > (room or np.inf):
            return self
        return Asked(np.append(self.runs, ~new.runs), np.vstack([self.points, new.points]))


class Added(NamedTuple):
    """Evaluations made elsewhere, which wait for the values of an `ask`."""

    points: np.ndarray
    evaluations: np.ndarray


class Snapshot(NamedTuple):
    """Its arrays have a leading axis for the runs."""

    outcome: Outcome
    state: dict[str, np.ndarray]
    """The inner state of consecutive runs, by path. Without it, runs restart from their best."""
    first_run: int = 0
    told: Sequence[Told] = ()
    """For each run on the host; else empty."""
    asked: Asked | None = None
    form: Form = PLAIN
    witnesses: Witnesses | None = None
    starts: np.ndarray | None = None
    """Those that have been evaluated, if they may differ from the problem's."""
    added: Added | None = None

    def in_form(self, form: Form) -> "Snapshot":
        """With the tolerances of `form`. Its sizes may differ only if every evaluation failed."""
        outcome, state = self.outcome, self.state
        if form.sizes != self.form.sizes:
            vectors = np.full((len(outcome.nfev), form.columns - 1), np.inf)
            outcome, state = outcome._replace(best_vector=vectors, feasibility=None), {}
            self = self._replace(witnesses=None)
            if (history := outcome.history) is not None:
                violation = np.full_like(history.fun, np.inf) if form.constraints else None
                outcome = outcome._replace(history=history._replace(violation=violation))
        if form.constraints and form.tolerance != self.form.tolerance:
            outcome, state = outcome._replace(feasibility=None), {}  # Its records are void.
        feasibility = outcome.feasibility or Feasibility.at_first(form, outcome.best_vector)
        outcome = outcome._replace(feasibility=feasibility and feasibility._replace(form=form))
        told = self.told if state else ()
        return self._replace(outcome=outcome, state=state, told=told, form=form)

    def under_noise(self) -> "Snapshot":
        """If its values were taken as exact, the runs restart from their best points."""
        if (outcome := self.outcome).estimate is not None:
            return self
        status = np.where(outcome.status == Status.TARGET, Status.RUNNING, outcome.status)
        outcome = outcome._replace(
            estimate=Estimate.of_one(outcome.best_fun), status=status.astype(np.int32)
        )
        return self._replace(outcome=outcome, state={}, told=())

    def with_jac(self, jac: bool) -> "Snapshot":
        """If that has changed, the runs restart from their best points."""
        if jac == (self.outcome.njev is not None):
            return self
        outcome = self.outcome._replace(njev=0 * self.outcome.nfev if jac else None)
        return self._replace(outcome=outcome, state={}, told=())

    def offered(self, asked: Asked, evaluations: np.ndarray) -> "Snapshot":
        """With each point as the best of its run, if it is better. It is not counted."""
        if self.outcome.estimate is not None:
            return self  # One noisy value proves nothing.
        each, rows = unstacked(self.outcome), ranked(evaluations)
        for run in np.unique(asked.runs):
            own = asked.runs == run
            each[run] = with_best(each[run], rows[own], asked.points[own].__getitem__)
        outcome, state = stacked(each), dict(self.state)
        for name, leaf in named_leaves(outcome).items():
            if name.startswith((".best", ".feasibility")) and f".outcome{name}" in state:
                state[f".outcome{name}"] = leaf[self.first_run :][: len(state[".key"])]
        return self._replace(outcome=outcome, state=state)

    def after(self, evaluations: np.ndarray) -> "Snapshot":
        """With the evaluations at `asked` counted in, where no method is waiting for them."""
        assert self.asked is not None
        runs, finite = self.asked.runs, ranked(evaluations)[:, 0] < np.inf
        counts = (
            np.bincount(own, minlength=len(self.outcome.nfev)) for own in (runs, runs[finite])
        )
        later = self._replace(outcome=self.outcome.counting(*counts), state={}, told=(), asked=None)
        return later.offered(self.asked, evaluations)

    def without_waiting(self) -> "Snapshot":
        """Where no `Optimizer` goes on, the runs restart from the best of all that was added."""
        if (added := self.added) is None:
            return self
        first = Asked(np.zeros(len(added.points), int), added.points)
        return self._replace(state={}, told=(), added=None).offered(first, added.evaluations)

    def new_starts(self, starts: np.ndarray) -> Asked | None:
        """Those of the runs that began elsewhere."""
        moved = self.starts is not None and (starts != self.starts).any(axis=1)
        runs = np.flatnonzero(moved & (self.outcome.nfev > 0))
        return Asked(runs, starts[runs]) if len(runs) else None


def warn_of_a_restart() -> None:
    warn(
        "The method's saved state does not fit this call or this release, so the search restarts "
        "from its best point. Its counts and history carry over."
    )


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def unstacked(tree: T) -> list[T]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]


def best_evaluations(outcome: Outcome) -> np.ndarray:
    return np.column_stack([outcome.best_fun, outcome.best_vector])


def named_leaves(run: Run | Outcome) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}


def saved_state(pool: Run) -> dict[str, Any]:
    """Of `Visited`, only the part of the log that is in use."""
    if isinstance(known := pool.known, Visited):
        used = int(known.length.max())
        log = {"hashes": known.hashes[:, :used], "evaluations": known.evaluations[:, :used]}
        pool = pool._replace(known=known._replace(buckets=None, **log))  # type: ignore[arg-type]
    return named_leaves(pool.bare)


def restored(fresh: Run, indices: np.ndarray, saved: Snapshot) -> tuple[Run, np.ndarray]:
    """The runs `indices` of a snapshot, and which of them got their inner state back.

    `fresh` holds the same runs, newly started at their saved best points.
    """
    outcome = jax.tree.map(lambda leaf: leaf[indices], saved.outcome)
    if outcome.history is None:
        outcome = outcome._replace(history=fresh.outcome.history)
    outcome = jax.tree.map(lambda old, new: old.astype(new.dtype), outcome, fresh.outcome)
    # A run that had converged has no restarts left to wait for.
    converged, gain = outcome.status == Status.CONVERGED, fresh.last_gain
    gain = gain._replace(
        value=np.where(converged, fresh.outcome.feasible_fun, gain.value),
        restarts=np.where(converged, _LONG_AGO, gain.restarts),
    )
    if gain.violation is not None:
        gain = gain._replace(violation=np.where(converged, fresh.outcome.violation, gain.violation))
    run = fresh._replace(outcome=outcome, last_gain=gain)
    if not isinstance(fresh.known, Visited):
        return _with_inner_state(run, indices, saved)
    run, found = _with_inner_state(run._replace(known=None), indices, saved)
    each = unstacked(fresh.known)
    for place in np.flatnonzero(found):  # The log may be longer now, for a larger budget.
        row, room = indices[place] - saved.first_run, each[place]
        hashes, evaluations, length, streak = (saved.state[name][row] for name in _LOG)
        evaluations = evaluations[:length].astype(room.evaluations.dtype)
        each[place] = Visited.of(hashes[:length], evaluations, len(room.hashes), room.points)
        each[place] = each[place]._replace(free_streak=streak)
    return run._replace(known=stacked(each)), found


def _with_inner_state(run: Run, indices: np.ndarray, saved: Snapshot) -> tuple[Run, np.ndarray]:
    leaves = named_leaves(run.bare)
    inner = {name: leaf for name, leaf in leaves.items() if name in saved.state}
    unsaved = (*_DISPENSABLE, *(name for name, array in saved.state.items() if not array.ndim))
    missing = any(not name.startswith(unsaved) for name in leaves.keys() - inner.keys())
    inner = {name: leaf for name, leaf in inner.items() if saved.state[name].ndim}
    if missing or any(
        saved.state[name].shape[1:] != leaf.shape[1:] for name, leaf in inner.items()
    ):
        return run, np.zeros(len(indices), bool)
    rows = indices - saved.first_run
    found = (rows >= 0) & (rows < len(saved.state[".key"]))
    for name, leaf in inner.items():
        leaves[name] = np.array(leaf)
        leaves[name][found] = saved.state[name][rows[found]]
    bare = jax.tree.structure(run.bare)
    return jax.tree.unflatten(bare, leaves.values())._replace(method=run.method), found
