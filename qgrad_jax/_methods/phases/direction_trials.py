"""Short trials from one origin, ever narrower, to choose the probe distance in a wild landscape.

No single request can tell: a controller learns best from probes so wide that most of them fail,
while the same probes would saturate a network that is to fit data.
"""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select
from qgrad_jax._arrays.types import Array

_MAX_TRIALS, _NARROWING = 4, 4.0
_SHARE_OF_HORIZON, _FEWEST_REQUESTS = 0.05, 6
_HANDICAP = 1.25
"""A narrower trial must gain this many times more, since it gains early and stalls early."""


class Place(NamedTuple):
    x: Array
    distance: Array


class Trials(NamedTuple):
    left: Array
    origin: Array
    origin_value: Array
    age: Array
    lowest: Array
    """These two are of the present trial."""
    winner: Place
    winning_gain: Array


def start(origin: Place, value: Array, wanted: Array) -> Trials:
    zero = backend_of(value).zeros((), value.dtype)
    left = select(wanted, np.int32(_MAX_TRIALS), np.int32(0))
    return Trials(left, origin.x, value, zero, value, origin, zero - np.inf)


def follow(
    trials: Trials, now: Place, lowest: Array, horizon: Array
) -> tuple[Trials, Place, Array]:
    """Take in a request. Returns where to go on, and whether that is a jump."""
    xp = backend_of(lowest)
    trials = trials._replace(age=trials.age + 1, lowest=xp.minimum(trials.lowest, lowest))
    over = (trials.left > 0) & (
        trials.age >= xp.maximum(_SHARE_OF_HORIZON * horizon, _FEWEST_REQUESTS)
    )
    gain = trials.origin_value - trials.lowest
    wins = gain >= _HANDICAP * trials.winning_gain
    winner, winning_gain = select(wins, (now, gain), (trials.winner, trials.winning_gain))
    again = wins & (trials.left > 1)
    ended = trials._replace(
        left=select(again, trials.left - 1, 0 * trials.left),
        age=0 * trials.age,
        lowest=trials.origin_value,
        winner=winner,
        winning_gain=winning_gain,
    )
    following = select(again, Place(trials.origin, now.distance / _NARROWING), winner)
    return *select(over, (ended, following), (trials, now)), over
