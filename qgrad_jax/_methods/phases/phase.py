"""What the phases have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

DRAWS_PER_VARIABLE = 3
UNKNOWN = -np.inf
"""No evaluation has this value, since failures arrive as +inf. NaN would trip `jax_debug_nans`."""
_JITTER = 0.3


class Launch(NamedTuple):
    x: Array
    value: Array
    """`UNKNOWN` unless `x` has been evaluated."""
    spread: Array
    """The first probe distance for each variable."""
    multiplier: Array
    """Of its population or its patience: 1 for the cheapest form of the search."""
    uniform: Array
    """A draw on (0, 1) for each variable."""
    allowance: Any
    """The evaluations that a phase may plan to take."""
    vector: Any = None
    """The rest of the evaluation at `x`, if that is known."""
    polishing: Any = np.False_
    """Whether it takes over from a global phase."""
    stalled: Any = np.False_
    """Whether any descent has come to its own end, so that short steps have nothing to gain."""

    @property
    def jittered_spread(self) -> Array:
        """A fixed distance could hit the period of ripples, and would make all runs alike."""
        return self.spread * (1 + _JITTER * (2 * self.uniform - 1))


class Report(NamedTuple):
    x: Array
    """Where the phase has got to."""
    done: Any
    polish: Any
    """Whether a descent should follow from `x`."""
    widely: Any = np.False_
    """Whether that has far to go."""
    fruitless: Any = np.False_
    """Whether it should give way if the planner is overdue, as a descent always does."""
    flat: Any = np.False_
    rough: Any = np.False_
    """Whether a descent can only creep, as on a plateau; and whether it has backtracked far."""
    hopped: Any = np.False_
    """Whether a scan has jumped to a better basin."""
    smooth: Any = np.False_
    """Whether exact gradients or a model have led all the way from a wide launch to a minimum."""


@dataclass(frozen=True)
class Phase(ABC):
    """One search, from a launch until it stops paying.

    Its requests have slots for a centre, the probes ahead and those behind, and want any of them.
    """

    along_axes: ClassVar[bool]
    """Whether it asks for `Probes`, in O(n) memory."""

    def pairs(self, n: int) -> int:
        """The probes on each side of a request."""
        return n

    def leading(self, n: int) -> tuple[int, ...]:
        """As in `Traits`."""
        return ()

    def draw_count(self, n: int) -> int:
        """It takes them from the start of an iteration's."""
        return DRAWS_PER_VARIABLE * n

    @abstractmethod
    def start(self, launch: Launch, region: Region) -> Any: ...

    @abstractmethod
    def ask(self, state: Any, region: Region, draws: Any) -> tuple[Any, Request]: ...

    @abstractmethod
    def tell(self, state: Any, region: Region, answer: Answer, record: Array) -> tuple[Any, Report]:
        """`record` is the best value that was known before the launch."""


def slots(side: Array, center: Any = True, ahead: Any = True, behind: Any = True) -> Array:
    """The mask of a request with a pair of probes for each entry of `side`."""
    xp, n = backend_of(side), len(side)
    if xp is np:
        return np.array([center, ahead, behind]).repeat((1, n, n))
    index = xp.arange(2 * n + 1)
    return xp.where(index == 0, center, xp.where(index <= n, ahead, behind))


def center_and_sides(slotwise: Array) -> tuple[Array, Array]:
    """The centre's entry, and the probes' entries with a row for each side."""
    return slotwise[0], slotwise[1:].reshape(2, -1)


def around(center: Array, offsets: Array) -> Array:
    """The centre, and the probes at plus and minus each row of `offsets`."""
    xp = backend_of(center)
    return center[None] + xp.concatenate([xp.zeros_like(center)[None], offsets, -offsets])


def draws_by_variable(draws: Array, n: int) -> Array:
    return draws[: DRAWS_PER_VARIABLE * n].reshape(DRAWS_PER_VARIABLE, n)
