"""The terms in which the policy speaks: strategies, their roles, and portfolios of them."""

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
from tabulate import tabulate

from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.portfolio.padding import Padding
from qgrad_jax._methods.protocol import Facts


class Origin(enum.IntEnum):
    ANYWHERE = 0
    BEST = 1
    NEAR_BEST = 2
    NEIGHBOUR = 3
    """The best point, with one or two integer variables moved by 1."""


class Role(enum.Flag):
    """What the scheduler's rules call a strategy. No two in a portfolio have the same."""

    NONE = 0
    OPENING = enum.auto()
    """The first descent, from `x0`, is charged to it."""
    POLISH = enum.auto()
    """Its phase finishes what the others find."""
    MODEL = enum.auto()
    """Its phase descends on a quadratic through old points."""
    SCAN = enum.auto()
    PLANNER = enum.auto()
    """It makes the most of a budget that is small beside n, so the others have a deadline."""
    EVOLUTION = enum.auto()
    ENUMERATION = enum.auto()


@dataclass(frozen=True)
class Strategy:
    """A way to launch a phase, with its claim on the budget."""

    name: str
    phase: Phase
    share: float
    """Relative to the others'. With none, it is launched only in its role."""
    origin: Origin = Origin.ANYWHERE
    spread: tuple[float, float] = (1, 1)
    """The range of the first probe distance, relative to the scale of the problem."""
    role: Role = Role.NONE
    multiplier: float = 1
    growth: float = 1
    """The first `Launch.multiplier`, and the factor from each launch to the next."""
    widening: float = 1
    """The spread grows as the root of the multiplier, up to this factor."""
    delay: float = 0
    """It waits until every other has had its share of so many evaluations a variable."""
    lead: float = 0
    """The others wait until it has been charged so many evaluations."""
    least_budget: float = 0
    """In a tight box it is passed over while fewer evaluations a variable are left."""
    horizon: float = 0
    """For a phase that paces itself: its allowance, in evaluations a variable and multiplier."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Portfolio:
    """The strategies among which one search shares its budget. Their first turns are in order."""

    n: int
    strategies: tuple[Strategy, ...]
    members: int = 1
    """With a batch, how many such searches run side by side."""
    head_start: int = 0
    """With a planner, the evaluations that descents may take first, whatever the budget."""
    jac: bool = False

    @cached_property
    def roles(self) -> dict[Role, np.int32]:
        """The index of the strategy that has each."""
        return {role: np.int32(i) for i, each in enumerate(self.strategies) for role in each.role}

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """Strategies may share one."""
        return tuple(dict.fromkeys(strategy.phase for strategy in self.strategies))

    @cached_property
    def phase_indices(self) -> np.ndarray:
        return np.array([self.phases.index(each.phase) for each in self.strategies], np.int32)

    @cached_property
    def descent(self) -> np.int32:
        """The index of the phase that polishes."""
        return self.phase_indices[self.roles[Role.POLISH]]

    @cached_property
    def opener(self) -> np.int32:
        """The index of the phase that starts from `x0`."""
        return self.phase_indices[self.roles.get(Role.OPENING, self.roles[Role.POLISH])]

    @cached_property
    def model(self) -> np.int32 | None:
        """The index of that phase, if there is one."""
        return self.phase_indices[self.roles[Role.MODEL]] if Role.MODEL in self.roles else None

    @cached_property
    def with_a_share(self) -> np.ndarray:
        """A mask of the strategies that take turns."""
        return self.column("share", float) > 0

    @cached_property
    def planner_request(self) -> int:
        return 1 + 2 * self.strategies[self.roles[Role.PLANNER]].phase.pairs(self.n)

    @cached_property
    def padding(self) -> Padding:
        return Padding.of(self.phases, self.n, self.phases[self.descent].along_axes, self.jac)

    @cached_property
    def phase_draws(self) -> int:
        return max(phase.draw_count(self.n) for phase in self.phases)

    def column(self, field: str, dtype: Any) -> np.ndarray:
        return np.array([getattr(each, field) for each in self.strategies], dtype)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Policy:
    facts: Facts
    portfolios: tuple[Portfolio, ...]
    """One, or with a batch one for each crew, in their order of precedence."""
    jacobian: Literal["value", "all"] | None = None
    """As in `Traits`."""

    def __str__(self) -> str:
        def shown(value: Any) -> Any:
            return (value.name or "").lower() if isinstance(value, enum.Enum) else value

        rows = [
            {"members": portfolio.members} | {name: shown(v) for name, v in vars(each).items()}
            for portfolio in self.portfolios
            for each in portfolio.strategies
        ]
        table, head_start = tabulate(rows, "keys", floatfmt=".3g"), self.portfolios[-1].head_start
        return f"{table}\nThe descent's head start: {head_start:,}" if head_start else table
