"""A user's function as a pytree: its numbers are the leaves, and the rest is code.

An Optax optimizer or a schedule is a closure, new with every call of its factory. Staged, those
that differ only in their numbers share a compilation, and numbers that are traced become inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qgrad_jax._arrays.checks import is_traced
from qgrad_jax._arrays.devices import full_precision, sparing_accelerators
from qgrad_jax._jaxprs.fingerprint import jaxpr_fingerprint, without_constants


def applied(equation: Any, operands: Sequence[Any], **overrides: Any) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params | overrides))
    return list(result) if primitive.multiple_results else [result]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    literals: Any
    """A vector of the floats that were written into the function."""
    constants: list[Any]
    """The arrays that it closed over."""
    code: "_Code" = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *shapes: Any) -> Self:
        with full_precision():
            closed, returned = jax.make_jaxpr(function, return_shape=True)(*shapes)
        jaxpr, literals = _without_floats(without_constants(closed.jaxpr))
        code = _known(_Code(jaxpr, returned))
        constants = [raw(c) if is_traced(c) else _concrete(c) for c in closed.consts]
        return cls(np.array(literals, float), constants, code)

    def __call__(self, *inputs: Any) -> Any:
        """From NumPy to NumPy, by way of the CPU; or under a trace."""
        leaves = self.literals, [*self.constants, *jax.tree.leaves(inputs)]
        if is_traced(leaves):
            return self.code.tree.unflatten(self.code.replay(*leaves))
        with jax.enable_x64(self.code.x64), sparing_accelerators():
            outputs = self.code.compiled(*leaves)
        return self.code.tree.unflatten(np.asarray(output)[()] for output in outputs)


def raw(leaf: Any) -> Any:
    """A typed key as its data, which NumPy and files can hold."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def typed_as(leaf: Any, like: Any) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(leaf, dtype=like.dtype)
    return jnp.asarray(leaf).astype(like.dtype)


class _Code:
    def __init__(self, jaxpr: Any, returned: Any) -> None:
        self._jaxpr = jaxpr
        self.tree: Any = jax.tree.structure(returned)
        self.returned = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), returned)
        self.x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._key = self.tree, self.x64, jaxpr_fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Code) and self._key == other._key)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A search with QDescent cannot be pickled, since Optax optimizers cannot. Keep it in a "
            "checkpoint: Optimizer.save(path)."
        )

    @cached_property
    def compiled(self) -> Callable[..., list[Any]]:
        return jax.jit(self.replay)

    def replay(self, literals: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, places = self._jaxpr, iter(range(len(literals)))
        values = {v: typed_as(leaf, v.aval) for v, leaf in zip(jaxpr.invars, inputs, strict=True)}

        def read(atom: Any) -> Any:
            if _is_float(atom):
                return typed_as(literals[next(places)], atom.aval)
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = applied(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return [jnp.asarray(read(atom)) for atom in jaxpr.outvars]


@lru_cache(maxsize=64)
def _known(code: _Code) -> _Code:
    """The first of its kind, which is quick to compare and may be compiled already."""
    return code


def _without_floats(jaxpr: Any) -> tuple[Any, list[float]]:
    """With zeros for its literal floats; and those, in the order in which they are read."""
    found: list[float] = []

    def blanked(atoms: Sequence[Any]) -> list[Any]:
        found.extend(float(atom.val) for atom in atoms if _is_float(atom))
        return [
            core.Literal(np.zeros((), atom.aval.dtype), atom.aval) if _is_float(atom) else atom
            for atom in atoms
        ]

    equations = [equation.replace(invars=blanked(equation.invars)) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=blanked(jaxpr.outvars)), found


def _concrete(constant: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.array(raw(constant))


def _is_float(atom: Any) -> bool:
    aval = atom.aval
    return (
        isinstance(atom, core.Literal)
        and not aval.ndim
        and jnp.issubdtype(aval.dtype, jnp.floating)
    )


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
