"""The devices that the user has chosen, by an option or by committing an input."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays.checks import count, is_staging
from qgrad_jax._arrays.devices import committed_devices, default_device, using
from qgrad_jax._arrays.types import Devices


class Hardware(NamedTuple):
    """Where the user wants a search to run."""

    option: Devices | None
    """The `devices` of `minimize`."""
    held: tuple[Any, ...] = ()
    """Those to which its inputs are committed."""

    def following(self, *inputs: Any) -> "Hardware":
        """Earlier inputs come first. Under `jit` only its own arguments count, unseen by us."""
        return self if self.held or is_staging() else self._replace(held=committed_devices(inputs))

    def in_use(self) -> AbstractContextManager[None]:
        return using(self.held if self.option is None or self._counts else self.listed)

    @property
    def listed(self) -> Sequence[Any]:
        """Those of the option. A count begins with the devices that are held, or the default."""
        if not self._counts:
            return _checked(self.option)
        first, wanted = [*filter(None, self.held or [default_device()])], self.option
        available = list(dict.fromkeys(first + jax.devices(first[0].platform if first else None)))
        if count("devices", wanted) > len(available):
            raise ValueError(
                f"devices={wanted}, but JAX has {len(available)}. For CPU cores, call "
                "jax.config.update('jax_num_cpu_devices', N) before any other use of JAX."
            )
        return available[: count("devices", wanted)]

    @property
    def _counts(self) -> bool:
        return isinstance(self.option, int | np.integer)


def _checked(devices: Any) -> Sequence[Any]:
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(
            f"devices must be a count or a non-empty list from jax.devices(), but got {devices!r}."
        )
    return devices
