"""The device in use, which decides the shape of the compiled code and the limits of its memory."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from qgrad_jax._arrays.checks import is_staging

_ASSUMED_BYTES = 2**34
_config: Any = jax.config  # Its settings are made at run time.

_elsewhere = jax.make_user_context()
"""A device of another platform than the default. `jit` keeps the traces for each apart."""


def committed_devices(*trees: Any) -> tuple[Any, ...]:
    """Those of the first array that is committed to any, as by `jax.device_put`."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return tuple(sorted(leaf.sharding.device_set, key=lambda device: device.id))
    return ()


def default_device() -> Any:
    """That of `jax.default_device`, or None."""
    chosen = _config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


@contextlib.contextmanager
def using(devices: Sequence[Any]) -> Iterator[None]:
    """Code is shaped for these devices, if there are any, and new arrays go to the first."""
    local = [device for device in devices if device.process_index == device.client.process_index()]
    with contextlib.ExitStack() as stack:
        if local and local[0].platform != _platform():
            stack.enter_context(_elsewhere(local[0]))
        if local and not is_staging() and local[0] != (default_device() or jax.local_devices()[0]):
            stack.enter_context(jax.default_device(local[0]))
        yield


def sparing_accelerators() -> contextlib.AbstractContextManager[Any]:
    """New arrays go to the CPU, unless the user has denied JAX that."""
    allowed = "cpu" in (_config.jax_platforms or "cpu")
    return jax.default_device("cpu") if allowed else contextlib.nullcontext()


def matmul_precision() -> str:
    return _config.jax_default_matmul_precision or "highest"


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Unless the user has chosen another. By default a GPU rounds the factors of a batched matrix
    product to 10 bits, which would drown a short secant.
    """
    return jax.default_matmul_precision(matmul_precision())


def on_cpu() -> bool:
    return _platform() == "cpu"


def accelerator_bytes() -> int:
    """The memory that JAX may use on the accelerator."""
    device = _elsewhere.value or default_device() or jax.local_devices()[0]
    stats = device.memory_stats() if device in device.client.local_devices() else None
    return (stats or {}).get("bytes_limit", _ASSUMED_BYTES)


def accelerator_share(parts: int) -> int:
    """Rounded down to a power of 2, so that all cards of a kind get the same sizes."""
    return 2 ** (accelerator_bytes() // parts).bit_length() // 2


def _platform() -> str:
    device = _elsewhere.value or default_device()
    return jax.default_backend() if device is None else device.platform
