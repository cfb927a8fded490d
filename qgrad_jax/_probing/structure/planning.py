"""Splits the graph by how far a probe reaches, and decides whether that beats dense probing."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._probing import cost
from qgrad_jax._probing.structure.colouring import Colouring, colour
from qgrad_jax._probing.structure.dependence import MAX_ENTRIES, propagate
from qgrad_jax._probing.structure.graph import Graph, Node, X
from qgrad_jax._probing.structure.primitives import is_understood
from qgrad_jax._probing.structure.updates import LinearMap, TotalSum, Update, update_for

# The estimates are rough and dense probing compiles faster, so it wins close calls.
_WORTHWHILE_SPEEDUP = 2.0
_BOOKKEEPING_PER_PROBE = 10
_MOST_MAPPED_IN_FULL = 64
"""Variables. For so few, an accelerator does a matrix product sooner than it waits for repairs."""


@dataclass(frozen=True)
class Plan:
    """How the probes of an objective are evaluated, and why.

    Attributes:
        kind: `"structured"` or `"dense"`.
        reason: The grounds for the choice, in words.
        colours: How many times the terms are evaluated for each side; 0 when dense.
        speedup: Dense work over this plan's work, from a rough count of operations.
    """

    kind: str
    reason: str
    colours: int
    speedup: float

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


def dense_plan(reason: str) -> Plan:
    return Plan("dense", reason, colours=0, speedup=1.0)


@dataclass(eq=False)
class Structure:
    graph: Graph
    fixed: list[Node] = field(default_factory=list)
    """Independent of x: evaluated once."""
    local: list[Node] = field(default_factory=list)
    """Each element depends on a few coordinates: evaluated once for each colour."""
    updates: list[Update] = field(default_factory=list)
    """Sums and linear maps of local values."""
    tail: list[Node] = field(default_factory=list)
    """Everything else: evaluated for each probe."""
    exposed: dict[int, np.ndarray] = field(default_factory=dict)
    """The local values that the tail reads, with their dependence."""
    multiplied: list[int] = field(default_factory=list)
    """Local values that meet a sparse matrix, whose zeros would spread an infinity as NaN."""
    colouring: Colouring = field(init=False)

    @classmethod
    def of(cls, graph: Graph) -> Self:
        (n,) = graph.shape(X)
        structure = cls(graph)
        local = {X: np.arange(n, dtype=np.int32)[None]}
        wide: set[int] = set()
        for node in graph.nodes:
            operands = [local.get(value) for value in node.inputs]
            varying = [side for side, value in enumerate(node.inputs) if value in local]
            narrow = wide.isdisjoint(node.inputs)
            if narrow and not varying:
                structure.fixed.append(node)
                continue
            if narrow and is_understood(node.equation):
                if (outputs := propagate(graph, node, operands, n)) is not None:
                    structure.local.append(node)
                    local.update(zip(node.outputs, outputs, strict=True))
                    if node.name.endswith("dot_general"):
                        structure.multiplied.append(node.inputs[varying[0]])
                    continue
                source = local[node.inputs[varying[0]]]
                if len(varying) == 1 and (update := update_for(graph, node, varying[0], source)):
                    structure.updates.append(update)
                    wide.update(node.outputs)
                    continue
            structure.tail.append(node)
            wide.update(node.outputs)
        read = [graph.output, *(value for node in structure.tail for value in node.inputs)]
        structure.exposed = {value: local[value] for value in read if value in local}
        sources = [local[update.source] for update in structure.updates]
        structure.colouring = colour([*sources, *structure.exposed.values()], n)
        return structure

    @property
    def tail_footprint(self) -> int:
        """Array elements that one probe needs at once."""
        return max(
            [
                1,
                *(cost.largest_array(node.equation) for node in self.tail),
                *(dependence.size for dependence in self.exposed.values()),
                *(u.size * u.incidence.degree for u in self.updates if not isinstance(u, TotalSum)),
            ]
        )

    @property
    def local_footprint(self) -> int:
        largest = [cost.largest_array(node.equation) for node in self.local]
        return self.colouring.count * max([*self.graph.shape(X), *largest])

    @property
    def is_often_in_doubt(self) -> bool:
        """A linear map doubts every probe that takes a term near 0."""
        return any(isinstance(update, LinearMap) for update in self.updates)

    def speedup(self) -> float:
        (n,) = self.graph.shape(X)
        local, summed, tail = (
            sum(cost.work(node.equation) for node in nodes)
            for nodes in (self.local, [update.node for update in self.updates], self.tail)
        )
        exposed = sum(dependence.size for dependence in self.exposed.values())
        structured = (
            (1 + self.colouring.count) * (n + local)
            + summed
            + sum(update.work for update in self.updates)
            + n * (tail + exposed + _BOOKKEEPING_PER_PROBE)
        )
        return n * (n + local + summed + tail) / structured


def choose(graph: Graph) -> tuple[Plan, Structure | None]:
    structure = Structure.of(graph)
    speedup, colours = structure.speedup(), structure.colouring.count
    tables = [u.incidence for u in structure.updates if not isinstance(u, TotalSum)]
    needed = max([structure.local_footprint, *(table.n * table.degree**2 for table in tables)])
    if needed > 4 * MAX_ENTRIES:
        return dense_plan(f"structure would hold {needed:,} values at once"), None
    found = _describe(structure)
    if speedup < _WORTHWHILE_SPEEDUP:
        return dense_plan(f"structure would save too little ({speedup:.1f}x): {found}"), None
    if structure.is_often_in_doubt and graph.shape(X)[0] <= _MOST_MAPPED_IN_FULL and not on_cpu():
        return dense_plan(f"an accelerator would often wait to check a probe: {found}"), None
    return Plan("structured", found, colours, speedup), structure


def _describe(structure: Structure) -> str:
    parts = [f"the terms need {structure.colouring.count} colour(s)"]
    if structure.updates:
        names = sorted({update.node.name for update in structure.updates})
        parts.append(f"each probe updates {', '.join(names)}")
    readers = {
        node.name
        for node in structure.tail
        if any(
            math.prod(structure.graph.shape(v)) > 1 for v in structure.exposed.keys() & node.inputs
        )
    }
    if readers:
        parts.append(f"each probe recomputes {', '.join(sorted(readers))} and all that follows")
    return "; ".join(parts)
