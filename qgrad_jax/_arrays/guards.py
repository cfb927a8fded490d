"""JAX's debugging guards are for the user's code, not for ours.

Our state holds infinities on purpose, we move arrays between the host and the devices, and we add
booleans to counts.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax

_OFF = {
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "numpy_dtype_promotion": "standard",
}


class Guards(NamedTuple):
    """Each field is named after its setting, and is None where that is off."""

    debug_nans: bool | None = None
    debug_infs: bool | None = None
    transfer_guard_host_to_device: str | None = None
    transfer_guard_device_to_device: str | None = None
    transfer_guard_device_to_host: str | None = None
    numpy_dtype_promotion: str | None = None

    @classmethod
    def now(cls) -> Self:
        values = (getattr(jax.config, f"jax_{name}") for name in cls._fields)
        return cls(*(None if value in _OFF.values() else value for value in values))

    def lifted(self) -> contextlib.AbstractContextManager[None]:
        return self._set(lambda name, _: _OFF[name])

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The user's function, to be called while the guards are lifted."""
        if not any(self):
            return function

        def guarded(*args: Any, **keywords: Any) -> Any:
            with self._set(lambda _, value: value):
                return function(*args, **keywords)

        return guarded

    @contextlib.contextmanager
    def _set(self, level: Callable[[str, Any], Any]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in zip(self._fields, self, strict=True):
                if value is not None:
                    stack.enter_context(getattr(jax, name)(level(name, value)))
            yield


@contextlib.contextmanager
def unguarded() -> Iterator[Guards]:
    """Lifts all the guards, and yields them."""
    guards = Guards.now()
    with guards.lifted():
        yield guards


@contextlib.contextmanager
def transfers_allowed() -> Iterator[None]:
    """For functions whose results are finite unless the objective's are not."""
    with Guards.now()._replace(debug_nans=None, debug_infs=None).lifted():
        yield
