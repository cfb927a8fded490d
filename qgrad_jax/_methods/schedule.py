"""Shares the budget among strategies, in favour of those that lower the best value."""

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.phase import Phase

_REWARD = 3
"""A launch that lowers the best value is charged this many times less."""


class Origin(enum.IntEnum):
    ANYWHERE = 0
    BEST = 1
    NEAR_BEST = 2


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """A way to launch a phase, with its claim on the budget."""

    name: str
    phase: type[Phase]
    share: float
    origin: Origin
    spread: tuple[float, float]
    """The range of the first probe distance, relative to the scale of the problem."""
    first_effort: float = 1
    effort_growth: float = 1
    """The factor from each launch to the next."""


def hops(descent: type[Phase], share: float = 1) -> Strategy:
    """Basin hopping: descents from near the best point."""
    return Strategy(
        name="hop", phase=descent, share=share, origin=Origin.NEAR_BEST, spread=(0.03, 1)
    )


class Ledger(NamedTuple):
    strategy: Array
    spent: Array
    """The strategy that is running, and its evaluations since it was launched."""
    charged: Array
    launches: Array
    """For each strategy: its evaluations, discounted where they paid, and its finished launches."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Schedule:
    strategies: tuple[Strategy, ...]

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """Strategies may share one."""
        return tuple(phase() for phase in dict.fromkeys(s.phase for s in self.strategies))

    @cached_property
    def phase_indices(self) -> np.ndarray:
        kinds = [type(phase) for phase in self.phases]
        return np.array([kinds.index(strategy.phase) for strategy in self.strategies], np.int32)

    @cached_property
    def along_axes(self) -> bool:
        return all(phase.along_axes for phase in self.phases)

    def open_ledger(self, x: Array) -> Ledger:
        xp, count = backend_of(x), len(self.strategies)
        return Ledger(
            strategy=xp.zeros((), np.int32),
            spent=xp.zeros((), x.dtype),
            charged=xp.zeros(count, x.dtype),
            launches=xp.zeros(count, np.int32),
        )

    def settled(self, ledger: Ledger, improved: Array) -> Ledger:
        """Charge the launch that has ended, and turn to the strategy furthest behind its share.

        At first all tie, so each runs once, in order.
        """
        xp = backend_of(ledger.charged)
        own = xp.arange(len(self.strategies), dtype=np.int32) == ledger.strategy
        charged = ledger.charged + xp.where(own, ledger.spent * choose(improved, 1 / _REWARD, 1), 0)
        shares = np.array([strategy.share for strategy in self.strategies], charged.dtype)
        following = xp.argmin(charged / shares).astype(np.int32)
        launches = ledger.launches + own.astype(np.int32)
        return Ledger(following, xp.zeros_like(ledger.spent), charged, launches)
