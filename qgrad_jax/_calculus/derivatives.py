"""The exact derivatives of an evaluation: from the user's `jac`, or by autodiff.

They are `Parts` with one more axis, for the flat variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_traced
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.parts import Parts, parts_of
from qgrad_jax._arrays.returns import described, value_and_aux
from qgrad_jax._arrays.vectors import matmul
from qgrad_jax._calculus.limit import NOT_DIFFERENTIABLE


@dataclass(frozen=True)
class Derivatives:
    """Gives what `fun` returns, and its derivatives for `slopes_of`. Workers can be sent it."""

    fun: Callable[..., Any]
    jac: Any
    """A function; True, if `fun` returns both; or "autodiff"."""
    has_aux: bool
    fitting: bool
    whole: bool = True
    """If not, those of the value will do."""
    may_go_forward: bool = True
    subject: str = 'jac="autodiff" needs an objective'

    def __call__(self, x: Any, *args: Any) -> tuple[Any, Any]:
        if callable(self.jac):
            # The objective may write to its x; and where it fails, `jac` may well raise.
            own = jax.tree.map(lambda leaf: leaf.copy() if type(leaf) is np.ndarray else leaf, x)
            returned = self.fun(own, *args)
            return returned, None if self._has_failed(returned, x) else self.jac(x, *args)
        if self.jac is not True:
            return self._by_autodiff(x, args)
        both = self.fun(x, *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise TypeError(
                "With jac=True the objective must return (value, gradient), or with has_aux "
                f"((value, aux), gradient), but it returned {described(both)}."
            )
        return both[0], both[1]

    def value_alone(self, x: Any, *args: Any) -> Any:
        return self(x, *args)[0] if self.jac is True else self.fun(x, *args)

    def _has_failed(self, returned: Any, x: Any) -> bool:
        if is_traced(x):
            return False
        value = value_and_aux(returned, self.has_aux)[0]
        return not np.isfinite(parts_of(value, self.fitting, np).value)

    def _by_autodiff(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, Parts]:
        layout = Layout.of(x)
        seen: list[Any] = []

        def outputs(flat: jax.Array) -> tuple[Any, list[Any]]:
            returned = self.fun(layout.as_given(flat), *args)
            parts = parts_of(value_and_aux(returned, self.has_aux)[0], self.fitting, jnp)
            parts = parts if self.whole else Parts(parts.value, *np.empty((3, 0)))
            traced = Partition.of(returned, is_traced)  # An aux may hold anything.
            seen[:] = traced, traced.split(returned)[1]
            floats = Parts(*(jnp.asarray(part).astype(flat.dtype) for part in parts))
            return floats, traced.split(returned)[0]

        modes: list[Any] = [jax.jacrev, jax.jacfwd][: 1 + self.may_go_forward]
        for mode in reversed(modes) if self.fitting and self.whole else modes:
            try:
                slopes, arrays = mode(outputs, has_aux=True)(
                    jnp.asarray(layout.flatten(x, layout.dtype))
                )
                return seen[0].join(arrays, seen[1]), slopes
            except NOT_DIFFERENTIABLE as error:
                cause = error
        self.fun(x, *args)  # An error that has nothing to do with derivatives comes out as it is.
        raise TypeError(
            f"{self.subject} that JAX can differentiate, and this is none "
            f"({type(cause).__name__}). Write it with jax.numpy, give a callback a rule with "
            "jax.custom_jvp, or leave out jac."
        ) from cause


def slopes_of(given: Any, value: Any, parts: Parts, layout: Layout, xp: Any) -> Parts:
    """From what `jac` gave for this `value`, which has these `parts`."""
    if isinstance(given, Parts):
        return Parts(*map(xp.asarray, given))
    given = given if isinstance(given, Constrained) else Constrained(given)
    ineq, eq = (
        xp.full((len(own), layout.size), np.nan)  # Secants will stand in.
        if slopes is None
        else matrix_of(slopes, len(own), layout, name, xp)
        for name, slopes, own in (("ineq", given.ineq, parts.ineq), ("eq", given.eq, parts.eq))
    )
    if not len(parts.residuals):
        return Parts(matrix_of(given.value, 1, layout, "value", xp)[0], ineq, eq, ineq[:0])
    leaves = jax.tree.leaves(value.value if isinstance(value, Constrained) else value)
    rows = matrix_of(given.value, sum(map(np.size, leaves)), layout, "residuals", xp)
    if len(rows) > len(parts.residuals):
        rows = rows[~np.concatenate([np.ma.getmaskarray(leaf).ravel() for leaf in leaves])]
    return Parts(2 * matmul(parts.residuals, rows), ineq, eq, rows)


def as_rows(slopes: Parts, whole: bool, xp: Any) -> Any:
    """One for each column of an evaluation, or for the value alone."""
    if not whole:
        return slopes.value[None]
    value, *others = slopes.kept(len(slopes.value))
    return xp.concatenate([value[None], *filter(len, others)])


def matrix_of(given: Any, count: int, layout: Layout, name: str, xp: Any) -> Any:
    """From a matrix over the flat variables, or from a pytree as `jax.jacobian` arranges it."""
    given, n, shapes = layout.variables(given), layout.size, layout.shapes
    given = given.toarray() if hasattr(given, "toarray") else given
    numbers = isinstance(given, list | tuple) and layout.tree.num_nodes == 1
    if numbers and len({np.shape(row) for row in given}) == 1:
        given = xp.asarray(given)
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(given)]
    real = all(leaf.dtype.kind in "iufV" for leaf in leaves)
    plain = [(count, n), *[(n,)] * (count == 1), *[(count,)] * (n == 1), *[()] * (count * n == 1)]
    if real and len(leaves) == 1 and leaves[0].shape in plain:
        return leaves[0].reshape(count, n)
    each = [leaves[first : first + len(shapes)] for first in range(0, len(leaves), len(shapes))]
    if real and leaves and len(leaves) % len(shapes) == 0:
        blocks = [_block(own, shapes, xp) for own in each]
        if all(block is not None for block in blocks) and sum(map(len, blocks)) == count:
            return xp.concatenate(blocks)
    wanted = "like x" if count == 1 else f"of shape ({count}, {n}), or as jax.jacobian gives them"
    raise ValueError(
        f"jac must give the derivatives of the {name} as real numbers {wanted}, but gave "
        f"{jax.tree.map(np.shape, given)} for an x of {layout.tree.unflatten(shapes)}."
    )


def _block(leaves: list[Any], shapes: tuple[tuple[int, ...], ...], xp: Any) -> Any:
    """The rows of one output, or None if the leaves do not fit the variables."""
    outer = leaves[0].shape[: max(leaves[0].ndim - len(shapes[0]), 0)]
    if any(leaf.shape != outer + shape for leaf, shape in zip(leaves, shapes, strict=True)):
        return None
    sizes = map(math.prod, shapes)
    columns = (leaf.reshape(math.prod(outer), n) for leaf, n in zip(leaves, sizes, strict=True))
    return xp.concatenate([*columns], axis=1)
