"""Keeps descents from using up a budget that is small beside n, and leaving none to plan with."""

from typing import NamedTuple, Self

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.phases.phase import Launch, Report

_OPENING_SHARE, _POLISH_SHARE = 0.25, 0.1
_FEWEST_DESCENT_STEPS = 3
_FEWEST_REQUESTS, _FEWEST_REQUESTS_TO_BEAT_A_DESCENT = 10, 50
"""The planner needs the first of these to get going at all."""
_GROWTH = 0.5
"""A search may be given more later. It then counts on this share of what it has spent."""


class Timetable(NamedTuple):
    """In evaluations."""

    budget: Array
    spent: Array
    deadline: Array
    """When descents must give way to the planner. Once that has run, it is beyond the budget."""
    stuck: Array
    """Whether any descent so far has ended before its deadline."""

    @classmethod
    def of(cls, budget: Array, n: int, request: int) -> Self:
        opening, descent = _OPENING_SHARE * budget, _FEWEST_DESCENT_STEPS * 2 * n
        fewest = choose(budget < descent, _FEWEST_REQUESTS, _FEWEST_REQUESTS_TO_BEAT_A_DESCENT)
        deadline = choose(opening < descent, 0, opening)
        after_the_budget = 2 * _FEWEST_REQUESTS_TO_BEAT_A_DESCENT * request
        deadline = choose(budget < fewest * request, after_the_budget, deadline).astype(
            budget.dtype
        )
        return cls(budget, 0 * budget, deadline, stuck=backend_of(budget).zeros((), bool))

    @property
    def left(self) -> Array:
        xp, left = backend_of(self.budget), self.budget - self.spent
        return xp.where(left > 0, left, _GROWTH * self.spent)

    @property
    def is_overdue(self) -> Array:
        return self.spent >= self.deadline

    @property
    def is_planners_turn(self) -> Array:
        """At the deadline, or sooner if a descent is stuck and this search has yet to plan.

        The ledger cannot say that: in a team it counts launches that got no room in the rounds.
        """
        return self.is_overdue | (self.stuck & (self.deadline <= self.budget))

    def hurried(self, blind: Array, request: int) -> Self:
        """With the planner next, if only a descent was in view and its first probes are `blind`."""
        unplanned = self.deadline > self.budget
        urgent = unplanned & blind & (self.budget >= _FEWEST_REQUESTS * request)
        return self._replace(deadline=select(urgent, 0 * self.deadline, self.deadline))

    def after(self, asked: Array, report: Report, descending: Array) -> tuple[Self, Report]:
        """Count a request, and cut its phase short if that must give way."""
        later = self._replace(spent=self.spent + asked)
        stuck = self.stuck | (descending & report.done & ~later.is_overdue)
        cut = later.is_overdue & (descending | report.fruitless)
        report = report._replace(done=report.done | cut, polish=report.polish & (descending | ~cut))
        return later._replace(stuck=stuck), report

    def briefed(self, launch: Launch) -> Launch:
        return launch._replace(budget=self.left, stuck=self.stuck)

    def at_launch(self, of_planner: Array, of_polish: Array) -> Self:
        xp = backend_of(self.budget)
        beyond = (1 + _GROWTH) * xp.maximum(self.budget, self.spent)
        soon = xp.maximum(self.deadline, self.spent + _POLISH_SHARE * self.budget)
        return self._replace(
            deadline=select(of_planner, beyond, select(of_polish, soon, self.deadline))
        )
