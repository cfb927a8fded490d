"""A descent that pays one evaluation a step, since its secants end at old points.

It steps to the minimum of a quadratic model within a trust region, which it stretches until the
model is round. Only after a step has failed does it probe, where the model is most in doubt.
"""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.table import Table
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, matvec, norm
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
_TIE = 1e-3

# The trust region.
_FIRST_RADIUS = 2.5
"""In first probe distances."""
_POOR_SHARE, _GOOD_SHARE = 0.1, 0.7
"""Of the predicted gain."""
_GROWTH, _SHRINKING, _SHORTEST_STEP = 2, 0.5, 0.1
_STRETCH_RATE, _FLATTEST = 0.2, 1e-6
_STIFFNESS = 1e4
"""Of a bound that holds a variable, beside the model's curvatures."""

# When to end.
_HOPELESS_STEPS, _PACE_KEPT = 10, 0.8
_EXPLORED = 0.5
"""In radii. With a lower point so near, an earlier launch has been down this basin."""
_LAST_STEP, _NARROWEST = 1e-6, 1e-5
"""In scales of the problem. The first counts only after a gain that was foreseen."""
_MOST_TRIALS, _MOST_TRIALS_BEHIND = 120, 360
"""In a long valley BFGS is quicker, so it takes over; but only from a record."""
_MOST_FAILURES = 3


class ModelState(NamedTuple):
    archive: Table
    """A point and its value in each row."""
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
        return matmul(self.frame, self.axes)

    def in_columns(self, points: Array) -> Array:
        return matmul(points - self.x[None], self.inverse.T)


class ModelDescent(Phase):
    along_axes = False

    def pairs(self, n: int) -> int:
        return 0

    def start(self, launch: Launch, region: Region) -> ModelState:
        xp, x, radii = backend_of(launch.x), launch.x, _FIRST_RADIUS * launch.spread
        archive, zero = Table.blank(xp.append(x, x[0]), _ARCHIVE, 1), xp.zeros((), x.dtype)
        return ModelState(
            archive=archive._replace(rows=archive.rows + np.inf, latest=archive.latest + np.inf),
            x=x,
            value=zero + np.inf,
            frame=xp.diag(radii),
            inverse=xp.diag(xp.where(radii > 0, 1 / xp.where(radii > 0, radii, 1), 0)),
            hessian=xp.zeros((len(x), len(x)), x.dtype),
            axes=xp.eye(len(x), dtype=x.dtype),
            trial=x,
            promised=zero,
            doubtful=xp.ones((), bool),
            pace=zero,
            trials=xp.zeros((), np.int32),
            failures=xp.zeros((), np.int32),
        )

    def ask(self, state: ModelState, region: Region, draws: Draws) -> tuple[ModelState, Request]:
        return state, Request(state.trial[None], wanted=backend_of(state.x).ones(1, bool))

    def tell(
        self, state: ModelState, region: Region, answer: Answer, record: Array
    ) -> tuple[ModelState, Report]:
        xp, point, value = backend_of(record), answer.request.points[0], answer.values[0]
        share = choose(state.promised > 0, (state.value - value) / state.promised, 1)
        foreseen = (state.promised > 0) & (abs(share - 1) < 0.5)
        state, latest = _moved(state, point, value, share), xp.append(point, value)[None]
        rows = xp.concatenate([state.archive.rows, latest])
        steps, rises = state.in_columns(rows[:, :-1]), rows[:, -1] - state.value
        distances = xp.sqrt((steps**2).sum(axis=1))

        count = int(_POINTS_PER_COEFFICIENT * quadratic_model.coefficient_count(len(point))) + 2
        nearest = xp.argsort(xp.where(distances > 0, distances, np.inf), stable=True)[:count]
        under_way = state.pace > 0
        wary = ~(under_way & (share > _POOR_SHARE))
        state = _aimed(state, region, steps[nearest], rises[nearest], wary)
        state = state._replace(archive=_remembering(state.archive, latest))

        stepping, pace = state.promised > 0, xp.maximum(state.pace, state.promised)
        hopeless = stepping & (_HOPELESS_STEPS * pace < state.value - record)
        explored = ((distances < _EXPLORED) & (rises < 0)).any()
        short = (abs(state.trial - state.x) <= _LAST_STEP * region.near).all()
        converged, leads = foreseen & short, state.value < record
        narrow = (abs(state.frame).max(axis=1) <= _NARROWEST * region.near).all()
        stuck = narrow | (state.trials > select(leads, _MOST_TRIALS, _MOST_TRIALS_BEHIND))
        lost = (state.failures > _MOST_FAILURES) | ~(state.value < np.inf)
        lost |= ~xp.isfinite(state.hessian).all() | (stuck & leads & ~under_way)
        done = converged | stuck | lost | (under_way & (hopeless | explored))
        polish = lost | (stuck & leads & ~converged)
        return state, Report(state.x, done, polish, widely=lost, smooth=converged)


def informed(state: ModelState, points: np.ndarray, values: np.ndarray) -> ModelState:
    """Of evaluations made elsewhere, the lowest first."""
    archive = state.archive
    for row in np.column_stack([points, values])[: _ARCHIVE // 2][::-1]:
        archive = _remembering(archive, row[None])
    return state._replace(archive=archive)


def _remembering(archive: Table, latest: Array) -> Table:
    """In place of its oldest row."""
    return archive.written((archive.places + 1) % _ARCHIVE, latest)


def _moved(state: ModelState, point: Array, value: Array, share: Array) -> ModelState:
    """To the trial if that has gained. A step resizes the region."""
    xp, stepped = backend_of(value), state.promised > 0
    length = norm(matvec(state.inverse, point - state.x))
    # A failure says little of the radius while the model is in doubt.
    shrunk = choose(
        state.doubtful, clip(length, _SHRINKING, 1), _SHRINKING * xp.maximum(length, _SHORTEST_STEP)
    )
    grown = xp.maximum(_SHRINKING, length * choose(share > _GOOD_SHARE, _GROWTH, 1))
    zoom = choose(stepped, choose(share > _POOR_SHARE, grown, shrunk), 1)
    zoom = choose(value < np.inf, zoom, _SHRINKING)
    earlier = choose(state.pace > 0, state.pace, state.promised)
    x, lowest = select(value < state.value, (point, value), (state.x, state.value))
    return _zoomed(state, zoom)._replace(
        x=x,
        value=lowest,
        pace=choose(stepped, xp.maximum(state.value - value, _PACE_KEPT * earlier), state.pace),
        trials=state.trials + 1,
        failures=state.failures + ~(value < np.inf),
    )


def _aimed(
    state: ModelState, region: Region, steps: Array, rises: Array, wary: Array
) -> ModelState:
    xp, x = backend_of(steps), state.x[None]
    probes = region.clip(x + xp.concatenate([state.frame.T, -state.frame.T]))
    offsets = state.in_columns(probes)
    model, doubts = quadratic_model.fitted(state.hessian, steps, rises, offsets)
    probe = probes[(doubts * (1 - _TIE * xp.sign(matvec(offsets, model.slope)))).argmax()]

    curvatures, axes = _eigen(model.hessian)
    moves = quadratic_model.damped_steps(
        model.slope, *_along_bounds(state, region, model, (curvatures, axes))
    )
    trials = region.clip(x + matmul(moves, state.frame.T))
    gains, doubtful = -model.at(state.in_columns(trials)), doubts.max() > _DOUBTFUL
    probing = (wary & doubtful) | (doubts.max() > _BLIND) | ~(gains.max() > 0)
    state = state._replace(
        hessian=model.hessian,
        axes=axes,
        trial=xp.where(probing, probe, trials[gains.argmax()]),
        promised=choose(probing, 0, gains.max()),
        doubtful=doubtful,
    )
    closer = _zoomed(state, choose(doubtful, 1, _SHRINKING))
    return cond(probing, lambda: closer, lambda: _stretched(state, curvatures))


def _along_bounds(
    state: ModelState, region: Region, model: Quadratic, free: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The curvatures and their axes, with a stiff spring on each variable that a bound holds."""
    if not region.bounded:
        return free
    xp, slope = backend_of(state.x), matvec(state.inverse.T, model.slope)
    held = ((slope > 0) & (state.x <= region.lower)) | ((slope < 0) & (state.x >= region.upper))

    def stiffened() -> tuple[Array, Array]:
        lengths = abs(state.frame).max(axis=1, keepdims=True)
        normals = xp.where(held[:, None] & (lengths > 0), state.frame / lengths, 0)
        stiffness = _STIFFNESS * (abs(free[0]).max() + abs(model.slope).max())
        return _eigen(model.hessian + stiffness * matmul(normals.T, normals))

    return cond(held.any(), stiffened, lambda: free)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    xp = backend_of(matrix)
    return tuple(xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0)))


def _zoomed(state: ModelState, zoom: Array) -> ModelState:
    return state._replace(
        frame=state.frame * zoom, inverse=state.inverse / zoom, hessian=state.hessian * zoom**2
    )


def _stretched(state: ModelState, curvatures: Array) -> ModelState:
    """Towards equal curvatures, at the same volume."""
    xp, axes, sizes = backend_of(curvatures), state.axes, abs(curvatures)
    logs = xp.log(xp.fmax(sizes / sizes.max(), _FLATTEST))
    logs = clip((logs.mean() - logs) / 2, -1, 1)
    factors = xp.exp(_STRETCH_RATE * (logs - logs.mean()))[None]
    stretch = matmul(axes * factors, axes.T)
    return state._replace(
        frame=matmul(state.frame, stretch),
        inverse=matmul(matmul(axes / factors, axes.T), state.inverse),
        hessian=matmul(stretch, matmul(state.hessian, stretch)),
    )
