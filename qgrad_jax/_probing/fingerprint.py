"""A key that two jaxprs share only if they compute the same values.

Their text will not do: it leaves out nested constants, array literals and which function a
callback calls. Whatever cannot be compared makes a key that equals no other.
"""

import dataclasses
import hashlib
import inspect
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

CUSTOM_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
"""Each trace makes these anew, and only derivatives use them, so they are left out."""
_LEFT_OUT = CUSTOM_RULES | {"remat2": ("policy",), "reduce": ("computation",)}


def fingerprint(closed: Any, with_constants: bool = False) -> Hashable:
    """The outermost constants need not count where the caller passes them as inputs."""
    constants = closed.consts if with_constants else ()
    return (*map(token, constants), *jaxpr_fingerprint(closed.jaxpr))


def jaxpr_fingerprint(jaxpr: Any) -> tuple[Hashable, ...]:
    return tuple(_jaxpr_tokens(jaxpr, seen={}))


def bytes_held(part: Any) -> int:
    """The size of the arrays that a fingerprint keeps alive."""
    if isinstance(part, tuple):
        return sum(map(bytes_held, part))
    return part.nbytes if isinstance(part, _Contents) else 0


def _jaxpr_tokens(jaxpr: Any, seen: dict[int, int]) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def defined(variables: Any) -> Hashable:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def used(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, token(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]
            for atom in atoms
        )

    yield defined(jaxpr.constvars), defined(jaxpr.invars), len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        primitive = equation.primitive
        yield primitive, used(equation.invars), defined(equation.outvars), len(equation.params)
        yield (
            None if _met_before(equation.ctx, seen) else repr(equation.ctx),
            seen[id(equation.ctx)],
        )
        for name, value in equation.params.items():
            if name == "callback":
                yield _callback_token(value)
            elif name not in _LEFT_OUT.get(primitive.name, ()):
                yield name
                yield from _parameter_tokens(value, seen)
    yield used(jaxpr.outvars)


def _parameter_tokens(value: Any, seen: dict[int, int]) -> Iterator[Hashable]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if not _met_before(value, seen):
            yield tuple(map(token, getattr(value, "consts", ())))
            yield from _jaxpr_tokens(getattr(value, "jaxpr", value), seen)
        yield seen[id(value)]
    elif isinstance(value, tuple | list):
        yield type(value), len(value)
        for item in value:
            yield from _parameter_tokens(item, seen)
    else:
        yield token(value)


def _callback_token(value: Any) -> Any:
    """Looks through the wrappers that JAX makes anew in each trace, down to the user's function."""
    if isinstance(value, tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return type(value), *map(_callback_token, items)
    if not callable(value) or inspect.ismethod(value):
        return token(value)
    if inspect.isfunction(value) and value.__globals__.get("__name__", "").startswith("jax."):
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        return value.__code__, _callback_token((cells, value.__defaults__, value.__kwdefaults__))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value), _callback_token(fields)
    return _Identity(value)


class _Identity:
    """Two objects may call themselves equal, and still return different values."""

    def __init__(self, held: Any) -> None:
        self._held = held

    def __hash__(self) -> int:
        return id(self._held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._held is other._held


def _met_before(part: Any, seen: dict[int, int]) -> bool:
    """Numbers the parts that recur, so that each is described once."""
    count = len(seen)
    return seen.setdefault(id(part), count) < count


def token(value: Any) -> Any:
    try:
        if isinstance(value, float | complex):  # 0.0 equals -0.0, and NaN equals nothing.
            return type(value), np.asarray(value).tobytes()
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _Contents(value)
        hash(value)
    except (TypeError, RuntimeError):
        return object()
    return type(value), value


class _Contents:
    """An array, compared bit for bit."""

    def __init__(self, array: Any) -> None:
        self._array, self._digest = array, _digest(array)

    @property
    def nbytes(self) -> int:
        return getattr(self._array, "nbytes", 0)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Contents) or self._digest != other._digest:
            return False
        return self._is_intact() and other._is_intact()

    def _is_intact(self) -> bool:
        """The earlier jaxpr shares the array, which may since have been deleted or written."""
        if isinstance(self._array, jax.Array):
            return not self._array.is_deleted()
        return _digest(self._array) == self._digest


def _digest(array: Any) -> Hashable:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.sha256(array.ravel().view(np.uint8).data).digest()
