"""Finds the centre of a bowl under ripples, from parabolas through far-apart probes."""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, rows
from qgrad_jax._calculus.secants import divide_or_zero
from qgrad_jax._methods.phases.phase import Launch, Phase, Report, center_and_sides, slots
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Probes, Request

_SWEEPS = 15
"""Times the multiplier. The ripples average out as the square root of this."""
_MAX_SHARE_OF_BOX = 0.4
"""Wider probes would nearly all lie on the bounds, and so always meet the same ripple."""
_LEAST_ROOM = 0.25
"""With less room on one side, in spreads, both probes go on the other."""


class VertexState(NamedTuple):
    x: Array
    spread: Array
    positions: Array
    curvature: Array
    """The running sum, in units of `spread`."""
    sweeps_left: Array


class WideVertex(Phase):
    """Stepping by slope over the running sum of curvatures averages the parabolas' vertices."""

    along_axes = True

    def start(self, launch: Launch, region: Region) -> VertexState:
        xp, x, spread = backend_of(launch.x), launch.x, launch.spread
        if region.bounded:
            widest = _MAX_SHARE_OF_BOX * region.upper - _MAX_SHARE_OF_BOX * region.lower
            spread = xp.minimum(spread, widest)
        positions = xp.zeros((2, len(x)), x.dtype)
        return VertexState(x, spread, positions, xp.zeros_like(x), _SWEEPS * launch.multiplier)

    def ask(self, state: VertexState, region: Region, draws: Draws) -> tuple[VertexState, Request]:
        xp, x, room = backend_of(state.x), state.x, _LEAST_ROOM * state.spread
        # A fixed distance could hit the period of the ripples.
        distance = state.spread * (0.5 + draws.uniform[: len(x)])
        x, distance = region.whole(x), region.at_least_one(distance)
        ahead, behind = region.clip(x + distance), region.clip(x - distance)
        positions = rows(
            xp.where(ahead - x < room, (x + behind) / 2, ahead),
            xp.where(x - behind < room, (x + ahead) / 2, behind),
        )
        positions = region.whole(positions)
        return state._replace(positions=positions), Request(x[None], Probes(x, positions), slots(x))

    def tell(
        self, state: VertexState, region: Region, answer: Answer, record: Array
    ) -> tuple[VertexState, Report]:
        xp, (center, sides) = backend_of(state.x), center_and_sides(answer.values)
        x = region.whole(state.x)
        offsets = divide_or_zero(state.positions - x[None], state.spread[None])
        ahead, behind = divide_or_zero(sides - center, offsets)
        bend = 2 * divide_or_zero(ahead - behind, offsets[0] - offsets[1])
        slope = ahead - bend * offsets[0] / 2
        if region.integer is not None:  # The parabola was fitted about the nearest whole point.
            slope += bend * divide_or_zero(state.x - x, state.spread)
        usable = xp.isfinite(slope)
        curvature = state.curvature + xp.where(usable, abs(bend), 0)
        step = clip(divide_or_zero(xp.where(usable, -slope, 0), curvature), -1, 1)
        x, left = region.clip(state.x + step * state.spread), state.sweeps_left - 1
        state = state._replace(x=x, curvature=curvature, sweeps_left=left)
        return state, Report(x, done=left <= 0, polish=np.True_)
