"""Sums and linear maps at a probe, as their value at x plus the change in a few terms.

That can cancel (when the probe shrinks the term that dominated), or keep an infinity that the
probe removed. Each update reports such probes as doubtful, and they are evaluated in full.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._probing.chunks import MANY_PROBES
from qgrad_jax._probing.structure.colouring import Colouring
from qgrad_jax._probing.structure.dependence import NONE
from qgrad_jax._probing.structure.graph import Graph, Node
from qgrad_jax._probing.structure.incidence import Coloured, Incidence
from qgrad_jax._probing.structure.products import Product


class PerProbe(NamedTuple):
    """`finish(rows[i])` is the output at probe i."""

    rows: Any
    finish: Callable[[Any], jax.Array]
    doubtful: jax.Array


def _collapses(old: jax.Array, new: jax.Array) -> jax.Array:
    """Whether `new` is so much smaller than `old` that it would lose a fifth of its digits."""
    if not jnp.issubdtype(old.dtype, jnp.floating):
        return jnp.zeros(new.shape, bool)
    return jnp.abs(new) < float(jnp.finfo(old.dtype).eps) ** 0.2 * jnp.abs(old)


class Update(ABC):
    """Updates the output of `node` for changes in its input `source`."""

    def __init__(self, graph: Graph, node: Node, side: int, incidence: Incidence) -> None:
        self.node, self.incidence, self.side = node, incidence, side
        self.source = node.inputs[side]
        self.source_shape = graph.shape(self.source)
        self.size = math.prod(graph.shape(node.outputs[0]))

    @property
    def work(self) -> float:
        """For all n probes."""
        return self.incidence.n * self.incidence.degree * (self.size + 4)

    @abstractmethod
    def per_probe(self, base: dict[int, Any], new: Coloured, colouring: Colouring) -> PerProbe:
        """`base` holds every value at x; `new` the flat source, once for each colour."""

    def _in_doubt(
        self, terms: jax.Array, total: Any, change: jax.Array, places: Any = 0
    ) -> jax.Array:
        """Whether `total + change` cannot be trusted, for the sums of `terms` at `places`."""
        if not jnp.issubdtype(terms.dtype, jnp.floating):
            return jnp.zeros(change.shape, bool)
        sizes, axes = jnp.abs(terms), self.node.params["axes"]
        magnitude, largest = (r(sizes, axes).reshape(-1)[places] for r in (jnp.sum, jnp.max))
        # Unless one probe's terms can hold most of the magnitude, a full sum cancels as badly.
        concentrated = largest > magnitude / (2 * self.incidence.degree)
        ceiling = float(jnp.finfo(terms.dtype).max) / 2
        overflows = ~(magnitude < ceiling) & ~(jnp.abs(change) < ceiling / (4 * terms.size))
        return (concentrated & _collapses(magnitude, total + change)) | overflows


class TotalSum(Update):
    @property
    def work(self) -> float:
        return 4 * len(self.incidence.terms)

    def per_probe(self, base: dict[int, Any], new: Coloured, colouring: Colouring) -> PerProbe:
        terms, total = base[self.source], base[self.node.outputs[0]]
        change = self.incidence.changes(terms.reshape(-1), new, colouring)
        in_doubt = partial(self._in_doubt, terms, total.reshape(()), change)
        if len(change) < MANY_PROBES or not jnp.issubdtype(terms.dtype, jnp.floating):
            doubtful = in_doubt()
        else:
            steady = self._is_steady(terms, total.reshape(()))
            doubtful = jax.lax.cond(steady, lambda: jnp.zeros(change.shape, bool), in_doubt)
        return PerProbe(change, lambda row: total + row, doubtful)

    def _is_steady(self, terms: jax.Array, total: jax.Array) -> jax.Array:
        """If so, no probe is in doubt: a finite norm bounds the largest term, and their sum."""
        norm = jnp.sqrt((terms * terms).sum())
        underflows = norm < float(jnp.finfo(terms.dtype).tiny) ** 0.25
        return ~underflows & (norm < jnp.abs(total) / (2 * self.incidence.degree))


class AxisSum(Update):
    @property
    def work(self) -> float:
        return super().work + self.incidence.n * self.incidence.degree**2

    def per_probe(self, base: dict[int, Any], new: Coloured, colouring: Colouring) -> PerProbe:
        terms, sums = base[self.source], base[self.node.outputs[0]]
        axes = self.node.params["axes"]
        numbers = np.expand_dims(np.arange(self.size, dtype=np.int32).reshape(sums.shape), axes)
        places = np.broadcast_to(numbers, terms.shape).reshape(-1)[self.incidence.table]
        old, changed = self.incidence.touched(terms.reshape(-1), new, colouring)
        # Several terms of one probe may fall in the same sum.
        together = places[:, :, None] == places[:, None, :]
        net = jnp.where(together, (changed - old)[:, None, :], 0).sum(axis=2, dtype=old.dtype)

        def finish(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            """Repeated places get the same value, so the order of the writes does not matter."""
            place, updated = row
            return sums.reshape(-1).at[place].set(updated).reshape(sums.shape)

        touched = sums.reshape(-1)[places]
        doubtful = self._in_doubt(terms, touched, net, places).any(axis=1)
        return PerProbe((jnp.asarray(places), touched + net), finish, doubtful)


class LinearMap(Update):
    """Adds one column of the map for each term that the probe changed."""

    @abstractmethod
    def _response(self, base: dict[int, Any], term: jax.Array, change: jax.Array) -> jax.Array:
        """How the output moves when one flat element of the source moves by `change`."""

    def per_probe(self, base: dict[int, Any], new: Coloured, colouring: Colouring) -> PerProbe:
        output = base[self.node.outputs[0]]
        old, changed = self.incidence.touched(base[self.source].reshape(-1), new, colouring)

        def finish(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            responses = jax.vmap(lambda term, change: self._response(base, term, change))(*row)
            return output + responses.sum(axis=0, dtype=output.dtype)

        terms = np.where(self.incidence.table == NONE, 0, self.incidence.table)
        doubtful = _collapses(old, changed).any(axis=1) | ~jnp.isfinite(output).all()
        return PerProbe((jnp.asarray(terms), changed - old), finish, doubtful)


class CumulativeSum(LinearMap):
    def _response(self, base: dict[int, Any], term: jax.Array, change: jax.Array) -> jax.Array:
        reached = jnp.ones(self.source_shape, bool)
        for axis, index in enumerate(jnp.unravel_index(term, self.source_shape)):
            along = jax.lax.broadcasted_iota(index.dtype, self.source_shape, axis)
            if axis != self.node.params["axis"]:
                reached &= along == index
            else:
                reached &= along <= index if self.node.params["reverse"] else along >= index
        return jnp.where(reached, change, 0)


class MatrixProduct(LinearMap):
    def __init__(self, graph: Graph, node: Node, side: int, incidence: Incidence) -> None:
        super().__init__(graph, node, side, incidence)
        self.product = Product.of(graph, node, side)

    def _response(self, base: dict[int, Any], term: jax.Array, change: jax.Array) -> jax.Array:
        batches, rows, length, columns = self.product.sizes
        order = self.product.operand_order
        index = jnp.unravel_index(term, self.source_shape)
        reordered = jnp.ravel_multi_index(
            [index[axis] for axis in order], [self.source_shape[a] for a in order], mode="clip"
        )
        row, place = jnp.divmod(reordered, length)
        matrices = self.product.matrices(jnp.asarray(base[self.node.inputs[1 - self.side]]))
        column = matrices[row // rows, place].astype(change.dtype) * change
        hit = jnp.arange(batches * rows, dtype=row.dtype)[:, None] == row
        return self.product.output(jnp.where(hit, column[None], 0).reshape(batches, rows, columns))


def update_for(graph: Graph, node: Node, side: int, dependence: np.ndarray) -> Update | None:
    """The update for a node whose only operand that depends on x is `side`, if there is one."""
    source, output = graph.types[node.inputs[side]], graph.types[node.outputs[0]]
    summable = source.dtype in (np.float32, np.float64, np.int32, np.int64)
    kinds: dict[str, type[Update]] = {
        "reduce_sum": TotalSum if output.size == 1 else AxisSum,
        "cumsum": CumulativeSum,
        "dot_general": MatrixProduct,
    }
    if node.name not in kinds or not summable or source.dtype != output.dtype:
        return None
    if not (source.size and source.ndim and output.size):
        return None
    return kinds[node.name](graph, node, side, Incidence(dependence, graph.shape(0)[0]))
