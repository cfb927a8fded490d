"""Scrambles unsigned integers of 32 or 64 bits, for hashes and for cheap draws."""

from qgrad_jax._arrays.types import Array

_GOLDEN = 0x9E3779B97F4A7C15
"""2^64 over the golden ratio, whose multiples set the counters apart. Its upper half is odd too."""
_ROUNDS = {
    32: ((16, 0x85EBCA6B), (13, 0xC2B2AE35)),
    64: ((33, 0xFF51AFD7ED558CCD), (33, 0xC4CEB9FE1A85EC53)),
}
"""The shifts and factors of Appleby's MurmurHash3."""


def mixed(words: Array, counters: Array) -> Array:
    """Each word with its counter."""
    bits, unsigned = 8 * counters.dtype.itemsize, counters.dtype.type
    return scrambled(words + counters * unsigned(_GOLDEN >> (64 - bits)))


def scrambled(words: Array) -> Array:
    """The upper bits are the best mixed."""
    for shift, factor in _ROUNDS[8 * words.dtype.itemsize]:
        words = (words ^ words >> shift) * words.dtype.type(factor)
    return words
