"""One search: tells the active phase, launches what the scheduler says is next, and asks."""

from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import acting_on_one, backend_of, select, when
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.table import with_tables_of
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._methods.phases.local import model_descent
from qgrad_jax._methods.phases.local.descent import within_budget
from qgrad_jax._methods.phases.phase import Launch, Report
from qgrad_jax._methods.portfolio import launches, policy, scheduler
from qgrad_jax._methods.portfolio.scheduler import Ending, Schedule
from qgrad_jax._methods.portfolio.strategy import Portfolio, Role
from qgrad_jax._methods.protocol import Claim, Start
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_SAME_MINIMUM = 1e-3
"""In the scale of each variable."""


class SearchState(NamedTuple):
    portfolio: Portfolio
    x: Array
    request: Request
    """What the active phase is waiting for."""
    phases: tuple[Any, ...]
    active: Array
    schedule: Schedule
    record: Array
    """The best value before the present turn."""

    @property
    def restarts(self) -> Array:
        return self.schedule.launches[self.portfolio.with_a_share].min()

    @property
    def claim(self) -> Claim:
        descent = self.phases[self.portfolio.descent]
        return Claim(descent.x, descent.evaluation, descent.allowance)


def draw_count(portfolio: Portfolio) -> int:
    return portfolio.phase_draws + launches.draw_count(portfolio.n)


def opened(
    portfolio: Portfolio, start: Start, region: Region, distance: Scalar, share: float = 1
) -> SearchState:
    """With a descent from `x0`. It counts on this `share` of the budget."""
    xp, dtype, opener = backend_of(start.x), start.x.dtype, portfolio.opener
    # A line search soon outruns a guessed scale, where a trust region only doubles.
    if portfolio.model is not None and not (
        region.is_tight and start.budget >= policy.LEAST_FOR_A_MODEL * portfolio.n
    ):
        opener = portfolio.descent
    schedule = scheduler.opening(portfolio, share * xp.asarray(start.budget).astype(dtype))
    wanted = within_budget(start)
    launch = launches.first(start, region, distance, two_sided=wanted[-1])
    phases = tuple(phase.start(launch, region) for phase in portfolio.phases)
    _, request = portfolio.phases[opener].ask(phases[opener], region, None)
    if opener == portfolio.descent and not portfolio.jac:
        request = request._replace(wanted=wanted & request.wanted & ~schedule.is_overdue)
    record, active = xp.full((), np.inf, dtype), xp.asarray(opener)
    request = portfolio.padding.widened(request)
    return SearchState(portfolio, start.x, request, phases, active, schedule, record)


def advanced(state: SearchState, region: Region, answer: Answer, draws: Draws) -> SearchState:
    state, report = _tell(state, region, answer)
    state = when(report.done, lambda state: _relaunch(state, region, answer, report, draws), state)
    return _ask(state, region, draws)


def begun(state: SearchState, region: Region, draws: Draws) -> SearchState:
    """An `opened` search, with its schedule's strategy in place of its first descent."""
    state = _launched(state, region, _launch_of_turn(state, region, state.x, draws))
    return _ask(state, region, draws)


def informed(
    state: SearchState, points: np.ndarray, values: np.ndarray, unasked: bool
) -> SearchState:
    """With old points a model pays whatever the problem, so it opens if nothing is under way."""
    portfolio, index = state.portfolio, state.portfolio.model
    if index is None:
        return state
    model = model_descent.informed(state.phases[index], points, values)
    if unasked and state.schedule.used == 0 and model_descent.has_a_slope(model):
        state = state._replace(active=index, request=portfolio.padding.widened(model.request))
    return _with_phase(state, index, model)


def _ask(state: SearchState, region: Region, draws: Draws) -> SearchState:
    def ask(index: int, own: Any) -> tuple[Any, Request]:
        own, request = state.portfolio.phases[index].ask(own, region, draws)
        return own, state.portfolio.padding.widened(request)

    phases, request = acting_on_one(state.active, ask, state.phases, like=state.request)
    return state._replace(phases=phases, request=request)


def _tell(state: SearchState, region: Region, answer: Answer) -> tuple[SearchState, Report]:
    portfolio = state.portfolio

    def tell(index: int, own: Any) -> tuple[Any, Report]:
        phase = portfolio.phases[index]
        return phase.tell(own, region, portfolio.padding.narrowed(answer, phase), state.record)

    blank = Report(state.x, done=np.False_, polish=np.False_)
    phases, report = acting_on_one(state.active, tell, state.phases, like=blank)
    asked = answer.request.wanted.sum(dtype=state.x.dtype)
    probed = asked > answer.request.wanted[0].astype(asked.dtype)
    exact = state.request.differentiated[0] if portfolio.jac else np.False_
    moved = probed | exact  # A trial of a line search is not yet a move.
    if portfolio.model is not None:
        moved |= state.active == portfolio.model
    x = select(moved, report.x, state.x)
    descending = state.active == portfolio.descent
    if region.form.residuals:
        report = scheduler.in_a_fit(report, descending, _improves(state, region, answer))
    schedule, report = scheduler.after_request(
        portfolio, state.schedule, asked, report, descending & ~exact
    )
    return state._replace(x=x, phases=phases, schedule=schedule), report


def _improves(state: SearchState, region: Region, answer: Answer) -> Array:
    margin = region.value_eps**0.5 * abs(answer.best_value)
    return (answer.best_value + margin < state.record) & (state.record < np.inf)


def _relaunch(
    state: SearchState, region: Region, answer: Answer, report: Report, draws: Draws
) -> SearchState:
    portfolio = state.portfolio
    at_the_best = (abs(report.x - answer.best_x) <= _SAME_MINIMUM * region.near).all()
    polished = at_the_best & ((state.active == portfolio.descent) | report.smooth)
    ending = Ending(report.polish, _improves(state, region, answer), polished)
    schedule, choice = scheduler.next_turn(portfolio, state.schedule, ending, region)
    x, record = select(
        choice == scheduler.POLISH_ITS_POINT,
        (report.x, state.record),
        (answer.best_x, answer.best_value),
    )
    state, own = state._replace(schedule=schedule, record=record), draws.part(portfolio.phase_draws)
    polish = launches.polish(x, report.widely, Role.PLANNER in portfolio.roles, region, own)
    launch = select(choice < 0, polish, _launch_of_turn(state, region, x, draws))
    later = _launched(state, region, launch)
    if portfolio.model is None:
        return later
    # A descent that takes over from the model probes along its axes.
    frame, descent = state.phases[portfolio.model].conjugate_frame, later.phases[portfolio.descent]
    inherits = (state.active == portfolio.model) & report.polish & ~report.widely
    heir = select(inherits, descent._replace(frame=frame, cautious=np.False_), descent)
    return _with_phase(later, portfolio.descent, heir)


def _with_phase(state: SearchState, index: Any, own: Any) -> SearchState:
    return state._replace(phases=(*state.phases[:index], own, *state.phases[index + 1 :]))


def _launch_of_turn(state: SearchState, region: Region, best: Array, draws: Draws) -> Launch:
    portfolio, schedule = state.portfolio, state.schedule
    own, earlier = draws.part(portfolio.phase_draws), schedule.launches[schedule.strategy]
    launch = launches.of_strategy(portfolio, schedule.strategy, earlier, region, best, own)
    return launch._replace(
        allowance=scheduler.allowance(portfolio, schedule, launch.multiplier, region)
    )


def _launched(state: SearchState, region: Region, launch: Launch) -> SearchState:
    portfolio, schedule = state.portfolio, state.schedule
    if schedule.stalled is not None:
        launch = launch._replace(stalled=schedule.stalled)
    own = backend_of(state.x).asarray(portfolio.phase_indices)[schedule.strategy]
    # Keeping the states of the idle phases would make XLA copy them in every iteration.
    phases = tuple(phase.start(launch, region) for phase in portfolio.phases)
    return state._replace(
        x=launch.x,
        phases=with_tables_of(state.phases, phases),
        active=select(launch.polishing, portfolio.descent, own),
        schedule=scheduler.at_launch(portfolio, schedule, launch.polishing),
    )
