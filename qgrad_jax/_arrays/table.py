"""A large array in a method's state, of which an iteration writes a few rows.

Under `vmap`, XLA copies for every run whatever a branch may change. So on an accelerator a
write waits beside the table, until the loop makes it outside all branches.
"""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._arrays.types import Array

T = TypeVar("T")


class Table(NamedTuple):
    rows: Array
    places: Array
    latest: Array
    """The last write, which may show in `rows` only from the next iteration on."""

    @classmethod
    def blank(cls, like: Array, length: int, at_once: int) -> Self:
        xp = backend_of(like)
        rows, latest = (xp.zeros((size, *like.shape), like.dtype) for size in (length, at_once))
        return cls(rows, xp.arange(at_once, dtype=np.int32), latest)

    def written(self, places: Array, latest: Array) -> Self:
        """At most once an iteration, and at distinct places."""
        rows = self.rows
        if isinstance(rows, np.ndarray):
            rows = rows.copy()
            rows[places] = latest
        elif on_cpu():
            rows = rows.at[places].set(latest, unique_indices=True)
        return type(self)(rows, places, latest)


def flushed(state: T) -> T:
    """With the last write to each table made. To make it again does no harm.

    It follows each iteration, and the opening of a team.
    """

    def flush(node: Any) -> Any:
        if not _is_table(node):
            return node
        if node.places.ndim > 1:  # Those of a team's members.
            return jax.vmap(flush)(node)
        return node._replace(rows=node.rows.at[node.places].set(node.latest, unique_indices=True))

    return state if on_cpu() else jax.tree.map(flush, state, is_leaf=_is_table)


def with_tables_of(old: T, new: T) -> T:
    """To clear a table would be to write all of it, so its old rows stay."""
    return jax.tree.map(lambda a, b: a if _is_table(a) else b, old, new, is_leaf=_is_table)


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)
