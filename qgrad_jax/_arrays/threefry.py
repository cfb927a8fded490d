"""What `jax.random` gives for a Threefry key, in NumPy.

A search on the host must not start JAX's backends, since a GPU's would take most of its memory.
"""

from typing import Any

import numpy as np

# From Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_INJECTIONS = 5
_KEY_PARITY = 0x1BD11BDA


def fold_in(key: np.ndarray, index: Any) -> np.ndarray:
    """Keys are raw. Their leading axes are broadcast with those of `index`."""
    return np.concatenate(_encrypted(key, np.asarray(index)[..., None]), axis=-1)


def bits(key: np.ndarray, count: int) -> np.ndarray:
    """`count` uint32 for each key."""
    return np.bitwise_xor(*_encrypted(key, np.arange(count)))


def _encrypted(key: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = key[..., :1], key[..., 1:]
    keys = first, second, first ^ second ^ _KEY_PARITY
    left, right = first, counters.astype(np.uint32) + second
    for done in range(_INJECTIONS):
        for shift in _ROTATIONS[done % 2]:
            left = left + right
            right = (right << shift | right >> (32 - shift)) ^ left
        left, right = left + keys[(done + 1) % 3], right + keys[(done + 2) % 3] + (done + 1)
    return left, right
