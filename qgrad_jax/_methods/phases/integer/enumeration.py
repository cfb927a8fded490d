"""Counts through a box of integers, if its allowance covers them all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.phase import Launch, Phase, Report, slots
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_MOST_POINTS = 2**20
"""A run remembers no more."""


class EnumerationState(NamedTuple):
    x: Array
    counted: Array
    total: Array


@dataclass(frozen=True)
class Enumeration(Phase):
    """It starts anywhere and wraps round, so that the members of a team take different parts."""

    along_axes = False

    def start(self, launch: Launch, region: Region) -> EnumerationState:
        xp, points = backend_of(launch.x), region.lattice_points
        due = points <= xp.minimum(launch.allowance, _MOST_POINTS)
        total = choose(due, points, 0).astype(np.int32)
        return EnumerationState(region.whole(launch.x), xp.zeros((), np.int32), total)

    def ask(
        self, state: EnumerationState, region: Region, draws: Draws
    ) -> tuple[EnumerationState, Request]:
        xp, x = backend_of(state.x), state.x
        counts = xp.where(state.total > 0, region.upper - region.lower + 1, 1).astype(np.int32)
        numbers = state.counted + xp.arange(2 * len(x) + 1, dtype=np.int32)
        strides = xp.cumprod(counts, dtype=np.int32) // counts
        first = xp.where(state.total > 0, x - region.lower, 0).astype(np.int32)
        digits = (numbers[:, None] // strides[None] + first[None]) % counts[None]
        points = x[None] + (digits - first[None]).astype(x.dtype)
        return state, Request(points, wanted=slots(x))

    def tell(
        self, state: EnumerationState, region: Region, answer: Answer, record: Array
    ) -> tuple[EnumerationState, Report]:
        state = state._replace(counted=state.counted + len(answer.values))
        return state, Report(state.x, done=state.counted >= state.total, polish=np.False_)
