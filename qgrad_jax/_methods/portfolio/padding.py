"""Fits the requests of several phases into one shape, which compiled code needs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import repeated, rows
from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.request import Answer, Probes, Request


class Padding(NamedTuple):
    points: int
    probes: int
    """They stay compact if the descent's do; otherwise they are written out as points."""
    jac: bool
    """Whether the centre may want its derivatives."""

    @classmethod
    def of(cls, phases: Sequence[Phase], n: int, compact: bool, jac: bool) -> Self:
        written = [phase.pairs(n) for phase in phases if not (compact and phase.along_axes)]
        return cls(1 + 2 * max(written, default=0), 2 * n if compact else 0, jac)

    def widened(self, request: Request) -> Request:
        """The spare slots repeat the centre, and are not wanted."""
        points, probes, wanted, _, differentiated = (
            request if self.probes else request.written_out()
        )
        xp, own, center = backend_of(points), len(points), points[0]
        if spare := self.points - own:
            points = xp.concatenate([points, repeated(center, spare)])
            wanted = xp.concatenate([wanted[:own], xp.zeros(spare, bool), wanted[own:]])
        if self.probes and probes is None:
            probes, wanted = Probes(center, rows(center, center)), xp.pad(wanted, (0, self.probes))
        if self.jac and differentiated is None:
            differentiated = xp.zeros(1, bool)
        return Request(points, probes, wanted, None, differentiated)

    def narrowed(self, answer: Answer, phase: Phase) -> Answer:
        """With the slots of the phase's own request."""
        points, probes, wanted, *rest = answer.request
        compact = self.probes > 0 and phase.along_axes
        own = 1 if compact else 1 + 2 * phase.pairs(points.shape[1])
        if own == self.points and compact == (self.probes > 0):
            return answer

        def kept(slotwise: Array) -> Array:
            if not compact:
                return slotwise[:own]
            return backend_of(slotwise).concatenate([slotwise[:1], slotwise[self.points :]])

        return answer._replace(
            request=Request(points[:own], probes if compact else None, kept(wanted), *rest),
            values=kept(answer.values),
            vectors=kept(answer.vectors),
        )
