"""The compiled functions that start and advance the pools of one group of runs."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.checks import namespace
from qgrad_jax._arrays.types import Array
from qgrad_jax._compiled_loop import compiler, pool
from qgrad_jax._compiled_loop.lanes import Lanes
from qgrad_jax._compiled_loop.sizes import Sizes
from qgrad_jax._methods.protocol import Method
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.scales import Box
from qgrad_jax._runs import noise
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.placement import Placement
from qgrad_jax._runs.run import Run, Setup
from qgrad_jax._runs.snapshot import stacked
from qgrad_jax._runs.status import Status, code

_MAX_VARIABLES_IN_NUMPY = 10_000


class Functions(NamedTuple):
    """It holds no arrays, so a compilation that it keys keeps none alive."""

    program: Program
    setup: Setup
    placement: Placement
    sizes: Sizes
    kernels: compiler.Kernels

    @property
    def kind(self) -> Hashable:
        """A key for what its program keeps of it."""
        return self.setup, self.placement, self.sizes, self.kernels

    @property
    def group_size(self) -> int:
        return self.sizes.share * self.placement.count

    def places(self, group: Any, count: int) -> tuple[Array, Array]:
        """Which of `count` runs is in each place of a group's pools, and if the place is in use."""
        xp, share, capacity = namespace(group), self.sizes.share, self.sizes.capacity
        places = np.arange(self.placement.count * capacity, dtype=np.int32)
        device, place = np.divmod(places, capacity)
        indices = group * self.group_size + device * share + np.minimum(place, share - 1)
        return xp.minimum(indices, count - 1), (place < share) & (indices < count)

    def first_keys(self, key: Array, indices: Array) -> Array | None:
        return noise.first_keys(key, indices) if self.setup.facts.keyed else None

    def evaluate(self, by_place: tuple[Array, Array | None], box: Box, data: Data) -> jax.Array:
        """At a point for each place, with its key if the objective takes one."""
        return self._sharded(_evaluate)(by_place, (box, data))

    def start(self, by_place: tuple[Method, Array, Array, Array, Array], shared: Any) -> Run:
        """From each place's method, start, evaluation, run and use; the box, key and budget."""
        return _compiled_start(self.setup, self.placement)(by_place, shared)

    def advance(self, runs: Run, limits: Limits, until: Any, data: Data) -> Run:
        return self._sharded(_advance, self.sizes.lanes)(runs, (limits, until, data))

    def _sharded(self, function: Any, *options: Any) -> Any:
        program, placement, kernels = self.program, self.placement, self.kernels
        return program.compiled(
            (function, options, placement, kernels),
            lambda: compiler.jit(partial(function, program, *options), placement, kernels),
        )


def start_in_numpy(setup: Setup, by_place: Any, shared: Any) -> Run:
    """As `Functions.start`, without a compilation."""
    (method, starts, evaluations, indices, used), (box, key, budget) = by_place, shared
    seeds = runs.seeds(setup, rng.fold_in(key, indices[used]), starts.dtype)
    leaves, kind = jax.tree.flatten(method)
    with np.errstate(all="ignore"):
        started = [
            runs.start(
                setup,
                jax.tree.unflatten(kind, [leaf[place] for leaf in leaves]),
                starts[place],
                evaluations[place],
                box,
                runs.Seed(*seed),
                budget,
            )
            for place, *seed in zip(np.flatnonzero(used), *seeds, strict=True)
        ]
    rows = np.maximum(np.cumsum(used) - 1, 0)

    def placed(leaf: np.ndarray) -> np.ndarray:  # NumPy widens some scalars to float64.
        return leaf[rows].astype(starts.dtype if leaf.dtype == np.float64 else leaf.dtype)

    return with_spare_places(jax.tree.map(placed, stacked(started)), used)


def fits_numpy(setup: Setup) -> bool:
    return setup.layout.size <= _MAX_VARIABLES_IN_NUMPY


def with_spare_places(pool: Run, used: Array) -> Run:
    """No limits revive a run with this status."""
    status = backend_of(used).where(used, pool.outcome.status, code(Status.INVALID_INPUT))
    return pool._replace(outcome=pool.outcome._replace(status=status))


def inside(points: Array, box: Box) -> Array:
    """A traced start may be invalid, and the objective must not see it outside the box."""
    if box.lower is None:
        return points
    return jnp.clip(points, box.lower[None], box.upper[None]).astype(points.dtype)


def _evaluate(program: Program, by_place: Any, shared: tuple[Box, Data]) -> jax.Array:
    return program.evaluations(inside(by_place[0], shared[0]), shared[1], by_place[1])


@lru_cache(maxsize=32)
def _compiled_start(setup: Setup, placement: Placement) -> Callable[[Any, Any], Run]:
    """It does not depend on the objective."""
    return compiler.jit(partial(start, setup), placement, compiler.Kernels.SMALL)


def start(setup: Setup, by_place: Any, shared: Any) -> Run:
    (method, starts, evaluations, indices, used), (box, key, budget) = by_place, shared
    seeds = runs.seeds(setup, rng.fold_in(key, indices), starts.dtype)
    each = jax.vmap(partial(runs.start, setup), (0, 0, 0, None, 0, None))
    return with_spare_places(each(method, starts, evaluations, box, seeds, budget), used)


def _advance(program: Program, lanes: Lanes, runs: Run, shared: Any) -> Run:
    return pool.advance(program, lanes, runs, *shared)
