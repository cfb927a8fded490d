"""Local descent on q-derivatives, whose probe distance follows the step down.

The probes lie along the columns of a frame. Two-sided ones give a slope and a curvature for each,
and the columns are rescaled to equal curvature, so that minus the slope is a Newton step. The
change in slope since the last step then makes the direction conjugate to that step. Everything is
measured in columns and in that curvature, so no scale of x or of the values enters.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import across_rows, backend_of, choose, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, norm
from qgrad_jax._methods.phases.local import differences, line_search
from qgrad_jax._methods.phases.phase import (
    UNKNOWN,
    Launch,
    Phase,
    Report,
    center_and_sides,
    slots,
)
from qgrad_jax._methods.protocol import Start
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_TRIALS_RESERVED = 4
"""What a small budget keeps back from the first probes, for a line search."""
_LEAST_COSINE = 1e-3
"""Between a step and the change in slope. Below it the BFGS update is ill-conditioned."""
_MAX_FLATTENING = 10
"""BFGS is slow to unlearn too much curvature. So where a step finds less than was expected, all
columns are taken to have less, as in the self-scaling of Oren and Luenberger."""

# The next probe distance, as a share of the step. Two-sided probes reach far, to average over
# ripples; one-sided ones are biased, so they stay close.
_TWO_SIDED_PER_STEP, _ONE_SIDED_PER_STEP = 0.5, 0.025
_TRUSTED_LENGTHS, _CAUTIOUSLY_TRUSTED_LENGTHS = (0.005, 20.0), (0.3, 3.0)
"""After a line search that ends in this range, one side will do."""
_LINE_SHARE_OF_GAIN = 0.999
"""With less, it was a probe that found the best point, and the line search has failed."""

# The factors by which the probe distance may change in an iteration.
_MIN_ZOOM, _MAX_ZOOM = 1 / 30, 2
_MAX_ZOOM_AFTER_ONE_SIDE = _TWO_SIDED_PER_STEP / _ONE_SIDED_PER_STEP
_ZOOM_AFTER_A_BETTER_PROBE, _ZOOM_AFTER_NO_GAIN = 0.5, 0.25
_ZOOM_WHILE_LOST = 2 * differences.UNRESOLVED_RESCALE
"""With no finite value, it outdoes the shrinking that failed probes bring."""

# In roundings of the value: a real gain, a predicted gain worth trying for, and a usable curvature.
_LEAST_GAIN, _LEAST_PREDICTED_GAIN, _LEAST_CURVATURE = 4, 100, 300

_FLAT_SHARE, _ROUNDINGS_IN_A_TIE = 0.9, 16
"""If more of its probes change nothing, as in a network of zeros, a descent only creeps."""

# When to give up.
_MAX_FAILURES, _FAILURES_KEPT = 6, 0.8
"""Failed line searches, of which this share is kept after each success."""
_HOPELESS_ITERATIONS, _PACE_KEPT = 50, 0.7
"""It is dropped if its recent gains would not reach the record in this many iterations."""
_MIN_ITERATIONS, _MAX_ITERATIONS, _MAX_ITERATIONS_PER_VARIABLE = 2, 500, 10


class DescentState(NamedTuple):
    x: Array
    """Unfolded: see `Region.fold`."""
    value: Array
    frame: Array
    """The probe offsets: columns of a matrix, or its diagonal alone."""
    curvature: Array
    """The second difference expected along each column."""
    slope: Array
    """The first difference along each column."""
    step: Array
    """In columns: the direction during a line search, then the step taken (or zero)."""
    move: Array
    """That direction in x."""
    predicted_gain: Array
    """The fall in value over `move`, by the slope."""
    line: line_search.Line
    searching: Array
    two_sided: Array
    cautious: Array
    """Whether BFGS would be slow to mend the curvatures: among many variables, or after a global
    phase, whose gain shows that the objective is rugged."""
    next_x: Array
    next_value: Array
    """The best point seen since the probes began."""
    iteration: Array
    failures: Array
    pace: Array
    """A fading maximum of the gain in one iteration."""


def within_budget(start: Start) -> Array:
    """The mask of the first probes: one side, or a part of one, if both would leave no step."""
    xp, n, budget = backend_of(start.x), len(start.x), start.budget
    affordable = budget - xp.minimum(_TRIALS_RESERVED, (budget + 1) // 3)
    index = xp.arange(2 * n + 1, dtype=budget.dtype)
    return (index > 0) & (index <= xp.where(affordable >= 2 * n, 2 * n, xp.minimum(affordable, n)))


def _is_flat(state: DescentState, region: Region, answer: Answer) -> Array:
    """Whether nearly all probes tie with the centre, which another kernel may have rounded."""
    dtype, rounding = state.value.dtype, region.value_eps * abs(state.value)
    tiny = float(backend_of(state.x).finfo(dtype).tiny)
    # Strictly less, so that no infinite value is a tie.
    ties = abs(answer.values - state.value) < _ROUNDINGS_IN_A_TIE * rounding + tiny
    flat = ties.sum(dtype=dtype) > _FLAT_SHARE * answer.request.wanted.sum(dtype=dtype)
    return flat & (state.iteration == 0)


@dataclass(frozen=True)
class Descent(Phase):
    cautious: bool = False
    """For many variables, whose first, wide probes leave many curvatures wrong."""

    line_tolerance: ClassVar[float]
    remembers_curvature: ClassVar[bool]
    far_backtrack: ClassVar[float]
    """A trial below this share of the promised step shows that the objective is rough."""

    @abstractmethod
    def _frame(self, spread: Array) -> Array: ...

    @abstractmethod
    def _probe(self, center: Array, frame: Array, region: Region) -> Request: ...

    @abstractmethod
    def trying(self, point: Array) -> Request:
        """A request of the same shape, with `point` as its centre."""

    @abstractmethod
    def _in_x(self, frame: Array, step: Array) -> Array: ...

    @abstractmethod
    def lengths(self, frame: Array, reach: Array) -> Array:
        """The length of each column, relative to `reach`."""

    @abstractmethod
    def _conjugate(
        self, frame: Array, slope: Array, step: Array, pull: Array
    ) -> tuple[Array, Array, Array]:
        """The new frame, slope and uphill direction, for the BFGS factor `I + step pull^T`."""

    def start(self, launch: Launch, region: Region) -> DescentState:
        xp, x = backend_of(launch.x), region.unfold(launch.x)
        zeros, zero = xp.zeros_like(x), xp.zeros((), x.dtype)
        return DescentState(
            x=x,
            value=launch.value,
            frame=self._frame(launch.jittered_spread),
            curvature=zero,
            slope=zeros,
            step=zeros,
            move=zeros,
            predicted_gain=zero,
            line=line_search.start(x),
            searching=xp.zeros((), bool),
            two_sided=xp.ones((), bool),
            cautious=xp.asarray(launch.polishing | self.cautious),
            next_x=x,
            next_value=zero,
            iteration=xp.zeros((), np.int32),
            failures=zero,
            pace=zero,
        )

    def ask(
        self, state: DescentState, region: Region, draws: Draws
    ) -> tuple[DescentState, Request]:
        request = cond(
            state.searching,
            lambda: self.trying(region.fold(_trial(state))),
            lambda: self._probe(state.x, state.frame, region),
        )
        probing, unknown = ~state.searching, state.value == UNKNOWN
        wanted = slots(state.x, state.searching | unknown, probing, probing & state.two_sided)
        return state, request._replace(wanted=wanted)

    def tell(
        self, state: DescentState, region: Region, answer: Answer, record: Array
    ) -> tuple[DescentState, Report]:
        def read_probes() -> tuple[DescentState, Array, Array]:
            flat = _is_flat(state, region, answer) if self.cautious else np.False_
            return self._read_probes(state, region, answer), np.False_, flat

        rough = state.line.trial < self.far_backtrack
        state, done, flat = cond(
            state.searching,
            lambda: (*self._read_trial(state, region, answer.values[0], record), np.False_),
            read_probes,
        )
        if self.cautious and not self.remembers_curvature:  # It cannot learn a loose box's scale.
            flat |= region.loose.all()
        return state, Report(
            answer.request.points[0], done, polish=np.False_, flat=flat, rough=rough
        )

    def _read_probes(self, state: DescentState, region: Region, answer: Answer) -> DescentState:
        """Rescale and turn the frame, and aim a line search."""
        xp, n, reach = backend_of(state.x), len(state.x), region.reach(state.x)
        center, sides = center_and_sides(answer.values)
        center_probed, probed = center_and_sides(answer.request.wanted)
        value = select(center_probed, center, state.value)
        slope, curvature, scale = differences.measure(
            value, sides, probed, state.curvature, state.iteration == 0, region.value_eps
        )
        scale = xp.minimum(scale, 1 / self.lengths(state.frame, reach))

        step, change = state.step / scale, (slope - state.slope) / curvature * scale
        along, length = (step * change).sum(), norm(step)
        convex = along > _LEAST_COSINE * length * norm(change)
        if self.remembers_curvature:
            flattening = choose(convex, clip(length / norm(change), 1, _MAX_FLATTENING), 1)
            change, along = change * flattening, along * flattening
            curvature = curvature / flattening
        pull = xp.where(convex, step / (length * xp.sqrt(along)) - change / along, 0)
        frame = state.frame * across_rows(scale, state.frame)
        frame, relative, uphill = self._conjugate(frame, slope / curvature * scale, step, pull)
        move = -self._in_x(frame, uphill)
        if region.bounded:  # At first the model is separable, so this is its minimum in the box.
            kept = xp.where(state.iteration == 0, region.share_inside(state.x, move), 1)
            move, uphill, reach = move * kept, uphill * kept, xp.where(region.guessed, 1, 2) * reach
        shrink = 1 / xp.maximum(1, (abs(move) / reach).max())

        best, lowest = sides.argmin(), sides.min()
        taken = (xp.arange(n) == best % n) & (lowest < value)
        to_best_probe = xp.where(taken, choose(best < n, 1, -1), 0).astype(value.dtype)
        return state._replace(
            value=value,
            frame=frame,
            curvature=curvature,
            slope=relative * curvature,
            step=-uphill * shrink,
            move=xp.where(xp.isfinite(move * shrink), move * shrink, 0),
            predicted_gain=(relative * uphill).sum() * shrink * curvature,
            searching=xp.ones((), bool),
            next_x=state.x + self._in_x(state.frame, to_best_probe),
            next_value=xp.minimum(lowest, value),
        )

    def _read_trial(
        self, state: DescentState, region: Region, value: Array, record: Array
    ) -> tuple[DescentState, Array]:
        xp, height = backend_of(value), (value - state.value) / state.predicted_gain
        line, over = line_search.advance(state.line, height, self.line_tolerance)
        next_x, next_value = select(
            value < state.next_value, (_trial(state), value), (state.next_x, state.next_value)
        )
        state = state._replace(line=line, next_x=next_x, next_value=next_value)
        over |= ~(state.predicted_gain > 0) | ~xp.isfinite(line.trial)
        return cond(over, lambda: self._move(state, region, record), lambda: (state, np.False_))

    def _move(
        self, state: DescentState, region: Region, record: Array
    ) -> tuple[DescentState, Array]:
        """Go to the best point of the iteration, and set the next probe distance."""
        xp, (length, height) = backend_of(state.x), state.line.best
        rounding = region.value_eps * abs(state.next_value)
        gain = choose(state.value < np.inf, state.value - state.next_value, 0)
        gained = gain > _LEAST_GAIN * rounding
        success = gained & (-height * state.predicted_gain >= _LINE_SHARE_OF_GAIN * gain)
        step = xp.where(success, length * state.step, 0)
        shortest, longest = select(state.cautious, _CAUTIOUSLY_TRUSTED_LENGTHS, _TRUSTED_LENGTHS)
        trusted = success & (length >= shortest) & (length <= longest)
        if self.cautious:
            trusted &= state.iteration > 0
        two_sided = ~(trusted & self.remembers_curvature)

        per_step = choose(two_sided, _TWO_SIDED_PER_STEP, _ONE_SIDED_PER_STEP)
        most = choose(state.two_sided, _MAX_ZOOM, _MAX_ZOOM_AFTER_ONE_SIDE)
        following = clip(norm(step) / len(step) ** 0.5 * per_step, _MIN_ZOOM, most)
        retreat = choose(gained, _ZOOM_AFTER_A_BETTER_PROBE, _ZOOM_AFTER_NO_GAIN)
        resolvable = xp.minimum(xp.sqrt(_LEAST_CURVATURE * rounding / state.curvature), _MAX_ZOOM)
        zoom = xp.maximum(choose(success, following, retreat), resolvable)
        zoom = choose(state.next_value < np.inf, zoom, _ZOOM_WHILE_LOST)

        moved = state._replace(
            x=state.next_x,
            value=state.next_value,
            frame=state.frame * zoom,
            curvature=state.curvature * zoom**2,
            slope=state.slope * zoom,
            step=step / zoom,
            line=line_search.start(step),
            searching=xp.zeros((), bool),
            two_sided=two_sided,
            iteration=state.iteration + 1,
            failures=choose(success, _FAILURES_KEPT * state.failures, state.failures + 1),
            pace=xp.maximum(gain, _PACE_KEPT * state.pace),
        )
        return moved, _is_done(moved, region, success, rounding, record)


def _trial(state: DescentState) -> Array:
    return state.x + state.line.trial * state.move


def _is_done(
    state: DescentState, region: Region, success: Array, rounding: Array, record: Array
) -> Array:
    hopeless = _HOPELESS_ITERATIONS * state.pace < state.value - record
    predicted = state.predicted_gain
    exhausted = ~success & (predicted > 0) & (predicted <= _LEAST_PREDICTED_GAIN * rounding)
    # Towards a minimum at 0 the floats would go on resolving steps for ever.
    vanishing = success & (abs(state.move) <= region.eps**2 * region.reach(state.x)).all()
    too_long = state.iteration > _MAX_ITERATIONS + _MAX_ITERATIONS_PER_VARIABLE * len(state.x)
    stuck = (state.iteration > _MIN_ITERATIONS) & (hopeless | exhausted)
    return stuck | vanishing | too_long | (state.failures > _MAX_FAILURES)
