"""Of an Equinox module, only the float arrays are variables. Its other leaves are held."""

import itertools
import sys
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.partition import Partition


def is_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


@dataclass(frozen=True, eq=False)
class Held:
    partition: Partition
    leaves: list[Any]

    @classmethod
    def of(cls, x: Any) -> Self | None:
        """None if every leaf is a variable, as in a module that has only Python numbers."""
        chosen: list[bool] = []
        for node in jax.tree.leaves(x, is_leaf=is_module):
            dtypes = (getattr(leaf, "dtype", int) for leaf in jax.tree.leaves(node))
            floats = [is_module(node) and jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes]
            chosen += floats if any(floats) else [True] * len(floats)
        partition = Partition(jax.tree.structure(x), tuple(chosen))
        return None if all(chosen) else cls(partition, partition.split(x)[1])

    def removed_from(self, tree: Any) -> Any:
        return self.partition.join(self.partition.split(tree)[0], itertools.repeat(None))

    def added_to(self, tree: Any) -> Any:
        return self.partition.join(self.partition.split(tree)[0], self.leaves)

    def __hash__(self) -> int:
        return hash(self.partition)

    def __eq__(self, other: object) -> bool:
        def same(a: Any, b: Any) -> bool:
            return a is b or (type(a) is type(b) and isinstance(a, int | float | str) and a == b)

        alike = isinstance(other, Held) and self.partition == other.partition
        return alike and all(map(same, self.leaves, vars(other)["leaves"]))


def variables_of(x: Any) -> Any:
    """With None for each leaf that is held."""
    return x if (held := Held.of(x)) is None else held.removed_from(x)
