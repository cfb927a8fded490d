"""Small array operations that must hold at any scale and on any device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array

_QUICKLY_COPIED = 2**12


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; accelerators round float32 products to 10 bits by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a sum, which XLA fuses with its neighbours."""
    if isinstance(matrix, np.ndarray):
        return matrix @ vector
    return jnp.sum(matrix * vector[None], axis=1)


def solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves systems with a positive definite matrix. It gives NaN if that is not one."""
    if not isinstance(matrix, np.ndarray):
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lambda vector: jax.scipy.linalg.cho_solve((lower, True), vector)
    from scipy.linalg import lapack  # It takes a fifth of a second to import.

    factor, failed = lapack.get_lapack_funcs("potrf", (matrix,))(matrix)
    solve = lapack.get_lapack_funcs("potrs", (matrix,))
    return lambda vector: vector * np.nan if failed else solve(factor, vector)[0]


def factor_of(*blocks: Array) -> Array:
    """The triangle R with `R^T R = A^T A`, for these rows of A. That product would lose digits."""
    xp = backend_of(blocks[0])
    return xp.linalg.qr(xp.concatenate(blocks), mode="r")


def solved_with(triangle: Array, vector: Array) -> Array:
    """The x with `R^T R x = vector`."""
    if not isinstance(triangle, np.ndarray):
        return jax.scipy.linalg.cho_solve((triangle, False), vector)
    from scipy.linalg import lapack

    return lapack.get_lapack_funcs("potrs", (triangle,))(triangle, vector)[0]


def lengths_of(rows: Array) -> Array:
    """Of each row, without overflow or underflow."""
    xp, largest = backend_of(rows), abs(rows).max(axis=1, initial=0)
    return largest * xp.sqrt(((rows / xp.where(largest > 0, largest, 1)[:, None]) ** 2).sum(axis=1))


def norm(vector: Array) -> Any:
    return backend_of(vector).sqrt((vector * vector).sum())


def clip(array: Any, lowest: Any, highest: Any) -> Any:
    """Several times quicker than `numpy.clip` on small arrays."""
    xp = backend_of(array)
    return xp.minimum(xp.maximum(array, lowest), highest)


def unit_vector(vector: Array) -> Array:
    """`vector / |vector|` without overflow or underflow; zero if it is zero or holds a NaN."""
    xp = backend_of(vector)
    # XLA multiplies by the reciprocal, which it flushes to zero near the largest float.
    ceiling = float(xp.finfo(vector.dtype).max)
    vector = clip(vector, -ceiling, ceiling)
    largest = abs(vector).max()
    shrink = choose(largest > ceiling / 16, 1 / 16, 1).astype(vector.dtype)
    vector, largest = vector * shrink, largest * shrink
    if xp is jnp:
        largest = jax.lax.stop_gradient(largest)
    usable = largest > 0
    scaled = xp.where(usable, vector / choose(usable, largest, 1), 0)
    return scaled / xp.sqrt(choose(usable, (scaled**2).sum(), 1))


def stored(array: jax.Array) -> jax.Array:
    """Divides by a hidden 1. XLA stores a quotient, but computes most else anew in each reader."""
    return array / jnp.where(jnp.isnan(array), array, 1)


def repeated(vector: Array, count: int) -> Array:
    """As `count` rows. `numpy.broadcast_to` takes several times as long as a small copy."""
    if isinstance(vector, np.ndarray) and count * len(vector) <= _QUICKLY_COPIED:
        return vector[None].repeat(count, axis=0)
    return backend_of(vector).broadcast_to(vector, (count, len(vector)))


def rows(first: Array, second: Array) -> Array:
    """`stack` for two vectors; in JAX as a select, which XLA vectorizes when it fuses."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array([first, second])
    return jnp.where(jnp.arange(2)[:, None] == 0, first[None], second[None])
