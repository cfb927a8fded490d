"""Fills batches of a given width, from several phased searches that share their best point.

A round goes to the waiting slots in a fixed order. So the first members run at full speed, and the
later ones take up whatever those leave, as when a line search wants one point. A request that does
not fit spans rounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays import draws
from qgrad_jax._arrays.backends import backend_of, where_needed
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods import relay
from qgrad_jax._methods.protocol import Claim, Method, Start, Step, Traits, as_pytree, static
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.relay import PhasedState
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._methods.schedule import Crew, Ledger

if TYPE_CHECKING:
    from qgrad_jax._methods.phased import PhasedMethod

_SPARE_BATCHES, _SPARE_ELEMENTS = 7, 2**12
"""Known points are common among few variables, where spare ones cost little to write out."""
_LEAST_PATIENCE_IN_ROUNDS = 100


class CrewState(NamedTuple):
    """Every array has a row for each member."""

    members: PhasedState
    waiting: Array
    """The slots of its request that are yet to be evaluated."""
    evaluations: Array
    lowest: Array
    """The best value that it has found itself."""


class TeamState(NamedTuple):
    x: Array
    crews: tuple[CrewState, ...]
    request: Request

    @property
    def restarts(self) -> Array:
        launches = self.crews[-1].members.ledger.launches
        return launches.sum(axis=0, dtype=np.int32).min() // len(launches)

    @property
    def claim(self) -> Claim:
        xp = backend_of(self.x)
        each = Claim(*map(xp.concatenate, zip(*(c.members.claim for c in self.crews), strict=True)))
        best = xp.where(each.allowance.any(axis=1), each.evaluation[:, 0], np.inf).argmin()
        return Claim(*(field[best] for field in each))


@as_pytree
@dataclass(frozen=True)
class Team(Method):
    method: "PhasedMethod"
    batch: int = static(2)
    host: bool = static(False)

    def _step(self, state: TeamState, region: Region, noise: Noise) -> Step[TeamState]:
        answer = yield state.request
        noises = [*self._by_member(noise, len(state.x))]
        crews = [
            _advanced(_told(crew, places, answer), region, answer, own)
            for crew, places, own in zip(state.crews, _places(state.crews), noises, strict=True)
        ]
        if self.host:
            crews[-1] = self._staffed(crews, region, noises[-1], self._width(len(state.x)))
        return self._asking(answer.best_x, crews)

    def _init(self, start: Start, region: Region) -> TeamState:
        n, states = len(start.x), []
        noise = draws.noise(start.key, draws.FOR_A_TEAM, self._traits(n).draws, start.x.dtype)
        crews = self.method._crews(n, self.batch)
        for crew, own in zip(crews, self._by_member(noise, n), strict=True):
            opening = relay.opened(crew.schedule, start, region, self.method.distance, self.batch)
            states.append(_idle(crew, opening, start, leads := crew is crews[-1]))
            if not (leads and self.host):
                states[-1] = _opened(states[-1], states[-1].members.active < 0, region, own)
        if self.host:
            states[-1] = self._staffed(states, region, own, min(self.batch, start.budget))
        return self._asking(start.x, states)

    def _traits(self, n: int) -> Traits:
        alone, crews = self.method._traits(n), self.method._crews(n, self.batch)
        return alone._replace(
            draws=sum(crew.members * relay.draws_for(crew.schedule, n) for crew in crews),
            width=self._width(n),
            most_paid=self.batch,
            along_axes=False,
            leading=(),
            light=True,
            patience=max(alone.patience or 0, _LEAST_PATIENCE_IN_ROUNDS * self.batch),
        )

    def _is_valid(self) -> Any:
        return self.method._is_valid()

    def _as_given(self) -> Method:
        return self.method._as_given()

    def _staffed(
        self, crews: list[CrewState], region: Region, noise: Noise, slots: Any
    ) -> CrewState:
        """On the host each member takes time, so those of the last crew begin only when needed."""
        *others, crew = crews
        while (lacking := slots - _all_waiting([*others, crew]).sum()) > 0 and (
            idle := crew.members.active < 0
        ).any():
            due = idle & ((idle.cumsum() - 1) * crew.waiting.shape[1] < lacking)
            crew = _opened(crew, due, region, noise)
        return crew

    def _by_member(self, noise: Noise, n: int) -> Iterator[Noise]:
        """For each crew, a row for each member."""
        stop = 0
        for schedule, members in self.method._crews(n, self.batch):
            first, stop = stop, stop + members * relay.draws_for(schedule, n)
            yield Noise(*(form.reshape(members, -1) for form in noise.part(first, stop)))

    def _width(self, n: int) -> int:
        """On the host, spare points take the place of any that turn out to be known."""
        spare = min(_SPARE_BATCHES * self.batch, self.batch + _SPARE_ELEMENTS // n)
        return self.batch + spare * self.host

    def _asking(self, x: Array, crews: list[CrewState]) -> TeamState:
        """The first waiting slots, written out."""
        xp, waiting = backend_of(x), _all_waiting(crews)
        places = xp.arange(self._width(len(x)), dtype=np.int32)
        counted = xp.cumsum(waiting, dtype=np.int32)
        slots, points = xp.searchsorted(counted, places + 1).astype(np.int32), x[None]
        for crew in crews:
            own = (slots >= 0) & (slots < crew.waiting.size)
            inside = xp.divmod(xp.where(own, slots, 0), crew.waiting.shape[1])
            points = xp.where(own[:, None], _points_at(crew.members.request, *inside), points)
            slots = slots - crew.waiting.size
        return TeamState(x, tuple(crews), Request(points, wanted=places < counted[-1]))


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


def _idle(crew: Crew, opening: PhasedState, start: Start, leads: bool) -> CrewState:
    """The members are to take the strategies in turn. Only a leader descends from `x0`, at once."""
    xp, numbers = backend_of(start.x), np.arange(crew.members, dtype=np.int32)
    kinds, dtype = len(crew.schedule.strategies), start.x.dtype
    strategies = numbers % kinds if leads else 1 + numbers % (kinds - 1)
    members = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (crew.members, *leaf.shape)), opening)
    members = members._replace(
        active=xp.asarray(np.where(numbers < leads, 0, -1), np.int32),
        ledger=members.ledger._replace(strategy=xp.asarray(strategies)),
    )
    waiting = members.request.wanted & (members.active == 0)[:, None]
    blank = xp.full((*waiting.shape, 1 + len(start.vector)), np.inf, dtype)
    return CrewState(members, waiting, blank, xp.full(crew.members, np.inf, dtype))


def _opened(crew: CrewState, due: Array, region: Region, noise: Noise) -> CrewState:
    members = where_needed(
        due, lambda idle, own: relay.turned(idle, region, own), crew.members, noise
    )
    waiting = backend_of(due).where(due[:, None], members.request.wanted, crew.waiting)
    return crew._replace(members=members, waiting=waiting)


def _told(crew: CrewState, places: Array, answer: Answer) -> CrewState:
    xp = backend_of(places)
    evaluated = crew.waiting & (places < answer.request.wanted.sum(dtype=places.dtype))
    rows = xp.concatenate([answer.values[:, None], answer.vectors], axis=1)
    evaluations = xp.where(evaluated[..., None], rows[places % len(rows)], crew.evaluations)
    lowest = xp.minimum(crew.lowest, evaluations[..., 0].min(axis=1))
    members, n = crew.members, len(answer.best_x)
    if (timetable := members.timetable) is not None:
        # A round that a member leaves to others is spent too.
        share = xp.minimum(answer.request.wanted.sum(), members.schedule.planned_request(n))
        unused = (share - evaluated.sum(axis=1)).astype(timetable.spent.dtype)
        members = members._replace(timetable=timetable._replace(spent=timetable.spent + unused))
    return CrewState(members, crew.waiting & ~evaluated, evaluations, lowest)


def _advanced(crew: CrewState, region: Region, answer: Answer, noise: Noise) -> CrewState:
    """Those members go on whose requests have been answered in full."""
    xp, ready = backend_of(crew.waiting), ~crew.waiting.any(axis=1) & (crew.members.active >= 0)
    charged, launches = _booked_by_the_others(crew.members.ledger)

    def advance(member: PhasedState, extras: Any) -> PhasedState:
        evaluations, own_noise = extras
        own = answer._replace(
            request=member.request, values=evaluations[:, 0], vectors=evaluations[:, 1:]
        )
        return relay.advanced(member, region, own, own_noise)

    def with_books(members: PhasedState, sign: int) -> PhasedState:
        ledger = members.ledger
        return members._replace(
            ledger=ledger._replace(
                charged=ledger.charged + sign * charged, launches=ledger.launches + sign * launches
            )
        )

    # A best point that another member has found is a record to beat, and no gain of one's own.
    record = xp.where(answer.best_value < crew.lowest, answer.best_value, crew.members.record)
    members = with_books(crew.members._replace(record=record), 1)
    members = with_books(where_needed(ready, advance, members, (crew.evaluations, noise)), -1)
    return CrewState(
        members,
        xp.where(ready[:, None], members.request.wanted, crew.waiting),
        xp.where(ready[:, None, None], np.inf, crew.evaluations),
        crew.lowest,
    )


def _booked_by_the_others(ledger: Ledger) -> tuple[Array, Array]:
    """Launches under way count too, or else all members would turn to the same strategy.

    Every strategy is charged 1 more, so that one with almost no share never gets a first turn.
    """
    xp, kinds = backend_of(ledger.spent), ledger.charged.shape[1]
    running = xp.arange(kinds, dtype=np.int32)[None] == ledger.strategy[:, None]
    charged = ledger.charged + xp.where(running, ledger.spent[:, None], 0)
    launches = ledger.launches.sum(axis=0, keepdims=True, dtype=np.int32) - ledger.launches
    return 1 + charged.sum(axis=0, keepdims=True) - charged, launches
