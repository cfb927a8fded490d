"""Trials from one origin, to choose the probe distance in a rugged landscape. The best one goes on.

No single request can tell: a controller learns best from probes so wide that most of them fail,
while the same probes would saturate a network that is to fit data.

They narrow until one gains less than the winner so far. But where a descent stalled, short trials
would favour narrow probes, which only polish its poor minimum. So there they are long enough to
reach another basin, and a loser is followed by another try at the first distance. If the first
gains nothing, short narrower ones follow. If those gain nothing either, the first goes on, since
under ripples wide probes may win only once they have cooled.
"""

from typing import NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array

_SHORT_TRIALS, _SHORT_SHARE_OF_HORIZON = 4, 0.05
_LONG_TRIALS, _LONG_SHARE_OF_HORIZON = 3, 0.23
_FEWEST_REQUESTS, _NARROWING = 6, 4.0
_HANDICAP = 1.25
"""A narrower trial must gain this many times more, since it gains early and stalls early."""


class Place(NamedTuple):
    x: Array
    distance: Array


class Trials(NamedTuple):
    left: Array
    origin: Place
    origin_value: Array
    age: Array
    lowest: Array
    """These two are of the present trial."""
    winner: Place
    winning_gain: Array


def start(origin: Place, value: Array, wanted: Array, stalled: Array) -> Trials:
    zero = backend_of(value).zeros((), value.dtype)
    count = select(stalled, np.int32(_LONG_TRIALS), np.int32(_SHORT_TRIALS))
    return Trials(
        select(wanted, count, 0 * count), origin, value, zero, value, origin, zero - np.inf
    )


def follow(
    trials: Trials, now: Place, lowest: Array, horizon: Array, stalled: Array
) -> tuple[Trials, Place, Array]:
    """Take in a request. Returns where to go on, and whether that is a jump."""
    xp, (origin, widest) = backend_of(lowest), trials.origin
    trials = trials._replace(age=trials.age + 1, lowest=xp.minimum(trials.lowest, lowest))
    share = choose(
        stalled & (trials.winning_gain != 0), _LONG_SHARE_OF_HORIZON, _SHORT_SHARE_OF_HORIZON
    )
    over = (trials.left > 0) & (trials.age >= xp.maximum(share * horizon, _FEWEST_REQUESTS))
    gain = trials.origin_value - trials.lowest
    wins = gain > _HANDICAP * trials.winning_gain
    winner, winning_gain = select(wins, (now, gain), (trials.winner, trials.winning_gain))
    narrowing = select(stalled & (winning_gain > 0), wins, gain >= trials.winning_gain)
    again = (narrowing | stalled) & (trials.left > 1)
    ended = trials._replace(
        left=select(again, trials.left - 1, 0 * trials.left),
        age=0 * trials.age,
        lowest=trials.origin_value,
        winner=winner,
        winning_gain=winning_gain,
    )
    distance = select(narrowing, now.distance / _NARROWING, widest)
    following = select(again, Place(origin, distance), winner)
    return *select(over, (ended, following), (trials, now)), over
