"""Quasi-Newton descent on q-derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._arrays.vectors import matvec, repeated
from qgrad_jax._methods.phased import PhasedMethod
from qgrad_jax._methods.phases.descent import Descent
from qgrad_jax._methods.phases.phase import around
from qgrad_jax._methods.protocol import Traits, as_pytree
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Request
from qgrad_jax._methods.schedule import Strategy, hops

MAX_VARIABLES = 2_000


class QuasiNewton(Descent):
    """Keeps every BFGS factor: the inverse Hessian is `frame @ frame.T / curvature`."""

    along_axes = False
    line_tolerance = 0.2
    remembers_curvature = True

    def _frame(self, spread: Array) -> Array:
        return backend_of(spread).diag(spread)

    def _probe(self, center: Array, frame: Array, region: Region) -> Request:
        return Request(region.fold(around(center, frame.T)))

    def _try(self, point: Array) -> Request:
        return Request(repeated(point, 2 * len(point) + 1))

    def _in_x(self, frame: Array, step: Array) -> Array:
        return matvec(frame, step)

    def _lengths(self, frame: Array, reach: Array) -> Array:
        return (abs(frame) / reach[:, None]).max(axis=0)

    def _conjugate(
        self, frame: Array, slope: Array, step: Array, pull: Array
    ) -> tuple[Array, Array, Array]:
        slope = slope + pull * (step * slope).sum()
        return frame + self._in_x(frame, step)[:, None] * pull[None], slope, slope


@as_pytree
@dataclass(frozen=True)
class QBFGS(PhasedMethod):
    """BFGS on q-derivatives along a conjugate frame: for smooth valleys, however narrow.

    The probe distance starts wide and follows the step down. After converging, it restarts near
    the best point until the budget ends; pass `tol` to `minimize` to stop sooner. It takes O(n^2)
    memory, and up to 2,000 variables.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2

    def _traits(self, n: int) -> Traits:
        if n > MAX_VARIABLES:
            raise ValueError(
                f"QBFGS keeps an n x n matrix and takes at most {MAX_VARIABLES:,} variables, but "
                f"x has {n:,}. Use QCG or Auto, which need O(n) memory at this size."
            )
        return super()._traits(n)

    def _strategies(self, n: int) -> Sequence[Strategy]:
        return [hops(QuasiNewton())]
