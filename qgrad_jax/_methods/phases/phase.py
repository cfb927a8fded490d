"""What the phases have in common."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

DRAWS_PER_VARIABLE = 3
"""The most that a phase takes from the start of the noise."""
UNKNOWN = -np.inf
"""No evaluation has this value, since failures arrive as +inf. NaN would trip `jax_debug_nans`."""


class Launch(NamedTuple):
    x: Array
    value: Array
    """`UNKNOWN` unless `x` has been evaluated."""
    spread: Array
    """The first probe distance for each variable."""
    effort: Array
    """1 for the cheapest form of the search; more buys a more thorough one."""
    uniform: Array
    """A draw on (0, 1) for each variable."""


class Report(NamedTuple):
    x: Array
    """Where the phase has got to."""
    done: Array
    polish: Any
    """Whether a descent should follow from `x`."""


class Phase(ABC):
    """One search, from a launch until it stops paying.

    Its requests have slots for a centre, n probes ahead and n behind, and want any of them.
    """

    along_axes: ClassVar[bool]
    """Whether it asks for `Probes`, in O(n) memory."""

    @abstractmethod
    def start(self, launch: Launch, region: Region) -> Any: ...

    @abstractmethod
    def ask(self, state: Any, region: Region, noise: Noise) -> tuple[Any, Request]: ...

    @abstractmethod
    def tell(self, state: Any, region: Region, answer: Answer, record: Array) -> tuple[Any, Report]:
        """`record` is the best value that was known before the launch."""


def slots(x: Array, center: Any = True, ahead: Any = True, behind: Any = True) -> Array:
    """The mask of a request about `x`."""
    xp, n = backend_of(x), len(x)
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
