"""Descents under noise from several starts. Early in the budget the best one gets all the rest."""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._calculus.secants import resolution
from qgrad_jax._calculus.tally import Tally
from qgrad_jax._methods.noisy.descent import Descent, Secants, measured, moved, step_length
from qgrad_jax._methods.noisy.frames import Frames, through
from qgrad_jax._methods.noisy.multipliers import Multipliers
from qgrad_jax._methods.protocol import Facts, Start, Step, Traits
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_SPREAD_PER_DISTANCE = 1.5
_SETTLED_GAIN = 0.3
"""From here on a descent only averages, so it has found its basin."""
_EXPLORING_SHARE, _NEEDED_BY_ONE = 0.5, 500
"""Of the budget beyond so many evaluations a variable."""
_HOPELESS, _OLD_ENOUGH = 3, 10
"""A descent that lags by this many of its own rises a variable is dropped, after so many steps."""
_PACES = 3
"""Later descents take turns with steps that are shorter by halves, and so see past more ripples."""
_MOST_IDLE = 5
"""Iterations in a row whose probes all have the same value, or all fail."""
_ROUNDINGS = 4


class Attempt(NamedTuple):
    descent: Descent
    multipliers: Multipliers | None
    idle: Array
    """It has ended once this is `_MOST_IDLE`."""

    @classmethod
    def at(cls, x: Array, spread: Array, pace: Any, region: Region) -> Self:
        multipliers = Multipliers.blank(x, region.form) if region.form.constraints else None
        return cls(Descent.at(region.unfold(x), spread, pace), multipliers, np.int32(0))

    def is_sound(self, region: Region) -> Any:
        found = self.descent.age > 0
        return found if self.multipliers is None else found & self.multipliers.are_met(region.form)


class NoisyState(NamedTuple):
    frames: Frames
    x: Array
    current: Attempt
    kept: Attempt
    """The best earlier one, if there is a `rival`."""
    rival: Array
    lag: Array
    """A running mean of how far the current one's value lies above the kept one's."""
    spread: Array
    budget: Array
    spent: Array
    restarts: Array

    def constraint_sizes(self, region: Region) -> Array:
        """About their slopes times the scale of the problem."""
        descent, multipliers, _ = self._leader
        assert multipliers is not None
        return multipliers.sizes_over(descent, region)

    def restored(self, region: Region, constraints: Array, tries: Array) -> Self:
        """With `x` moved to meet constraints that had these values there."""
        descent, multipliers, _ = self._leader
        assert multipliers is not None
        move = multipliers.restoring(descent, region, constraints, tries)
        return self._replace(x=region.fold(region.unfold(self.x) + move))

    @property
    def _leader(self) -> Attempt:
        return select(self.rival & ~(self.lag < 0), self.kept, self.current)


def traits(facts: Facts) -> Traits:
    frames = Frames.of(facts)
    return Traits(
        draw_count=frames.draw_count + facts.n,
        width=frames.slots,
        along_axes=False,
        fixed_cost=frames.slots,
        most_paid=frames.slots if facts.batch > 1 else None,
        samples=frames.count + 1,
    )


def opened(start: Start, region: Region, distance: Scalar) -> NoisyState:
    xp, x = backend_of(start.x), start.x
    spread, zero = (
        (_SPREAD_PER_DISTANCE * distance * region.near).astype(x.dtype),
        xp.zeros((), x.dtype),
    )
    first, frames = Attempt.at(x, spread, 1, region), Frames.of(start.facts)
    budget = start.budget.astype(x.dtype)
    return NoisyState(frames, x, first, first, np.False_, zero, spread, budget, zero, np.int32(0))


def step(state: NoisyState, region: Region, draws: Draws) -> Step[NoisyState]:
    frames, descent, xp = state.frames, state.current.descent, backend_of(state.x)
    directions, lengths = frames.directions(draws)
    offsets = directions * (frames.n**0.5 * lengths[:, None])
    points = frames.joined(descent.x, through(descent.metric, offsets), state.kept.descent.average)
    wanted = state.rival | (np.arange(frames.slots) < frames.slots - 1)
    answer = yield Request(region.fold(points), None, wanted, xp.asarray(frames.samples))

    current, weights = _advanced(
        state.current, answer, directions, lengths, offsets, frames, region
    )
    state = state._replace(
        current=current, lag=_lag(state, answer, weights, region), spent=state.spent + frames.slots
    )
    state = _after_an_attempt(state, region, draws.uniform[frames.draw_count :])
    return state._replace(x=region.fold(state._leader.descent.average))


def _advanced(
    old: Attempt,
    answer: Answer,
    directions: Array,
    lengths: Array,
    offsets: Array,
    frames: Frames,
    region: Region,
) -> tuple[Attempt, Array]:
    """Also gives the weights of the constraints."""
    xp, form, (descent, multipliers, _) = backend_of(lengths), region.form, old
    failed = ~(answer.values < np.inf)
    rows = xp.concatenate([answer.values[:, None], answer.vectors[:, : form.constraints]], axis=1)
    rows = xp.where(failed[:, None], np.nan, rows)
    parts = frames.parts(rows)
    levels = Tally.empty(rows[0]).plus(parts.sides.reshape(-1, rows.shape[1])).mean
    parts = parts._replace(centers=xp.where(xp.isnan(parts.centers), levels[None], parts.centers))
    sides, again = frames.above_centers(parts), parts.odd_again
    weights, bends = xp.ones(1, rows.dtype), 0 * lengths
    if multipliers is not None:
        own = frames.parts(rows[:, 1:])
        multipliers = multipliers.observed(descent, own, offsets, frames)
        weights = xp.concatenate([weights, multipliers.values])
        bends = multipliers.bends(own, descent, region)
    sides = (sides * weights[None, None]).sum(axis=2) + bends[None]

    # A failure counts as somewhat worse than any value.
    finite = xp.isfinite(sides)
    low, high = xp.where(finite, sides, 0).min(), xp.where(finite, sides, 0).max()
    sides = xp.where(finite, sides, high + xp.where(high > low, (high - low) / 4, finite.any()))
    again = (again * weights).sum()
    again = xp.where(xp.isfinite(again), again, (sides[0, 0] - sides[1, 0]) / 2)
    later, down, bends = measured(descent, Secants(directions, lengths, sides, again), frames)
    if multipliers is not None:
        multipliers, down = multipliers.steered(later, down, frames, form)
    move = step_length(later, frames) * down
    blur = 0 * later.noise if multipliers is None else multipliers.blur(form)
    later, change = moved(later, down, directions, bends, blur, frames, region)
    new = Attempt(later, multipliers and multipliers.moved(move, change), np.int32(0))

    rounding = _ROUNDINGS * region.value_eps * abs(levels * weights).sum()
    tells = (
        ((abs(sides).max() > rounding) | move.any() & (multipliers is not None))
        & xp.isfinite(later.metric).all()
        & xp.isfinite(later.x).all()
    )
    resolved = (later.spread > _ROUNDINGS * resolution(later.x, region.eps)).any()
    return select(tells & resolved, new, old._replace(idle=old.idle + 1)), weights[1:]


def _lag(state: NoisyState, answer: Answer, weights: Array, region: Region) -> Array:
    """A miss of a constraint is charged at the multiplier's price."""
    xp, misses = backend_of(state.lag), region.form.violations(answer.vectors)
    charged = answer.values + 2 * (abs(weights)[None] * misses).sum(axis=1)
    gap, lag = charged[0] - charged[-1], state.lag
    gap = xp.where(xp.isfinite(gap), gap, xp.where(charged[0] < np.inf, lag, abs(lag)))
    # It forgets as quickly as the descent improves.
    return lag + state.current.descent.memory_rate * (gap - lag)


def _after_an_attempt(state: NoisyState, region: Region, uniform: Array) -> NoisyState:
    xp, current, kept = backend_of(state.x), state.current, state.kept
    limit = _EXPLORING_SHARE * (state.budget - _NEEDED_BY_ONE * state.frames.n)
    attempts, descent = (state.restarts + 1).astype(state.x.dtype), current.descent
    hopeless = state.lag > _HOPELESS * xp.hypot(descent.rise, descent.slope) * state.frames.n
    room = state.spent * (1 + 1 / attempts) < limit
    settled = (descent.gain < _SETTLED_GAIN) & (state.rival | room)
    settled |= state.rival & hopeless & (descent.age > _OLD_ENOUGH)
    cut = state.rival & (kept.idle < _MOST_IDLE) & (state.spent > limit)
    ended = (current.idle >= _MOST_IDLE) | settled | cut

    wins = ~state.rival | (current.is_sound(region) & (state.lag < 0))
    best = select(wins, current, kept)
    again = room | (best.idle >= _MOST_IDLE)
    # With no box to say where, look further each time that nothing was found.
    found = best.is_sound(region)
    wider = xp.where(best.descent.age > 0, 1, 2 ** (attempts % 12))
    around = xp.where(
        region.guessed | region.loose, region.fold(best.descent.average), region.center
    )
    reach = xp.where(region.guessed | region.loose, 2 * region.near * wider, region.width)
    x = region.fold(around + reach * (2 * uniform - 1))
    fresh = Attempt.at(x, state.spread, 0.5 ** (attempts % _PACES), region)
    later = state._replace(
        current=select(again, fresh, best),
        kept=best,
        rival=again & found,
        lag=0 * state.lag,
        restarts=state.restarts + 1,
    )
    return select(ended, later, state)
