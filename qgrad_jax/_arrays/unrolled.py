"""`factor_of` and `solved_with` written out for a few columns.

A CPU vectorizes these across many problems, where LAPACK would take each in turn.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.vectors import lengths_of

MOST_COLUMNS = 6


def factor_of(*blocks: jax.Array) -> jax.Array:
    """By modified Gram-Schmidt, whose triangle is as exact as Householder's."""
    columns, rows = jnp.concatenate(blocks).T, []
    for index in range(len(columns)):
        length = lengths_of(columns[index][None])[0]
        axis = (columns[index] / jnp.where(length > 0, length, 1))[None]
        rows.append(jnp.where(np.arange(len(columns)) >= index, (columns * axis).sum(axis=1), 0))
        columns = columns - rows[-1][:, None] * axis
    return jnp.stack(rows)


def solved_with(triangle: jax.Array, vector: jax.Array) -> jax.Array:
    own, n = list(vector), len(vector)
    for i in range(n):
        own[i] = (own[i] - sum(triangle[j, i] * own[j] for j in range(i))) / triangle[i, i]
    for i in reversed(range(n)):
        own[i] = (own[i] - sum(triangle[i, j] * own[j] for j in range(i + 1, n))) / triangle[i, i]
    return jnp.stack(own)
