"""Quasi-Newton descent on q-derivatives."""

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matvec, repeated
from qgrad_jax._methods.phases.local.descent import Descent
from qgrad_jax._methods.phases.phase import around
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Request


class QuasiNewton(Descent):
    """Keeps every BFGS factor: the inverse Hessian is `frame @ frame.T / curvature`."""

    along_axes = False
    line_tolerance = 0.2
    remembers_curvature = True
    far_backtrack = 0.2

    def _frame(self, spread: Array) -> Array:
        return backend_of(spread).diag(spread)

    def _probe(self, center: Array, frame: Array, region: Region) -> Request:
        return Request(region.fold(around(center, frame.T)))

    def trying(self, point: Array) -> Request:
        return Request(repeated(point, 2 * len(point) + 1))

    def _in_x(self, frame: Array, step: Array) -> Array:
        return matvec(frame, step)

    def lengths(self, frame: Array, reach: Array) -> Array:
        return (abs(frame) / reach[:, None]).max(axis=0)

    def _conjugate(
        self, frame: Array, slope: Array, step: Array, pull: Array
    ) -> tuple[Array, Array, Array]:
        slope = slope + pull * (step * slope).sum()
        return frame + self._in_x(frame, step)[:, None] * pull[None], slope, slope
