"""A flat start for each run: given, drawn by the user's `init`, or drawn in the box."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import as_float, count, is_array, is_traced, namespace, warn
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.modules import Held, is_module, variables_of
from qgrad_jax._arrays.types import Array, StartSampler, Variables
from qgrad_jax._problem.bounds import nearest, refuse_where
from qgrad_jax._problem.labels import aligned

_KEY_IGNORED = (
    "init ignores its key, so every run has the same start. Draw from the key, as in "
    "init=lambda key: jax.random.normal(key, shape); or pass a fixed start as x0."
)


def lists_as_arrays(x: Any) -> Any:
    """`[3, 3]` means an array, not a pytree of two scalars. So does `(3, 3)`, at the top level."""

    def holds_numbers(value: Any, kinds: tuple[type, ...] = (list,)) -> bool:
        if type(value) not in kinds:
            return False
        items = jax.tree.leaves(value, is_leaf=lambda item: type(item) not in (list, tuple))
        scalars = all(is_array(item) and np.ndim(item) == 0 for item in items)
        return scalars and any(isinstance(item, numbers.Real) for item in items)

    def array_of(value: Any) -> Any:
        return namespace(value).array(jax.tree.map(as_float, value))

    if holds_numbers(x, (list, tuple)):
        return array_of(x)
    return jax.tree.map(
        lambda value: array_of(value) if type(value) is list else value,
        x,
        is_leaf=lambda value: is_module(value) or holds_numbers(value),
    )


def with_leading_axis(
    starts: Variables | None, x0: Variables | None, name: str = "starts"
) -> tuple[Any, Any]:
    """`starts`, stacked if it lists one start after another; and `x0`, or else the first start."""
    if starts is None or not _lists_starts(starts, x0):
        starts = lists_as_arrays(starts)
        if x0 is None and (held := Held.of(starts)):
            x0 = held.added_to(first_of(variables_of(starts)))
        return variables_of(starts), x0
    each = [lists_as_arrays(start) for start in starts]
    model = each[0] if x0 is None else x0
    each = [variables_of(aligned(name, start, model)) for start in each]
    try:
        return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each), model
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The entries of {name} must be alike, each like x0: {error}. If they are the parts of "
            "one pytree, pass an x0 of that structure too."
        ) from None


def run_count(runs: int | None, starts: Variables | None, init: StartSampler | None) -> int:
    if starts is None:
        return count("runs", 1 if runs is None else runs)
    if init is not None:
        raise ValueError("Pass starts or init, not both: each gives every run its start.")
    if not (length := row_count(starts, "starts")):
        raise ValueError("starts must be like x0 with a leading axis that is not empty.")
    if runs is not None and count("runs", runs) != length:
        raise ValueError(f"runs={runs}, but starts has {length}, for one run each. Leave out runs.")
    return length


def row_count(rows: Variables, name: str) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(rows)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            f"{name} must be like x0 with a leading axis, of one length, but has the shapes "
            f"{jax.tree.map(np.shape, rows)}. Stack the {name}, as np.stack does."
        )
    return max(lengths, default=(0,))[0]


def first_of(starts: Variables) -> Variables:
    """A table's row keeps the labels of its columns."""
    return jax.tree.map(lambda leaf: _row(leaf, 0), starts)


def given(layout: Layout, model: Variables, starts: Variables, name: str = "starts") -> Array:
    found = Layout.of(first_of(starts), name)
    _require_layout(layout, found, f"Each of {name} must have", "has")
    runs = len(jax.tree.leaves(starts)[0])
    if all(map(is_array, jax.tree.leaves(starts))):
        return layout.flatten(starts, layout.dtype, (runs,))
    rows = (jax.tree.map(partial(_row, index=run), starts) for run in range(runs))
    flat = [layout.flatten(aligned(name, row, model), layout.dtype) for row in rows]
    return namespace(flat).stack(flat)


def start_keys(key: Array, runs: int) -> Array:
    return rng.fold_in(rng.fold_in(key, np.arange(runs)), rng.FOR_THE_START)


def drawn(
    layout: Layout, model: Variables, init: StartSampler, key: Array, runs: int, host: bool
) -> Array:
    def draw(key: jax.Array) -> Any:
        start = aligned("init(key)", lists_as_arrays(init(key)), model)
        _require_layout(layout, Layout.of(start, "init(key)"), "init must return", "returned")
        return layout.flatten(start, layout.dtype)

    keys = rng.typed_key(start_keys(key, runs))
    # On the host, `init` need not be a JAX function.
    starts = np.stack([draw(key) for key in keys]) if host else jax.vmap(draw)(keys)
    starts = starts if is_traced(starts) else np.asarray(starts)
    alike = runs > 1 and (is_traced(starts) or (starts == starts[0]).all())
    if alike and _ignores_its_key(draw, keys):
        warn(_KEY_IGNORED)
    return starts


def in_box(layout: Layout, lower: Any, upper: Any, key: Array, runs: int) -> Array:
    """Uniform in the middle half of each range, from where no part of the box is far."""
    if not is_traced(lower, upper):
        message = "x0 is needed, because lower{at} or upper{at} is not finite in the dtype of x."
        refuse_where(
            layout, np.isinf(nearest(layout, lower)) | np.isinf(nearest(layout, upper)), message
        )
    fractions = 0.25 + 0.5 * rng.fractions(start_keys(key, runs), layout.size)
    xp = namespace(fractions, lower, upper)
    fractions = xp.asarray(fractions).astype(layout.dtype)
    lower, upper = (xp.asarray(bound, layout.dtype)[None] for bound in (lower, upper))
    starts = xp.clip((1 - fractions) * lower + fractions * upper, lower, upper)
    return layout.flatten(layout.unflatten(starts), layout.dtype, (runs,))


def _lists_starts(starts: Any, x0: Variables | None) -> bool:
    """A sequence may also be a pytree like `x0`. Without `x0`, a tuple of arrays is taken so."""
    if type(starts) not in (list, tuple) or not starts:
        return False
    if x0 is None:
        return type(starts) is list or not all(map(np.ndim, jax.tree.leaves(starts)))
    if len({jax.tree.structure(starts), jax.tree.structure(x0)}) > 1:
        return True
    pairs = zip(jax.tree.leaves(starts), jax.tree.leaves(x0), strict=True)
    return not all(np.shape(many)[1:] == np.shape(one) and np.ndim(many) for many, one in pairs)


def _row(leaf: Any, index: int) -> Any:
    return leaf.iloc[index] if hasattr(leaf, "iloc") else leaf[index]


def _require_layout(layout: Layout, found: Layout, must: str, has: str) -> None:
    if (found.tree, found.shapes) != (layout.tree, layout.shapes):
        raise ValueError(
            f"{must} the structure and shapes of x0, {layout.tree} with {layout.shapes}, but "
            f"{has} {found.tree} with {found.shapes}."
        )


def _ignores_its_key(draw: Callable[[jax.Array], Any], keys: jax.Array) -> bool:
    """Draws from a few choices can be equal by chance, but `vmap` knows what depends on the key."""
    try:
        jax.vmap(draw, out_axes=None)(keys[:1])
    except Exception:  # The start depends on the key, or `init` wanted the key's value.
        return False
    return True
