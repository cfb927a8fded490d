"""L-BFGS on exact gradients, projected onto the box. A trial that gains enough is taken at once.

See Nocedal and Wright, "Numerical Optimization", section 7.2.
"""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond, fori_loop, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._methods.phases.phase import UNKNOWN
from qgrad_jax._methods.region import Region

_ENOUGH = 1e-4
"""Of the gain that the slope predicts."""
_SHORTEST_BACKTRACK, _LONGEST_BACKTRACK = 0.1, 0.5
_MAX_MISSES, _MISSES_BEFORE_FORGETTING = 12, 4
_GROWTH = 4
"""Of the radius, and of the next step where the last one has found no curvature."""
_ROUNDINGS = 4
_PACE_KEPT = 0.4
_SMALL_BY_CHANCE = 0.01
"""Among n numbers of one scale, the least is seldom below this share of their mean over n."""


class LBFGS(NamedTuple):
    """All but the points are in `units`."""

    x: Array
    value: Array
    """`UNKNOWN` until the first trial, which is the start."""
    gradient: Array
    units: Array
    steps: Array
    changes: Array
    """Of x and of the gradient, the latest first. Each pair is scaled to a product of 1."""
    pairs: Array
    stride: Array
    """The inverse of the curvature along the last step."""
    radius: Array
    trial: Array
    misses: Array
    pace: Array
    """A fading maximum of the gain in one step."""

    @property
    def promised(self) -> Array:
        """What the trial would gain, by the slope."""
        return -(self.gradient * (self.trial - self.x) / self.units).sum()

    @property
    def is_misled(self) -> Array:
        """As by a kink, or by a gradient that is wrong or not finite."""
        return (self.misses >= _MAX_MISSES) | ~backend_of(self.x).isfinite(self.gradient).all()

    def has_converged(self, region: Region) -> Array:
        # Towards a minimum at 0 the floats would go on resolving steps for ever.
        shortest = region.eps * (abs(self.x) + region.eps * region.reach(self.x))
        vanishing = (abs(self.trial - self.x) <= shortest).all()
        return vanishing | (abs(self.promised) <= _ROUNDINGS * region.value_eps * abs(self.value))


def units_for(spread: Array, region: Region) -> Array:
    """Scales that were guessed from a start differ by chance, which would slow the descent."""
    xp = backend_of(spread)
    mean = xp.where(region.guessed, spread, 0).sum() / region.guessed.sum(dtype=spread.dtype)
    alike = region.guessed & (spread > _SMALL_BY_CHANCE * mean / len(spread))
    return xp.where(alike, mean, xp.where(spread > 0, spread, 1))


def units_borne_out(units: Array, gradient: Array, region: Region) -> Array:
    """A variable whose scale is truly small has a steep slope to show for it."""
    xp = backend_of(gradient)
    widest = xp.where(region.guessed, units, 0).max()
    shown = xp.fmin(abs(gradient * units).mean() / abs(gradient), widest)
    return xp.where(region.guessed & (shown > units / _SMALL_BY_CHANCE), shown, units)


def start(x: Array, units: Array, memory: int) -> LBFGS:
    """Its first step is one unit long."""
    xp, zero, none = backend_of(x), backend_of(x).zeros((), x.dtype), np.int32(0)
    blank = xp.zeros((memory, len(x)), x.dtype)
    return LBFGS(
        x, zero + UNKNOWN, 0 * units, units, blank, blank, none, zero, zero + 1, x, none, zero
    )


def advanced(state: LBFGS, trial: Array, value: Array, gradient: Array, region: Region) -> LBFGS:
    """After the evaluation of its trial, as the loop has rounded that."""
    state, gradient = state._replace(trial=trial), gradient * state.units
    gain = state.value - value
    taken = (state.value == UNKNOWN) | ((gain > 0) & (gain >= _ENOUGH * state.promised))
    state = cond(
        taken, lambda: _moved(state, value, gradient, region), lambda: _missed(state, value)
    )
    return cond(
        taken | (state.misses == _MISSES_BEFORE_FORGETTING),
        lambda: _aimed(state, region),
        lambda: state,
    )


def _moved(state: LBFGS, value: Array, gradient: Array, region: Region) -> LBFGS:
    xp, first = backend_of(value), state.value == UNKNOWN
    step = (state.trial - state.x) / state.units
    change = xp.where(_is_held(state.trial, gradient, region), 0, gradient - state.gradient)
    change = xp.where(region.bounded & (step == 0), 0, change)
    product = (step * change).sum()
    step_row, change_row = (vector / xp.sqrt(product) for vector in (step, change))
    stride = 1 / (change_row**2).sum()
    learnt = state._replace(
        steps=xp.concatenate([step_row[None], state.steps[:-1]]),
        changes=xp.concatenate([change_row[None], state.changes[:-1]]),
        pairs=xp.minimum(state.pairs + 1, len(state.steps)),
        stride=stride,
    )
    bolder = state._replace(
        stride=choose(first, np.inf, _GROWTH * state.stride), pairs=0 * state.pairs
    )
    return select((stride > 0) & (stride < np.inf), learnt, bolder)._replace(
        x=state.trial,
        value=value,
        gradient=xp.where(value < np.inf, gradient, np.nan),
        radius=xp.maximum(state.radius, _GROWTH * abs(step).max()),
        misses=0 * state.misses,
        pace=choose(first, 0, xp.maximum(state.value - value, _PACE_KEPT * state.pace)),
    )


def _missed(state: LBFGS, value: Array) -> LBFGS:
    """Back to the vertex of the parabola. If that goes on, the curvatures are not to be trusted."""
    vertex = state.promised / (value - state.value + state.promised) / 2
    share = choose(vertex > 0, clip(vertex, _SHORTEST_BACKTRACK, _LONGEST_BACKTRACK), 0.1)
    move, misses = share * (state.trial - state.x), state.misses + 1
    state = state._replace(trial=state.x + move, misses=misses)
    plain = state._replace(pairs=0 * state.pairs, radius=abs(move / state.units).max())
    return select(misses == _MISSES_BEFORE_FORGETTING, plain, state)


def _aimed(state: LBFGS, region: Region) -> LBFGS:
    xp, steps, changes = backend_of(state.x), state.steps, state.changes
    held = _is_held(state.x, state.gradient, region)
    gradient, places = xp.where(held, 0, state.gradient), xp.arange(len(steps))

    def back(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = (steps[index] * carry[0]).sum()
        return carry[0] - weight * changes[index], xp.where(places == index, weight, carry[1])

    def forth(count: Any, uphill: Array) -> Array:
        index = state.pairs - 1 - count
        return uphill + (weights[index] - (changes[index] * uphill).sum()) * steps[index]

    rest, weights = fori_loop(state.pairs, back, (gradient, 0 * steps[:, 0]))
    longest = state.radius / abs(gradient).max()
    stride = choose(state.pairs > 0, state.stride, xp.minimum(state.stride, longest))
    uphill = xp.where(held, 0, fori_loop(state.pairs, forth, stride * rest))
    move = -state.units * uphill * xp.minimum(1, state.radius / abs(uphill).max())
    trial = region.clip(state.x + xp.where(xp.isfinite(move), move, 0))
    return state._replace(trial=trial, stride=stride)


def _is_held(x: Array, gradient: Array, region: Region) -> Array:
    if not region.bounded:
        return np.False_
    return backend_of(x).where(gradient > 0, x <= region.lower, x >= region.upper)
