"""Shares the budget among strategies, in favour of those that lower the best value."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.slots import Slots

SCAN, PLANNER = 1, 2
"""If a strategy's phase `plans`, it has this place: after a descent and a scan."""
_FREE_RETURNS = 2
"""After these, descents that keep coming back to the best point are charged more and more."""
_REWARD = 3
"""A launch that lowers the best value is charged this many times less."""
_ROUNDS_PER_DESCENT_STEP = 6
"""One for the probes, and the others for a long line search."""


class Origin(enum.IntEnum):
    ANYWHERE = 0
    BEST = 1
    NEAR_BEST = 2
    NEIGHBOUR = 3
    """The best point, with one or two integer variables moved by 1."""


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """A way to launch a phase, with its claim on the budget."""

    name: str
    phase: Phase
    share: float
    origin: Origin
    spread: tuple[float, float]
    """The range of the first probe distance, relative to the scale of the problem."""
    first_effort: float = 1
    effort_growth: float = 1
    """The factor from each launch to the next."""
    widening: float = 1
    """The spread grows as the root of the effort, up to this factor."""
    delay: float = 0
    """It waits until every other has had its share of so many evaluations a variable."""
    least_budget: float = 0
    """In evaluations a variable. With less left, a phase that `needs_box` makes more of it."""


def hops(descent: Phase, share: float = 1) -> Strategy:
    """Basin hopping: descents from near the best point."""
    return Strategy(
        name="hop", phase=descent, share=share, origin=Origin.NEAR_BEST, spread=(0.03, 1)
    )


def without_evolution(strategies: Sequence[Strategy]) -> list[Strategy]:
    return [strategy for strategy in strategies if not strategy.phase.needs_box]


class Ledger(NamedTuple):
    strategy: Array
    spent: Array
    """The strategy that is running, and its evaluations since it was launched."""
    charged: Array
    launches: Array
    """For each strategy: its evaluations, discounted where they paid, and its finished launches."""
    returns: Array
    """For each, the latest launches in a row that only descended to the best point again,
    or that ended at once."""
    left: Any = None
    """With a phase that `needs_box`: the budget at the launch. Infinite with none to plan by."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Schedule:
    strategies: tuple[Strategy, ...]

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """Strategies may share one."""
        return tuple(dict.fromkeys(strategy.phase for strategy in self.strategies))

    @cached_property
    def phase_indices(self) -> np.ndarray:
        return np.array([self.phases.index(each.phase) for each in self.strategies], np.int32)

    @cached_property
    def plans(self) -> bool:
        return any(phase.plans for phase in self.phases)

    @cached_property
    def evolution(self) -> int | None:
        """The strategy whose phase `needs_box`."""
        return next((i for i, each in enumerate(self.strategies) if each.phase.needs_box), None)

    def planned_request(self, n: int) -> int:
        return 1 + 2 * self.strategies[PLANNER].phase.pairs(n)

    def slots(self, n: int) -> Slots:
        if n not in self._slots:  # The host asks twice a round.
            self._slots[n] = Slots.of(self.phases, n)
        return self._slots[n]

    @cached_property
    def _slots(self) -> dict[int, Slots]:
        return {}

    def phase_draws(self, n: int) -> int:
        return max(phase.draws(n) for phase in self.phases)

    def open_ledger(self, x: Array, budget: Array) -> Ledger:
        xp, count = backend_of(x), len(self.strategies)
        return Ledger(
            strategy=xp.zeros((), np.int32),
            spent=xp.zeros((), x.dtype),
            charged=xp.zeros(count, x.dtype),
            launches=xp.zeros(count, np.int32),
            returns=xp.zeros(count, x.dtype),
            left=None if self.evolution is None else xp.asarray(budget).astype(x.dtype),
        )

    def settled(self, ledger: Ledger, improved: Array, returned: Array, n: int) -> Ledger:
        """Charge the launch that has ended, and turn to the strategy furthest behind its share.

        At first all without a delay tie, so each runs once, in order.
        """
        xp = backend_of(ledger.charged)
        own = xp.arange(len(self.strategies), dtype=np.int32) == ledger.strategy
        idle = (returned | (ledger.spent <= 2)) & ~improved
        returns = xp.where(own, xp.where(idle, ledger.returns + 1, 0), ledger.returns)
        price = xp.where(improved, 1 / _REWARD, xp.maximum(returns**2 / _FREE_RETURNS**2, 1))
        # A launch that asks for next to nothing still takes time.
        charged = ledger.charged + xp.where(own, xp.maximum(ledger.spent, 2 * n) * price, 0)
        shares = np.array([strategy.share for strategy in self.strategies], charged.dtype)
        delays = np.array([each.delay * n for each in self.strategies], charged.dtype)
        lead, left = xp.maximum(charged / shares, delays), ledger.left
        if left is not None:
            left = xp.where(left > ledger.spent, left - ledger.spent, np.inf)
            least = np.array([each.least_budget * n for each in self.strategies], charged.dtype)
            lead = xp.where(left < least, np.inf, lead)
        following = xp.argmin(lead).astype(np.int32)
        launches = ledger.launches + own.astype(np.int32)
        return Ledger(following, 0 * ledger.spent, charged, launches, returns, left)


class Crew(NamedTuple):
    """Searches that run side by side, and share out one schedule among them."""

    schedule: Schedule
    members: int

    @classmethod
    def of(cls, strategies: Sequence[Strategy], members: int) -> Self:
        return cls(Schedule(tuple(strategies)), members)

    @classmethod
    def filling(cls, strategies: Sequence[Strategy], n: int, batch: int) -> Self:
        """Enough to fill the batch if all were in one-sided descents, which want the least."""
        return cls.of(strategies, 1 + math.ceil(batch * _ROUNDS_PER_DESCENT_STEP / (n + 2)))
