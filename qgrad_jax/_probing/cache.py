"""Programs remembered for as long as the user's function lives, and a few for longer."""

import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

_FUNCTIONS_KEPT = 64
"""A program that holds a callback can keep its own function alive, so there is a limit too."""
_ENTRIES_KEPT = 32
_PROGRAMS_KEPT = 16

_by_function: dict[int, dict[Hashable, Any]] = {}
_by_program: dict[Hashable, Any] = {}


def remember(store: dict[Any, Any], key: Hashable, value: Any, limit: int = _ENTRIES_KEPT) -> Any:
    """Store `value`, dropping the oldest entry if need be."""
    if len(store) >= limit:
        store.pop(next(iter(store)), None)
    store[key] = value
    return value


def store_of(fun: Callable[..., Any], signature: Any) -> dict[Hashable, Any] | None:
    """The function's own store; None if it or the signature cannot be tracked."""
    owner = fun.__self__ if inspect.ismethod(fun) else fun  # Bound methods are made on each access.
    try:
        hash(signature)
        if id(owner) not in _by_function:
            weakref.finalize(owner, _by_function.pop, id(owner), None)
            remember(_by_function, id(owner), {}, _FUNCTIONS_KEPT)
    except TypeError:
        return None
    return _by_function[id(owner)]


def outliving(key: Hashable, build: Callable[[], Any]) -> Any:
    """`build()`, remembered among the programs that were used last, whatever their functions."""
    # An equal key must not replace the first, whose arrays are the ones to check for changes.
    own, program = _by_program.pop(key, None) or (key, build())
    return remember(_by_program, own, (own, program), _PROGRAMS_KEPT)[1]
