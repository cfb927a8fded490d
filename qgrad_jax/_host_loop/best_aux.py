"""The aux of each run's best point, for a Python objective. No checkpoint holds it."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._runs.outcome import Outcome, ranked
from qgrad_jax._runs.snapshot import Asked

_UNKNOWN = np.inf, None


class BestAux(NamedTuple):
    runs: int
    kept: Mapping[int, tuple[float, Any]] = {}
    """By run: the value to beat, and the aux."""

    @property
    def values(self) -> np.ndarray:
        return np.array([self.kept.get(run, _UNKNOWN)[0] for run in range(self.runs)])

    @property
    def each(self) -> list[Any]:
        return [self.kept.get(run, _UNKNOWN)[1] for run in range(self.runs)]

    def after(
        self,
        asked: Asked,
        evaluations: np.ndarray,
        aux: dict[int, Any],
        outcome_of: Callable[[int], Outcome],
        known: np.ndarray | None = None,
    ) -> Self:
        """Of the rows that are `known`, and have become the best of their run. `aux` is by row."""
        if not aux:
            return self
        kept, values = dict(self.kept), ranked(evaluations)[:, 0]
        told = range(len(values)) if known is None else np.flatnonzero(known).tolist()
        for run, group in itertools.groupby(told, asked.runs.tolist().__getitem__):
            outcome, rows = outcome_of(run), np.array([*group])
            at_best = (asked.points[rows] == outcome.best_x).all(axis=1)
            exact = outcome.estimate is None
            at_best &= values[rows] == outcome.best_fun if exact else values[rows] < np.inf
            for row in rows[at_best][:1].tolist():
                kept[run] = outcome.feasible_fun, aux.get(row)
        return self._replace(kept=kept)

    def recalled(self, points: np.ndarray, aux: dict[int, Any], outcome: Outcome) -> Self:
        """From evaluations outside the search, which may round otherwise. `aux` is by row."""
        at = {points[row].tobytes(): own for row, own in aux.items()}
        keys = enumerate(x.tobytes() for x in outcome.best_x)
        found = {run: (outcome.feasible_fun[run], at[x]) for run, x in keys if x in at}
        return self._replace(kept={**self.kept, **found})
