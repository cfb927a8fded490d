"""A batch of points for a Python objective, and the values that have come back so far."""

import copy
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.parts import Parts, parts_of
from qgrad_jax._arrays.returns import POINTS_ARE_ROWS, batch_of, float_of, value_and_aux
from qgrad_jax._calculus.derivatives import Derivatives, as_rows, slopes_of
from qgrad_jax._host_loop.table import Table, by_point, each_point
from qgrad_jax._problem.constraints import Constraints, joined


@dataclass(frozen=True)
class HostObjective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    vectorized: bool
    has_aux: bool
    fitting: bool
    """Whether it returns residuals."""
    constraints: Constraints
    """They are evaluated here, as the results come in."""
    key: np.ndarray | None = None
    """If it takes one: that for points which bring none."""
    derivatives: Derivatives | None = None

    @cached_property
    def returns_one_value(self) -> bool:
        return not (self.vectorized or self.has_aux or self.fitting or self.constraints)


class Evaluations:
    """Each call of the objective takes one point, or a span of them if it is vectorized."""

    def __init__(
        self,
        objective: HostObjective,
        table: Table,
        points: np.ndarray,
        in_parallel: bool,
        to_beat: Any = np.inf,
        keeps: bool = False,
        keys: np.ndarray | None = None,
        differentiated: np.ndarray | None = None,
    ) -> None:
        """The aux of a point is dropped if its value is above its entry of `to_beat`."""
        self.objective, self.table, self._points = objective, table, points
        layout, count = table.search.problem.layout, len(points)
        self.values, self.known = table.values, np.zeros(count, bool)
        self.returns: dict[int, tuple[Any, Parts]] | None = {} if keeps else None
        """With `keeps`: what came back for each point, and its parts in full."""
        self.aux: dict[int, Any] = {}
        self.jacobians: dict[int, np.ndarray] = {}
        self._differentiated = {*([] if differentiated is None else np.flatnonzero(differentiated))}
        self._whole = table.search.traits.jacobian == "all"
        self._to_beat = np.full(count, to_beat)
        if keys is None and objective.key is not None:
            keys = np.tile(objective.key, (count, 1))
        self._keys = keys
        self._takes_floats = objective.returns_one_value and table.holds_values_alone
        if objective.vectorized:
            pieces = min(count, os.cpu_count() or 1) if in_parallel else 1
            edges = [count * piece // pieces for piece in range(pieces + 1)]
            self._spans: Any = [slice(*ends) for ends in itertools.pairwise(edges)]
            self.inputs = [layout.as_given(points[span]) for span in self._spans]
        else:
            self._spans = range(count)
            batch = layout.unflatten(points)
            self.inputs = list(batch) if layout.tree.num_nodes == 1 else each_point(batch)
            self.inputs = [*map(layout.whole, self.inputs)] if layout.held else self.inputs

    @property
    def complete(self) -> bool:
        return bool(self.known.all())

    @property
    def rows(self) -> np.ndarray:
        return self.table.rows

    def function(self, call: int) -> Callable[..., Any]:
        fun, derivatives = self.objective.fun, self.objective.derivatives
        if derivatives is not None and call in self._differentiated:
            return replace(derivatives, whole=self._whole)
        return fun if self._keys is None else partial(fun, key=self._keys[self._spans[call]])

    def take(self, call: int, returned: Any) -> None:
        span, objective = self._spans[call], self.objective
        if call in self._differentiated:
            returned, given = returned
            if (jacobian := self._jacobian(call, returned, given)) is not None:
                self.jacobians[call] = jacobian
        if self._takes_floats and isinstance(returned, float):  # Nearly every call.
            self.values[span], self.known[span] = returned, True
            return
        value, aux = value_and_aux(returned, objective.has_aux)
        self.table.note_precision(value)
        plain = not (objective.fitting or objective.constraints)
        if objective.vectorized:
            count = span.stop - span.start
            if plain and not isinstance(value, Constrained):
                self.table.put_values(span, batch_of(value, count))
            else:
                source = "The result of a vectorized objective"
                self._put(span.start, by_point(value, count, objective.fitting, source))
            if objective.has_aux:
                _require_rows(aux, count)
                for row in np.flatnonzero(~(self.values[span] > self._to_beat[span])).tolist():
                    self.aux[span.start + row] = copied(_row(aux, row))
        else:
            if plain and not isinstance(value, Constrained):
                self.table.put_value(span, float_of(value))
            else:
                self._put(span, [value])
            if objective.has_aux and not self.values[span] > self._to_beat[span]:
                self.aux[span] = copied(aux)
        self.known[span] = True

    def _put(self, first: int, returns: list[Any]) -> None:
        layout, constraints = self.table.search.problem.layout, self.objective.constraints
        for index, returned in enumerate(returns, first):
            own = None
            if constraints:
                own = constraints.at(layout.as_given(self._points[index]), np)
            parts = self.table.put(index, returned, self.objective.fitting, own)
            if self.returns is not None:
                self.returns[index] = copied(returned), parts

    def _jacobian(self, call: int, returned: Any, given: Any) -> np.ndarray | None:
        """None where the evaluation has failed."""
        objective, search = self.objective, self.table.search
        layout, value = search.problem.layout, value_and_aux(returned, objective.has_aux)[0]
        parts = parts_of(value, objective.fitting, np)
        if not np.isfinite(parts.value):
            return None
        slopes = slopes_of(given, value, parts, layout, np)
        if objective.constraints:
            more = objective.constraints.slopes_at(
                self._points[call], layout, search.problem.region()
            )
            slopes = joined(slopes, more, np)
        rows = np.array(as_rows(slopes, self._whole, np), float)
        return rows if len(rows) in (1, search.form.columns) else None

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
