"""A descent on exact gradients, which gives way to one on secants where those know better."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.local import lbfgs
from qgrad_jax._methods.phases.local.descent import Descent, DescentState
from qgrad_jax._methods.phases.local.lbfgs import LBFGS
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch, Phase, Report, slots
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_WIDE = 0.01
"""In scales of the problem. A polish starts narrower, and does not look for another basin."""
_RIPPLES = 0.1
"""It has met ripples if it gains less than this share of what the curvature at its end would give
over the first probe distance."""
_NARROWED = 0.003
"""Of the first probe distance. Secants that have come down to this have chosen their basin."""
_HOPELESS_STEPS, _FEWEST_STEPS = 20, 4
_MAX_STEPS, _MAX_STEPS_PER_VARIABLE = 5000, 10


class GradientFirstState(NamedTuple):
    exact: LBFGS
    secants: DescentState
    by_secants: Array
    over_ripples: Array
    """Whether the secants are only to find the basin."""
    first_value: Array
    moving: Array
    """The variables that have had a slope."""
    trials: Array
    spread: Array
    brief: Array
    """A launch with an allowance is a quick look, which takes no secants."""


@dataclass(frozen=True)
class GradientFirst(Phase):
    descent: Descent
    memory: int

    @property
    def along_axes(self) -> bool:  # type: ignore[override]
        return self.descent.along_axes

    def start(self, launch: Launch, region: Region) -> GradientFirstState:
        xp, x, no = backend_of(launch.x), launch.x, np.False_
        exact = lbfgs.start(x, lbfgs.units_for(launch.spread, region), self.memory)
        secants, zero = self.descent.start(launch, region), xp.zeros((), x.dtype)
        counts = region.width == 0, np.int32(0), launch.spread, xp.asarray(launch.allowance > 0)
        return GradientFirstState(exact, secants, no, no, zero, *counts)

    def ask(
        self, state: GradientFirstState, region: Region, draws: Draws
    ) -> tuple[GradientFirstState, Request]:
        xp, trial = backend_of(state.spread), state.exact.trial
        request = cond(
            state.by_secants,
            lambda: self.descent.ask(state.secants, region, draws)[1],
            lambda: self.descent.trying(trial)._replace(wanted=slots(trial, True, False, False)),
        )
        return state, request._replace(differentiated=xp.reshape(~state.by_secants, 1))

    def tell(
        self, state: GradientFirstState, region: Region, answer: Answer, record: Array
    ) -> tuple[GradientFirstState, Report]:
        return cond(
            state.by_secants,
            lambda: self._read_secants(state, region, answer, record),
            lambda: self._read_gradient(state, region, answer, record),
        )

    def _read_secants(
        self, state: GradientFirstState, region: Region, answer: Answer, record: Array
    ) -> tuple[GradientFirstState, Report]:
        secants, report = self.descent.tell(state.secants, region, answer, record)
        widest = self.descent.lengths(secants.frame, state.exact.units).max()
        found = state.over_ripples & (widest < _NARROWED) & (secants.iteration > 1)
        report = report._replace(x=region.fold(secants.x), done=report.done | found, polish=found)
        return state._replace(secants=secants), report

    def _read_gradient(
        self, state: GradientFirstState, region: Region, answer: Answer, record: Array
    ) -> tuple[GradientFirstState, Report]:
        value, gradient, n = answer.values[0], answer.jacobians[0, 0], len(state.spread)
        first_value, units = cond(
            state.exact.value == UNKNOWN,
            lambda: (value, lbfgs.units_borne_out(state.exact.units, gradient, region)),
            lambda: (state.first_value, state.exact.units),
        )
        exact = state.exact._replace(units=units)
        exact = lbfgs.advanced(exact, answer.request.points[0], value, gradient, region)
        moving, trials = state.moving | (gradient != 0), state.trials + 1

        hopeless = (trials > _FEWEST_STEPS) & (_HOPELESS_STEPS * exact.pace < exact.value - record)
        hopeless &= (exact.pace > 0) | state.brief  # Without a step, the gradient may be wrong.
        too_long = trials > _MAX_STEPS + _MAX_STEPS_PER_VARIABLE * n
        converged = exact.has_converged(region)
        ended = converged | hopeless | too_long | exact.is_misled
        misled = exact.is_misled | (converged & (~moving.all() | (exact.misses > 2)))
        wide = (state.spread > _WIDE * region.near).any()
        rippled = wide & ~(first_value - exact.value > _RIPPLES * n / exact.stride / 2)

        here = state.secants._replace(x=region.unfold(exact.x), value=exact.value)
        later = state._replace(
            exact=exact,
            secants=select(misled, here, state.secants._replace(value=first_value)),
            by_secants=ended & (misled | rippled) & ~state.brief,
            over_ripples=~misled,
            first_value=first_value,
            moving=moving,
            trials=trials,
        )
        done, smooth = ended & ~later.by_secants, ended & wide & ~(misled | rippled)
        return later, Report(exact.x, done, polish=np.False_, smooth=smooth)
