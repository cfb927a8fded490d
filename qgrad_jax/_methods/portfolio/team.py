"""Fills batches of a given width, from several searches that share their best point.

A round goes to the waiting slots in a fixed order. So the first members run at full speed, and the
later ones take up whatever those leave, as when a line search wants one point. A request that does
not fit spans rounds.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import backend_of, where_needed
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.table import flushed
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._methods.portfolio import driver
from qgrad_jax._methods.portfolio.driver import SearchState
from qgrad_jax._methods.portfolio.scheduler import Schedule
from qgrad_jax._methods.portfolio.strategy import Policy, Role
from qgrad_jax._methods.protocol import Claim, Facts, Start, Traits
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_SPARE_BATCHES, _SPARE_ELEMENTS = 7, 2**12
"""Known points are common among few variables, where spare ones cost little to write out."""


class CrewState(NamedTuple):
    """Every array has a row for each member."""

    members: SearchState
    waiting: Array
    """The slots of its request that are yet to be evaluated."""
    evaluations: Array
    lowest: Array
    """The best value that it has found itself."""


class TeamState(NamedTuple):
    policy: Policy
    x: Array
    crews: tuple[CrewState, ...]
    request: Request

    @property
    def restarts(self) -> Array:
        launches = self.crews[-1].members.schedule.launches
        return launches.sum(axis=0, dtype=np.int32).min() // len(launches)

    @property
    def claim(self) -> Claim:
        xp = backend_of(self.x)
        each = Claim(*map(xp.concatenate, zip(*(c.members.claim for c in self.crews), strict=True)))
        best = xp.where(each.allowance.any(axis=1), each.evaluation[:, 0], np.inf).argmin()
        return Claim(*(field[best] for field in each))


def traits(policy: Policy, patience: int) -> Traits:
    return Traits(
        draw_count=_draw_count(policy),
        width=_width(policy.facts),
        along_axes=False,
        branches=True,
        light=True,
        most_paid=policy.facts.batch,
        patience=patience,
        jacobian=policy.jacobian,
    )


def opened(policy: Policy, start: Start, region: Region, distance: Scalar) -> TeamState:
    draws = rng.draws(start.key, rng.FOR_A_TEAM, _draw_count(policy), start.x.dtype)
    batch = policy.facts.batch
    crews: list[CrewState] = []
    for portfolio, own in zip(policy.portfolios, _by_member(policy, draws), strict=True):
        plans = Role.PLANNER in portfolio.roles
        share = min(1, portfolio.planner_request / batch) if plans else 1
        crew = _idle(driver.opened(portfolio, start, region, distance, share), start)
        if policy.facts.host and Role.OPENING in portfolio.roles:
            crews.append(_staffed([*crews, crew], region, own, min(batch, start.budget)))
        else:
            crews.append(_begun(crew, crew.members.active < 0, region, own))
    return _asking(policy, start.x, crews if backend_of(start.x) is np else flushed(crews))


def advanced(state: TeamState, region: Region, answer: Answer, draws: Draws) -> TeamState:
    policy, each = state.policy, [*_by_member(state.policy, draws)]
    crews = [
        _advanced(_told(crew, places, answer), region, _by_centre(answer, places), own)
        for crew, places, own in zip(state.crews, _places(state.crews), each, strict=True)
    ]
    if policy.facts.host:
        crews[-1] = _staffed(crews, region, each[-1], _width(policy.facts))
    return _asking(policy, answer.best_x, crews)


def _staffed(crews: list[CrewState], region: Region, draws: Draws, slots: Any) -> CrewState:
    """On the host each member takes time, so those of the last crew begin only when needed."""
    *others, crew = crews
    while (lacking := slots - _all_waiting([*others, crew]).sum()) > 0 and (
        idle := crew.members.active < 0
    ).any():
        due = idle & ((idle.cumsum() - 1) * crew.waiting.shape[1] < lacking)
        crew = _begun(crew, due, region, draws)
    return crew


def _draw_count(policy: Policy) -> int:
    return sum(each.members * driver.draw_count(each) for each in policy.portfolios)


def _by_member(policy: Policy, draws: Draws) -> Iterator[Draws]:
    """For each crew, a row for each member."""
    stop = 0
    for portfolio in policy.portfolios:
        first, stop = stop, stop + portfolio.members * driver.draw_count(portfolio)
        yield Draws(*(form.reshape(portfolio.members, -1) for form in draws.part(first, stop)))


def _width(facts: Facts) -> int:
    """On the host, spare points take the place of any that turn out to be known."""
    spare = min(_SPARE_BATCHES * facts.batch, facts.batch + _SPARE_ELEMENTS // facts.n)
    return facts.batch + spare * facts.host


def _asking(policy: Policy, x: Array, crews: list[CrewState]) -> TeamState:
    """The first waiting slots, written out."""
    xp, waiting = backend_of(x), _all_waiting(crews)
    places = xp.arange(_width(policy.facts), dtype=np.int32)
    counted = xp.cumsum(waiting, dtype=np.int32)
    slots, points = xp.searchsorted(counted, places + 1).astype(np.int32), x[None]
    differentiated = xp.zeros(len(places), bool) if policy.jacobian else None
    for crew in crews:
        own = (slots >= 0) & (slots < crew.waiting.size)
        inside = xp.divmod(xp.where(own, slots, 0), crew.waiting.shape[1])
        points = xp.where(own[:, None], _points_at(crew.members.request, *inside), points)
        if differentiated is not None:  # Such a request wants no other slot.
            differentiated |= own & crew.members.request.differentiated[inside[0], 0]
        slots = slots - crew.waiting.size
    request = Request(points, wanted=places < counted[-1], differentiated=differentiated)
    return TeamState(policy, x, tuple(crews), request)


def _by_centre(answer: Answer, places: Array) -> Answer:
    """With the derivatives for each member. They are of use at once, so no crew keeps them."""
    if (jacobians := answer.jacobians) is None:
        return answer
    return answer._replace(jacobians=jacobians[places[:, :1] % len(jacobians)])


def _all_waiting(crews: Sequence[CrewState]) -> Array:
    return backend_of(crews[0].waiting).concatenate([crew.waiting.reshape(-1) for crew in crews])


def _places(crews: tuple[CrewState, ...]) -> list[Array]:
    """For each slot that is waiting, its place in the queue."""
    waiting = _all_waiting(crews)
    xp, edges = backend_of(waiting), np.cumsum([crew.waiting.size for crew in crews])
    parts = xp.split(xp.cumsum(waiting, dtype=np.int32) - 1, edges[:-1])
    return [part.reshape(crew.waiting.shape) for part, crew in zip(parts, crews, strict=True)]


def _points_at(requests: Request, members: Array, slots: Array) -> Array:
    xp, (_, count, n) = backend_of(slots), requests.points.shape
    points = requests.points[members, xp.minimum(slots, count - 1)]
    if requests.probes is None:
        return points
    sides, axes = xp.divmod(xp.maximum(slots - count, 0), n)
    moved = xp.arange(n, dtype=axes.dtype)[None] == axes[:, None]
    positions = requests.probes.positions[members, sides, axes]
    probes = xp.where(moved, positions[:, None], requests.probes.center[members])
    return xp.where(slots[:, None] < count, points, probes)


def _idle(opening: SearchState, start: Start) -> CrewState:
    """The members are to take the strategies in turn. One descends from `x0`, at once."""
    xp, portfolio, dtype = backend_of(start.x), opening.portfolio, start.x.dtype
    count = portfolio.members
    strategies = np.resize(np.flatnonzero(portfolio.column("share", float)), count)
    active = np.full(count, -1)
    if Role.OPENING in portfolio.roles:
        strategies[0], active[0] = portfolio.roles[Role.OPENING], portfolio.descent
    members = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)), opening)
    members = members._replace(
        active=xp.asarray(active, np.int32),
        schedule=members.schedule._replace(strategy=xp.asarray(strategies, np.int32)),
    )
    waiting = members.request.wanted & (members.active >= 0)[:, None]
    blank = xp.full((*waiting.shape, 1 + len(start.vector)), np.inf, dtype)
    return CrewState(members, waiting, blank, xp.full(count, np.inf, dtype))


def _begun(crew: CrewState, due: Array, region: Region, draws: Draws) -> CrewState:
    members = where_needed(
        due, lambda idle, own: driver.begun(idle, region, own), crew.members, draws
    )
    waiting = backend_of(due).where(due[:, None], members.request.wanted, crew.waiting)
    return crew._replace(members=members, waiting=waiting)


def _told(crew: CrewState, places: Array, answer: Answer) -> CrewState:
    xp = backend_of(places)
    evaluated = crew.waiting & (places < answer.request.wanted.sum(dtype=places.dtype))
    rows = xp.concatenate([answer.values[:, None], answer.vectors], axis=1)
    evaluations = xp.where(evaluated[..., None], rows[places % len(rows)], crew.evaluations)
    lowest = xp.minimum(crew.lowest, evaluations[..., 0].min(axis=1))
    members, schedule = crew.members, crew.members.schedule
    if schedule.deadline is not None:  # A round that a member leaves to others is spent too.
        share = xp.minimum(answer.request.wanted.sum(), members.portfolio.planner_request)
        unused = (share - evaluated.sum(axis=1)).astype(schedule.earlier.dtype)
        members = members._replace(schedule=schedule._replace(earlier=schedule.earlier + unused))
    return CrewState(members, crew.waiting & ~evaluated, evaluations, lowest)


def _advanced(crew: CrewState, region: Region, answer: Answer, draws: Draws) -> CrewState:
    """Those members go on whose requests have been answered in full."""
    xp, ready = backend_of(crew.waiting), ~crew.waiting.any(axis=1) & (crew.members.active >= 0)
    charged, launches = _booked_by_the_others(crew.members.schedule)

    def advance(member: SearchState, extras: Any) -> SearchState:
        evaluations, jacobians, own_draws = extras
        own = answer._replace(
            request=member.request,
            values=evaluations[:, 0],
            vectors=evaluations[:, 1:],
            jacobians=jacobians,
        )
        return driver.advanced(member, region, own, own_draws)

    def with_books(members: SearchState, sign: int) -> SearchState:
        schedule = members.schedule
        return members._replace(
            schedule=schedule._replace(
                charged=schedule.charged + sign * charged,
                launches=schedule.launches + sign * launches,
            )
        )

    # A best point that another member has found is a record to beat, and no gain of one's own.
    record = xp.where(answer.best_value < crew.lowest, answer.best_value, crew.members.record)
    members = with_books(crew.members._replace(record=record), 1)
    extras = crew.evaluations, answer.jacobians, draws
    members = with_books(where_needed(ready, advance, members, extras), -1)
    return CrewState(
        members,
        xp.where(ready[:, None], members.request.wanted, crew.waiting),
        xp.where(ready[:, None, None], np.inf, crew.evaluations),
        crew.lowest,
    )


def _booked_by_the_others(schedule: Schedule) -> tuple[Array, Array]:
    """Launches under way count too, or else all members would turn to the same strategy."""
    xp, kinds = backend_of(schedule.spent), schedule.charged.shape[1]
    running = xp.arange(kinds, dtype=np.int32)[None] == schedule.strategy[:, None]
    charged = schedule.charged + xp.where(running, schedule.spent[:, None], 0)
    launches = schedule.launches.sum(axis=0, keepdims=True, dtype=np.int32) - schedule.launches
    return charged.sum(axis=0, keepdims=True) - charged, launches
