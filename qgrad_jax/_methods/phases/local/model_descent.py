"""A descent that pays one evaluation a step, since its secants end at old points.

It steps to the minimum of a quadratic model within a trust region, which it stretches until the
model is round. Only after a step has failed does it probe, where the model is most in doubt.

It runs on the host alone. To compile it would make the first call a fifth longer.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.table import Table
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, norm
from qgrad_jax._methods.phases.local import quadratic_model
from qgrad_jax._methods.phases.local.quadratic_model import Quadratic
from qgrad_jax._methods.phases.phase import Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_ARCHIVE = 256
"""The evaluations that it keeps, from one launch to the next."""
_POINTS_PER_COEFFICIENT = 1.5
_DOUBTFUL, _BLIND = 50, 10_000
"""The doubts at which it probes: after a failed step, and in any case."""
_FIRST_PROBES = 4
"""The most for each variable before its first step. On a long slope the doubt would never fall."""
_TIE = 1e-3
"""Of two probes in equal doubt, it takes the one downhill."""
_CLIFF = 1e8
"""A secant so much steeper than most has met a penalty, which counts as a failure."""

# The trust region.
_FIRST_RADIUS = 2.5
"""In first probe distances."""
_POOR_SHARE, _GOOD_SHARE = 0.1, 0.7
"""Of the predicted gain."""
_GROWTH, _SHRINKING, _SHORTEST_STEP = 2, 0.5, 0.1
_STRETCH_RATE, _FLATTEST = 0.2, 1e-6
"""The share of the way to a round model that one step goes; the least relative curvature."""
_STIFFNESS = 1e4
"""Of a bound that holds a variable, beside the model's curvatures."""

# When to end.
_HOPELESS_STEPS, _PACE_KEPT = 10, 0.8
"""It is dropped if so many steps would not reach the record; and how its pace fades in a step."""
_EXPLORED = 0.5
"""In radii. With a lower point so near, an earlier launch has been down this basin."""
_LAST_STEP, _NARROWEST = 1e-6, 1e-4
"""In scales of the problem. The first counts only after a gain that was foreseen."""
_MOST_TRIALS, _MOST_TRIALS_BEHIND = 60, 120
"""In a long valley BFGS is quicker, so it takes over; but only from a record."""
_MOST_FAILURES, _ROUNDINGS = 3, 100


class ModelState(NamedTuple):
    archive: Table
    """A point and its value in each row."""
    origin: Array
    x: Array
    value: Array
    frame: Array
    inverse: Array
    """The trust region is the unit ball in the columns of `frame`, and the model is in those."""
    hessian: Array
    axes: Array
    """Its eigenvectors."""
    trial: Array
    promised: Array
    """The gain that the model predicts for the trial; 0 for a probe."""
    doubtful: Array
    pace: Array
    """A fading maximum of the gain in one step; 0 before the first."""
    trials: Array
    failures: Array

    @property
    def conjugate_frame(self) -> Array:
        return self.frame @ self.axes

    @property
    def request(self) -> Request:
        return Request(self.trial[None], wanted=np.ones(1, bool))

    def in_columns(self, points: Array) -> Array:
        return (points - self.x) @ self.inverse.T


class ModelDescent(Phase):
    along_axes = False

    def pairs(self, n: int) -> int:
        return 0

    def start(self, launch: Launch, region: Region) -> ModelState:
        x, n, radii = launch.x, len(launch.x), _FIRST_RADIUS * launch.jittered_spread
        blank, zero = np.full((_ARCHIVE, n + 1), np.inf), np.float64(0)
        return ModelState(
            archive=Table(blank, np.zeros(1, np.int32), blank[:1]),
            origin=x,
            x=x,
            value=zero + np.inf,
            frame=np.diag(radii),
            inverse=np.diag(np.where(radii > 0, 1 / radii, 0)),
            hessian=np.zeros((n, n)),
            axes=np.eye(n),
            trial=x,
            promised=zero,
            doubtful=np.True_,
            pace=zero,
            trials=np.int32(0),
            failures=np.int32(0),
        )

    def ask(self, state: ModelState, region: Region, draws: Draws) -> tuple[ModelState, Request]:
        return state, state.request

    def tell(
        self, state: ModelState, region: Region, answer: Answer, record: Array
    ) -> tuple[ModelState, Report]:
        point, value = answer.request.points[0], answer.values[0]
        cliff = _secants(state)[-1]
        if value - state.value > cliff * _span(norm(state.in_columns(point))):
            value = np.float64(np.inf)
        share = (state.value - value) / state.promised if state.promised > 0 else np.nan
        short = (abs(point - state.x) <= _LAST_STEP * region.near).all()
        state = _moved(state, point, value, share)
        if not (state.archive.rows[:, :-1] == point).all(axis=1).any():
            state = _remembering(state, np.append(point, value))
        elif state.trials > 1 and not state.promised and value < np.inf:
            state = _zoomed(state, _SHRINKING)  # Nearer points have crowded this probe out.
        steps, rises, _ = _secants(state)
        gathering = state.pace == 0 and state.trials < _FIRST_PROBES * len(point)
        under_way = state.pace > 0
        state = _aimed(state, region, steps, rises, wary=gathering or share <= _POOR_SHARE)

        rounded = 0 < state.promised <= _ROUNDINGS * region.value_eps * abs(state.value)
        converged = (short | rounded) & (abs(share - 1) < 0.5)
        dropped = under_way & _is_beaten(state, steps, rises, record)
        return state, _report(state, region, record, converged, dropped)


def informed(state: ModelState, points: np.ndarray, values: np.ndarray) -> ModelState:
    """Of evaluations made elsewhere, the lowest first."""
    return reduce(_remembering, np.column_stack([points, values])[: _ARCHIVE // 2][::-1], state)


def has_a_slope(state: ModelState) -> bool:
    """Whether its old points are enough for one."""
    return bool((state.archive.rows[:, -1] < np.inf).sum() > len(state.x))


def _is_beaten(state: ModelState, steps: Array, rises: Array, record: Array) -> Array:
    """Whether it falls too slowly to reach the record, or has met the path of an earlier launch."""
    pace = max(state.pace, state.promised)
    hopeless = (state.promised > 0) & (_HOPELESS_STEPS * pace < state.value - record)
    return hopeless | (((steps**2).sum(axis=1) < _EXPLORED**2) & (rises < 0)).any()


def _report(
    state: ModelState, region: Region, record: Array, converged: Array, dropped: Array
) -> Report:
    """BFGS takes over where it is stuck at a record, and starts wide where it is lost."""
    leads = state.value < record
    narrow = (abs(state.frame).max(axis=1) <= _NARROWEST * region.near).all()
    stuck = narrow | (state.trials > (_MOST_TRIALS if leads else _MOST_TRIALS_BEHIND))
    failing = (state.failures > _MOST_FAILURES) | ~(state.value < np.inf)
    lost = failing | (stuck & leads & (state.pace == 0))
    done, polish = converged | dropped | stuck | lost, lost | (stuck & leads & ~converged)
    # No model fits steps or kinks. If the first collapses, secants begin where it did.
    rough = narrow & ~converged & (record == np.inf)
    return Report(
        state.origin if rough else state.x, done, polish, widely=lost | rough, smooth=converged
    )


def _remembering(state: ModelState, row: np.ndarray) -> ModelState:
    """In place of the oldest."""
    places = (state.archive.places + 1) % _ARCHIVE
    return state._replace(archive=state.archive.written(places, row[None]))


def _span(distance: Array) -> Array:
    """How a quadratic grows."""
    return distance + distance**2


def _secants(state: ModelState) -> tuple[np.ndarray, np.ndarray, float]:
    """The steps to the nearest old points and the rises there; and the steepness of a cliff."""
    rows = state.archive.rows[state.archive.rows[:, -1] < np.inf]
    steps, rises = state.in_columns(rows[:, :-1]), rows[:, -1] - state.value
    distances = np.sqrt((steps**2).sum(axis=1))
    usable = np.flatnonzero((distances > 0) & np.isfinite(rises) & np.isfinite(distances**3))
    count = int(_POINTS_PER_COEFFICIENT * quadratic_model.coefficient_count(len(state.x))) + 2
    nearest = usable[distances[usable].argsort(kind="stable")[:count]]
    slopes = rises[nearest] / _span(distances[nearest])
    sizes = np.sort(abs(slopes[slopes != 0]))
    cliff = _CLIFF * sizes[(len(sizes) - 1) // 2] if len(sizes) else np.inf
    return steps[kept := nearest[slopes <= cliff]], rises[kept], cliff


def _moved(state: ModelState, point: Array, value: Array, share: Array) -> ModelState:
    """To the trial if that has gained. A step resizes the region."""
    length, zoom = norm(state.in_columns(point)), 1.0
    if value == np.inf:
        state, zoom = state._replace(failures=state.failures + 1), _SHRINKING
    elif share > _POOR_SHARE:
        zoom = max(_SHRINKING, length * (_GROWTH if share > _GOOD_SHARE else 1))
    elif state.promised > 0:  # A poor step says little of the radius while the model is in doubt.
        zoom = _SHRINKING * max(length, _SHORTEST_STEP)
        zoom = clip(length, _SHRINKING, 1) if state.doubtful else zoom
    if state.promised > 0:
        fading = _PACE_KEPT * (state.pace or state.promised)
        state = state._replace(pace=max(state.value - value, fading))
    if value < state.value:
        state = state._replace(x=point, value=value)
    return _zoomed(state, zoom)._replace(trials=state.trials + 1)


def _aimed(
    state: ModelState, region: Region, steps: Array, rises: Array, wary: Array
) -> ModelState:
    probes = region.clip(state.x + np.vstack([state.frame.T, -state.frame.T]))
    offsets = state.in_columns(probes)
    earlier = state.hessian * (state.pace > 0)  # A first probe may since have proved a cliff.
    model, doubts = quadratic_model.fitted(earlier, steps, rises, offsets)
    if not np.isfinite(model.hessian).all():
        model = Quadratic(0 * state.x, earlier)
    curvatures, axes = _eigen(model.hessian)
    state = state._replace(hessian=model.hessian, axes=axes, doubtful=doubts.max() > _DOUBTFUL)
    if not ((wary and state.doubtful) or doubts.max() > _BLIND):
        along = _along_bounds(state, region, model) or (curvatures, axes)
        moves = quadratic_model.damped_steps(model.slope, *along)
        trials = region.clip(state.x + moves @ state.frame.T)
        if (gains := -model.at(state.in_columns(trials))).max() > 0:
            state = state._replace(trial=trials[gains.argmax()], promised=gains.max())
            return _stretched(state, curvatures)
    probe = probes[(doubts * (1 - _TIE * np.sign(offsets @ model.slope))).argmax()]
    state = state._replace(trial=probe, promised=np.float64(0))
    return state if state.doubtful else _zoomed(state, _SHRINKING)


def _along_bounds(
    state: ModelState, region: Region, model: Quadratic
) -> tuple[Array, Array] | None:
    """The curvatures and their axes, with a stiff spring on each variable that a bound holds."""
    if not region.bounded:
        return None
    slope = model.slope @ state.inverse
    held = ((slope > 0) & (state.x <= region.lower)) | ((slope < 0) & (state.x >= region.upper))
    if not held.any():
        return None
    normals = state.frame[held] / abs(state.frame[held]).max(axis=1, keepdims=True)
    stiffness = _STIFFNESS * (abs(model.hessian).max() + abs(model.slope).max())
    return _eigen(model.hessian + stiffness * normals.T @ normals)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    return np.linalg.eigh(np.where(np.isfinite(matrix), matrix, 0))


def _zoomed(state: ModelState, zoom: Array) -> ModelState:
    return state._replace(
        frame=state.frame * zoom, inverse=state.inverse / zoom, hessian=state.hessian * zoom**2
    )


def _stretched(state: ModelState, curvatures: Array) -> ModelState:
    """Towards equal curvatures, at the same volume."""
    axes, sizes = state.axes, abs(curvatures)
    logs = np.log(np.fmax(sizes / sizes.max(), _FLATTEST))
    logs = clip((logs.mean() - logs) / 2, -1, 1)
    factors = np.exp(_STRETCH_RATE * (logs - logs.mean()))
    stretch = axes * factors @ axes.T
    return state._replace(
        frame=state.frame @ stretch,
        inverse=axes / factors @ axes.T @ state.inverse,
        hessian=stretch @ state.hessian @ stretch,
    )
