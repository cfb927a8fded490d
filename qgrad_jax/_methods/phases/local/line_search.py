"""A line search by parabolas, one trial at a time.

Heights are scaled so that the line starts at 0 with slope -1. The first trial is at 1.
"""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip

_MAX_TRIALS = 10
_MAX_MISSES = 4
"""If this many trials are all uphill, the slope was wrong, and new probes are the better buy."""
_MAX_EXPANSION = 4.0
_MAX_BACKTRACK = 10.0
"""A parabola is not trusted further from its nodes than these factors."""


class Line(NamedTuple):
    nodes: Array
    """Rows of (length, height): the best trial between its nearest neighbours."""
    trial: Array
    trials: Array

    @property
    def best(self) -> Array:
        return self.nodes[1]


def start(like: Array) -> Line:
    xp = backend_of(like)
    nodes = xp.array([[0, 0], [0, 0], [np.inf, np.inf]], like.dtype)
    return Line(nodes, xp.ones((), like.dtype), xp.zeros((), np.int32))


def advance(line: Line, height: Array, tolerance: float) -> tuple[Line, Array]:
    """Take in the height at `line.trial`. Returns the line and whether the search is over."""
    xp, (left, best, right) = backend_of(height), line.nodes
    new = xp.array([line.trial, height])
    beyond, lower = line.trial > best[0], height < best[1]
    nodes = xp.array(
        [
            select(lower & beyond, best, select(~lower & ~beyond, new, left)),
            select(lower, new, best),
            select(lower & ~beyond, best, select(~lower & beyond, new, right)),
        ]
    )
    trial = _next_trial(nodes, left)
    count, length = line.trials + 1, nodes[1, 0]
    settled = abs(trial - length) <= tolerance * length
    over = settled | (count >= select(length > 0, _MAX_TRIALS, _MAX_MISSES))
    return Line(nodes, trial, count), over


def _next_trial(nodes: Array, former_left: Array) -> Array:
    a, fa, b, fb, c, fc = nodes.reshape(-1)
    bracketed = c < np.inf
    # Newton's form of the parabola. Two nodes at 0 stand for the known slope there.
    inner = choose(b > a, (fb - fa) / (b - a), -1)
    before = choose(a > 0, (fa - former_left[1]) / (a - former_left[0]), -1)
    bend = choose(
        bracketed, ((fc - fb) / (c - b) - inner) / (c - a), (inner - before) / (b - former_left[0])
    )
    vertex = choose(bend > 0, (a + b) / 2 - inner / (2 * bend), np.inf)
    longest = choose(bracketed, (b + c) / 2, _MAX_EXPANSION * b)
    return clip(vertex, choose(b > 0, (a + b) / 2, c / _MAX_BACKTRACK), longest)
