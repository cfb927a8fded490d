"""A batch of points for a Python objective, and the values that have come back so far."""

import copy
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.returns import POINTS_ARE_ROWS, WithVector, batch_of, float_of, value_and_aux


@dataclass(frozen=True)
class HostObjective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    vectorized: bool
    has_aux: bool


class Evaluations:
    """Each call of the objective takes one point, or a span of them if it is vectorized."""

    def __init__(
        self,
        objective: HostObjective,
        layout: Layout,
        points: np.ndarray,
        in_parallel: bool,
        to_beat: Any = np.inf,
    ) -> None:
        """The aux of a point is dropped if its value is above its entry of `to_beat`."""
        self.objective, count = objective, len(points)
        self.values, self.known = np.zeros(count), np.zeros(count, bool)
        self._vectors = np.empty((count, 0))
        self.aux: dict[int, Any] = {}
        self._to_beat = np.full(count, to_beat)
        if objective.vectorized:
            pieces = min(count, os.cpu_count() or 1) if in_parallel else 1
            edges = [count * piece // pieces for piece in range(pieces + 1)]
            self._spans: Any = [slice(*ends) for ends in itertools.pairwise(edges)]
            self.inputs = [layout.unflatten(points[span]) for span in self._spans]
        else:
            self._spans = range(count)
            leaves = jax.tree.leaves(layout.unflatten(points))
            self.inputs = (
                list(leaves[0])
                if layout.tree.num_nodes == 1
                else list(map(layout.tree.unflatten, zip(*leaves, strict=True)))
            )

    @property
    def complete(self) -> bool:
        return bool(self.known.all())

    @property
    def rows(self) -> np.ndarray:
        """The value of each point, and then its vector."""
        return np.concatenate([self.values[:, None], self._vectors], axis=1)

    def take(self, call: int, returned: Any) -> None:
        span, has_aux = self._spans[call], self.objective.has_aux
        value, aux = value_and_aux(returned, has_aux)
        if isinstance(value, WithVector):
            value, vector = value
            if self._vectors.size == 0:
                self._vectors = np.full((len(self.values), np.shape(vector)[-1]), np.nan)
            self._vectors[span] = vector
        if self.objective.vectorized:
            count = span.stop - span.start
            self.values[span] = batch_of(value, count)
            if has_aux:
                _require_rows(aux, count)
                for row in np.flatnonzero(~(self.values[span] > self._to_beat[span])).tolist():
                    self.aux[span.start + row] = copied(_row(aux, row))
        else:
            self.values[span] = float_of(value)
            if has_aux and not self.values[span] > self._to_beat[span]:
                self.aux[span] = copied(aux)
        self.known[span] = True

    def fail(self, call: int) -> None:
        self.values[self._spans[call]] = np.nan
        self.known[self._spans[call]] = True

    def explain(self, error: BaseException) -> None:
        """A function written for columns, as SciPy passes them, trips over our batch's shape."""
        if self.objective.vectorized and isinstance(error, IndexError | ValueError):
            shapes = jax.tree.map(np.shape, self.inputs[0])
            error.add_note(f"With vectorized=True, x had the shape {shapes}. {POINTS_ARE_ROWS}")


def _require_rows(aux: Any, count: int) -> None:
    for leaf in jax.tree.leaves(aux):
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                "The aux of a vectorized objective must be arrays with a row for each of the "
                f"{count} points, but it holds something of shape {np.shape(leaf)}."
            )


def _row(aux: Any, row: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[row], aux)


def copied(returned: Any) -> Any:
    """The objective may write to the same buffer again."""
    try:
        return copy.deepcopy(returned)
    except Exception:  # It holds an open file, say.
        return returned
