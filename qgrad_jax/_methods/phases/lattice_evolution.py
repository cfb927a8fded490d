"""Differential evolution, for integer variables.

A narrow valley holds few lattice points, and steps of 1 leave it. But the difference of two good
points is itself a whole step along the valley. The trials are current-to-pbest/1/bin, as in JADE
(Zhang and Sanderson), and each member passes on the step factor and crossover rate that made it,
as in jDE (Brest and others). Unlike `evolution`, it plans by no budget, and hands over to a descent
as soon as its members agree on the integers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select, with_block
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.evolution import binomial_crossover
from qgrad_jax._methods.phases.phase import Launch, Phase, Report, slots
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_MOST_BLOCKS = 8
_SCALAR_DRAWS = 8
_ELITE_SHARE = 0.25
_FIRST_FACTOR, _FIRST_CROSSOVER = 0.6, 0.9
_RENEWAL_CHANCE, _LEAST_FACTOR = 0.2, 0.3
_WHOLE_DIFFERENCE_CHANCE = 0.2
"""A leader plus a whole difference needs no rounding, so it keeps to the valley."""
_FEWEST_GENERATIONS, _MOST_IDLE_GENERATIONS, _MOST_GENERATIONS = 3, 30, 100
_HOPELESS_SPREADS = 10
"""It is dropped if the record lies this many spreads of the members' values below."""


class Members(NamedTuple):
    """Each has a row for each member."""

    values: Array
    factors: Array
    crossovers: Array
    points: Array


class LatticeState(NamedTuple):
    members: Members
    trials: Members
    """For the block of members that is being challenged."""
    size: Array
    challenged: Array
    idle: Array
    """The trials in all, and since the last gain."""
    spread: Array


@dataclass(frozen=True)
class LatticeEvolution(Phase):
    """It has `effort` blocks of 2n members, and a request challenges one block."""

    along_axes = False

    def draws(self, n: int) -> int:
        return 2 * n * (n + _SCALAR_DRAWS)

    def start(self, launch: Launch, region: Region) -> LatticeState:
        xp, x, block = backend_of(launch.x), launch.x, 2 * len(launch.x)

        def blank(count: int) -> Members:
            first = np.inf, _FIRST_FACTOR, _FIRST_CROSSOVER
            values, factors, crossovers = (xp.full(count, each, x.dtype) for each in first)
            return Members(values, factors, crossovers, xp.zeros((count, len(x)), x.dtype))

        size, zero = block * xp.minimum(launch.effort, _MOST_BLOCKS), xp.zeros((), np.int32)
        members = blank(_MOST_BLOCKS * block)
        return LatticeState(members, blank(block), size, zero, zero, launch.spread)

    def ask(
        self, state: LatticeState, region: Region, noise: Noise
    ) -> tuple[LatticeState, Request]:
        xp, n = backend_of(state.spread), len(state.spread)
        draws = noise.uniform[: self.draws(n)].reshape(2 * n, -1)
        scalars, by_variable = draws.T[:_SCALAR_DRAWS], draws[:, _SCALAR_DRAWS:]
        trials = _bred(state, region, scalars, by_variable)
        sown = region.center[None] + state.spread[None] * (2 * by_variable - 1)
        points = region.clip(select(state.challenged < state.size, sown, trials.points))
        points = region.whole(points)
        request = Request(xp.concatenate([points[:1], points]), wanted=slots(state.spread, False))
        return state._replace(trials=trials._replace(points=points)), request

    def tell(
        self, state: LatticeState, region: Region, answer: Answer, record: Array
    ) -> tuple[LatticeState, Report]:
        xp, places = backend_of(state.spread), _block(state)
        trials = state.trials._replace(values=answer.values[1:])
        wins = trials.values <= state.members.values[places]

        def survivors(kept: Array, new: Array) -> Array:
            won = wins.reshape(-1, *(1,) * (new.ndim - 1))
            return with_block(kept, places[0], xp.where(won, new, kept[places]))

        gained = trials.values.min() < state.members.values.min()
        state = state._replace(
            members=Members(*map(survivors, state.members, trials)),
            challenged=state.challenged + len(places),
            idle=select(gained, 0 * state.idle, state.idle + len(places)),
        )
        best = state.members.points[state.members.values.argmin()]
        return state, Report(best, _is_over(state, region, best, record), polish=np.True_)


def _block(state: LatticeState) -> Array:
    count = len(state.trials.values)
    return state.challenged % state.size + backend_of(state.spread).arange(count, dtype=np.int32)


def _bred(state: LatticeState, region: Region, scalars: Array, by_variable: Array) -> Members:
    """A trial for each member of the block."""
    xp, members = backend_of(scalars), state.members
    elite, first, second, renewal, factor, crossover, forced, kind = scalars
    parents = Members(*(field[_block(state)] for field in members))

    def pick(fractions: Array) -> Array:
        return (fractions * state.size.astype(fractions.dtype)).astype(np.int32)

    factor = _LEAST_FACTOR + (1 - _LEAST_FACTOR) * factor
    factors = xp.where(renewal < _RENEWAL_CHANCE, factor, parents.factors)
    crossovers = xp.where(renewal > 1 - _RENEWAL_CHANCE, crossover, parents.crossovers)
    x, leaders = (
        parents.points,
        members.points[members.values.argsort()[pick(_ELITE_SHARE * elite)]],
    )
    differences = members.points[pick(first)] - members.points[pick(second)]
    crossed = binomial_crossover(crossovers, by_variable, forced)
    points = xp.where(crossed, x + factors[:, None] * (leaders - x + differences), x)
    points = xp.where(kind[:, None] < _WHOLE_DIFFERENCE_CHANCE, leaders + differences, points)
    inside = region.clip(points)
    points = xp.where((inside == points) | region.integer[None], inside, (inside + x) / 2)
    return Members(parents.values, factors, crossovers, points)


def _is_over(state: LatticeState, region: Region, best: Array, record: Array) -> Array:
    """Once the members agree on the integer variables, a descent is quicker with the others."""
    xp, (values, *_, points) = backend_of(best), state.members
    unused, lowest = xp.arange(len(values), dtype=np.int32) >= state.size, values.min()
    spread = xp.where(unused, 0, values - lowest).sum() / state.size.astype(values.dtype)
    agreed = ((points == best[None]) | ~region.integer[None] | unused[:, None]).all()
    hopeless = ~(_HOPELESS_SPREADS * spread > xp.maximum(lowest - record, 0))
    stale = state.idle >= _MOST_IDLE_GENERATIONS * state.size
    over = agreed | hopeless | stale | (state.challenged > _MOST_GENERATIONS * state.size)
    return over & (state.challenged > _FEWEST_GENERATIONS * state.size)
