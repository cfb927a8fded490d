"""Differential evolution, with a population that fills the box and shrinks to fit the budget.

Differences between good points lie along valleys and along the walls of stiff penalties, with no
metric to learn. The trials are current-to-pbest/1/bin with an archive, and their step factor and
crossover rate follow the successes, as in L-SHADE (Tanabe and Fukunaga). Better members give more
of the differences, as in LSHADE-RSP (Stanovov, Akhmedova and Semenkin).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.rng import Draws, spun_out
from qgrad_jax._arrays.table import Table
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._methods.phases.phase import Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

# The population starts at the root of the horizon times the first of these.
_SIZE_PER_ROOT, _LAST_SIZE, _SHRINKING_POWER = 1.1, 10, 1.3
_MOST_ROWS, _ROWS_PER_VARIABLE, _MEMBERS_SHARE_OF_ROWS = 512, 64, 0.6
_ROWS_PER_MEMBER = 2.5
"""With the archive."""
_FIRST_ELITE_SHARE, _LAST_ELITE_SHARE = 0.4, 0.1
_RANK_POWER = 2
"""The greater it is, the more often the head of a difference is among the best members."""

_FIRST_FACTOR, _FACTOR_SPREAD, _LEAST_FACTOR = 0.5, 0.1, 0.05
_FIRST_CROSSOVER, _CROSSOVER_SPREAD = 0.9, 0.11
_LEARNING_PER_GENERATION = 0.3
_DRAWS_PER_TRIAL = 7
_WHOLE_DIFFERENCE_CHANCE = 0.2
"""A narrow valley holds few lattice points, but the difference of two is a whole step along it."""

_JUDGED_AFTER, _HOPELESS_SPREADS = 0.35, 100
"""Past this share of its horizon it is dropped if the record lies this many spreads below."""
_LEAST_SPREAD = 1e-9
"""Relative to the value. A descent is quicker from there."""


class EvolutionState(NamedTuple):
    points: Table
    places: Array
    """The row in `points` of each of `values`, and then of each trial."""
    values: Array
    """In order: the members, and behind them the archive of those that were beaten or dropped."""
    start: Array
    """It stands in for any point that has no finite value."""
    spent: Array
    horizon: Array
    size: Array
    means: Array
    """Of the step factor and the crossover rate."""
    controls: Array
    """A row of each, with an entry for each trial."""
    first_parent: Array
    """The trials challenge the members in order from here."""
    center: Array
    spread: Array

    def ranked(self, ranks: Array) -> Array:
        points = self.points.rows[self.places[ranks]]
        return backend_of(points).where(self.values[ranks, None] < np.inf, points, self.start[None])


@dataclass(frozen=True)
class DifferentialEvolution(Phase):
    half_request: int
    probation: int | None = None
    """The evaluations within which it must beat the record, if any."""

    along_axes = False

    def pairs(self, n: int) -> int:
        return self.half_request

    def start(self, launch: Launch, region: Region) -> EvolutionState:
        xp, x, n = backend_of(launch.x), launch.x, len(launch.x)
        rows, zero = min(_MOST_ROWS, _ROWS_PER_VARIABLE * n), xp.zeros((), x.dtype)
        trials = 2 * self.half_request
        horizon = xp.maximum(zero + launch.allowance, 1)
        return EvolutionState(
            points=Table.blank(x, rows + trials, trials),
            places=xp.arange(rows + trials, dtype=np.int32),
            values=xp.full(rows, np.inf, x.dtype),
            start=x,
            spent=zero,
            horizon=horizon,
            size=_first_size(horizon, rows),
            means=xp.asarray(np.array([_FIRST_FACTOR, _FIRST_CROSSOVER], x.dtype)),
            controls=xp.zeros((2, trials), x.dtype),
            first_parent=xp.zeros((), np.int32),
            center=xp.where(region.guessed, x, region.center),
            spread=launch.spread,
        )

    def ask(
        self, state: EvolutionState, region: Region, draws: Draws
    ) -> tuple[EvolutionState, Request]:
        xp, n, count = backend_of(state.center), len(state.center), 1 + 2 * self.half_request
        table = spun_out(draws.uniform, count, n + _DRAWS_PER_TRIAL)
        by_variable, (offset, factor, crossover, *others) = table[:, :n], table[:, n:].T
        # Cauchy and logistic draws.
        factors = state.means[0] + _FACTOR_SPREAD * xp.tan(np.pi * (factor - 0.5))
        crossovers = state.means[1] + _CROSSOVER_SPREAD * xp.log(crossover / (1 - crossover))
        controls = xp.stack([clip(factors, _LEAST_FACTOR, 1), clip(crossovers, 0, 1)])
        first_parent = (offset[0] * state.size).astype(np.int32)
        state = state._replace(controls=controls[:, 1:], first_parent=first_parent)

        sown = state.center[None] + state.spread[None] * (2 * by_variable - 1)
        bred = _trials(state, region, controls, by_variable, others)
        sowing, slots = state.spent < state.size, xp.arange(count, dtype=state.size.dtype)
        wanted = (slots > 0) & (slots <= state.size - choose(sowing, state.spent, 0))
        trials = region.whole(region.clip(select(sowing, sown, bred)))
        points = state.points.written(state.places[len(state.values) :], trials[1:])
        return state._replace(points=points), Request(trials, wanted=wanted)

    def tell(
        self, state: EvolutionState, region: Region, answer: Answer, record: Array
    ) -> tuple[EvolutionState, Report]:
        xp, rows, size = backend_of(state.center), len(state.values), state.size.astype(np.int32)
        values, sowing = answer.values[1:], state.spent < state.size
        gains = state.values[_parents(state, len(values) + 1)[1:]] - values
        wins = (sowing | (gains > 0)) & (values < np.inf)

        # A member that is beaten goes to the head of the archive.
        ranks = xp.arange(rows, dtype=np.int32)
        challenger = (ranks - state.first_parent) % size
        beaten = ~sowing & (ranks < size) & (challenger < len(wins)) & wins[challenger % len(wins)]
        kept = xp.where(beaten, state.values[size], state.values)
        ranked = xp.concatenate([kept, xp.where(wins, values, np.inf)])
        order = xp.argsort(ranked, stable=True)

        asked = answer.request.wanted.sum(dtype=values.dtype)
        weights = xp.where(wins & xp.isfinite(gains) & ~sowing, gains, 0)
        spent, first = state.spent + asked, _first_size(state.horizon, rows)
        ahead = xp.maximum(1 - (spent - first) / state.horizon, 0) ** _SHRINKING_POWER
        state = state._replace(
            places=state.places[order],
            values=ranked[order[:rows]],
            spent=spent,
            size=xp.minimum(xp.floor(_LAST_SIZE + (first - _LAST_SIZE) * ahead), first),
            means=_learned(state, weights, _LEARNING_PER_GENERATION * asked / state.size),
        )
        ripe, beats = spent >= state.horizon, state.values[0] < record
        if region.integer is not None:  # Once they agree on these, a descent is quicker.
            members = state.ranked(xp.minimum(ranks, size - 1))
            ripe |= ~sowing & ((members == members[:1]) | ~region.integer[None]).all()
            beats = np.True_
        done = ripe | (~sowing & self._is_futile(state, size, record))
        return state, Report(state.ranked(np.zeros(1, np.int32))[0], done, polish=ripe | beats)

    def _is_futile(self, state: EvolutionState, size: Array, record: Array) -> Array:
        lowest, judged = state.values[0], state.spent > _JUDGED_AFTER * state.horizon
        spread, gap = state.values[size // 2] - lowest, lowest - record
        futile = ~(spread > _LEAST_SPREAD * abs(lowest))
        if self.probation is not None:
            judged |= state.spent > self.probation
            return futile | (judged & (gap > 0))
        return futile | (judged & (gap > _HOPELESS_SPREADS * spread))


def _binomial_crossover(rates: Array, by_variable: Array, forced: Array) -> Array:
    """Which variables each trial takes from its mutant: at least the one that `forced` draws."""
    xp, n = backend_of(rates), by_variable.shape[1]
    is_forced = xp.arange(n, dtype=np.int32)[None] == (forced * n).astype(np.int32)[:, None]
    return (by_variable < rates[:, None]) | is_forced


def _first_size(horizon: Array, rows: int) -> Array:
    xp = backend_of(horizon)
    most = _MEMBERS_SHARE_OF_ROWS * rows
    return xp.floor(clip(_SIZE_PER_ROOT * xp.sqrt(horizon), _LAST_SIZE, most))


def _parents(state: EvolutionState, count: int) -> Array:
    """For each slot. That of the centre is not used."""
    steps = backend_of(state.size).arange(-1, count - 1, dtype=np.int32)
    return (state.first_parent + steps) % state.size.astype(np.int32)


def _trials(
    state: EvolutionState, region: Region, controls: Array, by_variable: Array, draws: list[Array]
) -> Array:
    xp, count, (factors, crossovers) = backend_of(controls), len(by_variable), controls
    leader, head, tail, forced = draws
    progress = state.spent / state.horizon
    elite = state.size * (_FIRST_ELITE_SHARE + (_LAST_ELITE_SHARE - _FIRST_ELITE_SHARE) * progress)
    filled = (state.values < np.inf).sum(dtype=state.size.dtype)

    def among(size: Array, fractions: Array) -> Array:
        return state.ranked((fractions * size).astype(np.int32))

    x, archived = state.ranked(_parents(state, count)), _ROWS_PER_MEMBER * state.size
    difference = among(xp.minimum(state.size, filled), head**_RANK_POWER)
    difference -= among(xp.minimum(archived, filled), tail)
    leaders = among(xp.maximum(elite, 2), leader)
    mutants = x + factors[:, None] * (leaders - x + difference)
    trials = xp.where(_binomial_crossover(crossovers, by_variable, forced), mutants, x)
    if region.integer is not None:
        whole = forced * len(state.center) % 1 < _WHOLE_DIFFERENCE_CHANCE  # Its unused digits.
        trials = xp.where(whole[:, None], leaders + difference, trials)
    inside = region.clip(trials)  # Going halfway keeps the population from settling on a bound.
    return xp.where(inside == trials, trials, x / 2 + inside / 2)


def _learned(state: EvolutionState, weights: Array, rate: Array) -> Array:
    """Towards the Lehmer means of the controls, which lean to the larger ones."""
    xp = backend_of(weights)
    weighted = (weights / weights.max())[None] * state.controls
    means = (weighted * state.controls).sum(axis=1) / weighted.sum(axis=1)
    return xp.where(xp.isfinite(means), state.means + rate * (means - state.means), state.means)
