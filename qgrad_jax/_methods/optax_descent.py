"""The iteration of `QDescent`, on flat vectors."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.devices import sparing_accelerators
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul
from qgrad_jax._calculus import directions, sampling
from qgrad_jax._calculus.directions import Directions
from qgrad_jax._calculus.secants import resolution, shortest_secant
from qgrad_jax._jaxprs.staging import Staged
from qgrad_jax._methods.protocol import (
    Facts,
    Method,
    Start,
    Step,
    Traits,
    as_pytree,
    as_run_has,
    patience_for,
    static,
)
from qgrad_jax._methods.qgradient import next_jump, refuse_all_but_bounds, slopes_of, within_box
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Probes, Request

_SIGMAS_IN_A_SIZE = 10
"""A variable is taken to matter over at most this many of its first sigmas."""
_MOST_LEEWAY = 1e16
_IN_A_ROW = 256
_ITERATIONS_COMPARED = np.append(range(_IN_A_ROW), np.geomspace(_IN_A_ROW, 1e7, 64)).astype("int32")


class Floor(NamedTuple):
    """The length of a finite difference. It gives way to a sigma that could move the variable at
    the start, since that tells its scale better than its size does; but only while the objective
    resolves it.
    """

    short: Array
    typical_size: Array
    by_first_sigma: Array
    """Infinite where that tells nothing."""
    lift: Array
    leeway: Array
    """The factors by which rounding has raised the floor, and `by_first_sigma`."""

    @classmethod
    def of(cls, x: Array, sigma: Array, lift: Array, region: Region, two_sided: bool) -> Self:
        xp = backend_of(x)
        short = shortest_secant(xp.maximum(region.eps, region.value_eps), two_sided)
        size = xp.minimum(region.near, 1)
        tells = sampling.SHORTEST_OFFSET * sigma > resolution(xp.maximum(abs(x), size), region.eps)
        by_first_sigma = xp.where(tells, short * _SIGMAS_IN_A_SIZE * sigma, np.inf)
        return cls(short, region.typical_size, by_first_sigma, lift, lift)

    def at(self, x: Array, sigma: Array, eps: Array, common: bool) -> Array:
        xp, floor = backend_of(x), sampling.floor_for(x, self.typical_size, self.lift, self.short)
        floor = sampling.common_floor(floor) if common else floor
        by_sigma = xp.maximum(sampling.SHORTEST_OFFSET * sigma, self.leeway * self.by_first_sigma)
        return xp.maximum(xp.minimum(floor, by_sigma), resolution(x, eps))

    def after(self, value: Array, values: Array, value_eps: float) -> Self:
        return self._replace(
            lift=sampling.next_lift(self.lift, value, values, value_eps),
            leeway=sampling.next_lift(self.leeway, value, values, value_eps, _MOST_LEEWAY),
        )


class DescentState(NamedTuple):
    x: Array
    value: Array
    memory: list[Array]
    """The optimizer's state."""
    iteration: Array
    key: Array | None
    sigma: Array
    """For this iteration."""
    floor: Floor
    jump: Array
    trust: Array
    """The share of an update that is taken. It halves with each that fails in a row."""

    @property
    def restarts(self) -> Array:
        return 0 * self.iteration


@as_pytree
@dataclass(frozen=True)
class OptaxDescent(Method):
    offsets: Staged | None
    """None for normal ones, which the loop draws."""
    begin: Staged
    """From x to the optimizer's state and the first sigma."""
    update: Staged
    """The optimizer's, which also gives the next sigma: on the host each call takes its time."""
    shapes: tuple[jax.ShapeDtypeStruct, ...] = static(())
    """Of x, sigma and the optimizer's state."""
    two_sided: bool = static(False)
    directions: int | None = static(None)

    def _step(self, state: DescentState, region: Region, draws: Draws) -> Step[DescentState]:
        x, xp, following = state.x, backend_of(state.x), state.iteration + 1
        probing = self._along_axes if self.directions is None else self._along_directions
        slopes, values = yield from probing(state, region, draws)
        outputs = self.update(
            within_box(slopes, x, region), state.memory, x, state.value, following
        )
        updates, memory, sigma = jax.tree.map(partial(as_run_has, dtype=x.dtype), outputs)
        sound = xp.isfinite(updates).all()  # A NaN would stay in the optimizer's state for good.
        step = xp.where(xp.isfinite(updates), state.trust * updates, 0)  # Quicker than by `sound`.

        # Where the objective has failed there is no slope to follow, so jump at random.
        found = xp.isfinite(state.value)
        jump = state.jump * xp.maximum(sigma, region.near / 10) * draws.normal[: len(x)]
        moved = yield Request(points=(x + select(found, step, jump))[None])
        finite, point, value = moved.values[0] < np.inf, moved.request.points[0], moved.values[0]
        return DescentState(
            *select(finite, (point, value), (x, state.value)),
            memory=select(found & sound, memory, state.memory),
            iteration=following,
            key=state.key,
            sigma=sigma,
            floor=state.floor.after(state.value, values, region.value_eps),
            jump=next_jump(state.jump),
            trust=choose(finite, 1, state.trust / 2),
        )

    def _along_axes(
        self, state: DescentState, region: Region, draws: Draws
    ) -> Step[tuple[Array, Array]]:
        """The slopes, and the values at the probes."""
        x, sigma = state.x, state.sigma
        floor = state.floor.at(x, sigma, region.eps, common=False)
        offsets = draws.normal if self.offsets is None else self.offsets(state.key, state.iteration)
        box = region.lower, region.upper
        positions = sampling.positions_along_axes(x, sigma * offsets, floor, *box, self.two_sided)
        probed = yield Request(probes=Probes(x, positions))
        return slopes_of(x, state.value, probed), probed.values

    def _along_directions(
        self, state: DescentState, region: Region, draws: Draws
    ) -> Step[tuple[Array, Array]]:
        assert self.directions is not None
        x, xp, count = state.x, backend_of(state.x), self.directions
        if self.offsets is None:
            rows = duals = Directions.of(draws.normal, len(x), count).rows(0, count)
        else:
            duals = directions.dual(rows := self.offsets(state.key, state.iteration))
        spread = xp.maximum(state.sigma, state.floor.at(x, state.sigma, region.eps, common=True))
        probed = yield Request(points=x[None] + spread[None] * xp.concatenate([rows, -rows]))
        total = matmul(directions.weights(probed.values.reshape(2, count)), duals.astype(x.dtype))
        return total / directions.run_of(x, spread, region.lower, region.upper), probed.values

    def _init(self, start: Start, region: Region) -> DescentState:
        xp, x = backend_of(start.x), start.x
        memory, sigma = jax.tree.map(partial(as_run_has, dtype=x.dtype), self.begin(x))
        one = xp.ones((), x.dtype)
        lift = one if self.directions else sampling.first_lift(start.value, self.two_sided)
        return DescentState(
            x,
            start.value,
            memory=memory,
            iteration=xp.zeros((), np.int32),
            key=None if self.offsets is None else start.key,
            sigma=sigma,
            floor=Floor.of(x, sigma, lift, region, self.two_sided),
            jump=one,
            trust=one,
        )

    def _adopted(self, state: DescentState) -> DescentState:
        sigma = self.update(state.x, state.memory, state.x, state.value, state.iteration)[2]
        return state._replace(sigma=sigma.astype(state.x.dtype))

    def _traits(self, facts: Facts) -> Traits:
        refuse_all_but_bounds(self._name(), facts)
        n, count = facts.n, self.directions
        probes = (count or n) * (2 if self.two_sided else 1)
        return Traits(
            draw_count=Directions.draws_for(n, count) if count and not self.offsets else n,
            width=probes,
            along_axes=count is None,
            fixed_cost=probes + 1,
            patience=patience_for(facts._replace(batch=1)),
        )

    def _is_valid(self) -> Any:
        sigma = self.begin(np.zeros(self.shapes[0].shape))[1]
        return ((sigma >= 0) & (sigma < np.inf)).all()

    def _name(self) -> str:
        return "QDescent"

    def _state_kind(self) -> Hashable:
        return self.shapes, self.two_sided, self.directions, self.offsets is None

    def _options(self) -> dict[str, Any]:
        return {"two_sided": self.two_sided, "directions": self.directions}

    def _behaviour(self) -> dict[str, Any]:
        with jax.enable_x64(self.update.code.x64), sparing_accelerators():
            return jax.device_get(_behaviour(self))


@jax.jit
def _behaviour(method: OptaxDescent) -> dict[str, jax.Array]:
    """Closures cannot be compared, and their traces vary with the version of JAX. So a checkpoint
    keeps what they give for made-up slopes: none at all, some in a row, then ever further apart.
    """
    (n,) = method.shapes[0].shape
    x = 1.5 + jnp.cos(jnp.arange(n, dtype=np.float32))

    def turn(memory: list[Array], inputs: tuple[Array, Array]) -> tuple[list[Array], Any]:
        iteration, size = inputs
        counts = [leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in memory]
        later = [
            jnp.where(iteration < _IN_A_ROW, leaf, iteration).astype(leaf.dtype) if count else leaf
            for count, leaf in zip(counts, memory, strict=True)
        ]
        updates, later, sigma = method.update(size * x, later, x, size, iteration)
        outputs = {"optimizer": updates, "sigma": sigma}
        return later, {name: (output * x).sum() for name, output in outputs.items()}

    sizes = 10 ** (3 * np.sin(np.arange(len(_ITERATIONS_COMPARED), dtype=np.float32)))
    found = jax.lax.scan(turn, first := method.begin(x)[0], (_ITERATIONS_COMPARED, sizes))[1]
    idle = turn(first, (_ITERATIONS_COMPARED[0], jnp.zeros((), np.float32)))[1]
    found = jax.tree.map(jnp.append, found, idle)
    key = jnp.zeros(2, np.uint32)
    drawn = jnp.zeros(0) if method.offsets is None else method.offsets(key, np.int32(0))
    return found | {"distribution": drawn.ravel()[:16]}
