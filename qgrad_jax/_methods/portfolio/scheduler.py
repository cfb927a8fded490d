"""Shares one budget among the strategies of a portfolio. `next_turn` holds the rules.

A turn is a launch of a strategy, and the polish that may follow it. What is asked for is counted,
and not what is paid, so that known points do not change the path.
"""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._methods.phases.phase import Report
from qgrad_jax._methods.portfolio import policy
from qgrad_jax._methods.portfolio.strategy import Portfolio, Role
from qgrad_jax._methods.region import Region

POLISH_ITS_POINT, POLISH_THE_BEST = np.int32(-1), np.int32(-2)
"""What may follow a phase, beside the turn of a strategy."""


class Schedule(NamedTuple):
    """Amounts are in evaluations."""

    budget: Array
    earlier: Array
    spent: Array
    """Before the present turn, and in it. Their sum is `used`, which float32 could not count up."""
    strategy: Array
    charged: Array
    launches: Array
    """For each strategy: its evaluations, discounted where they paid, and its finished turns."""
    deadline: Any = None
    """With a planner: when descents must give way. Once it has run, that is beyond the budget."""
    stalled: Any = None
    hopped: Any = None
    """With a planner: whether a descent has ended before its deadline, and whether a jump along an
    axis has found a better basin."""

    @property
    def used(self) -> Array:
        return self.earlier + self.spent

    @property
    def left(self) -> Array:
        left = self.budget - self.used
        return select(left > 0, left, policy.EXTENSION * self.used)

    @property
    def is_overdue(self) -> Array:
        return np.False_ if self.deadline is None else self.used >= self.deadline


class Ending(NamedTuple):
    """How a phase has ended."""

    wants_polish: Array
    improved: Array
    """Whether the best value has fallen in its turn."""
    polished: Array
    """Whether it is a descent, and has ended at the best point."""


def opening(portfolio: Portfolio, budget: Array) -> Schedule:
    xp, zero = backend_of(budget), 0 * budget
    zeros = xp.zeros(len(portfolio.strategies), budget.dtype)
    first = xp.asarray(portfolio.roles.get(Role.OPENING, np.int32(0)))
    schedule = Schedule(budget, zero, zero, first, zeros, zeros.astype(np.int32))
    if Role.PLANNER not in portfolio.roles:
        return schedule
    deadline = xp.maximum(_opening_share(portfolio, budget), portfolio.head_start)
    no = xp.zeros((), bool)
    return schedule._replace(deadline=deadline, stalled=no, hopped=no)


def after_request(
    portfolio: Portfolio, schedule: Schedule, asked: Array, report: Report, descending: Array
) -> tuple[Schedule, Report]:
    """Count it, and end its phase if that must give way to the planner.

    A descent on exact gradients does not count as `descending`, and where one works the planner is
    never due.
    """
    schedule = schedule._replace(spent=schedule.spent + asked)
    if schedule.deadline is None:
        return schedule, report
    if portfolio.head_start:
        schedule = schedule._replace(deadline=_deadline_after(portfolio, schedule, report))
    if portfolio.jac:
        schedule = schedule._replace(deadline=choose(report.smooth, np.inf, schedule.deadline))
    stalled = schedule.stalled | (descending & report.done & ~schedule.is_overdue)
    report = _cut_short(report, schedule.is_overdue & (descending | report.fruitless))
    return schedule._replace(stalled=stalled, hopped=schedule.hopped | report.hopped), report


def in_a_fit(report: Report, descending: Array, improved: Array) -> Report:
    """A global phase ends as soon as it beats the best, since a descent finishes far sooner."""
    return _cut_short(report, ~descending & improved & ~report.done)


def next_turn(
    portfolio: Portfolio, schedule: Schedule, ending: Ending, region: Region
) -> tuple[Schedule, Array]:
    """What follows a phase: a polish within the same turn, or the index of a strategy."""
    settled, roles = _settled(portfolio, schedule, ending), portfolio.roles
    rules = [
        (ending.wants_polish, POLISH_ITS_POINT),
        (ending.improved & ~ending.polished & ~schedule.is_overdue, POLISH_THE_BEST),
    ]
    if Role.PLANNER in roles:
        due = schedule.is_overdue | (schedule.stalled & _is_unplanned(portfolio, schedule))
        worth_a_scan = schedule.deadline > policy.OPENING_WORTH_A_SCAN * portfolio.n
        first_turns = {
            Role.EVOLUTION: schedule.hopped & region.is_tight,  # Crossover pays where a scan does.
            Role.SCAN: worth_a_scan,
        }
        for role in filter(roles.__contains__, first_turns):
            untried = settled.launches[roles[role]] == 0
            rules += [(due & untried & first_turns[role], roles[role])]
        rules += [(due, roles[Role.PLANNER])]

    choice = _furthest_behind(portfolio, settled, region)
    for applies, own in reversed(rules):  # The first that applies decides.
        choice = select(applies, own, choice)
    return select(choice < 0, schedule, settled._replace(strategy=choice)), choice


def at_launch(portfolio: Portfolio, schedule: Schedule, polishing: Any) -> Schedule:
    """A polish puts the deadline off a little, and the planner puts it beyond the budget."""
    if schedule.deadline is None:
        return schedule
    xp, budget, used = backend_of(schedule.spent), schedule.budget, schedule.used
    beyond = (1 + policy.EXTENSION) * xp.maximum(xp.maximum(budget, portfolio.head_start), used)
    soon = xp.maximum(schedule.deadline, used + policy.POLISH_SHARE * budget)
    planning = schedule.strategy == portfolio.roles[Role.PLANNER]
    deadline = select(polishing, soon, select(planning, beyond, schedule.deadline))
    return schedule._replace(deadline=deadline)


def allowance(portfolio: Portfolio, schedule: Schedule, multiplier: Array, region: Region) -> Array:
    """For a launch of the schedule's strategy."""
    xp, roles, n = backend_of(schedule.spent), portfolio.roles, portfolio.n
    horizons = xp.asarray(n * portfolio.column("horizon", schedule.spent.dtype))
    usual = horizons[schedule.strategy] * multiplier.astype(horizons.dtype)
    room = policy.PACED_SHARE * schedule.left
    allowed = xp.minimum(usual, room)
    if Role.EVOLUTION in roles:
        # It takes all the room unless a second fits, and above that gives it up gradually.
        first = policy.PACED_SHARE * policy.ROOM_FOR_TWO_EVOLUTIONS * n
        most = xp.maximum(2 * usual, choose(multiplier == 1, first, 0).astype(usual.dtype))
        own = select(region.is_tight, xp.minimum(xp.maximum(2 * most - room, usual), room), usual)
        allowed = select(schedule.strategy == roles[Role.EVOLUTION], own, allowed)
    if Role.ENUMERATION in roles:
        counting = schedule.strategy == roles[Role.ENUMERATION]
        allowed = select(counting, schedule.charged.sum(), allowed)
    return allowed


def _cut_short(report: Report, cut: Array) -> Report:
    return report._replace(done=report.done | cut, polish=report.polish & ~cut)


def _deadline_after(portfolio: Portfolio, schedule: Schedule, report: Report) -> Array:
    """A descent that struggles loses its head start, or most of it."""
    deadline = schedule.deadline
    kept = choose(report.flat, 0, policy.ROUGH_HEAD_START).astype(deadline.dtype)
    sooner = backend_of(deadline).maximum(_opening_share(portfolio, schedule.budget), kept)
    struggles = (deadline == portfolio.head_start) & (report.flat | report.rough)
    return select(struggles & (sooner < deadline), sooner, deadline)


def _is_unplanned(portfolio: Portfolio, schedule: Schedule) -> Array:
    """Whether this search has yet to launch the planner, which moves the deadline beyond both.

    `launches` would not do, since in a team it counts the turns of the other members too.
    """
    return (schedule.deadline <= schedule.budget) | (schedule.deadline <= portfolio.head_start)


def _opening_share(portfolio: Portfolio, budget: Array) -> Array:
    """The deadline without a head start. It grows out of what the planner can spare.

    A budget that is too small for the planner is all the descent's.
    """
    least = policy.FEWEST_PLANNED_STEPS * portfolio.planner_request
    spare = (budget - policy.HEAD_START * portfolio.n) / 2
    share = clip(spare, 0, policy.OPENING_SHARE * budget)
    return choose(budget < least, least, share).astype(budget.dtype)


def _settled(portfolio: Portfolio, schedule: Schedule, ending: Ending) -> Schedule:
    """With the present turn charged to its strategy."""
    xp, spent = backend_of(schedule.spent), schedule.spent
    own = xp.arange(len(portfolio.strategies), dtype=np.int32) == schedule.strategy
    price = choose(ending.improved, 1 / policy.REWARD, 1).astype(spent.dtype)
    cost = xp.maximum(spent, 2 * portfolio.n)  # A turn that asks for next to nothing takes time.
    return schedule._replace(
        earlier=schedule.used,
        spent=0 * spent,
        charged=schedule.charged + xp.where(own, cost * price, 0),
        launches=schedule.launches + own.astype(np.int32),
    )


def _furthest_behind(portfolio: Portfolio, schedule: Schedule, region: Region) -> Array:
    """The strategy that has had the least of its share. At first they tie, and so go in order."""
    xp, n, dtype = backend_of(schedule.spent), portfolio.n, schedule.spent.dtype
    shares, delays, least = (portfolio.column(f, dtype) for f in ("share", "delay", "least_budget"))
    leads = portfolio.column("lead", dtype)
    ahead = xp.maximum((schedule.charged - leads) / shares, n * delays - leads)
    unaffordable = region.is_tight & (schedule.left < n * least) if least.any() else False
    return xp.argmin(xp.where(unaffordable | (shares == 0), np.inf, ahead)).astype(np.int32)
