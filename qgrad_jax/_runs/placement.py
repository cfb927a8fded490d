"""Spreads runs, or the points of one run, over devices, which may belong to several processes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qgrad_jax._arrays.devices import default_device, on_cpu
from qgrad_jax._arrays.sharding import has_mesh
from qgrad_jax._runs.hardware import Hardware

AXIS = "devices"
_DIVIDED, _SHARED = PartitionSpec(AXIS), PartitionSpec()


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]
    """Empty to leave placement to JAX."""
    by_point: bool = False
    """Whether every device has a copy of the runs, and evaluates its share of their points."""

    @classmethod
    def of(cls, hardware: Hardware, runs: int, traced: bool) -> Self:
        """Unasked, it keeps to the devices that are held, or to that of `jax.default_device`."""
        devices: Sequence[Any] = hardware.held
        if hardware.option is not None:
            devices = hardware.listed
        elif traced or has_mesh() or (jax.device_count() == 1 and not devices):
            return cls(())
        elif len(devices) != 1:
            if (runs == 1 and jax.process_count() == 1) or (default_device() and not devices):
                return cls(())
            devices = devices or jax.devices()
        everywhere = cls(tuple(devices))
        return everywhere if everywhere.spans_processes else cls(tuple(devices[:runs]))

    @property
    def count(self) -> int:
        """Among how many the runs are divided."""
        return 1 if self.by_point else max(1, len(self.devices))

    @property
    def _of_runs(self) -> PartitionSpec:
        return _SHARED if self.by_point else _DIVIDED

    @cached_property
    def spans_processes(self) -> bool:
        return any(device.process_index != jax.process_index() for device in self.devices)

    @property
    def leads(self) -> bool:
        """Whether this process is the one that writes files and draws the progress bar."""
        return not self.spans_processes or jax.process_index() == 0

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @property
    def by_run(self) -> NamedSharding:
        return NamedSharding(self._mesh, self._of_runs)

    def shard(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """`function(by_run, shared)` on each device's own runs."""
        if not self.devices:
            return function

        # JAX 0.11 crashes on an empty array at the edge of a `shard_map`, so only its type crosses.
        def on_each_device(by_run: Any, shared: Any) -> Any:
            return _without_empty(
                function(_with_empty(by_run, 1 / self.count), _with_empty(shared))
            )

        mapped = jax.shard_map(
            on_each_device,
            mesh=self._mesh,
            in_specs=(self._of_runs, _SHARED),
            out_specs=self._of_runs,
            check_vma=False,
        )

        def sharded(by_run: Any, shared: Any) -> Any:
            return _with_empty(mapped(*_without_empty((by_run, shared))), self.count)

        sharded.__name__ = getattr(function, "func", function).__name__  # For logs and profiles.
        return sharded

    def put(self, tree: Any, by_run: bool = False) -> Any:
        if not self.devices:
            return jax.device_put(tree)
        sharding = self.by_run if by_run else NamedSharding(self._mesh, _SHARED)
        if not self.spans_processes:
            return jax.device_put(tree, sharding)

        def from_own_copy(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
                return jax.device_put(leaf, sharding)
            if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
                leaf.dtype, jax.dtypes.prng_key
            ):
                data = from_own_copy(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            return jax.make_array_from_callback(
                np.shape(leaf), sharding, np.asarray(leaf).__getitem__
            )

        return jax.tree.map(lambda leaf: leaf if np.isscalar(leaf) else from_own_copy(leaf), tree)

    def for_one_call(self, tree: Any, by_run: bool = False) -> Any:
        """As `put`. On one device the call itself transfers its arguments, and much sooner."""
        return self.put(tree, by_run) if self.devices else tree

    def fetch(self, tree: Any) -> Any:
        """NumPy copies of whole arrays, in every process."""
        if self.spans_processes:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, tree) if on_cpu() else jax.device_get(tree)

    def agree(self, *numbers: int) -> list[int]:
        """The largest of each number over the processes, whose clocks and callbacks may differ."""
        if not self.spans_processes:
            return list(numbers)
        return multihost_utils.process_allgather(np.array(numbers, np.int32)).max(axis=0).tolist()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    shape: tuple[int, ...]
    dtype: Any


def _without_empty(tree: Any) -> Any:
    return jax.tree.map(lambda a: a if np.size(a) else _Empty(a.shape, a.dtype), tree)


def _with_empty(tree: Any, row_factor: float = 1) -> Any:
    def restored(leaf: Any) -> Any:
        if not isinstance(leaf, _Empty):
            return leaf
        return jnp.zeros((round(leaf.shape[0] * row_factor), *leaf.shape[1:]), leaf.dtype)

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, _Empty))
