"""Puts what a Python objective returns into rows. The first to succeed sets their form."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.parts import Parts, parts_of
from qgrad_jax._arrays.returns import POINTS_ARE_ROWS, vector_of
from qgrad_jax._problem.constraints import joined
from qgrad_jax._problem.search import Search


class FormChangedError(ValueError):
    pass


class Table:
    def __init__(self, search: Search, count: int, settled: bool) -> None:
        """It is `settled` once any evaluation has succeeded."""
        self.search, self._settled, self._single = search, settled, search.form.single
        self.values = np.zeros(count)
        self._vectors = np.full((count, search.form.columns - 1), np.nan)

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([self.values[:, None], self._vectors], axis=1)

    @property
    def holds_values_alone(self) -> bool:
        return self._settled and not self._vectors.size

    def note_precision(self, returned: Any) -> None:
        """Probes and tolerances must be wider for an objective that computes in float32."""
        if not self._settled:
            leaves = [leaf for leaf in jax.tree.leaves(returned) if hasattr(leaf, "dtype")]
            self._single |= any(leaf.dtype == np.float32 for leaf in leaves)

    def put_value(self, index: int, value: float) -> None:
        if not self.holds_values_alone and np.isfinite(value):
            self._take_on(PLAIN, succeeded=True)
        self.values[index] = value

    def put_values(self, span: slice, values: np.ndarray) -> None:
        if np.isfinite(values).any():
            self._take_on(PLAIN, succeeded=True)
        self.values[span] = values

    def put(self, index: int, returned: Any, fitting: bool, more: Parts | None) -> Parts:
        """With the constraints of `more`. A failed evaluation may leave out its vector."""
        parts, n = parts_of(returned, fitting, np), self.search.problem.layout.size
        parts = parts if more is None else joined(parts, more, np)
        form = parts.form(n)
        succeeded = all(np.isfinite(part).all() for part in (parts.value, parts.ineq, parts.eq))
        if self._settled and form.residuals < self.search.form.residuals:
            # More are masked than at first. To leave those out would reward a model for failing.
            succeeded &= not any(map(np.ma.is_masked, jax.tree.leaves(returned)))
        if succeeded or not (self._settled or self._vectors.size):
            self._take_on(form, succeeded)
        fits = form.sizes == self.search.form.sizes
        self.values[index] = parts.value if fits else np.nan
        if fits:
            self._vectors[index] = np.concatenate(parts.kept(n)[1:])
        return parts

    def _take_on(self, form: Form, succeeded: bool) -> None:
        if form.sizes != self.search.form.sizes:
            if self._settled:
                raise FormChangedError(
                    f"The objective has changed: it gave {self.search.form.described()}, and now "
                    f"gives {form.described()}. Return the same numbers of them at every point, "
                    "or NaN where it fails. A checkpoint cannot go on with other constraints."
                )
            self._vectors = np.full((len(self.values), form.columns - 1), np.nan)
        if not self._settled:
            self.search = self.search.in_form(replace(form, single=self._single))
        self._settled |= succeeded


def holds_constraints(values: Any) -> bool:
    each = values if isinstance(values, list | tuple) else [values]
    return any(isinstance(value, Constrained) for value in each)


def each_point(batch: Any) -> list[Any]:
    """The rows of a pytree."""
    leaves, tree = jax.tree.flatten(batch)
    return [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]


def by_point(returned: Any, count: int, fitting: bool, source: str) -> list[Any]:
    """What came back for a batch, as if each point had been evaluated alone."""
    ragged = fitting and isinstance(returned, list) and any(map(np.isscalar, returned))
    if ragged or (not isinstance(returned, Constrained) and holds_constraints(returned)):
        if len(returned) != count:
            raise ValueError(f"{source} must be {count}, one for each point, not {len(returned)}.")
        return list(returned)

    def rows(tree: Any, name: str) -> list[Any]:
        tree = jax.tree.map(np.asanyarray, tree, is_leaf=lambda node: isinstance(node, list))
        for leaf in jax.tree.leaves(tree):
            if leaf.shape[:1] != (count,):
                raise ValueError(
                    f"{source} must have a row of {name} for each of the {count} points, but has "
                    f"the shape {leaf.shape}. {POINTS_ARE_ROWS} np.stack(columns, axis=1) joins "
                    "columns."
                )
        return each_point(tree) or [None] * count

    given = returned if isinstance(returned, Constrained) else Constrained(returned)
    values = rows(given.value, "residuals") if fitting else vector_of(given.value, count, source)
    return list(map(Constrained, values, rows(given.ineq, "ineq"), rows(given.eq, "eq")))
