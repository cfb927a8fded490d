"""Counts the evaluations that compiled code really executes, without changing how it runs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

# The library evaluates an objective with a callback one point at a time. So the callback is hidden
# in a primitive of our own until the code is lowered. It passes on a value, or a batch of them.
_count_p = core.Primitive("count_evaluations")
_count_p.def_abstract_eval(lambda values, counter: values)
batching.primitive_batchers[_count_p] = lambda inputs, axes, counter: (
    _count_p.bind(*inputs, counter=counter),
    axes[0],
)
mlir.register_lowering(
    _count_p,
    mlir.lower_fun(
        lambda values, counter: jax.pure_callback(counter.note, jax.typeof(values), values),
        multiple_results=False,
    ),
)


class Counted:
    """An objective that counts. It must not have a structure that the library would use."""

    def __init__(self, fun: Callable[..., jax.Array]) -> None:
        self._fun, self._count = fun, 0

    def __call__(self, x: jax.Array, *args: Any) -> jax.Array:
        value = self._fun(jax.lax.optimization_barrier(x), *args)
        return _count_p.bind(value, counter=self)

    def note(self, values: np.ndarray) -> np.ndarray:
        self._count += values.size
        return values

    def executed(self, result: Any) -> int:
        """Once the work behind `result` is done."""
        jax.block_until_ready(result)
        return self._count
