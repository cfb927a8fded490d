"""The Karush-Kuhn-Tucker system at one point, for one set of binding constraints.

It is solved in the null space of those, which may repeat one another, and the Hessian may be
singular there. Variables are in their units.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.vectors import lengths_of

_ROUNDINGS = 100
"""A curvature counts as none below this many errors of the Hessian's terms."""


class Normals(NamedTuple):
    inverse: jax.Array
    """The pseudo-inverse of the binding constraints' Jacobian, over the free variables."""
    tangents: jax.Array
    """Columns that span the moves which keep them binding. The spare columns are 0."""

    @classmethod
    def of(cls, jacobian: jax.Array, binding: jax.Array, free: jax.Array, least: float) -> Self:
        """Rows whose angle is less than `least` count as one."""
        if len(jacobian) == 0:
            return cls(jacobian.T, jnp.diag(free.astype(jacobian.dtype)))
        rows = jnp.where(binding[:, None] & free[None], jacobian, 0)
        lengths = lengths_of(rows)
        scales = jnp.where(lengths > 0, 1 / lengths, 0)
        held = jnp.diag((~free).astype(rows.dtype))
        left, singular, right = jnp.linalg.svd(
            jnp.concatenate([rows * scales[:, None], held]), full_matrices=False
        )
        spanned = singular > least
        rounding = abs(right.T) < 4 * jnp.finfo(rows.dtype).eps
        right = jnp.where(free[:, None] & ~rounding, right.T, 0)
        inverse = (right * jnp.where(spanned, 1 / singular, 0)[None]) @ left[: len(rows)].T
        return cls(inverse * scales[None], jnp.where(spanned[None], 0, right))


class System(NamedTuple):
    normals: Normals
    hessian: jax.Array
    """Of the Lagrangian."""
    directions: jax.Array
    """Columns that span the tangents, are conjugate, and have curvatures of about 1 at most."""
    curvatures: jax.Array
    flat: jax.Array
    """Which directions have no curvature that could be told from rounding."""

    @classmethod
    def of(cls, normals: Normals, hessian: jax.Array, forces: jax.Array, noise: float) -> Self:
        """`forces` are the sizes of the terms in the Lagrangian's gradient."""
        sizes, used = abs(normals.tangents), normals.tangents.any(axis=0)
        terms = (sizes * (abs(hessian) @ sizes + forces[:, None])).sum(axis=0)
        terms = jnp.where(terms > 0, terms, jnp.where(terms.any(), terms.max(), 1))
        basis = normals.tangents * jax.lax.rsqrt(terms)[None]
        reduced = basis.T @ hessian @ basis + jnp.diag((~used).astype(basis.dtype))
        curvatures, axes = jnp.linalg.eigh(reduced)
        flat = abs(curvatures) <= _ROUNDINGS * noise * jnp.maximum(abs(curvatures).max(), 1)
        return cls(normals, hessian, basis @ axes, curvatures, flat)

    @property
    def is_convex(self) -> jax.Array:
        return (self.flat | (self.curvatures > 0)).all()

    def solve(
        self, slopes: jax.Array, levels: jax.Array, flat_curvature: float
    ) -> tuple[jax.Array, jax.Array]:
        """For each column, the move that cancels these slopes of the Lagrangian and these levels
        of the constraints; and the slope that it had to cancel along each direction.
        """
        across = -self.normals.inverse @ levels
        pulls = self.directions.T @ (slopes + self.hessian @ across)
        curvatures = jnp.where(self.flat, flat_curvature, abs(self.curvatures))
        return across - self.directions @ (pulls / curvatures[:, None]), pulls

    def change_from(self, hessian: jax.Array) -> jax.Array:
        """How far another Hessian is from this one, relative to each curvature."""
        roots = jnp.where(self.flat, 0, jax.lax.rsqrt(abs(self.curvatures)))
        scaled = self.directions * roots[None]
        return abs(scaled.T @ (self.hessian - hessian) @ scaled).max()
