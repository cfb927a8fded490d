"""From what an objective returned to the parts of an evaluation, traced or in NumPy."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.mixing import scrambled
from qgrad_jax._arrays.returns import described, float_of, scalar_of, unmasked
from qgrad_jax._arrays.types import Array

_MOST_RESIDUALS_KEPT, _KEPT_PER_VARIABLE = 4096, 16
_FAR_INSIDE = -1e30
"""Stands for an inequality of -inf, which is met, while any other infinity is a failure."""


class Parts(NamedTuple):
    """The last three are flat."""

    value: Any
    ineq: Array
    eq: Array
    residuals: Array

    def kept(self, n: int) -> "Parts":
        """As the search holds them, for n variables."""
        return self._replace(residuals=sketch(self.residuals, _room(n)))

    def form(self, n: int) -> Form:
        count, room = len(self.residuals), _room(n)
        return Form(len(self.ineq), len(self.eq), min(count, room), sketched=count > room)


def parts_of(returned: Any, fitting: bool, xp: Any) -> Parts:
    """With `fitting`, the objective returns residuals in place of a value."""
    given = returned if isinstance(returned, Constrained) else Constrained(returned)
    ineq, eq = flat(given.ineq, "ineq", xp), flat(given.eq, "eq", xp)
    if len(ineq):
        ineq = xp.where(ineq == -np.inf, _FAR_INSIDE, ineq)
    if not fitting:
        value = float_of(given.value) if xp is np else scalar_of(given.value)
        return Parts(value, ineq, eq, np.empty(0))
    leaves = jax.tree.leaves(given.value)
    present = [leaf.compressed() if np.ma.isMaskedArray(leaf) else leaf for leaf in leaves]
    residuals = flat(present, "The residuals", xp)
    if len(residuals) == 0 and any(map(np.size, leaves)):
        residuals = np.full(1, np.nan)
    if len(residuals) == 0:
        raise TypeError(
            f"The function must return residuals, but returned {described(given.value)}. "
            "Return model minus data, as an array."
        )
    with np.errstate(all="ignore"):
        return Parts((residuals * residuals).sum(), ineq, eq, residuals)


def flat(tree: Any, name: str, xp: Any) -> Array:
    """The real numbers in a pytree, as one floating vector."""
    leaves = [_real(leaf, name, xp).reshape(-1) for leaf in jax.tree.leaves(tree)]
    if not leaves:
        return np.empty(0)
    return leaves[0] if len(leaves) == 1 else xp.concatenate(leaves)


def sketch(residuals: Array, size: int) -> Array:
    """At most `size` sums with random signs, whose Jacobian has nearly the same `J^T J`.

    This is the CountSketch of Clarkson and Woodruff (arXiv 1207.6365). It only steers the steps:
    the value and its slopes stay exact, and so does the minimum.
    """
    xp, (count, *others) = backend_of(residuals), residuals.shape
    if count <= size:
        return residuals
    signs = _signs_in_numpy(count) if xp is np else _signs(jnp.arange(count, dtype=np.uint32))
    with np.errstate(all="ignore"):
        signed = residuals * signs.astype(residuals.dtype).reshape(-1, *(1 for _ in others))
        signed = xp.pad(signed, [(0, -count % size), *((0, 0) for _ in others)])
        return signed.reshape(-1, size, *others).sum(axis=0)


def _room(n: int) -> int:
    return max(_MOST_RESIDUALS_KEPT, _KEPT_PER_VARIABLE * min(n, _MOST_RESIDUALS_KEPT // 4))


@lru_cache(maxsize=1)
def _signs_in_numpy(count: int) -> np.ndarray:
    return np.asarray(_signs(np.arange(count, dtype=np.uint32)))


def _signs(places: Array) -> Array:
    return 1 - 2 * (scrambled(places) >> 31).astype(np.int8)


def _real(leaf: Any, name: str, xp: Any) -> Array:
    array = leaf if isinstance(leaf, jax.Array) and xp is jnp else np.asarray(unmasked(leaf))
    if array.dtype == np.bool_:
        raise TypeError(
            f"{name} must be numbers, but holds a truth value. For a <= b, give a - b as ineq."
        )
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        advice = " Give the real and imaginary parts." if array.dtype.kind == "c" else ""
        raise TypeError(f"{name} must be real numbers, but holds {described(leaf)}.{advice}")
    if xp is np:
        return array.astype(np.float64)
    return jnp.asarray(array, None if jnp.issubdtype(array.dtype, jnp.floating) else float)
