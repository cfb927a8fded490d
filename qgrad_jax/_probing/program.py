"""A traced objective on flat vectors, and its values at points and at probes."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import held, is_array, is_traced
from qgrad_jax._arrays.devices import committed_devices, full_precision, on_cpu, using
from qgrad_jax._arrays.differentiation import differentiated_as
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.sharding import is_split, of_type
from qgrad_jax._jaxprs.fingerprint import (
    CUSTOM_RULES,
    bytes_held,
    jaxpr_fingerprint,
    token,
    without_constants,
)
from qgrad_jax._probing import cost
from qgrad_jax._probing.cache import outliving, remember
from qgrad_jax._probing.chunks import items_at_once, map_in_chunks
from qgrad_jax._probing.structure.evaluation import probe_by_structure
from qgrad_jax._probing.structure.graph import Graph
from qgrad_jax._probing.structure.planning import Plan, Structure, choose, dense_plan
from qgrad_jax._probing.structure.primitives import is_understood

Data = tuple[list[Any], list[Any]]
"""The arrays that the objective closes over, and those in its `args`; last, any raw key."""

_MAX_BYTES_KEPT = 2**22
"""Of arrays inside a program that outlives its function."""


class Aux(NamedTuple):
    """The second result of an objective with `has_aux`. The jaxpr gives its traced leaves."""

    partition: Partition
    others: list[Any]

    def around(self, arrays: list[Any], leading: tuple[int, ...] = ()) -> Any:
        """Constants stay as they are, but for the `leading` axes that the arrays have."""

        def widened(leaf: Any) -> Any:
            xp = jnp if isinstance(leaf, jax.Array) else np
            return xp.broadcast_to(leaf, leading + np.shape(leaf))

        others = (widened(leaf) if leading and is_array(leaf) else leaf for leaf in self.others)
        return self.partition.join(arrays, others)


class Shared(NamedTuple):
    """What all traces of one program have in common."""

    constants: list[Any]
    """Those of the jaxpr, with None for any that a plan must not rely on."""
    compiled: dict[Hashable, Any]


class Program:
    """Holds no reference to the user's function, so that caching it keeps nothing alive."""

    def __init__(
        self,
        closed_jaxpr: Any,
        aux: Aux,
        form: Form,
        layout: Layout,
        structure: str,
        shared: Shared,
    ) -> None:
        self._jaxpr = without_constants(closed_jaxpr.jaxpr)
        self._constant_count = len(closed_jaxpr.consts)
        self._types_of_x = closed_jaxpr.in_avals[: len(layout.shapes)]
        self._structure_wanted = structure == "auto"
        self._derivatives: Program | None = None
        self.repairs_all = True
        """Of the probes that structure leaves in doubt. If not, all but the first are NaN."""
        self.aux, self.layout, self.shared = aux, layout, shared
        self._first_aux = len(closed_jaxpr.out_avals) - sum(aux.partition.chosen)
        self.columns = sum(map(cost.size, self._jaxpr.outvars[: self._first_aux]))
        """The length of an evaluation: the value, and then any vector."""
        returned, *vector = (aval.dtype for aval in closed_jaxpr.out_avals[: self._first_aux])
        self.dtype = np.dtype(np.float64) if returned == np.float64 else layout.dtype
        exact = not jnp.issubdtype(returned, jnp.floating)
        self.value_eps = max(
            float(jnp.finfo(own).eps) for own in (self.dtype if exact else returned, *vector)
        )
        single = max(self.value_eps, np.max(layout.eps)) > np.finfo(np.float64).eps
        self.form = replace(form, single=bool(single))

    @cached_property
    def footprint(self) -> int:
        """The elements of the largest array in one evaluation."""
        return max([self.layout.size, *map(cost.largest_array, self._jaxpr.eqns)])

    @cached_property
    def work(self) -> float:
        """Roughly the time of one evaluation, in additions."""
        return sum(map(cost.work, self._jaxpr.eqns))

    @property
    def aux_bytes(self) -> int:
        aux = self._jaxpr.outvars[self._first_aux :]
        return sum(cost.size(v) * v.aval.dtype.itemsize for v in aux)

    @cached_property
    def calls_back(self) -> bool:
        own = any("callback" in e.primitive.name for e in cost.all_equations(self._jaxpr))
        return own or (self._derivatives is not None and self._derivatives.calls_back)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has only known arithmetic and indexing: no loops, keys or references."""
        equations = cost.all_equations(self._jaxpr)
        return all(is_understood(e) or e.primitive is jax.lax.iota_p for e in equations)

    @cached_property
    def takes_steady_time(self) -> bool:
        """Whether an evaluation takes as long whatever x and the data are."""
        names = {e.primitive.name for e in cost.all_equations(self._jaxpr)}
        return not (self.calls_back or names & {"while", "cond", "ffi_call"})

    @property
    def has_ordered_effects(self) -> bool:
        return any("Ordered" in type(effect).__name__ for effect in self._jaxpr.effects)

    @property
    def names_an_axis(self) -> bool:
        """As `psum` does, of an enclosing `vmap`."""
        return any("NamedAxis" in type(effect).__name__ for effect in self._jaxpr.effects)

    @cached_property
    def has_custom_rules(self) -> bool:
        return any(e.primitive.name in CUSTOM_RULES for e in cost.all_equations(self._jaxpr))

    @cached_property
    def has_custom_vjp(self) -> bool:
        return any("custom_vjp" in e.primitive.name for e in cost.all_equations(self._jaxpr))

    def compiled(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """`build()`, remembered here so that compilations are freed with the objective."""
        if (found := self.shared.compiled.get(key)) is None:
            found = remember(self.shared.compiled, key, build())
        return found

    def reusable(self, along_axes: bool, data: Data, traced: bool) -> "Program":
        """A program with the same evaluations, whose compilations outlive the user's function.

        It is this one itself if that would keep large arrays or callbacks alive, or if a caller's
        transformation could read its custom derivative rules.
        """
        if self.calls_back or (traced and self.has_custom_rules) or self._fingerprint is None:
            return self
        structured = along_axes and self.analysis(data)[1] is not None
        constants = self.shared.constants if structured else [None] * len(data[0])
        if (contents := self.compiled(("contents", structured), lambda: _copies(constants))) == []:
            return self

        def detached() -> Program:
            twin = copy.copy(self)
            twin.aux = self.aux._replace(others=[])
            twin.shared, twin._structure_wanted = Shared(contents[1], {}), structured
            return twin

        kind = self.layout, self._constant_count, self._first_aux, structured, on_cpu()
        return outliving((kind, self._fingerprint, contents[0]), detached)

    def with_derivatives(self, data: Data, other: "Program", more: Data) -> tuple["Program", Data]:
        """The aux of `other` is an evaluation and its Jacobian. Its data join our constants."""
        twin, tokens, extra = copy.copy(self), other._fingerprint, held([*more[0], *more[1]])
        twin._derivatives = copy.copy(other)
        twin._derivatives.shared = Shared([], {})
        twin.shared = Shared([*self.shared.constants, *(None for _ in extra)], {})
        if tokens is not None:
            twin.shared = self.compiled(("derivatives", tokens), lambda: twin.shared)
        vars(twin).pop("calls_back", None)
        twin._fingerprint = tokens and self._fingerprint and (self._fingerprint, tokens)
        return twin, ([*data[0], *extra], data[1])

    def repairing_one(self) -> "Program":
        """More take a loop, for which an accelerator's host would wait even if it is empty."""
        twin = copy.copy(self)
        twin.repairs_all = False
        return twin

    @cached_property
    def _fingerprint(self) -> Hashable | None:
        tokens = self.compiled("fingerprint", lambda: jaxpr_fingerprint(self._jaxpr))
        return tokens if bytes_held(tokens) <= _MAX_BYTES_KEPT else None

    def run(self, key: Hashable, function: Callable[..., Any], *inputs: Any) -> Any:
        """`function(self, *inputs)`, compiled once for each key."""
        own = partial(function, self)
        compiled = self.compiled(key, lambda: jax.jit(own))
        if is_traced(inputs) and self.has_custom_rules:
            # An earlier trace is known to give the same values, but its rules may differ.
            compiled = differentiated_as(jax.jit(own), compiled)
        with full_precision(), using(committed_devices(inputs)):  # Rules are traced only now.
            return compiled(*inputs)

    def value_and_aux(self, x: jax.Array, data: Data) -> tuple[jax.Array, list[Any]]:
        """The value, and the arrays for `Aux.around`."""
        outputs = self._outputs(x, data)
        return jnp.asarray(outputs[0]).astype(self.dtype), outputs[self._first_aux :]

    def value(self, x: jax.Array, data: Data) -> jax.Array:
        return self.value_and_aux(x, data)[0]

    def evaluation(self, x: jax.Array, data: Data) -> jax.Array:
        parts = self._outputs(x, data)[: self._first_aux]
        return jnp.concatenate([jnp.ravel(part).astype(self.dtype) for part in parts])

    def evaluation_and_jacobian(self, x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
        assert self._derivatives is not None
        own = data[0][self._constant_count :]
        split = self._derivatives._constant_count
        evaluation, jacobian = self._derivatives.value_and_aux(x, (own[:split], own[split:]))[1]
        return evaluation.astype(self.dtype), jacobian.astype(self.dtype)

    @property
    def jacobian_shape(self) -> tuple[int, ...]:
        assert self._derivatives is not None
        return self._derivatives._jaxpr.outvars[-1].aval.shape

    def evaluations(self, points: jax.Array, data: Data, keys: Any = None) -> jax.Array:
        if keys is not None:
            return self.map(lambda x: self.evaluation(x[0], with_key(data, x[1])), (points, keys))
        if len(points) == 1:
            return self.evaluation(points[0], data)[None]
        return self.map(lambda x: self.evaluation(x, data), points)

    def evaluations_along_axes(
        self, x: jax.Array, axes: jax.Array, positions: jax.Array, data: Data
    ) -> jax.Array:
        """In full, at `x` with each of `axes` moved to its position."""
        return self.map(lambda move: self.evaluation(moved(x, *move), data), (axes, positions))

    def map(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """`vmap` in bounded memory, for a function that evaluates this program."""
        return map_in_chunks(function, inputs, self.at_once(self.footprint))

    def at_once(self, elements_each: int) -> int:
        """How many evaluations to vectorize.

        Most callbacks have no batching rule, and some rules fail on a sharded x.
        """
        alone = self.calls_back or any(map(is_split, self._types_of_x))
        return 1 if alone else items_at_once(elements_each)

    def probe(self, x: jax.Array, positions: jax.Array, data: Data) -> jax.Array:
        """`f(x with x[i] = positions[side, i])` for every side and coordinate i."""
        structure = self.analysis(data)[1]
        if structure is None:
            return self._probe_densely(x, positions, data)

        @jax.custom_jvp
        def probe(x: jax.Array, positions: jax.Array, data: Data) -> jax.Array:
            def in_full(axis: jax.Array, position: jax.Array) -> jax.Array:
                return self.value(moved(x, axis, position), data)

            leaves = jax.tree.leaves(data)
            return probe_by_structure(structure, x, positions, leaves, in_full, self.repairs_all)

        # The analysis looks through custom derivative rules; the dense path respects them.
        @probe.defjvp
        def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            return probe(*primals), jax.jvp(self._probe_densely, primals, tangents)[1]

        return probe(x, positions, data)

    def probe_some(
        self, x: jax.Array, coordinates: jax.Array, positions: jax.Array, data: Data
    ) -> jax.Array:
        """Like `probe`, with one column of `positions` for each of `coordinates`."""
        moves = jnp.tile(coordinates, len(positions)), positions.reshape(-1)
        values = self.map(lambda move: self.value(moved(x, *move), data), moves)
        return values.reshape(positions.shape)

    def analysis(self, data: Data) -> tuple[Plan, Structure | None]:
        """The plan and what it runs on. Only the shapes of `args` enter, so it cannot go stale."""
        return self.compiled(("analysis", on_cpu()), lambda: self._analyse(data))

    def has_cheap_probes(self, data: Data) -> bool:
        """Whether a probe's work does not grow with n, as it does after a dense matrix."""
        structure = self.analysis(data)[1]
        return structure is not None and structure.tail_footprint < self.layout.size / 10

    def request_footprint(self, width: int, along_axes: bool, data: Data) -> int:
        """Array elements in flight for a request of `width` slots, before any chunking."""
        n = self.layout.size
        structure = self.analysis(data)[1] if along_axes else None
        if structure is None:
            return width * self.footprint
        return 2 * max(structure.local_footprint, n * structure.tail_footprint)

    def graph(self, data: Data) -> Graph:
        x = jax.ShapeDtypeStruct((self.layout.size,), self.dtype)
        known = [None if is_traced(c) else c for c in self.shared.constants]
        return Graph.trace(self.value, x, data, known + [None] * len(data[1]))

    def _outputs(self, x: jax.Array, data: Data) -> list[Any]:
        constants, arrays = data[0][: self._constant_count], data[1]
        leaves = map(of_type, jax.tree.leaves(self.layout.unflatten(x)), self._types_of_x)
        return jax.core.eval_jaxpr(self._jaxpr, (), *constants, *leaves, *arrays)

    def _analyse(self, data: Data) -> tuple[Plan, Structure | None]:
        if not self._structure_wanted:
            return dense_plan('structure="dense" was passed'), None
        if self.columns > 1:
            return dense_plan("the objective has constraints or residuals"), None
        if self._jaxpr.effects or self.calls_back:
            return dense_plan("the objective has side effects or calls back to Python"), None
        if any(is_split(v.aval) for e in cost.all_equations(self._jaxpr) for v in e.outvars):
            return dense_plan("the objective works on explicitly sharded arrays"), None
        return choose(self.graph(data))

    def _probe_densely(self, x: jax.Array, positions: jax.Array, data: Data) -> jax.Array:
        return self.probe_some(x, jnp.arange(len(x), dtype=jnp.int32), positions, data)


def with_key(data: Data, key: Any) -> Data:
    return data[0], [*data[1][:-1], key]


def moved(x: jax.Array, axis: jax.Array, position: jax.Array) -> jax.Array:
    return jnp.where(jnp.arange(len(x), dtype=axis.dtype) == axis, position, x)


def _copies(constants: list[Any]) -> Any:
    """A key for the constants that a plan relies on, and copies of them; [] if they are large."""
    known = [c for c in constants if c is not None]
    plain = not is_traced(known) and all(isinstance(c.dtype, np.dtype) for c in known)
    if not plain or sum(c.nbytes for c in known) > _MAX_BYTES_KEPT:
        return []
    copies = [None if c is None else np.array(c) for c in constants]
    return tuple(map(token, copies)), copies
