"""Float64 sine and cosine in plain arithmetic, which XLA vectorizes on a CPU.

Before JAX 0.12, XLA calls the C library for each element, which would be most of the cost of
probing a rippled objective. These agree with it to rounding, unless an argument is too large.
Probing tests for that once, since a branch around each sine keeps XLA from fusing it.
"""

import math
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp

XLA_VECTORIZES = jax.__version_info__ >= (0, 12)

_HALF_PI_BITS = 0x1921FB54442D18469898CC51701B839A252049C1  # pi / 2, times 2^156.
_PIECE_BITS = 26
# The product of a piece and an integer of up to 26 bits is exact.
_HALF_PI_PIECES = [
    math.ldexp((_HALF_PI_BITS >> shift) % 2**_PIECE_BITS, shift - 156)
    for shift in range(131, 26, -_PIECE_BITS)
]
_TAYLOR_TERMS = 9
_LARGEST_ARGUMENT = 1e14
"""Beyond it, the pieces no longer reduce an argument exactly."""


def _taylor(square: jax.Array, first_power: int) -> jax.Array:
    """The series of sine or cosine after its first term, over that term."""
    total = jnp.zeros_like(square)
    for k in range(_TAYLOR_TERMS - 1, 0, -1):
        total = square * (total + (-1) ** k / math.factorial(2 * k + first_power))
    return total


def _sine(x: jax.Array, extra_quarters: int) -> jax.Array:
    quarters = jnp.floor(x * (2 / math.pi) + 0.5)
    high = jnp.floor(quarters * 2.0**-_PIECE_BITS + 0.5) * 2.0**_PIECE_BITS
    low, rest = quarters - high, x
    for piece in _HALF_PI_PIECES:
        rest = rest - high * piece - low * piece
    rest = jnp.clip(rest, -1, 1)
    square = rest * rest
    turn = low + extra_quarters
    quadrant = turn - 4 * jnp.floor(turn / 4)
    is_odd = (quadrant == 1) | (quadrant == 3)
    value = jnp.where(is_odd, 1 + _taylor(square, 0), rest + rest * _taylor(square, 1))
    return jnp.where(quadrant >= 2, -value, value)


def sin(x: jax.Array) -> jax.Array:
    return _sine(x, 0)


def cos(x: jax.Array) -> jax.Array:
    return _sine(x, 1)


def anywhere(name: str, x: jax.Array) -> jax.Array:
    """The sine or cosine, with a branch of its own."""
    quick = sin if name == "sin" else cos
    # XLA vectorizes this only if the last axis is reduced last.
    too_large = (jnp.abs(x) > _LARGEST_ARGUMENT).any(axis=range(x.ndim - 1))
    return jax.lax.cond(too_large.any(), getattr(jnp, name), quick, x)


def any_too_large(arguments: Sequence[jax.Array]) -> jax.Array:
    """Arguments of one size share a reduction, since each is a kernel of its own."""
    by_size: dict[int, jax.Array] = {}
    for argument in arguments:
        too_large = jnp.abs(jnp.ravel(argument)) > _LARGEST_ARGUMENT
        by_size[argument.size] = by_size.get(argument.size, False) | too_large
    return reduce(jnp.logical_or, (mask.any() for mask in by_size.values()), jnp.zeros((), bool))
