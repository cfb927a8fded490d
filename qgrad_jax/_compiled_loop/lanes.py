"""Vectorizes runs: by `jax.vmap`, or with the runs along the last axis of every array.

XLA vectorizes a CPU kernel along the last axis only, and `jax.vmap` moves the runs to the first.
With few variables that leaves short, ragged vectors. Across runs, even a sum or a shifted slice is
plain arithmetic on whole vectors.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qgrad_jax._jaxprs.staging import applied
from qgrad_jax._probing.structure import sines
from qgrad_jax._probing.structure.graph import is_sine
from qgrad_jax._probing.structure.primitives import CALLS, ELEMENTWISE, is_understood

T = TypeVar("T")

_LONGEST_SUMMED_BY_PAIRS = 32


class Lanes(NamedTuple):
    width: int
    last: bool = False
    """Whether they lie along the last axis. That drops custom derivative rules and shardings,
    and gives lanes to all that a loop carries, so it is only for a `Program` that `is_plain`."""

    def moved(self, tree: T, axis: int) -> T:
        """From `axis` to where `map` has them."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, -1), tree) if self.last else tree

    def moved_back(self, tree: T) -> T:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree) if self.last else tree

    def map(self, function: Callable[..., T], *inputs: Any) -> T:
        if self.width == 1:  # Without `vmap`, a method pays only for the branch that it takes.
            alone = function(*jax.tree.map(lambda leaf: leaf[0], inputs))
            return jax.tree.map(lambda leaf: leaf[None], alone)
        if not self.last:
            return jax.vmap(function)(*inputs)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), inputs)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        interpreter = _Interpreter(self.width)
        outputs = interpreter.evaluate(closed, [_Value(a, True) for a in jax.tree.leaves(inputs)])
        return jax.tree.unflatten(jax.tree.structure(shapes), map(interpreter.spread, outputs))


class _Value(NamedTuple):
    array: Any
    has_lanes: bool


class _Interpreter(NamedTuple):
    width: int

    def spread(self, value: _Value, shape: Sequence[int] | None = None) -> jax.Array:
        """With lanes, and broadcast to `shape` in each."""
        own = np.shape(value.array)[: -1 if value.has_lanes else None]
        shape = own if shape is None else shape
        axes = (*range(len(own)), len(shape))[: np.ndim(value.array)]
        return jax.lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def evaluate(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [_Value(constant, False) for constant in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        arrays = [operand.array for operand in operands]
        if not any(operand.has_lanes for operand in operands):
            return [_Value(array, False) for array in applied(equation, arrays)]
        if name in CALLS and is_understood(equation):
            return self.evaluate(params.get("jaxpr", params.get("call_jaxpr")), operands)
        if equation.primitive is jax.lax.while_p:
            outputs = self._loop(params, operands)
        elif (outputs := self._without_moving(equation, operands)) is None:
            axes = [-1 if operand.has_lanes else None for operand in operands]
            outputs = jax.vmap(lambda *own: applied(equation, own), axes, -1)(*arrays)
        return [_Value(array, True) for array in outputs]

    def _without_moving(self, equation: Any, operands: list[_Value]) -> Any:
        """The outputs of those operations for which `vmap` would move the lanes; else None."""
        if not is_understood(equation):
            return None
        name, params = equation.primitive.name, equation.params
        shape = equation.outvars[0].aval.shape
        if is_sine(equation) and not sines.XLA_VECTORIZES:
            return [sines.anywhere(name, operands[0].array)]
        if name == "cumsum" and shape[params["axis"]] <= _LONGEST_SUMMED_BY_PAIRS:
            return [_running_sums(operands[0].array, params["axis"], params["reverse"])]
        if name in ELEMENTWISE:
            return applied(equation, [self.spread(operand, shape) for operand in operands])
        if name in ("concatenate", "stack"):
            return applied(equation, list(map(self.spread, operands)))
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return [jax.lax.broadcast_in_dim(operands[0].array, (*shape, self.width), axes)]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [operands[0].array.reshape(*shape, self.width)]
        return None

    def _loop(self, params: dict[str, Any], operands: list[_Value]) -> list[jax.Array]:
        """Until every lane has finished."""
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def call(name: str, constants: list[_Value], carry: list[jax.Array]) -> list[jax.Array]:
            inputs = [*constants, *(_Value(array, True) for array in carry)]
            return list(map(self.spread, self.evaluate(params[name], inputs)))

        def going(carry: list[jax.Array]) -> jax.Array:
            return call("cond_jaxpr", operands[:first], carry)[0]

        def step(carry: list[jax.Array]) -> list[jax.Array]:
            moves = _Value(going(carry), True)
            later = call("body_jaxpr", operands[first:second], carry)
            return [
                jax.lax.select(self.spread(moves, new.shape[:-1]), new, old)
                for new, old in zip(later, carry, strict=True)
            ]

        start = list(map(self.spread, operands[second:]))
        return jax.lax.while_loop(lambda carry: going(carry).any(), step, start)


def _running_sums(array: jax.Array, axis: int, reverse: bool) -> jax.Array:
    """In one kernel, where XLA's `cumsum` takes five."""
    terms = jnp.expand_dims(array, axis)
    shape = *array.shape[: axis + 1], *array.shape[axis:]
    last, own = (jax.lax.broadcasted_iota(jnp.int32, shape, each) for each in (axis, axis + 1))
    return jnp.where(own >= last if reverse else own <= last, terms, 0).sum(axis + 1, array.dtype)
