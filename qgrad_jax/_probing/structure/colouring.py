"""Colours the coordinates so that no term depends on two of one colour."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._probing.structure.dependence import NONE

_SPARE_CYCLE_LENGTHS = 3
_QUICK_TO_FIT = 100_000


@dataclass(frozen=True, eq=False)
class Colouring:
    count: int
    colours: np.ndarray
    cyclic: bool

    def on_device(self) -> jax.Array:
        if self.cyclic:  # Computed, so that no n-long constant enters the program.
            return jax.lax.rem(jnp.arange(len(self.colours), dtype=jnp.int32), np.int32(self.count))
        return jnp.asarray(self.colours)


def colour(dependences: Sequence[np.ndarray], n: int) -> Colouring:
    """A cycle of colours where one fits, as on any band; else greedy first fit."""
    nothing = np.empty(0, np.int32)
    firsts, seconds = [nothing], [nothing]
    for dependence in dependences:
        for first, second in itertools.combinations(dependence.reshape(len(dependence), -1), 2):
            both = (first != NONE) & (second != NONE)
            firsts.append(first[both])
            seconds.append(second[both])
    first, second = np.concatenate(firsts), np.concatenate(seconds)
    gaps = np.flatnonzero(np.bincount(np.abs(first - second)))
    fewest = max(map(len, dependences), default=1)
    lengths = range(fewest, fewest + _SPARE_CYCLE_LENGTHS + 1)
    count = next((length for length in lengths if np.all(gaps % length)), None)
    if count is None or (count > fewest and n <= _QUICK_TO_FIT):
        colours = _first_fit(np.maximum(first, second), np.minimum(first, second), n)
        if count is None or colours.max() + 1 < count:
            return Colouring(int(colours.max()) + 1, colours, cyclic=False)
    return Colouring(count, np.arange(n, dtype=np.int32) % count, cyclic=True)


def _first_fit(later: np.ndarray, earlier: np.ndarray, n: int) -> np.ndarray:
    from scipy import sparse  # It takes a fifth as long to import as JAX.

    conflicts = sparse.csr_array((np.ones(len(later), bool), (later, earlier)), shape=(n, n))
    neighbours = conflicts.indices.tolist()
    colours: list[int] = []
    for start, stop in itertools.pairwise(conflicts.indptr.tolist()):
        taken = {colours[other] for other in neighbours[start:stop]}
        colours.append(next(c for c in itertools.count() if c not in taken))
    return np.array(colours, np.int32)
