"""Where a phase is launched from, and how wide."""

import math
from typing import Any

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch
from qgrad_jax._methods.portfolio.strategy import Origin, Portfolio
from qgrad_jax._methods.protocol import Start
from qgrad_jax._methods.region import Region

_SCALAR_DRAWS = 5
_POLISH_SPREAD = 2e-3
"""Short enough to stay in the basin that a global phase has found."""
_WIDE_POLISH_SPREAD = 0.2
_MAX_MULTIPLIER = 1024

_INNER_SHARE = 0.65
"""A start from anywhere keeps to this share of the box, so that its probes have room."""
_LONGEST_HOP, _HOP_DECADES = 0.3, 1.5
"""A hop from the best is log-uniform, since the spacing of the basins is unknown."""
_HELD_SPREAD = 0.1
"""A descent starts without the integer variables if their spread is far below 1."""

# A scale that was guessed from x0 may be off by orders of magnitude. So from its second launch on,
# a strategy stretches it by a log-normal factor, in decades, whose spread grows with the launches.
_MEAN_STRETCH = 0.2
_FIRST_STRETCH_SPREAD, _STRETCH_SPREAD_PER_LAUNCH, _MAX_STRETCH_SPREAD = 0.5, 0.02, 4
_COMMON_SCALE_CHANCE = 0.15
"""A variable may be small by chance, so now and then all take the largest scale."""

# Jackson's dilation x -> qx suits variables whose sign is known better than their size. It leans
# to q < 1: a search can grow out of a small scale, but cannot see one from a large scale.
_DILATION_CHANCE = 0.7
_MEAN_LOG_Q, _SHARED_LOG_Q_SPREAD, _OWN_LOG_Q_SPREAD = -2, 3, 2
_HOP_DILATION = 0.3
"""A hop should stay nearer, so it takes this share of log q."""


def draw_count(n: int) -> int:
    return _SCALAR_DRAWS + 2 * n


def first(start: Start, region: Region, distance: Scalar, two_sided: Array) -> Launch:
    """One side shows no curvature, by which the descent could undo unequal probe distances."""
    xp, x = backend_of(start.x), start.x
    spread, uniform = distance * region.near, xp.where(two_sided, start.uniform, 0.5)
    once, nothing = xp.ones((), np.int32), xp.zeros((), x.dtype)
    return Launch(x, start.value, spread, once, uniform, nothing, start.vector)


def polish(x: Array, widely: Array, narrowly: bool, region: Region, draws: Draws) -> Launch:
    """`narrowly` is for many variables, where to narrow from a loose box could take the budget."""
    xp, scale = backend_of(x), _scale(region, x)
    if narrowly:
        scale = xp.where(region.loose, clip(abs(x), region.near, scale), scale)
    spread = xp.where(widely, _WIDE_POLISH_SPREAD * scale, _POLISH_SPREAD * scale)
    return _launch(x, spread, np.int32(1), draws)._replace(polishing=np.True_)


def of_strategy(
    portfolio: Portfolio, index: Array, earlier: Array, region: Region, best: Array, draws: Draws
) -> Launch:
    """After so many `earlier` turns of it."""
    xp, earlier = backend_of(best), earlier.astype(best.dtype)
    table = [
        [s.origin, *map(math.log, s.spread), s.multiplier, s.growth, s.widening]
        for s in portfolio.strategies
    ]
    origin, narrowest, widest, first, growth, widening = xp.asarray(np.array(table, best.dtype))[
        index
    ]
    x, extent = _place(origin, earlier, region, best, draws)
    multiplier = xp.round(xp.minimum(first * growth**earlier, _MAX_MULTIPLIER))
    spread = extent * xp.exp(narrowest + draws.uniform[0] * (widest - narrowest))
    spread *= xp.minimum(xp.sqrt(multiplier), widening)
    if region.integer is not None:
        beside = _neighbour(best, region, draws), xp.where(region.integer, _HELD_SPREAD, spread)
        x, spread = select(origin == Origin.NEIGHBOUR.value, beside, (x, spread))
    return _launch(region.clip(x), spread, multiplier.astype(np.int32), draws)


def _launch(x: Array, spread: Array, multiplier: Any, draws: Draws) -> Launch:
    scalar: Any = x.dtype.type
    return Launch(x, scalar(UNKNOWN), spread, multiplier, draws.uniform[-len(x) :], scalar(0))


def _place(
    origin: Array, earlier: Array, region: Region, best: Array, draws: Draws
) -> tuple[Array, Array]:
    """A start, and the extent of the neighbourhood that it stands for."""
    xp, own = backend_of(best), draws.part(_SCALAR_DRAWS, _SCALAR_DRAWS + len(best))
    size_draw, kind_draw = draws.uniform[1], draws.uniform[2]
    stretch_draw, dilation_draw = draws.normal[3], draws.normal[4]
    hopping, scale, repeated = origin == Origin.NEAR_BEST.value, _scale(region, best), earlier > 0
    base, width = select(hopping, (best, scale), (region.center, region.width))

    stretch_spread = _FIRST_STRETCH_SPREAD + _STRETCH_SPREAD_PER_LAUNCH * earlier
    decades = _MEAN_STRETCH + stretch_draw * xp.minimum(stretch_spread, _MAX_STRETCH_SPREAD)
    stretch = 10 ** choose(repeated, decades, 0)
    guess = xp.where(repeated & (kind_draw < _COMMON_SCALE_CHANCE), width.max(), width) * stretch
    hop = _LONGEST_HOP * 10 ** (-_HOP_DECADES * size_draw)
    extent = xp.where(region.guessed, guess, width) * choose(hopping, hop, 1)
    x = base + extent * select(hopping, own.normal, _INNER_SHARE * (2 * own.uniform - 1))

    dilating = region.guessed & repeated & (kind_draw > 1 - _DILATION_CHANCE) & (base != 0)
    shared = _MEAN_LOG_Q + _SHARED_LOG_Q_SPREAD * dilation_draw
    log_q = shared + _OWN_LOG_Q_SPREAD * size_draw * own.normal
    x = xp.where(dilating, base * xp.exp(choose(hopping, _HOP_DILATION, 1) * log_q), x)
    extent = xp.where(dilating, abs(x), extent)

    at_best = best, scale * xp.where(region.guessed & (earlier > 1), stretch, 1)
    return select(hopping | (origin == Origin.ANYWHERE.value), (x, extent), at_best)


def _neighbour(best: Array, region: Region, draws: Draws) -> Array:
    """One or two integer variables take a step of 1, inwards if they are at a bound."""
    xp, n = backend_of(best), len(best)
    turns, sides = draws.uniform[_SCALAR_DRAWS : _SCALAR_DRAWS + 2 * n].reshape(2, n)
    turns = xp.where(region.integer & (region.width > 0), turns, np.inf)
    moving = (turns[None] < turns[:, None]).sum(axis=1) <= (draws.uniform[1] < 0.5)
    steps = xp.where(moving & region.integer, xp.sign(sides - 0.5), 0)
    return xp.where(region.clip(best + steps) == best, best - steps, best + steps)


def _scale(region: Region, x: Array) -> Array:
    return backend_of(x).where(region.width > 0, region.reach(x), 0)
