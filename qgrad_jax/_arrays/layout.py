"""The map between a pytree of arrays and one flat vector."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import as_float, is_scalar, namespace
from qgrad_jax._arrays.modules import Held
from qgrad_jax._arrays.sharding import replicated


def _float_dtype(leaf: Any, name: str) -> np.dtype:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(as_float(leaf)).dtype
    if jnp.issubdtype(dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(dtype)
    if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        return jax.dtypes.canonicalize_dtype(float)
    raise TypeError(f"{name} must hold real numbers, but holds {leaf!r}.")


def completed(name: str, value: Any, like: Any) -> Any:
    """A dict may leave keys out, and one number or None may stand for a whole part."""
    if value is None or is_scalar(value):
        structure: Any = jax.tree.structure(like)
        return structure.unflatten([value] * structure.num_leaves)
    if isinstance(value, dict) and isinstance(like, dict):
        if unknown := [key for key in value if key not in like]:
            raise ValueError(f"{name} names {unknown}, but x has only {list(like)} there.")
        whole = like.copy()
        whole.update({key: completed(name, value.get(key), part) for key, part in like.items()})
        return whole
    if type(value) is type(like) and isinstance(like, list | tuple) and len(value) == len(like):
        return getattr(like, "_make", type(like))(map(partial(completed, name), value, like))
    return value


@dataclass(frozen=True)
class Layout:
    """Structure, shapes and dtypes of the variables. Hashable, so it can key compilations."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    held: Held | None = None
    """The leaves that are no variables. `tree` has None in their places."""

    @classmethod
    def of(cls, x: Any, name: str = "x") -> Self:
        """The layout of `x`, with integer leaves promoted to float."""
        held = Held.of(x)
        leaves, tree = jax.tree.flatten(x if held is None else held.removed_from(x))
        dtypes = tuple(_float_dtype(leaf, name) for leaf in leaves)
        layout = cls(tree, tuple(np.shape(leaf) for leaf in leaves), dtypes, held)
        if layout.size == 0:
            raise ValueError(f"{name} holds no variables; it needs at least one number.")
        return layout

    @cached_property
    def edges(self) -> tuple[int, ...]:
        return tuple(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @property
    def size(self) -> int:
        return self.edges[-1]

    @cached_property
    def dtype(self) -> np.dtype:
        """The narrowest dtype, from float32 up, that holds every leaf exactly."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def all_in(self, dtype: Any) -> Self:
        """With every leaf in this dtype, even one that JAX would narrow."""
        return replace(self, dtypes=(np.dtype(dtype),) * len(self.dtypes))

    @property
    def eps(self) -> Any:
        """The machine epsilon of the variables."""
        return self.each(lambda dtype: jnp.finfo(dtype).eps, np.float32)

    def each(self, property_of: Callable[[np.dtype], Any], dtype: Any) -> Any:
        """A property of the variables' dtypes: one number, or one each if the dtypes differ."""
        levels = [float(property_of(own)) for own in self.dtypes]
        if len(set(levels)) == 1:
            return levels[0]
        return np.repeat(np.array(levels, dtype), np.diff(self.edges))

    def variables(self, x: Any) -> Any:
        return x if self.held is None else self.held.removed_from(x)

    def whole(self, variables: Any) -> Any:
        """With the leaves that are held."""
        return variables if self.held is None else self.held.added_to(variables)

    def as_given(self, flat: Any) -> Any:
        """A flat vector, or rows of them, as the user's code gets them."""
        return self.whole(self.unflatten(flat))

    def flatten(self, x: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
        xp = namespace(x := self.variables(x))
        sizes = np.diff(self.edges).tolist()
        parts = [
            xp.asarray(replicated(leaf), own).astype(dtype).reshape((*batch, size))
            for leaf, own, size in zip(jax.tree.leaves(x), self.dtypes, sizes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        """The pytree for a NumPy or JAX vector. Leading axes are kept on every leaf."""
        return self.tree.unflatten(
            part.reshape(flat.shape[:-1] + shape).astype(dtype)
            for part, shape, dtype in zip(self._split(flat), self.shapes, self.dtypes, strict=True)
        )

    def rounds(self, dtype: Any) -> bool:
        return any(own != dtype for own in self.dtypes)

    def round(self, flat: Any) -> Any:
        """The values that the objective will really see, where a leaf is narrower than `flat`."""
        if not self.rounds(flat.dtype):
            return flat
        # XLA may drop a cast down and up again, but never reduce_precision.
        formats = map(jnp.finfo, self.dtypes)
        parts = [
            jax.lax.reduce_precision(part, own.nexp, own.nmant)
            for part, own in zip(self._split(flat), formats, strict=True)
        ]
        return jnp.concatenate(parts, axis=-1)

    def spread(self, name: str, value: Any, dtype: Any, missing: float | None = None) -> Any:
        """A flat vector from a scalar or a pytree like x. `None` stands for `missing`, if given."""
        if value is None or is_scalar(value):
            return self._spread_leaf(name, value, (self.size,), dtype, missing)
        if self.held is None:
            value = completed(name, value, self.tree.unflatten(range(len(self.shapes))))
        try:
            leaves = self.tree.flatten_up_to(self.variables(value))
        except (ValueError, TypeError) as error:
            structure = str(self.tree).removeprefix("PyTreeDef(").removesuffix(")")
            raise ValueError(
                f"{name} must be a scalar or have the structure of x, {structure}. {error}"
            ) from None
        parts = [
            self._spread_leaf(name + path, leaf, shape, dtype, missing)
            for path, leaf, shape in zip(self.paths, leaves, self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts)

    @property
    def paths(self) -> list[str]:
        numbered = self.tree.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def path_of(self, index: int) -> str:
        """How a user would index one flat variable, such as `['w'][1, 2]`."""
        leaf = int(np.searchsorted(self.edges, index, side="right")) - 1
        within = np.unravel_index(index - self.edges[leaf], self.shapes[leaf])
        return self.paths[leaf] + (f"[{', '.join(map(str, within))}]" if within else "")

    def _split(self, flat: Any) -> list[Any]:
        if len(self.shapes) == 1:
            return [flat]
        return [flat[..., start:stop] for start, stop in itertools.pairwise(self.edges)]

    @staticmethod
    def _spread_leaf(
        name: str, value: Any, shape: tuple[int, ...], dtype: Any, missing: float | None
    ) -> Any:
        def filled(item: Any) -> Any:
            if item is None and missing is None:
                raise ValueError(f"{name} is None or left out; give a number for each variable.")
            return missing if item is None else item

        xp = namespace(value)
        if value is None or isinstance(value, list | tuple):
            value = jax.tree.map(filled, value, is_leaf=lambda item: item is None)
        try:
            array = xp.asarray(replicated(value), dtype)
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} must be a number or an array of shape {shape}, but got {value!r}."
            ) from None
        if array.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {array.shape}; it must be a scalar or have x's shape, {shape}."
            )
        return xp.broadcast_to(array, shape).reshape(-1)
