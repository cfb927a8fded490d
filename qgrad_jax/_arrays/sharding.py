"""Arrays whose type says how they are split over a mesh, as under `jax.set_mesh`."""

from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def is_split(kind: Any) -> bool:
    """`kind` is a type, as from `jax.typeof`."""
    sharding = getattr(kind, "sharding", None)
    return sharding is not None and any(axis is not None for axis in sharding.spec)


def shardings_of(tree: Any) -> tuple[Any, ...]:
    """For each leaf; None where it is not split."""
    kinds = [jax.typeof(a) if isinstance(a, jax.Array) else None for a in jax.tree.leaves(tree)]
    return tuple(kind.sharding if kind is not None and is_split(kind) else None for kind in kinds)


def explicit_sharding(leaf: Any) -> Any:
    """The `out_sharding` for indexing with `leaf`; None unless a mesh with explicit axes is set.

    It is needed even if `leaf` looks whole, since a `vmap` may hide a split axis.
    """
    return (
        jax.typeof(leaf).sharding.spec if jax.sharding.get_abstract_mesh().explicit_axes else None
    )


def of_type(leaf: Any, kind: Any) -> Any:
    return jax.sharding.reshard(leaf, kind.sharding) if is_split(kind) else leaf


def replicated(leaf: Any) -> Any:
    """A probe may move any variable, so every device needs them all."""
    if not _is_split_tracer(leaf):
        return leaf
    mesh = jax.typeof(leaf).sharding.mesh
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))


def on_the_mesh(tree: Any) -> Any:
    """A `cond` under a sharded `vmap` fails on operands that belong to no mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def placed(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) and jax.typeof(leaf).sharding.mesh.empty:
            return jax.sharding.reshard(leaf, PartitionSpec())
        return leaf

    return jax.tree.map(placed, tree)


def sharded_like(tree: Any, like: Any) -> Any:
    def shard(leaf: jax.Array, model: Any) -> jax.Array:
        return of_type(leaf, jax.typeof(model)) if _is_split_tracer(model) else leaf

    return jax.tree.map(shard, tree, like)


def _is_split_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and is_split(jax.typeof(leaf))


def has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty
