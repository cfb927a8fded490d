"""The methods that are made of phases."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qgrad_jax._arrays.checks import require_positive
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods import relay, tailoring
from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.protocol import Method, Needs, Start, Step, Traits, as_pytree
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.relay import PhasedState
from qgrad_jax._methods.schedule import Crew, Schedule, Strategy, without_evolution
from qgrad_jax._methods.team import Team

_PATIENCE_PER_VARIABLE = 1000
"""Enough for the quick global phases, and like the point at which SciPy's global methods stop."""


class PhasedMethod(Method):
    """The first strategy's phase is a descent. It starts from `x0`, and does all the polishing.

    If every phase probes along the axes, the method keeps to O(n) memory and uses structure.
    """

    _revision = 3
    distance: Scalar

    def __post_init__(self) -> None:
        require_positive("distance", self.distance)

    @abstractmethod
    def _strategies(self, n: int) -> Sequence[Strategy]: ...

    def _crews(self, n: int, batch: int) -> Sequence[Crew]:
        """Who fills a batch, in their order of precedence. The last crew descends from `x0`."""
        return [Crew.filling(self._strategies(n), n, batch)]

    def _step(self, state: PhasedState, region: Region, noise: Noise) -> Step[PhasedState]:
        answer = yield state.request
        return relay.advanced(state, region, answer, noise)

    def _init(self, start: Start, region: Region) -> PhasedState:
        strategies = self._strategies(len(start.x))
        if start.cheap_probes or not region.bounded:
            strategies = without_evolution(strategies)
        if start.cheap_probes:  # A whole point would take about as long as all the probes.
            strategies = [strategy for strategy in strategies if not strategy.phase.plans]
        return relay.opened(Schedule(tuple(strategies)), start, region, self.distance)

    def _traits(self, n: int) -> Traits:
        schedule = Schedule(tuple(self._strategies(n)))
        leading = {size for phase in schedule.phases for size in phase.leading(n)}
        padded = 1 + 2 * n < schedule.slots(n).points  # A descent need not pay for a wider phase.
        return Traits(
            draws=relay.draws_for(schedule, n),
            width=sum(schedule.slots(n)),
            along_axes=schedule.slots(n).probes > 0,
            leading=tuple(sorted(leading | {1 + 2 * n} if padded else leading)),
            light=bool(leading),
            branches=True,
            patience=min(_PATIENCE_PER_VARIABLE * n, np.iinfo(np.int32).max),
        )

    def _is_valid(self) -> Any:
        return (self.distance > 0) & (self.distance < np.inf)

    def _in_batches(self, batch: int, host: bool) -> Method:
        return Team(self, batch, host) if batch > 1 else self

    def _tailored(self, needs: Needs) -> Method:
        return Tailored(self, needs)

    def _descent_for(self, needs: Needs, n: int) -> Phase | None:
        """None to keep its own."""
        return tailoring.model_descent(needs, n)


@as_pytree
@dataclass(frozen=True)
class Tailored(PhasedMethod):
    """A phased method, on a problem with constraints, residuals or integer variables."""

    method: PhasedMethod
    needs: Needs = field(metadata={"static": True})

    def __post_init__(self) -> None:
        """The method has been checked."""

    @property
    def distance(self) -> Scalar:  # type: ignore[override]
        return self.method.distance

    def _strategies(self, n: int) -> Sequence[Strategy]:
        self.method._traits(n)  # It may refuse so many variables.
        return self._fitted(without_evolution(self.method._strategies(n)), n, leads=True)

    def _crews(self, n: int, batch: int) -> Sequence[Crew]:
        crews = self.method._crews(n, batch)
        return [
            Crew.of(self._fitted(crew.schedule.strategies, n, crew is crews[-1]), crew.members)
            for crew in crews
        ]

    def _as_given(self) -> Method:
        return self.method

    def _fitted(self, strategies: Sequence[Strategy], n: int, leads: bool) -> list[Strategy]:
        descent = self.method._descent_for(self.needs, n)
        if self.needs.integers and descent:
            strategies = tailoring.on_a_lattice(strategies, n, leads)
        if self.needs.form.columns > 1 and descent and leads:
            strategies = tailoring.with_early_restarts(strategies)
        fitted = tailoring.tailored(strategies, self.needs, descent)
        return fitted + tailoring.counting(self.needs, n) * leads
