"""Steps along q-gradients from a few random directions, in O(kn) time and memory.

A survey finds the widest probes that still give slopes. From there the probes and the steps cool
over a planned number of evaluations, as in the paper. One probe always lies along the last step,
and says if that was too long or too short, as in two-point adaptation (Hansen, arXiv 0805.0231).
The metric stretches a few fading sums of the steps, as in LM-MA-ES (Loshchilov, Glasmachers and
Beyer, arXiv 1705.06693).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, unit_vector
from qgrad_jax._calculus.directions import Directions, level_of, rises
from qgrad_jax._methods.phases.global_ import direction_trials, trend
from qgrad_jax._methods.phases.global_.direction_survey import (
    NARROWING,
    ruggedness,
    survey,
    with_twins,
)
from qgrad_jax._methods.phases.global_.direction_trials import Place, Trials
from qgrad_jax._methods.phases.phase import Launch, Phase, Report, around, center_and_sides
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request


class Regime(NamedTuple):
    """The settings that go from a smooth landscape to a rugged one."""

    feedback: float
    """The change in log step length, for a last step that was wholly too long or too short."""
    tolerance: float
    """How much of that verdict is ignored. Where it is rugged, short steps end in poor minima."""
    step_cooling: float
    probe_cooling: float
    """In e-folds over the horizon."""


_SMOOTH, _RUGGED = Regime(0.3, 0.0, 5.0, 3.0), Regime(0.1, 0.3, 2.0, 2.0)
_RUGGEDNESS_RATE = 0.05

# Steps, in probe distances. Early steps may be far shorter than the probes, and so average over
# ripples. By the horizon the probes follow them down, as wide ones misjudge a lopsided kink.
_FIRST_STEP, _LONGEST_STEP = 0.3, 0.5
_SHORTEST_STEP_AT_FIRST, _SHORTEST_STEP = 0.003, 0.1

_WIDEST_PROBE, _MAX_SHARE_OF_BOX = 3.0, 0.25
_WIDENING = 3
"""In a box that dwarfs the start, later launches reach out by this power of their multiplier."""
_LEAST_ROOM = 0.1
"""It starts this many probe distances inside the box, so that a survey has two sides."""
_MAX_SURVEYS, _MAX_NARROWINGS_FOR_SATURATION = 12, 2
"""Rises stay saturated down to the smallest ripple, and so short a probe sees nothing else."""
_LEAST_FINITE_SHARE, _MAX_NARROWINGS_FOR_FAILURES = 0.75, 4
_LEAST_ALLOWANCE_FOR_A_DESCENT = 1.7
"""In evaluations a variable. With what the scheduler keeps back, it buys two-sided probes."""
_WINDOWS_PER_HORIZON, _LEAST_WINDOW = 10, 10
_LEAST_HEIGHT = 8
"""Values within this many roundings of each other cannot be ranked."""

_PATHS, _PATH_SLOWING, _PATH_WEAKENING = 5, 4.0, 1.5
"""Each path remembers this many times longer than the last, and stretches this many times less."""
_ALIKE_LOG_VARIANCE = 3.0
"""Guessed scales whose logarithms vary less are taken for draws of one size, like weights."""


class DirectionsState(NamedTuple):
    x: Array
    """Unfolded once it is taking steps, so that variables can settle on a bound."""
    scale: Array
    distance: Array
    step_length: Array
    """Of the probes and the steps, for each variable, in units of `scale`."""
    surveys_left: Array
    """0 once it is taking steps."""
    was_saturated: Array
    ruggedness: Array
    progress: Array
    horizon: Array
    """The share that has passed of this many requests."""
    affords_descent: Array
    stalled: Array
    last_step: Array
    paths: Array
    draws: Array
    """Those of the request. These three are in the coordinates of the draws."""
    trials: Trials
    trend: trend.Trend


@dataclass(frozen=True)
class RandomDirections(Phase):
    count: int
    """An even number."""

    along_axes = False

    def pairs(self, n: int) -> int:
        return self.count

    def leading(self, n: int) -> tuple[int, ...]:
        return (1 + 2 * self.count,)

    def draw_count(self, n: int) -> int:
        return Directions.draws_for(n, self.count)

    def start(self, launch: Launch, region: Region) -> DirectionsState:
        xp, x, n = backend_of(launch.x), launch.x, len(launch.x)
        zero, scale = xp.zeros((), x.dtype), _WIDEST_PROBE * _pooled(launch.spread, region.guessed)
        if region.bounded:
            widest = _MAX_SHARE_OF_BOX * region.upper - _MAX_SHARE_OF_BOX * region.lower
            guess = (
                _WIDEST_PROBE * _sizes(x, region) * launch.multiplier.astype(x.dtype) ** _WIDENING
            )
            scale = xp.minimum(xp.where(region.loose, guess, scale), widest)
            x = clip(x, region.lower + _LEAST_ROOM * scale, region.upper - _LEAST_ROOM * scale)
        return DirectionsState(
            x=x,
            scale=scale,
            distance=zero + 1,
            step_length=zero,
            surveys_left=xp.full((), _MAX_SURVEYS, np.int32),
            was_saturated=xp.zeros((), bool),
            ruggedness=zero,
            progress=zero,
            horizon=xp.maximum(launch.allowance / (2 * self.count + 1), _LEAST_WINDOW),
            affords_descent=xp.asarray(
                launch.allowance > _LEAST_ALLOWANCE_FOR_A_DESCENT * (n + self.count)
            ),
            stalled=xp.asarray(launch.stalled),
            last_step=xp.zeros_like(x),
            paths=xp.zeros((_PATHS, n), x.dtype),
            draws=xp.zeros(self.draw_count(n), x.dtype),
            trials=direction_trials.start(Place(x, zero), zero, np.False_, launch.stalled),
            trend=trend.start(x),
        )

    def ask(
        self, state: DirectionsState, region: Region, draws: Draws
    ) -> tuple[DirectionsState, Request]:
        xp, n, half = backend_of(state.x), len(state.x), self.count // 2
        state = state._replace(draws=draws.normal[: self.draw_count(n)])
        directions = Directions.of(state.draws, n, self.count)
        lengths = (state.distance * state.scale)[None]

        def at_two_distances() -> Array:
            far = with_twins(directions.rows(0, half)) * lengths
            if region.bounded:  # A probe clipped on one side alone would bend any objective.
                room = xp.minimum(state.x - region.lower, region.upper - state.x)[None]
                far = clip(far, -room, room)
            return around(state.x, xp.concatenate([far, far / NARROWING]))

        def with_the_last_step() -> Array:
            first = (np.arange(self.count) == 0)[:, None] & (state.progress > 0)
            rows = xp.where(first, state.last_step[None], directions.rows(0, self.count))
            return region.fold(around(state.x, _stretched(rows, state.paths) * lengths))

        points = cond(state.surveys_left > 0, at_two_distances, with_the_last_step)
        return state, Request(points, wanted=xp.ones(len(points), bool))

    def tell(
        self, state: DirectionsState, region: Region, answer: Answer, record: Array
    ) -> tuple[DirectionsState, Report]:
        center, surveying = answer.values[0], state.surveys_left > 0
        state, done = cond(
            surveying,
            lambda: _surveyed(state, region, answer),
            lambda: self._stepped(state, region, answer),
        )
        lowest, highest = answer.values.min(), answer.values.max()
        flat = highest - lowest <= _LEAST_HEIGHT * region.value_eps * abs(lowest)
        done |= flat
        declined = surveying & done
        x = select(state.surveys_left > 0, state.x, region.fold(state.x))
        return state, Report(x, done, polish=declined | (center < record), widely=declined)

    def _stepped(
        self, state: DirectionsState, region: Region, answer: Answer
    ) -> tuple[DirectionsState, Array]:
        center, sides = center_and_sides(answer.values)
        xp, n, dtype = backend_of(sides), len(state.x), sides.dtype
        rugged = state.ruggedness + _RUGGEDNESS_RATE * (
            ruggedness(center, sides[:, 1:]) - state.ruggedness
        )
        regime = Regime(
            *(
                smooth + rugged * (end - smooth)
                for smooth, end in zip(_SMOOTH, _RUGGED, strict=True)
            )
        )

        # Where it is rugged, only the better half counts, and the best most, as in CMA-ES.
        ranks, random = _ranks(sides), np.arange(self.count) > 0
        heights = (1 - rugged) * 2 * ranks + rugged * xp.minimum(xp.log(2 * ranks), 0)
        weights = -unit_vector(xp.where(random, rises(heights), 0))
        step = Directions.of(state.draws, n, self.count).weighted_sum(weights)

        slopes = ranks[0] - ranks[1]
        overshoot = clip(slopes[0] / xp.sqrt((slopes[1:] ** 2).sum() + 1e-9), -1, 1)
        overshoot -= clip(overshoot, -regime.tolerance, regime.tolerance)
        feedback = choose(state.progress > 0, regime.feedback * overshoot, 0)
        length = state.step_length * xp.exp(-feedback - regime.step_cooling / state.horizon)
        patience = (1 - rugged) * xp.maximum(1 - state.progress**2, 0)
        shortest = _SHORTEST_STEP * (_SHORTEST_STEP_AT_FIRST / _SHORTEST_STEP) ** patience
        distance = state.distance * xp.exp(-regime.probe_cooling / state.horizon)
        distance = clip(distance, length / _LONGEST_STEP, length / shortest)

        rates = min(2 * self.count / n, 0.5) / _PATH_SLOWING ** np.arange(_PATHS)[:, None]
        kept, added = (1 - rates).astype(dtype), np.sqrt(rates * (2 - rates)).astype(dtype)
        x = state.x + length * state.scale * _stretched(step[None], state.paths)[0]
        # Where opposite probes tie, as at a saddle, there is no slope, but one may be lower.
        x = select(weights.any(), x, region.unfold(answer.request.points[answer.values.argmin()]))

        lowest = xp.minimum(center, sides.min())
        trials, place, jumped = direction_trials.follow(
            state.trials, Place(x, distance), lowest, state.horizon, state.stalled
        )
        (x, distance), length = place, select(jumped, _FIRST_STEP * place.distance, length)

        window = xp.maximum(state.horizon / _WINDOWS_PER_HORIZON, _LEAST_WINDOW)
        followed, ended = trend.follow(
            state.trend, level_of(sides), 0 * rugged, np.inf, window, _WINDOWS_PER_HORIZON
        )
        # Under ripples, all may come good only once the probes have cooled.
        cooling = ((state.progress < 1) & (rugged < 0.5)) | (trials.left > 0)
        followed, ended = select(cooling, (state.trend, np.False_), (followed, ended))
        resolved = (distance * state.scale > region.eps * abs(x)).any()
        state = state._replace(
            x=x,
            distance=distance,
            step_length=length,
            ruggedness=rugged,
            progress=state.progress + 1 / state.horizon,
            last_step=n**0.5 * unit_vector(step),
            paths=xp.where(jumped, 0, kept * state.paths + added * step[None]),
            trials=trials,
            trend=followed,
        )
        return state, ended | ~resolved | ~xp.isfinite(x).all()


def _surveyed(
    state: DirectionsState, region: Region, answer: Answer
) -> tuple[DirectionsState, Array]:
    """Narrow the probes, or settle on them. Also says whether a descent would do better."""
    xp, (center, sides) = backend_of(state.x), center_and_sides(answer.values)
    seen, best = survey(center, sides), answer.values.argmin()
    escapes = seen.symmetric & (answer.values[best] < center)
    narrow_enough = state.surveys_left <= _MAX_SURVEYS - _MAX_NARROWINGS_FOR_SATURATION
    usable = xp.isfinite(sides).sum() >= _LEAST_FINITE_SHARE * sides.size
    fitting = (~seen.saturated | narrow_enough) & (~seen.steep | state.was_saturated)
    fitting &= usable & ~escapes
    settled, rugged = fitting | (state.surveys_left == 1), seen.ruggedness
    # A rugged landscape is best searched from just where it saturates.
    distance = state.distance * choose(
        settled, NARROWING**rugged, choose(escapes, 1, 1 / NARROWING)
    )
    # From a poor minimum even narrow probes look saturated, so it goes back to the widest, 1.
    distance = distance ** choose(settled & state.stalled, 1 - rugged, 1)
    first_step = rugged * _FIRST_STEP + (1 - rugged) * xp.minimum(seen.newton_step, _FIRST_STEP)
    widest = state.surveys_left == _MAX_SURVEYS
    last_chance = state.surveys_left <= _MAX_SURVEYS - _MAX_NARROWINGS_FOR_FAILURES
    x = select(escapes, answer.request.points[best], state.x)
    before = state
    state = state._replace(
        x=select(settled, region.unfold(x), x),
        distance=distance,
        step_length=distance * first_step,
        surveys_left=select(settled, 0 * state.surveys_left, state.surveys_left - 1),
        was_saturated=seen.saturated & xp.isfinite(sides).all(),
        ruggedness=rugged,
        trials=direction_trials.start(
            Place(region.unfold(state.x), distance), center, rugged > 0, state.stalled
        ),
    )
    # Beside a wall of failures, nearly every direction crosses it, but nearly no axis does.
    walled_in = ~(center < np.inf) | (~usable & last_chance)
    simple = (widest & seen.quadratic) | (usable & seen.separable)
    done = (simple & state.affords_descent) | walled_in
    if not region.bounded:
        return state, done
    # A box that dwarfs the start may be meant after all, if the minimum lies beyond the probes.
    wider = xp.minimum(NARROWING * state.scale, _MAX_SHARE_OF_BOX * (region.upper - region.lower))
    wider = xp.where(region.loose, wider, state.scale)
    widens = widest & fitting & (seen.newton_step >= 1) & (wider > 2 * state.scale).any()
    return select(widens, (before._replace(scale=wider), np.False_), (state, done))


def _ranks(sides: Array) -> Array:
    """On (0, 1). Ties share the middle of theirs."""
    others = sides.reshape(-1, 1, 1)
    twice = (others < sides[None]).astype(sides.dtype) + (others <= sides[None]).astype(sides.dtype)
    return twice.sum(axis=0) / (2 * sides.size)


def _stretched(rows: Array, paths: Array) -> Array:
    weights = (_PATH_WEAKENING ** -np.arange(_PATHS) / paths.shape[1]).astype(paths.dtype)
    return rows + matmul(matmul(rows, paths.T) * weights[None], paths)


def _sizes(x: Array, region: Region) -> Array:
    """At least 1. A variable that may be small by chance takes the mean, up to `region.near`."""
    xp, mean = backend_of(x), (abs(x) / len(x)).sum()
    return xp.maximum(abs(x), clip(mean, 1, region.near))


def _pooled(spread: Array, guessed: Array) -> Array:
    """A weight that is small by chance would otherwise hardly move."""
    xp, pooling = backend_of(spread), guessed & (spread > 0)
    logs, count = (
        xp.log(xp.where(pooling, spread, 1)),
        xp.maximum(pooling.sum(dtype=spread.dtype), 1),
    )
    mean = logs.sum() / count
    variance = xp.where(pooling, (logs - mean) ** 2, 0).sum() / count
    own = clip(variance / _ALIKE_LOG_VARIANCE - 1, 0, 1)
    common = xp.log(xp.where(pooling, spread / count, 0).sum())
    return xp.where(pooling, xp.exp(common + own * (logs - common)), spread)
