"""Runs phases one after another until the budget ends."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select, switch
from qgrad_jax._arrays.checks import require_positive
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._methods import launches
from qgrad_jax._methods.phases.descent import within_budget
from qgrad_jax._methods.phases.phase import DRAWS_PER_VARIABLE, Phase, Report
from qgrad_jax._methods.protocol import Method, Start, Step, Traits
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._methods.schedule import Ledger, Schedule, Strategy

T = TypeVar("T")

_PATIENCE_PER_VARIABLE = 1000
"""Enough for the quick global phases, and like the point at which SciPy's global methods stop."""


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

    @property
    def restarts(self) -> Array:
        return self.ledger.launches.min()


class PhasedMethod(Method):
    """The first strategy's phase is a descent. It starts from `x0`, and does all the polishing.

    If every phase probes along the axes, the method keeps to O(n) memory and uses structure.
    """

    _revision = 2
    distance: Scalar

    def __post_init__(self) -> None:
        require_positive("distance", self.distance)

    @abstractmethod
    def _strategies(self, n: int) -> Sequence[Strategy]: ...

    def _step(self, state: PhasedState, region: Region, noise: Noise) -> Step[PhasedState]:
        answer = yield state.request
        state, report = _tell(state, region, answer)
        unused = noise.part(DRAWS_PER_VARIABLE * len(state.x))
        state = cond(
            report.done,
            lambda: _relaunch(state, region, answer, report, unused),
            lambda: state,
        )
        phases, request = _in_active_phase(
            state, lambda phase, own: _ask(state.schedule, phase, own, region, noise)
        )
        return state._replace(phases=phases, request=request)

    def _init(self, start: Start, region: Region) -> PhasedState:
        xp, schedule = backend_of(start.x), Schedule(tuple(self._strategies(len(start.x))))
        launch, wanted = launches.first(start, region, self.distance), within_budget(start)
        # One side shows no curvature, by which the descent could undo unequal probe distances.
        launch = launch._replace(uniform=xp.where(wanted[-1], launch.uniform, 0.5))
        phases = tuple(phase.start(launch, region) for phase in schedule.phases)
        _, request = _ask(schedule, schedule.phases[0], phases[0], region, None)
        return PhasedState(
            schedule,
            start.x,
            request._replace(wanted=wanted),
            phases,
            active=xp.zeros((), np.int32),
            ledger=schedule.open_ledger(start.x),
            record=xp.full((), np.inf, start.x.dtype),
        )

    def _traits(self, n: int) -> Traits:
        return Traits(
            draws=DRAWS_PER_VARIABLE * n + launches.draws_for(n),
            width=2 * n + 1,
            along_axes=Schedule(tuple(self._strategies(n))).along_axes,
            branches=True,
            patience=min(_PATIENCE_PER_VARIABLE * n, np.iinfo(np.int32).max),
        )

    def _is_valid(self) -> Any:
        return (self.distance > 0) & (self.distance < np.inf)


def _ask(
    schedule: Schedule, phase: Phase, state: Any, region: Region, noise: Any
) -> tuple[Any, Request]:
    """All phases of a method must make requests of one shape."""
    state, request = phase.ask(state, region, noise)
    return state, request if schedule.along_axes else request.written_out()


def _tell(state: PhasedState, region: Region, answer: Answer) -> tuple[PhasedState, Report]:
    phases, report = _in_active_phase(
        state, lambda phase, own: phase.tell(own, region, answer, state.record)
    )
    # What was asked for is charged, not what was paid, so known points do not change the path.
    wanted = answer.request.wanted
    ledger = state.ledger._replace(spent=state.ledger.spent + wanted.sum(dtype=state.x.dtype))
    x = select(wanted[1], report.x, state.x)  # A trial of a line search is not yet a move.
    return state._replace(x=x, phases=phases, ledger=ledger), report


def _relaunch(
    state: PhasedState, region: Region, answer: Answer, report: Report, noise: Noise
) -> PhasedState:
    """Polish what the phase found, if it asks for that; else launch the next strategy."""
    xp, schedule, best = backend_of(state.x), state.schedule, answer.best_value
    margin = region.value_eps**0.5 * abs(best)
    ledger = schedule.settled(
        state.ledger, (best + margin < state.record) & (state.record < np.inf)
    )
    fresh = launches.of_strategy(schedule, ledger, region, answer.best_x, noise)
    launch, active, ledger, record = select(
        report.polish,
        (launches.polish(report.x, region, noise), np.int32(0), state.ledger, state.record),
        (fresh, xp.asarray(schedule.phase_indices)[ledger.strategy], ledger, best),
    )
    # Keeping the states of the idle phases would make XLA copy them in every iteration.
    phases = tuple(phase.start(launch, region) for phase in schedule.phases)
    return state._replace(x=launch.x, phases=phases, active=active, ledger=ledger, record=record)


def _in_active_phase(
    state: PhasedState, action: Callable[[Phase, Any], tuple[Any, T]]
) -> tuple[tuple[Any, ...], T]:
    """The states of all phases once the active one has acted, and what else it returned."""

    def branch(index: int) -> tuple[tuple[Any, ...], T]:
        own, output = action(state.schedule.phases[index], state.phases[index])
        return (*state.phases[:index], own, *state.phases[index + 1 :]), output

    return switch(state.active, branch, len(state.phases))
