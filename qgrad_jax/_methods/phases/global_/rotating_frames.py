"""Two-sided probes in random orthogonal frames, weighted by rank, under a learned metric.

For rugged and ill-conditioned objectives. A generation takes `multiplier` requests. The
step-size control and the rank-one update follow CMA-ES; see also `generation`.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, fori_loop, select, with_block
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, matvec, norm
from qgrad_jax._methods.phases.global_ import trend
from qgrad_jax._methods.phases.global_.generation import Update, most_frames, rates_for, weigh
from qgrad_jax._methods.phases.phase import (
    DRAWS_PER_VARIABLE,
    Launch,
    Phase,
    Report,
    around,
    center_and_sides,
    slots,
)
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_MARGIN = 0.2
"""The least spread of an integer variable, so that it still changes now and then. See Hamano and
others, "CMA-ES with margin", arXiv 2205.13482."""
_MAX_EXTENT = 1e3
"""A distribution this many times wider than the problem is running away."""
_LEAST_HEIGHT = 8
"""Values within this many roundings of each other cannot be ranked."""
_LONGEST_EVOLUTION_PATH = 3
"""In its expected squared length. A longer one comes from too small a step, not from a valley."""
_LEAST_WINDOW, _WINDOW_PER_VARIABLE = 15, 4
"""The generations over which progress is judged: about the time that the metric takes to learn."""
_WINDOWS_PER_FRAME, _MOST_WINDOWS = 2, 12
"""A small generation has long windows, and must not keep the other phases waiting."""


class Distribution(NamedTuple):
    """Of the probes. It changes once a generation."""

    mean: Array
    metric: Array
    """Takes a standard normal draw to an offset in x."""
    step_size_path: Array
    evolution_path: Array
    """Two fading sums of the steps: one sets the size of the metric, the other stretches it."""
    trend: trend.Trend


class FramesState(NamedTuple):
    distribution: Distribution
    axes: Array
    frames: Array
    filled: Array
    mean_value: Array
    first_axes: Array
    seeds: Array
    """The draws of each request. Its probes follow from these again, and would take n / 3 times
    the memory."""
    values: Array
    """A row for each frame. Probes outside the box are charged for the distance."""
    excess: Array
    """The squared distance from each probe of the request to the box."""
    variation: Array
    """Of the values in the generation's first frame."""


@dataclass(frozen=True)
class RotatingFrames(Phase):
    at_once: int = 1
    """The frames in a request."""

    along_axes = False

    def pairs(self, n: int) -> int:
        return self.at_once * n

    def draw_count(self, n: int) -> int:
        return DRAWS_PER_VARIABLE * self.pairs(n)

    def start(self, launch: Launch, region: Region) -> FramesState:
        xp, x, n = backend_of(launch.x), launch.x, len(launch.x)
        most, zeros = most_frames(n), xp.zeros_like(x)
        axes = xp.asarray(np.eye(n, dtype=x.dtype))
        return FramesState(
            distribution=Distribution(x, xp.diag(launch.spread), zeros, zeros, trend.start(x)),
            axes=axes,
            frames=self.at_once * xp.minimum(launch.multiplier, most // self.at_once),
            filled=xp.zeros((), np.int32),
            mean_value=xp.zeros((), x.dtype),
            first_axes=axes,
            seeds=xp.ones((most // self.at_once, DRAWS_PER_VARIABLE, self.at_once, n), np.float32),
            values=xp.full((most, 2, n), np.inf, x.dtype),
            excess=xp.zeros((self.at_once, 2, n), x.dtype),
            variation=xp.zeros((), x.dtype),
        )

    def ask(self, state: FramesState, region: Region, draws: Draws) -> tuple[FramesState, Request]:
        mean, metric = state.distribution.mean, state.distribution.metric
        n = len(mean)
        seeds = draws.normal[: self.draw_count(n)].reshape(-1, self.at_once, n).astype(np.float32)
        axes, normals = _next_frames(state.axes, seeds)
        offsets = matmul(normals.reshape(-1, n), metric.T)
        points = around(mean, offsets)
        inside = region.clip(points)
        state = state._replace(
            axes=axes,
            first_axes=select(state.filled == 0, state.axes, state.first_axes),
            seeds=with_block(state.seeds, state.filled // self.at_once, seeds[None]),
        )
        if region.bounded:
            outside = points - inside
            if region.integer is not None:  # Half a unit beyond a bound still rounds to it.
                slack = 0.5 * region.integer[None].astype(mean.dtype)
                outside -= clip(outside, -slack, slack)
            excess = ((outside / region.reach(mean)[None]) ** 2).sum(axis=1)
            state = state._replace(excess=self._by_frame(excess))
        return state, Request(inside, wanted=slots(offsets, center=state.filled == 0))

    def tell(
        self, state: FramesState, region: Region, answer: Answer, record: Array
    ) -> tuple[FramesState, Report]:
        state, values = _penalized(state, self._by_frame(answer.values), region)
        state = state._replace(
            values=with_block(state.values, state.filled, values),
            mean_value=select(state.filled == 0, answer.values[0], state.mean_value),
            filled=(state.filled + self.at_once) % state.frames,
        )
        distribution, done = cond(
            state.filled == 0,
            lambda: _adapt(state, region, record),
            lambda: (state.distribution, np.False_),
        )
        report = Report(region.clip(distribution.mean), done, polish=state.mean_value < record)
        return state._replace(distribution=distribution), report

    def _by_frame(self, slotwise: Array) -> Array:
        return center_and_sides(slotwise)[1].reshape(2, self.at_once, -1).swapaxes(0, 1)


@cache
def _cosine_transform(n: int) -> np.ndarray:
    """The orthogonal matrix of the DCT-IV."""
    halves = np.arange(n) + 0.5
    return np.sqrt(2 / n) * np.cos(np.pi / n * np.outer(halves, halves))


def _next_frames(axes: Array, seeds: Array) -> tuple[Array, Array]:
    """The axes to go on from, and a request's standard normal draws as (frame, probe, n)."""
    signs, mirror, lengths = seeds.astype(axes.dtype)
    turned = _turn(axes, signs, mirror)
    return turned[-1], turned * _radii(lengths)[..., None]


def _turn(axes: Array, signs: Array, mirror: Array) -> Array:
    """Fresh orthogonal frames from the last, by sign flips, a cosine transform and a reflection.

    It takes O(n) draws and no factorization, which an accelerator would do one run at a time.
    """
    n, transform = len(axes), _cosine_transform(len(axes)).astype(axes.dtype, copy=False)
    flipped = backend_of(axes).where(signs[:, None] < 0, -transform[None], transform[None])
    mixed, mirror = matmul(flipped.reshape(-1, n), axes).reshape(-1, n, n), mirror[..., None]
    overlap = 2 * (mixed * mirror).sum(axis=1) / (mirror**2).sum(axis=1)
    return mixed - mirror * overlap[:, None]


def _radii(normal: Array) -> Array:
    """The lengths of n-dimensional normal draws, by Wilson and Hilferty's approximation."""
    xp, n = backend_of(normal), normal.shape[-1]
    variance = 2 / (9 * n)
    root = xp.maximum(1 - variance + variance**0.5 * normal, 0.1)
    return xp.sqrt(n * root**3)


def _penalized(state: FramesState, values: Array, region: Region) -> tuple[FramesState, Array]:
    """Probes outside the box were evaluated on it; charge them for the distance."""
    if not region.bounded:
        return state, values
    xp, first, (mean, metric, *_) = backend_of(values), values[0], state.distribution
    variation = (xp.where(xp.isfinite(first), first - first.min(), 0) / first.size).sum()
    variation = select(state.filled == 0, variation, state.variation)
    variance = ((metric / region.reach(mean)[:, None]) ** 2).sum()
    charges = xp.where(state.excess > 0, variation * (state.excess / variance), 0)
    return state._replace(variation=variation), values + charges


def _adapt(state: FramesState, region: Region, record: Array) -> tuple[Distribution, Array]:
    """Move and reshape the distribution after a generation. Also says whether to stop."""
    old, values = state.distribution, state.values
    xp, n, dtype = backend_of(values), len(old.mean), values.dtype
    rates, lowest = rates_for(old.mean, state.frames), xp.minimum(values.min(), state.mean_value)
    at_once = len(state.excess)

    def add_request(index: Array, carry: tuple[Array, Update]) -> tuple[Array, Update]:
        axes, draws = _next_frames(carry[0], state.seeds[index])
        own = values[index * at_once + np.arange(at_once, dtype=np.int32)]
        return axes, carry[1].plus(weigh(draws, own, values, state.frames, lowest, rates))

    # Under `vmap`, runs in mid-generation come here too, and must not prolong the loop.
    requests = select(state.filled == 0, state.frames // at_once, np.int32(0))
    sums = fori_loop(requests, add_request, (state.first_axes, Update.nothing(old.mean)))[1]
    # Ties share the best rank among them, so mirrored ones cancel; but that inflates the total.
    step, stretch, height = (part / xp.maximum(sums.weight, 1) for part in sums[:-1])

    def fade(path: Array, rate: Array | float) -> Array:
        return (1 - rate) * path + xp.sqrt(rate * (2 - rate) * rates.mass) * step

    step_size_path = fade(old.step_size_path, rates.path)
    path, identity = fade(old.evolution_path, 4 / (n + 4)), np.eye(n, dtype=dtype)
    overshoot = xp.maximum(1, (path**2).sum() / (_LONGEST_EVOLUTION_PATH * n))
    stretch += rates.rank_one / 2 * (path[:, None] * path[None] / overshoot - identity)
    expected_length = n**0.5 * (1 - 0.25 / n)
    pace = norm(step_size_path) / expected_length - 1
    growth = xp.exp(xp.minimum(rates.path / rates.damping * pace, 1))
    # Three terms of the matrix exponential: positive definite, and close, as `stretch` is small.
    metric = growth * matmul(old.metric, identity + stretch + matmul(stretch, stretch) / 2)
    mean = old.mean + matvec(old.metric, step)
    if region.integer is not None:
        spreads = xp.sqrt((metric**2).sum(axis=1))
        short = region.integer & (spreads > 0) & (spreads < _MARGIN)
        metric = metric * xp.where(short, _MARGIN / spreads, 1)[:, None]

    window = _LEAST_WINDOW + _WINDOW_PER_VARIABLE * n / state.frames.astype(dtype)
    windows = xp.minimum(_WINDOWS_PER_FRAME * (1 + state.frames), _MOST_WINDOWS).astype(dtype)
    followed, stalled = trend.follow(old.trend, lowest + height, height, record, window, windows)
    flat = ~(height > _LEAST_HEIGHT * region.value_eps * abs(lowest))
    extent = (abs(metric) / region.reach(mean)[:, None]).max()
    sized = (extent > region.eps.min() ** 2) & (extent < _MAX_EXTENT)
    return Distribution(mean, metric, step_size_path, path, followed), stalled | flat | ~sized
