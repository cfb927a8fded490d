"""The methods that are made of phases."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from qgrad_jax._arrays.checks import require_positive
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods import relay
from qgrad_jax._methods.protocol import Method, Start, Step, Traits
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.relay import PhasedState
from qgrad_jax._methods.schedule import Crew, Schedule, Strategy
from qgrad_jax._methods.team import Team

_PATIENCE_PER_VARIABLE = 1000
"""Enough for the quick global phases, and like the point at which SciPy's global methods stop."""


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

    def _crews(self, n: int, batch: int) -> Sequence[Crew]:
        """Who fills a batch, in their order of precedence. The last crew descends from `x0`."""
        return [Crew.filling(self._strategies(n), n, batch)]

    def _step(self, state: PhasedState, region: Region, noise: Noise) -> Step[PhasedState]:
        answer = yield state.request
        return relay.advanced(state, region, answer, noise)

    def _init(self, start: Start, region: Region) -> PhasedState:
        strategies = self._strategies(len(start.x))
        if start.cheap_probes:  # A whole point would take about as long as all the probes.
            strategies = [strategy for strategy in strategies if not strategy.phase.plans]
        return relay.opened(Schedule(tuple(strategies)), start, region, self.distance)

    def _traits(self, n: int) -> Traits:
        schedule = Schedule(tuple(self._strategies(n)))
        return Traits(
            draws=relay.draws_for(schedule, n),
            width=sum(schedule.slots(n)),
            along_axes=schedule.slots(n).probes > 0,
            leading=tuple(1 + 2 * phase.pairs(n) for phase in schedule.phases if phase.plans),
            branches=True,
            patience=min(_PATIENCE_PER_VARIABLE * n, np.iinfo(np.int32).max),
        )

    def _is_valid(self) -> Any:
        return (self.distance > 0) & (self.distance < np.inf)

    def _in_batches(self, batch: int, host: bool) -> Method:
        return Team(self, batch, host) if batch > 1 else self
