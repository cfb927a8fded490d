"""What the supervisor needs from a loop, compiled or on the host."""

from typing import Protocol

import numpy as np

from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.placement import Placement
from qgrad_jax._runs.result import Result
from qgrad_jax._runs.snapshot import Asked, Snapshot


class Engine(Protocol):
    placement: Placement
    value_eps: float

    @property
    def finished(self) -> bool: ...

    def advance(self, deadline: float, watched: bool) -> None:
        """Work for a moment, and not far past `deadline`. `watched` asks for shorter moments."""

    def halt(self) -> None:
        """Give up any work in progress, and keep what is finished."""

    def evaluations_at(self, points: np.ndarray, deadline: float) -> np.ndarray | None:
        """The objective, outside the search and its counts. None if the time ran out."""

    def offer(self, starts: Asked, deadline: float) -> bool:
        """On resuming: as `Snapshot.offered`, with their evaluations. False if the time ran out."""

    def recall_aux(self, deadline: float) -> None:
        """After resuming, since a checkpoint holds none."""

    def with_aux(self, result: Result, outcome: Outcome) -> Result: ...

    def outcome(self) -> Outcome: ...

    def snapshot(self) -> Snapshot: ...
