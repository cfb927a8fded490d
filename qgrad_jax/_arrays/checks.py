"""Checks on inputs that may be concrete, and so can raise, or traced."""

import math
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def held(tree: Any) -> Any:
    """`stop_gradient`, which leaves concrete values concrete under `jit`."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def leaves_of(args: tuple[Any, ...]) -> list[Any]:
    """The `args` of a Python objective need not be a valid pytree."""
    try:
        return jax.tree.leaves(args)
    except (TypeError, ValueError):  # A dict with keys that cannot be sorted.
        return [object() if isinstance(arg, dict | list | tuple) else arg for arg in args]


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` records even operations on concrete values.

    Naming a number is an operation that needs no device, and so starts no backend.
    """
    return is_traced(checkpoint_name(0, "is_staging"))


def namespace(*trees: Any) -> ModuleType:
    """NumPy for concrete values, which stay checkable and cost no dispatch; else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def as_float(value: Any) -> Any:
    """NumPy would make an object of a Python int beyond 64 bits."""
    return float(value) if type(value) is int else value


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Raise a `ValueError` unless `value` is traced, or numeric and satisfies `holds`."""
    if is_traced(value):
        return
    array = np.asarray(as_float(value))
    numeric = array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating)
    if not numeric or not np.all(holds(array)):
        raise ValueError(f"{name} must be {wanted}, but got {value!r}.")


def require_positive(name: str, value: Any) -> None:
    require(name, value, lambda v: (v > 0) & np.isfinite(v), "positive and finite")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def count(name: str, value: Any) -> int:
    """`value` as an int of at least 1. Whole floats such as 1e5 are accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array size, so it cannot be traced; make it static.")
    require(
        name,
        value,
        lambda v: v.ndim == 0 and math.isfinite(v) and v >= 1 and v == int(v),
        "a whole number of at least 1",
    )
    return int(value)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library we are."""
    frame: Any = sys._getframe()
    level, ours = 1, (__name__.partition(".")[0], "contextlib", "scipy")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def refuse_varying(*trees: Any) -> None:
    """A traced objective is replayed on other inputs, which `shard_map`'s checks would reject."""
    for leaf in filter(is_traced, jax.tree.leaves(trees)):
        if jax.typeof(leaf).manual_axis_type.varying:
            raise ValueError(
                "To use qgrad_jax inside jax.shard_map, pass check_vma=False to shard_map."
            )


def as_args(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)
