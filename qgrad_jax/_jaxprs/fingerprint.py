"""A key that two jaxprs share only if they compute the same values.

Their text will not do: it leaves out nested constants, array literals and which function a
callback calls. Whatever cannot be compared makes a key that equals no other.
"""

import dataclasses
import hashlib
import inspect
import numbers
import re
from collections.abc import Hashable, Iterator
from functools import cached_property, partial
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
    tokens = [*_jaxpr_tokens(jaxpr, seen={})]
    settings = [each.held for each in tokens if isinstance(each, _Setting)]
    return *(each for each in tokens if not isinstance(each, _Setting)), _Settings(jaxpr, settings)


def numbers_in(closed: Any) -> list[Hashable]:
    """The operations and the concrete numbers: all that two traces of one function must share."""

    def within(part: Any) -> Iterator[Hashable]:
        if isinstance(part, _Contents | core.Primitive | numbers.Number | bytes):
            yield part
        for item in part if isinstance(part, tuple) else ():
            yield from within(item)

    return [*within((*map(token, closed.consts), *_jaxpr_tokens(closed.jaxpr, seen={})))]


def without_constants(jaxpr: Any) -> Any:
    """They become its first inputs. In newer JAX a jaxpr would keep their values alive."""
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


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
                yield _Callback(value)
            elif name not in _LEFT_OUT.get(primitive.name, ()):
                yield name
                yield from _parameter_tokens(value, seen)
    yield used(jaxpr.outvars)


def _parameter_tokens(value: Any, seen: dict[int, int]) -> Iterator[Hashable]:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if not _met_before(value, seen):
            yield from _parameter_tokens([*getattr(value, "consts", ())], seen)
            yield from _jaxpr_tokens(getattr(value, "jaxpr", value), seen)
        yield seen[id(value)]
    elif isinstance(value, tuple | list):
        yield type(value), len(value)
        for item in value:
            yield from _parameter_tokens(item, seen)
    else:
        own = token(value)
        yield (
            own
            if isinstance(own, _Contents) or isinstance(value, numbers.Number)
            else _Setting(own)
        )


@dataclasses.dataclass(frozen=True)
class _Setting:
    held: Any


class _Settings:
    """The other parameters of the operations. Each trace may make some anew, as for Lineax's
    solves. So where they differ, the code that they lower to decides.
    """

    def __init__(self, jaxpr: Any, tokens: list[Any]) -> None:
        self._jaxpr, self._tokens = without_constants(jaxpr), tokens

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Settings) and (
            self._tokens == other._tokens or self._lowered == other._lowered
        )

    @cached_property
    def _lowered(self) -> object:
        """Alone and vectorized, since a batching rule may be among them."""
        one = partial(jax.core.eval_jaxpr, self._jaxpr, ())
        both = jax.jit(lambda *rows: (one(*(row[0] for row in rows)), jax.vmap(one)(*rows)))
        try:
            avals = [variable.aval for variable in self._jaxpr.invars]
            inputs = [jax.ShapeDtypeStruct((2, *aval.shape), aval.dtype) for aval in avals]
            traced = both.trace(*inputs)
            text = traced.lower().as_text()
        except Exception:  # It lowers only in its caller's context.
            return object()
        callbacks = [t for t in _jaxpr_tokens(traced.jaxpr.jaxpr, {}) if isinstance(t, _Callback)]
        if len(re.findall(r"@\w*python\w*callback", text)) > len(callbacks):
            return object()  # A lowering rule has added one, and the text does not say which.
        return hashlib.sha256(text.encode()).digest(), callbacks


class _Callback:
    """Compared as it is now, since each trace may make the same closure anew."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Callback) and _alike(self._function, other._function)
        except (RecursionError, ValueError):  # A closure that holds itself, or an empty cell.
            return False


def _alike(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if (parts := _parts(first)) is not None:
        others = _parts(second) or ()
        return len(parts) == len(others) and all(map(_alike, parts, others))
    # Other objects may be written to; or call themselves equal, and still act differently.
    is_value = isinstance(first, numbers.Number | str) or type(first).__module__.startswith("jax")
    return is_value and token(first) == token(second)


def _parts(value: Any) -> tuple[Any, ...] | None:
    if inspect.isfunction(value):
        module = value.__globals__.get("__name__", "")
        if module == "equinox._errors":  # It holds a traceback, and only ever raises.
            return (value.__code__,)
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if module.startswith("jax."):
            cells = [tuple(each.items()) if isinstance(each, dict) else each for each in cells]
        keywords = (value.__kwdefaults__ or {}).items()
        return value.__code__, value.__globals__, value.__defaults__, *keywords, *cells
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, *value.keywords.items()
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return value if isinstance(value, tuple) else None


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
