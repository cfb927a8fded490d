"""Which terms each coordinate touches, and how to collect them by coordinate."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._probing.structure.colouring import Colouring
from qgrad_jax._probing.structure.dependence import NONE, rows_by_group

_MAX_DIAGONAL_PASSES = 36

Coloured = jax.Array | list[jax.Array]
"""An array for each colour, stacked or not."""


class Incidence:
    """Terms come as `old`, of shape (terms,), and `new`, with a row for each colour."""

    def __init__(self, dependence: np.ndarray, n: int) -> None:
        planes = dependence.reshape(len(dependence), -1)
        used = planes != NONE
        self.n, self.size = n, planes.shape[1]
        self.coordinates = planes[used]
        self.terms = np.broadcast_to(np.arange(self.size, dtype=np.int32), planes.shape)[used]
        self.degree = max(1, int(np.bincount(self.coordinates).max(initial=0)))

    @cached_property
    def table(self) -> np.ndarray:
        """The terms of each coordinate, padded with `NONE`."""
        table = rows_by_group(self.coordinates, self.terms, self.n, self.degree)
        assert table is not None
        return table

    def touched(
        self, old: jax.Array, new: Coloured, colouring: Colouring
    ) -> tuple[jax.Array, jax.Array]:
        """Old and new values laid out like `table`, with zeros for its padding."""
        if colouring.count == 1 and np.array_equal(self.table, np.arange(self.size)[:, None]):
            return old[:, None], new[0][:, None]
        used, terms = self.table != NONE, np.maximum(self.table, 0)
        changed = jnp.asarray(new)[colouring.colours[:, None], terms]
        return jnp.where(used, old[terms], 0), jnp.where(used, changed, 0)

    def changes(self, old: jax.Array, new: Coloured, colouring: Colouring) -> jax.Array:
        """For each coordinate, the total change in its terms."""
        if len(self._diagonals) * colouring.count <= _MAX_DIAGONAL_PASSES:
            return self._changes_on_a_band(old, new, colouring)
        changes = (
            jnp.asarray(new)[colouring.colours[self.coordinates], self.terms] - old[self.terms]
        )
        # A GPU would add the repeated indices of a scatter in a different order each time.
        padded, (tables, places) = jnp.pad(changes, (0, 1)), self._tables_by_degree
        return jnp.concatenate([padded[t].sum(axis=1, dtype=old.dtype) for t in tables])[places]

    @cached_property
    def _tables_by_degree(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each coordinate's entries of `coordinates`, and the place of its row among all the rows.

        Coordinates of like degree share a table, so that a single large degree pads no others.
        """
        degrees, tables = np.bincount(self.coordinates, minlength=self.n), []
        entries = np.append(np.argsort(self.coordinates, kind="stable"), len(self.coordinates))
        firsts, classes = np.cumsum(degrees) - degrees, np.frexp(degrees)[1]
        for alike in (classes == each for each in np.unique(classes)):
            steps = np.arange(max(1, degrees[alike].max()))
            own = np.where(steps < degrees[alike, None], firsts[alike, None] + steps, -1)
            tables.append(entries[own].astype(np.int32))
        return tables, np.argsort(np.argsort(classes, kind="stable")).astype(np.int32)

    def _changes_on_a_band(self, old: jax.Array, new: Coloured, colouring: Colouring) -> jax.Array:
        """Shifted slices replace the gathers, and fuse into one pass."""
        colours, total = colouring.on_device(), jnp.zeros(self.n, old.dtype)
        for shift, (start, stop, mask) in self._diagonal_spans.items():
            own = new[0][start:stop]
            for colour in range(1, colouring.count):
                chosen = colours[start + shift : stop + shift] == colour
                own = jnp.where(chosen, new[colour][start:stop], own)
            changes = own - old[start:stop]
            if mask is not None:
                changes = jnp.where(mask, changes, 0)
            total += jnp.pad(changes, (start + shift, self.n - stop - shift))
        return total

    @cached_property
    def _diagonals(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.coordinates - self.terms + self.size)) - self.size

    @cached_property
    def _diagonal_spans(self) -> dict[int, tuple[int, int, np.ndarray | None]]:
        spans = {}
        shifts = self.coordinates - self.terms
        for shift in self._diagonals.tolist():
            terms = self.terms[shifts == shift]
            start, stop = int(terms.min()), int(terms.max()) + 1
            mask = None
            if len(terms) < stop - start:
                mask = np.zeros(stop - start, bool)
                mask[terms - start] = True
            spans[shift] = start, stop, mask
        return spans
