"""Walks from minimum to minimum on exact gradients, now and then uphill.

This is the basin hopping of Wales and Doye (J. Phys. Chem. A 101, 5111), with nothing to tune. The
length of a hop and the temperature adapt, and a descent is dropped once it is clear that its
minimum would be refused.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.local import lbfgs
from qgrad_jax._methods.phases.local.lbfgs import LBFGS
from qgrad_jax._methods.phases.phase import Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_PATIENCE = 200
"""In evaluations a variable, without a lower minimum."""
_LEAVING_SHARE, _LENGTH_RATE = 0.5, 0.2
"""The length adapts so that this share of the hops ends in another minimum."""
_BACK = 0.35
"""Of the hop's extent. A descent that has come so close to where the hop began will end there."""
_HEAT, _RISE_RATE = 0.25, 0.1
"""The temperature, in typical rises from one minimum to the next; and how fast that adapts."""
_LOOSE, _ROUNDINGS = 1e-3, 100
"""The gain at which a descent ends, unless it has beaten all others; in those rises too."""
_FIRST_RADIUS, _MOST_STUCK = 2, 6
_HOPELESS_STEPS, _HOPELESS_STEPS_PER_VARIABLE = 30, 3
"""The larger counts. Among many variables a descent often crawls past a saddle and falls again."""
_FEWEST_TRIALS, _MAX_TRIALS = 3, 1000


class HoppingState(NamedTuple):
    descent: LBFGS
    home: Array
    home_value: Array
    """The minimum that it hops from."""
    threshold: Array
    """The value below which the present descent would become home."""
    length: Array
    extent: Array
    """In the descent's units: the spread of the hops, and the largest move in the present one."""
    typical_rise: Array
    lowest: Array
    trials: Array
    patience: Array
    idle: Array
    """The evaluations since `lowest` last fell."""
    stuck: Array
    """Descents in a row that took no step, as on a wrong gradient."""
    landed: Array


@dataclass(frozen=True)
class BasinHopping(Phase):
    memory: int
    along_axes = False

    def pairs(self, n: int) -> int:
        return 0

    def start(self, launch: Launch, region: Region) -> HoppingState:
        x, zero = launch.x, backend_of(launch.x).zeros((), launch.x.dtype)
        return HoppingState(
            descent=lbfgs.start(x, lbfgs.units_for(launch.spread, region), self.memory),
            home=x,
            home_value=zero + np.inf,
            threshold=zero + np.inf,
            length=zero + 1,
            extent=zero,
            typical_rise=zero,
            lowest=zero + np.inf,
            trials=np.int32(0),
            patience=_PATIENCE * len(x) * launch.multiplier.astype(x.dtype),
            idle=zero,
            stuck=np.int32(0),
            landed=np.False_,
        )

    def ask(
        self, state: HoppingState, region: Region, draws: Draws
    ) -> tuple[HoppingState, Request]:
        state = cond(state.landed, lambda: self._hopped(state, region, draws), lambda: state)
        yes = backend_of(state.home).ones(1, bool)
        return state, Request(state.descent.trial[None], wanted=yes, differentiated=yes)

    def tell(
        self, state: HoppingState, region: Region, answer: Answer, record: Array
    ) -> tuple[HoppingState, Report]:
        xp, point, gradient = backend_of(record), answer.request.points[0], answer.jacobians[0, 0]
        descent = lbfgs.advanced(state.descent, point, answer.values[0], gradient, region)
        value, trials = descent.value, state.trials + 1
        margin = _LOOSE * state.typical_rise + _ROUNDINGS * region.value_eps * abs(value)
        pace = xp.maximum(descent.pace, descent.promised)
        steps = max(_HOPELESS_STEPS, _HOPELESS_STEPS_PER_VARIABLE * len(point))
        hopeless = (trials > _FEWEST_TRIALS) & (steps * pace < value - state.threshold)
        close = (pace < margin) & (value > state.lowest - margin)
        near = (abs(descent.x - state.home) / descent.units).max() <= _BACK * state.extent
        back = near & (value >= state.home_value)
        ended = hopeless | close | back | descent.has_converged(region) | descent.is_misled
        ended |= trials > _MAX_TRIALS + 10 * len(point)
        stuck = select(descent.pace > 0, 0 * state.stuck, state.stuck + ended)
        useless = (state.home_value == np.inf) & (descent.is_misled | ~gradient.any())
        useless |= stuck >= _MOST_STUCK

        state = state._replace(descent=descent, trials=trials, idle=state.idle + 1, stuck=stuck)
        state = cond(ended, lambda: _landed(state, region, margin, near), lambda: state)
        done = (ended & (state.idle > state.patience)) | useless
        return state, Report(state.home, done, polish=np.False_)

    def _hopped(self, state: HoppingState, region: Region, draws: Draws) -> HoppingState:
        xp, n, units = backend_of(state.home), len(state.home), state.descent.units
        x = region.fold(state.home + state.length * units * draws.part(0, n).normal)
        heat = -_HEAT * state.typical_rise * xp.log(draws.part(n, n + 1).uniform[0])
        descent = lbfgs.start(x, units, self.memory)
        return state._replace(
            descent=descent._replace(radius=_FIRST_RADIUS * state.length),
            threshold=state.home_value + heat,  # Metropolis's rule, drawn in advance.
            extent=(abs(x - state.home) / units).max(),
            trials=0 * state.trials,
            landed=np.False_,
        )


def _landed(state: HoppingState, region: Region, margin: Array, near: Array) -> HoppingState:
    xp, x, value = backend_of(margin), state.descent.x, state.descent.value
    rise = value - state.home_value
    returned = (near | (abs(rise) <= 10 * margin)) & (value < np.inf)
    zoom = xp.exp(_LENGTH_RATE * (_LEAVING_SHARE - choose(returned, 0, 1)))
    longest = (region.reach(state.home) / state.descent.units).max()
    # A running median, which a descent that was dropped far up cannot move much.
    typical = state.typical_rise * xp.exp(_RISE_RATE * xp.sign(rise - state.typical_rise))
    typical = choose(state.typical_rise > 0, typical, rise)
    telling = ~returned & (rise > 0) & (rise < np.inf)
    moves = (value < state.threshold) & ~(near & (rise > 0))
    home, home_value = select(moves, (x, value), (state.home, state.home_value))
    return state._replace(
        home=home,
        home_value=home_value,
        length=xp.minimum(state.length * zoom, longest),
        typical_rise=select(telling, typical, state.typical_rise),
        lowest=xp.minimum(state.lowest, value),
        idle=select(value < state.lowest - margin, 0 * state.idle, state.idle),
        landed=np.True_,
    )
