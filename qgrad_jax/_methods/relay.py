"""One search, in which phases follow one another as the schedule says."""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import acting_on_one, backend_of, select, when
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.table import with_tables_of
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._methods import launches
from qgrad_jax._methods.phases.descent import is_blind, within_budget
from qgrad_jax._methods.phases.phase import Launch, Report
from qgrad_jax._methods.protocol import Claim, Start
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._methods.schedule import PLANNER, SCAN, Ledger, Schedule
from qgrad_jax._methods.timetable import Timetable

_SAME_MINIMUM = 1e-3
"""In the scale of each variable."""


class PhasedState(NamedTuple):
    schedule: Schedule
    x: Array
    request: Request
    """What the active phase is waiting for."""
    phases: tuple[Any, ...]
    active: Array
    ledger: Ledger
    record: Array
    """The best value before the present strategy was launched."""
    timetable: Timetable | None

    @property
    def restarts(self) -> Array:
        return self.ledger.launches.min()

    @property
    def claim(self) -> Claim:
        return Claim(self.phases[0].x, self.phases[0].evaluation, self.phases[0].allowance)


def draws_for(schedule: Schedule, n: int) -> int:
    return schedule.phase_draws(n) + launches.draws_for(n)


def opened(
    schedule: Schedule, start: Start, region: Region, distance: Scalar, batch: int = 1
) -> PhasedState:
    """With a descent from `x0`. It plans for its share of the budget, in rounds of `batch`."""
    xp, n, timetable = backend_of(start.x), len(start.x), None
    launch, wanted = launches.first(start, region, distance), within_budget(start)
    # A population is worth most of the budget only if the box says where to sow it.
    guided = 2 * (region.guessed | region.dwarfed).sum(dtype=np.int32) < n
    budget = xp.asarray(start.budget).astype(start.x.dtype)
    ledger = schedule.open_ledger(start.x, xp.where(guided, budget, np.inf))
    # One side shows no curvature, by which the descent could undo unequal probe distances.
    launch = launch._replace(uniform=xp.where(wanted[-1], launch.uniform, 0.5))
    launch = launch._replace(left=ledger.left)
    if schedule.plans:
        request_size = schedule.planned_request(n)
        timetable = Timetable.of(budget * min(1, request_size / batch), n, request_size)
        launch, wanted = timetable.briefed(launch), wanted & (timetable.deadline > 0)
    phases = tuple(phase.start(launch, region) for phase in schedule.phases)
    _, request = schedule.phases[0].ask(phases[0], region, None)
    return PhasedState(
        schedule,
        start.x,
        schedule.slots(n).widened(request._replace(wanted=wanted & request.wanted)),
        phases,
        active=xp.zeros((), np.int32),
        ledger=ledger,
        record=xp.full((), np.inf, start.x.dtype),
        timetable=timetable,
    )


def advanced(state: PhasedState, region: Region, answer: Answer, noise: Noise) -> PhasedState:
    """Tell the active phase, launch another if it is done, and ask."""
    state, report = _tell(state, region, answer)
    if region.form.residuals:  # A descent finishes a fit far sooner, and the budget may end.
        found = (state.active > 0) & _improves(state, region, answer) & ~report.done
        report = select(found, report._replace(done=np.True_, polish=np.False_), report)
    state = when(report.done, lambda state: _relaunch(state, region, answer, report, noise), state)
    return _ask(state, region, noise)


def turned(state: PhasedState, region: Region, noise: Noise) -> PhasedState:
    """An `opened` search, with its ledger's strategy in place of its first descent."""
    xp, schedule, ledger = backend_of(state.x), state.schedule, state.ledger
    unused = noise.part(schedule.phase_draws(len(state.x)))
    launch = launches.of_strategy(schedule, ledger, region, state.x, unused)
    active = xp.asarray(schedule.phase_indices)[ledger.strategy]
    return _ask(_launched(state, region, launch, active), region, noise)


def _ask(state: PhasedState, region: Region, noise: Noise) -> PhasedState:
    def ask(index: int, own: Any) -> tuple[Any, Request]:
        own, request = state.schedule.phases[index].ask(own, region, noise)
        return own, state.schedule.slots(len(state.x)).widened(request)

    phases, request = acting_on_one(state.active, ask, state.phases, like=state.request)
    return state._replace(phases=phases, request=request)


def _tell(state: PhasedState, region: Region, answer: Answer) -> tuple[PhasedState, Report]:
    slots = state.schedule.slots(len(state.x))

    def tell(index: int, own: Any) -> tuple[Any, Report]:
        phase = state.schedule.phases[index]
        return phase.tell(own, region, slots.narrowed(answer, phase), state.record)

    blank = Report(state.x, done=np.False_, polish=np.False_)
    phases, report = acting_on_one(state.active, tell, state.phases, like=blank)
    # What was asked for is charged, not what was paid, so known points do not change the path.
    asked = answer.request.wanted.sum(dtype=state.x.dtype)
    probed = asked > answer.request.wanted[0].astype(asked.dtype)
    x = select(probed, report.x, state.x)  # A trial of a line search is not yet a move.
    ledger = state.ledger._replace(spent=state.ledger.spent + asked)
    if (timetable := state.timetable) is not None:
        # Of all launches, only that from `x0` knows the value with which its first probes tie.
        blind = (state.ledger.spent == 0) & is_blind(state.phases[0], region, answer)
        timetable = timetable.hurried(blind, state.schedule.planned_request(len(x)))
        timetable, report = timetable.after(asked, report, descending=state.active == 0)
    return state._replace(x=x, phases=phases, ledger=ledger, timetable=timetable), report


def _improves(state: PhasedState, region: Region, answer: Answer) -> Array:
    margin = region.value_eps**0.5 * abs(answer.best_value)
    return (answer.best_value + margin < state.record) & (state.record < np.inf)


def _relaunch(
    state: PhasedState, region: Region, answer: Answer, report: Report, noise: Noise
) -> PhasedState:
    """Polish what the phase found, if it asks for that; else launch the next strategy."""
    xp, schedule, best = backend_of(state.x), state.schedule, answer.best_value
    noise = noise.part(schedule.phase_draws(len(state.x)))
    improved = _improves(state, region, answer)
    descended = xp.asarray(schedule.phase_indices)[state.ledger.strategy] == 0
    at_the_best = (abs(report.x - answer.best_x) <= _SAME_MINIMUM * region.near).all()
    returned = descended & at_the_best
    # A new best point is not left until a descent has ended there.
    unfinished = improved & ~report.polish & ~(at_the_best & (state.active == 0))
    if state.timetable is not None:
        unfinished &= ~state.timetable.is_overdue
    state = state._replace(record=select(unfinished, best, state.record))
    report = select(unfinished, report._replace(x=answer.best_x, polish=np.True_), report)
    ledger = schedule.settled(state.ledger, improved, returned, len(state.x))
    if state.timetable is not None:
        unscanned = (ledger.launches[SCAN] == 0) & (state.timetable.deadline > 0)
        urgent = select(unscanned, np.int32(SCAN), np.int32(PLANNER))
        if schedule.evolution is not None:  # Its crossover pays where moves along the axes do.
            promising = (state.ledger.strategy == SCAN) & improved & (ledger.left < np.inf)
            untried = ledger.launches[schedule.evolution] == 0
            urgent = select(promising & untried, np.int32(schedule.evolution), urgent)
        strategy = select(state.timetable.is_planners_turn, urgent, ledger.strategy)
        ledger = ledger._replace(strategy=strategy)
    fresh = launches.of_strategy(schedule, ledger, region, answer.best_x, noise)
    launch, active, ledger, record = select(
        report.polish,
        (launches.polish(schedule, report, region, noise), np.int32(0), state.ledger, state.record),
        (fresh, xp.asarray(schedule.phase_indices)[ledger.strategy], ledger, best),
    )
    return _launched(
        state._replace(ledger=ledger, record=record), region, launch, active, report.polish
    )


def _launched(
    state: PhasedState, region: Region, launch: Launch, active: Array, polish: Any = np.False_
) -> PhasedState:
    launch = launch._replace(left=state.ledger.left, polishing=polish)
    if (timetable := state.timetable) is not None:
        launch = timetable.briefed(launch)
        timetable = timetable.at_launch(active == state.schedule.phase_indices[PLANNER], polish)
    if region.integer is not None:
        launch = launch._replace(asked=state.ledger.charged.sum())
    # Keeping the states of the idle phases would make XLA copy them in every iteration.
    phases = tuple(phase.start(launch, region) for phase in state.schedule.phases)
    phases = with_tables_of(state.phases, phases)
    return state._replace(x=launch.x, phases=phases, active=active, timetable=timetable)
