"""All that runs need in order to go on, in NumPy arrays, and how they take it up again."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from qgrad_jax._runs import run as runs
from qgrad_jax._runs.run import Outcome, Run
from qgrad_jax._runs.status import Status

T = TypeVar("T")

_DISPENSABLE = (".outcome.history", ".known")
"""A run goes on along the same path without these."""
_LONG_AGO = np.int32(-(2**30))


class Told(NamedTuple):
    """The evaluations received so far in an unfinished iteration, in the order of their places."""

    places: np.ndarray
    """Among the evaluations that the iteration pays for."""
    evaluations: np.ndarray

    @classmethod
    def nothing(cls, columns: int) -> Self:
        return cls(np.empty(0, np.int64), np.empty((0, columns)))

    def merged(self, new: Self) -> Self:
        if len(self.places) == 0:
            return new
        places, evaluations = map(np.concatenate, zip(self, new, strict=True))
        order = np.argsort(places, kind="stable")
        return type(self)(places[order], evaluations[order])


class Asked(NamedTuple):
    """The points for which an `Optimizer` is waiting, and the run of each."""

    runs: np.ndarray
    points: np.ndarray


class Snapshot(NamedTuple):
    """Its arrays have a leading axis for the runs."""

    outcome: Outcome
    state: dict[str, np.ndarray]
    """The inner state of consecutive runs, by path. Without it, runs restart from their best."""
    first_run: int = 0
    told: Sequence[Told] = ()
    """For each run on the host; else empty."""
    asked: Asked | None = None

    def after(self, evaluations: np.ndarray) -> "Snapshot":
        """With the evaluations at `asked` counted in, where no method is waiting for them."""
        assert self.asked is not None
        each, ranked = unstacked(self.outcome), runs.ranked(evaluations)
        for run in np.unique(self.asked.runs):
            own = self.asked.runs == run
            outcome = runs.with_best(each[run], ranked[own], self.asked.points[own].__getitem__)
            each[run] = outcome._replace(nfev=outcome.nfev + own.sum())
        return Snapshot(stacked(each), {})


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def unstacked(tree: T) -> list[T]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]


def best_evaluations(outcome: Outcome) -> np.ndarray:
    return np.column_stack([outcome.best_fun, outcome.best_vector])


def named_leaves(run: Run) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(run)}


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
        value=np.where(converged, fresh.outcome.best_fun, gain.value),
        restarts=np.where(converged, _LONG_AGO, gain.restarts),
    )
    run = fresh._replace(outcome=outcome, last_gain=gain)
    leaves = named_leaves(run)
    inner = {name: leaf for name, leaf in leaves.items() if name in saved.state}
    missing = any(not name.startswith(_DISPENSABLE) for name in leaves.keys() - inner.keys())
    if missing or any(
        saved.state[name].shape[1:] != leaf.shape[1:] for name, leaf in inner.items()
    ):
        return run, np.zeros(len(indices), bool)
    rows = indices - saved.first_run
    found = (rows >= 0) & (rows < len(saved.state[".key"]))
    for name, leaf in inner.items():
        leaves[name] = np.array(leaf)
        leaves[name][found] = saved.state[name][rows[found]]
    return jax.tree.unflatten(jax.tree.structure(run), leaves.values()), found
