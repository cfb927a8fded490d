"""Lets one function give the values, and another the derivatives."""

from collections.abc import Callable
from typing import Any

import jax

from qgrad_jax._arrays.partition import Partition


def differentiated_as(
    model: Callable[..., Any], function: Callable[..., Any]
) -> Callable[..., Any]:
    """`function`, with the derivatives of `model`."""

    def rule(primals: Any, tangents: Any) -> Any:
        parts = Partition.of(
            tangents, lambda tangent: not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        )
        moving, still = parts.split(primals)
        return jax.jvp(
            lambda *leaves: model(*parts.join(leaves, still)), moving, parts.split(tangents)[0]
        )

    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
