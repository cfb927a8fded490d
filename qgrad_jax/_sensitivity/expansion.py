"""The first and second derivatives of an objective and its constraints, by whatever it allows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from qgrad_jax._arrays.partition import Partition
from qgrad_jax._calculus.limit import NOT_DIFFERENTIABLE
from qgrad_jax._calculus.resolution import BEHIND
from qgrad_jax._calculus.secants import parabolas, positions_inside
from qgrad_jax._probing.program import Data, Program, moved


def as_reals(leaves: list[Any]) -> tuple[jax.Array, Callable[[jax.Array], list[Any]]]:
    """One real vector for arrays that may be complex, and the way back."""
    leaves = list(map(jnp.asarray, leaves))
    flat, unravel = ravel_pytree(
        [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]
    )
    return flat, lambda flat: [jax.lax.complex(*a) if a[1:] else a[0] for a in unravel(flat)]


class Expansion:
    """Derivatives have a column for each variable, and then for each number in the moving data."""

    def __init__(self, program: Program, data: Data, moving: Partition) -> None:
        self._program, self._moving = program, moving
        leaves, self._still = moving.split(data)
        self._parameters, self._unravel = as_reals(leaves)
        self.eps = max(program.value_eps, float(np.max(program.layout.eps)))
        like = jnp.zeros(program.layout.size, program.dtype)
        inputs = like, jnp.zeros(1 + program.form.constraints, like.dtype)
        self._gradient = jax.jit(self._backwards)
        if _error_of(self._gradient, *inputs):
            self._gradient = jax.jit(self._forwards)
            if error := _error_of(self._gradient, *inputs):
                raise TypeError(
                    "A derivative of the solution needs those of the objective, which JAX cannot "
                    f"take ({type(error).__name__}). Give it a rule with jax.custom_jvp; or, if "
                    "you need none, pass what it depends on through jax.lax.stop_gradient."
                ) from error
        self._exact = not (
            program.has_custom_vjp or program.calls_back or _error_of(self._row, *inputs, like)
        )

    @property
    def noise(self) -> float:
        """The relative error of second derivatives."""
        return self.eps if self._exact else self.eps ** (2 / 3)

    def first(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the constraints, and a row of slopes for each."""
        count = 1 + self._program.form.constraints
        values, slopes = self._over_axes(partial(self._gradient, x), count)
        return values[0], slopes

    def second(self, x: jax.Array, weights: jax.Array, distances: jax.Array, box: Any) -> jax.Array:
        """Of their weighted sum, with a row for each variable.

        A custom rule, such as diffrax's default, may allow only a gradient. Its secants over these
        `distances` then stand in.
        """
        if self._exact:
            return self._over_axes(partial(self._row, x, weights), len(x))
        centre = self._gradient(x, weights)[1]

        def row(probes: tuple[jax.Array, jax.Array]) -> jax.Array:
            points = self._program.layout.round(jax.vmap(partial(moved, x, probes[0]))(probes[1]))
            rises = jax.lax.map(lambda point: self._gradient(point, weights)[1] - centre, points)
            return parabolas(rises, (points - x[None])[:, probes[0], None])[0]

        positions = positions_inside(x, distances, box.lower, box.upper, BEHIND)
        return self._program.map(row, (jnp.arange(len(x)), positions.T))

    def _row(self, x: jax.Array, weights: jax.Array, axis: jax.Array) -> jax.Array:
        return jax.jvp(lambda point: self._gradient(point, weights)[1], (x,), (axis,))[1]

    def _values(self, x: jax.Array, parameters: jax.Array) -> jax.Array:
        data = self._moving.join(self._unravel(parameters), self._still)
        return self._program.evaluation(x, data)[: 1 + self._program.form.constraints]

    def _backwards(self, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull = jax.vjp(self._values, x, self._parameters)
        return values, jnp.concatenate(pull(weights)).astype(x.dtype)

    def _forwards(self, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For an objective with a `while_loop`."""

        def along(axis: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangents = axis[: len(x)], axis[len(x) :].astype(self._parameters.dtype)
            values, slopes = jax.jvp(self._values, (x, self._parameters), tangents)
            return values, jnp.where(weights != 0, weights * slopes, 0).sum()

        values, slopes = self._over_axes(along, len(x) + len(self._parameters))
        return values[0], slopes

    def _over_axes(self, function: Callable[[jax.Array], Any], count: int) -> Any:
        program = self._program
        return program.map(
            lambda index: function(jax.nn.one_hot(index, count, dtype=program.dtype)),
            jnp.arange(count),
        )


def _error_of(function: Callable[..., Any], *inputs: Any) -> Exception | None:
    try:
        jax.eval_shape(function, *inputs)
    except NOT_DIFFERENTIABLE as error:
        return error
    return None
