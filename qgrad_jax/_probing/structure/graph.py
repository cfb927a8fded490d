"""The objective as one flat list of primitive operations."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._jaxprs.staging import applied
from qgrad_jax._probing.chunks import MANY_PROBES
from qgrad_jax._probing.structure import sines
from qgrad_jax._probing.structure.primitives import CALLS, is_understood

X = 0
"""The number of the value that holds the flat variables."""


@dataclass(frozen=True, eq=False)
class Node:
    """One jaxpr equation, wired to numbered values."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def apply(self, operands: Sequence[Any], **overrides: Any) -> list[Any]:
        return applied(self.equation, operands, **overrides)


def is_sine(equation: Any) -> bool:
    """Whether it is one that `sines` can stand in for."""
    return (
        equation.primitive.name in ("sin", "cos")
        and equation.invars[0].aval.dtype == np.float64
        and on_cpu()
        and is_understood(equation)
    )


def _is_slow_sine(node: Node) -> bool:
    """For many terms, XLA's vectorized sines win by needing no guard."""
    return is_sine(node.equation) and not (
        sines.XLA_VECTORIZES and node.equation.invars[0].aval.size >= MANY_PROBES
    )


def evaluate(nodes: Iterable[Node], values: dict[int, Any]) -> dict[int, Any]:
    """`values`, extended with the outputs of `nodes`."""
    values = dict(values)
    for node in nodes:
        operands = [values[i] for i in node.inputs]
        if _is_slow_sine(node):
            results = [getattr(sines, node.name)(jnp.asarray(operands[0]))]
        else:
            results = node.apply(operands)
        values.update(zip(node.outputs, results, strict=True))
    return values


def sine_arguments(nodes: Iterable[Node], values: dict[int, Any]) -> list[jax.Array]:
    """Of those among `nodes` that `evaluate` left to `sines`."""
    return [jnp.asarray(values[node.inputs[0]]) for node in nodes if _is_slow_sine(node)]


class Graph:
    """Nested calls are inlined and dead operations dropped."""

    def __init__(self) -> None:
        self.types: list[Any] = []
        self.nodes: list[Node] = []
        self.literals: dict[int, Any] = {}
        self.data_inputs: list[int] = []
        self.output = X
        self._known: dict[int, Any] = {}
        self._producer: dict[int, Node] = {}

    @classmethod
    def trace(
        cls, value: Callable[..., jax.Array], x: Any, data: Any, known: Sequence[Any]
    ) -> Self:
        """`known` has an entry for each leaf of `data`: its value if that is fixed, or None."""
        closed = jax.make_jaxpr(value)(x, data)
        graph = cls()
        inputs = [graph._add(kind) for kind in closed.in_avals]
        graph.data_inputs = inputs[1:]
        graph._known = {i: v for i, v in zip(inputs[1:], known, strict=True) if v is not None}
        (graph.output,) = graph._inline(closed, inputs)
        graph._known.update(graph.literals)
        graph.nodes = graph._ancestors(graph.output, stop=())
        return graph

    def shape(self, value: int) -> tuple[int, ...]:
        return self.types[value].shape

    def constant(self, value: int) -> np.ndarray | None:
        """The contents of a value that depends on neither x nor `args`, else None."""
        if value not in self._known:
            nodes = self._ancestors(value, stop=self._known)
            sources = {value, *(i for node in nodes for i in node.inputs)} - self._producer.keys()
            if not sources <= self._known.keys():
                return None
            values = dict(self._known)
            with jax.ensure_compile_time_eval():
                for node in nodes:
                    results = node.apply([values[i] for i in node.inputs])
                    values.update(zip(node.outputs, results, strict=True))
            self._known[value] = values[value]
        return np.asarray(self._known[value])

    def _add(self, kind: Any) -> int:
        self.types.append(kind)
        return len(self.types) - 1

    def _add_literal(self, kind: Any, contents: Any) -> int:
        value = self._add(kind)
        self.literals[value] = contents
        return value

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, contents in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self._add_literal(variable.aval, contents)

        def number(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self._add_literal(atom.aval, atom.val)
            return numbers[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(number, equation.invars))
            body = _body(equation)
            if body is None:
                outputs = [self._add(variable.aval) for variable in equation.outvars]
                node = Node(equation, operands, tuple(outputs))
                self._producer.update(dict.fromkeys(outputs, node))
            else:
                outputs = self._inline(body, operands)
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(number, jaxpr.outvars))

    def _ancestors(self, value: int, stop: Any) -> list[Node]:
        found, pending = set(), [value]
        while pending:
            current = pending.pop()
            node = self._producer.get(current)
            if node is not None and node not in found and current not in stop:
                found.add(node)
                pending.extend(node.inputs)
        return sorted(found, key=lambda node: node.outputs[0])


def _body(equation: Any) -> Any:
    """The jaxpr to inline in place of `equation`, or None if it stands for itself."""
    if not is_understood(equation):
        return None
    if equation.primitive.name in CALLS:
        return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if equation.primitive.name == "dot_general":
        return _inner_product_as_sum(equation)
    return None


def _inner_product_as_sum(equation: Any) -> Any:
    """`x @ x` and its batched forms are sums of terms, which the analysis understands."""
    contracted, batch = equation.params["dimension_numbers"]
    operands = [variable.aval for variable in equation.invars]
    orders = [(*kept, *summed) for kept, summed in zip(batch, contracted, strict=True)]
    dtype = equation.outvars[0].aval.dtype
    has_free_axes = any(len(o) != kind.ndim for o, kind in zip(orders, operands, strict=True))
    if has_free_axes or dtype not in (np.float32, np.float64):
        return None

    def inner_product(left: jax.Array, right: jax.Array) -> jax.Array:
        terms = left.transpose(orders[0]).astype(dtype) * right.transpose(orders[1]).astype(dtype)
        return jnp.sum(terms, axis=tuple(range(len(batch[0]), terms.ndim)))

    return jax.make_jaxpr(inner_product)(
        *(jax.ShapeDtypeStruct(k.shape, k.dtype) for k in operands)
    )
