"""Heavy-tailed probes along the axes, for objectives that are nearly separable."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import rows
from qgrad_jax._methods.phases.phase import (
    Launch,
    Phase,
    Report,
    center_and_sides,
    draws_by_variable,
    slots,
)
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Probes, Request

# The spacing of the minima along an axis is unknown. So one probe goes anywhere, or else makes a
# short jump, and the other makes a middling one. Jumps are log-uniform: (longest, decades).
_ANYWHERE_CHANCE = 0.6
_SHORT_JUMP, _MIDDLING_JUMP = (0.1, 2.5), (0.3, 0.9)

_OTHER_BASIN = 0.02
"""A shorter jump, in spreads, only polishes, and a descent does that better."""
_SEPARABLE_PATIENCE = 120
"""The sweeps, times the multiplier, that it waits for a jump to another basin."""
_OVERDUE_PATIENCE, _EARNED_PATIENCE = 4, 3
"""Past a deadline it waits only so many sweeps, and so many more for each up to the last gain."""
_ADDITIVE_TO = 1e-3
"""The share of the probes' effects within which they must add up."""


class ScanState(NamedTuple):
    x: Array
    value: Array
    """The best point so far."""
    center: Array
    """The point to try next: every improving probe of the last sweep, taken at once."""
    predicted: Array
    """Its value, if the probes' effects add up."""
    allowance: Array
    """How far from `predicted` still counts as adding up."""
    positions: Array
    spread: Array
    multiplier: Array
    sweep: Array
    idle: Array
    """Sweeps since a jump to another basin paid."""
    separable: Array


@dataclass(frozen=True)
class AxisScan(Phase):
    """Its second sweep tests whether the probes' effects add up; if not, it gives up early."""

    patience: int = 3
    """Where they do not."""

    along_axes = True

    def start(self, launch: Launch, region: Region) -> ScanState:
        xp, x = backend_of(launch.x), launch.x
        unknown, count = xp.full((), np.inf, x.dtype), xp.zeros((), np.int32)
        return ScanState(
            x=x,
            value=unknown,
            center=x,
            predicted=unknown,
            allowance=unknown,
            positions=xp.zeros((2, len(x)), x.dtype),
            spread=launch.spread,
            multiplier=launch.multiplier,
            sweep=count,
            idle=count,
            separable=xp.zeros((), bool),
        )

    def ask(self, state: ScanState, region: Region, draws: Draws) -> tuple[ScanState, Request]:
        xp, center = backend_of(state.x), state.center
        first_draw, kind_draw, second_draw = draws_by_variable(draws.uniform, len(center))

        def jump(draw: Array, longest: float, decades: float) -> Array:
            length = longest * xp.exp(-decades * float(np.log(10)) * abs(2 * draw - 1))
            return center + region.at_least_one(
                state.spread * xp.where(draw < 0.5, -length, length)
            )

        middle = xp.where(region.guessed, center, region.center)
        anywhere = middle + state.spread * (2 * first_draw - 1)
        first = xp.where(kind_draw < _ANYWHERE_CHANCE, anywhere, jump(first_draw, *_SHORT_JUMP))
        positions = region.whole(region.clip(rows(first, jump(second_draw, *_MIDDLING_JUMP))))
        request = Request(center[None], Probes(center, positions), slots(center))
        return state._replace(positions=positions), request

    def tell(
        self, state: ScanState, region: Region, answer: Answer, record: Array
    ) -> tuple[ScanState, Report]:
        xp, (center, sides) = backend_of(state.x), center_and_sides(answer.values)
        lowest = xp.minimum(sides[0], sides[1])
        moved = xp.where(sides[0] <= sides[1], state.positions[0], state.positions[1])
        testing = state.sweep == 0
        taken = select(testing, lowest < np.inf, lowest < center)
        changes = xp.where(taken, lowest - center, 0)
        predicted = center + changes.sum()

        best = answer.values.argmin()
        seen = answer.request.at(best[None])[0], answer.values[best]
        x, value = select(seen[1] < state.value, seen, (state.x, state.value))
        hopeful = testing | (predicted < value)

        far = abs(moved - state.center) > _OTHER_BASIN * state.spread
        hopped = (center <= state.value) & ((lowest < center) & far).any()
        paid = (state.sweep > 1) & hopped
        adds_up = abs(center - state.predicted) < state.allowance  # Never on a plateau.
        separable = select(state.sweep == 1, adds_up, state.separable)
        idle = select(paid, xp.zeros_like(state.idle), state.idle + 1)
        done = idle >= state.multiplier * select(separable, _SEPARABLE_PATIENCE, self.patience)
        earned = _OVERDUE_PATIENCE + _EARNED_PATIENCE * (state.sweep + 1 - idle)
        # Among many variables, effects may add up once by chance.
        margin = state.allowance + region.value_eps**0.5 * abs(center)
        refuted = abs(center - state.predicted) > margin
        fruitless = ~testing & (~separable | refuted | (idle >= earned))
        state = state._replace(
            x=x,
            value=value,
            center=select(hopeful, xp.where(taken, moved, state.center), x),
            predicted=select(hopeful, predicted, value),
            allowance=_ADDITIVE_TO * abs(changes).sum(),
            sweep=state.sweep + 1,
            idle=idle,
            separable=separable,
        )
        return state, Report(x, done, polish=value < record, fruitless=fruitless, hopped=hopped)
