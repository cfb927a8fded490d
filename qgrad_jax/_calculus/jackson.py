"""The q-gradient for a given q: secants, or their limit where rounding would spoil them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.sharding import on_the_mesh, sharded_like
from qgrad_jax._arrays.vectors import rows
from qgrad_jax._calculus.limit import gradient_jaxpr, limit_slopes
from qgrad_jax._calculus.secants import divide_or_zero, secant_ends, shortest_secant
from qgrad_jax._probing.chunks import MANY_PROBES
from qgrad_jax._probing.program import Data, Program


class Secant(NamedTuple):
    """Its kind."""

    two_sided: bool
    by_offset: bool
    """Whether it is given by h, in place of q."""

    @property
    def argument(self) -> str:
        return "h" if self.by_offset else "q"


class Secants:
    """Cheap arrays that follow from x and q. Each branch makes its own, so that none is stored."""

    def __init__(
        self, program: Program, kind: Secant, has_limit: bool, x: jax.Array, q: Any
    ) -> None:
        layout, two_sided = program.layout, kind.two_sided
        self.x, q = x, layout.spread(kind.argument, q, x.dtype)
        offset, end = (q, x + q) if kind.by_offset else ((q - 1) * x, q * x)
        self.eps = jnp.maximum(jnp.asarray(layout.eps, x.dtype), program.value_eps)
        self.short, self.size = shortest_secant(self.eps, two_sided), jnp.maximum(jnp.abs(x), 1)
        self.reach = jnp.zeros_like(x) if two_sided else offset
        self.is_short = jnp.abs(offset) < self.short * jnp.abs(x)
        self.lengthless = jnp.abs(offset) <= self.eps**0.75 * jnp.abs(x)
        if not has_limit:
            self.lengthless |= jnp.abs(offset) < self.eps**0.5 * self.size
        ahead = jnp.where(self.lengthless, x + jax.lax.stop_gradient(self.short * self.size), end)
        self.positions = layout.round(rows(ahead, 2 * x - ahead) if two_sided else ahead[None])

    def ends(self, value: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return secant_ends(self.x, value, self.positions, values)

    def suspect(self, value: jax.Array, values: jax.Array, sample: int | None = None) -> jax.Array:
        """Rounding may spoil a short secant, or every secant if the value dwarfs their rises.

        Judging that by a `sample` of the rises can only make more secants suspect.
        """
        rise, run = self.ends(value, values)
        drowned = (jnp.abs(run) < self.short * self.size) & (
            jnp.abs(rise) <= self.short * jnp.abs(value)
        )
        judged = values if sample is None else values[:, :: -(-values.shape[1] // sample)]
        largest_rise = jnp.maximum(judged.max() - value, value - judged.min())
        all_drowned = largest_rise <= 1e3 * self.eps * jnp.abs(value)
        return self.lengthless | self.is_short | drowned | all_drowned

    def slopes(self, value: jax.Array, values: jax.Array) -> jax.Array:
        (rise, run), half_rise = self.ends(value, values), self.ends(value / 2, values / 2)[0]
        overflows = jnp.isinf(rise)  # The slope may still fit.
        return divide_or_zero(
            jnp.where(overflows, half_rise, rise), jnp.where(overflows, run / 2, run)
        )

    def slopes_or_limits(self, value: jax.Array, values: jax.Array, exact: jax.Array) -> jax.Array:
        (rise, run), finite = self.ends(value, values), jnp.isfinite(exact)
        magnitude = jnp.abs(value) + jnp.sum(jnp.where(finite, jnp.abs(exact) * self.size, 0))
        # A secant that differs from the tangent by more than rounding has seen something real.
        agrees = jnp.abs(rise - exact * run) <= self.eps**0.8 * magnitude
        spoilt = self.lengthless | (self.suspect(value, values) & agrees)
        return jnp.where(finite & spoilt, exact, self.slopes(value, values))


def value_and_slopes(
    program: Program, tree: Any, q: Any, data: Data, *, kind: Secant
) -> tuple[jax.Array, list[Any], Any]:
    """The value, the arrays of the aux, and the slopes."""
    x = program.layout.flatten(tree, program.dtype)
    x, q, data = on_the_mesh((x, q, data))
    has_limit = gradient_jaxpr(program, data) is not None

    def secants() -> Secants:
        return Secants(program, kind, has_limit, x, q)

    value, aux = program.value_and_aux(x, data)
    values = program.probe(x, secants().positions, data)

    def plain() -> jax.Array:
        return secants().slopes(value, values)

    def with_limits() -> jax.Array:
        own = secants()
        return own.slopes_or_limits(value, values, limit_slopes(program, x, own.reach, data))

    slopes = (
        jax.lax.cond(secants().suspect(value, values, MANY_PROBES).any(), with_limits, plain)
        if has_limit
        else plain()
    )
    return value, aux, sharded_like(program.layout.unflatten(slopes), tree)
