"""Refuses work that would not fit, before anything is allocated."""

import contextlib
import os
from functools import cache
from pathlib import Path

from qgrad_jax._arrays.devices import accelerator_bytes, on_cpu

_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _installed_bytes() -> int:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def require_memory(needed: float, what: str, remedy: str, on_device: bool = False) -> None:
    accelerated = on_device and not on_cpu()
    limit = (accelerator_bytes() if accelerated else _installed_bytes()) / 2
    if needed > limit:
        owner = "the device" if accelerated else "this machine"
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB. The limit is half of "
            f"{owner}'s memory, {limit / 2**30:,.1f} GiB. {remedy}"
        )
