"""Conjugate directions from q-gradients."""

from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import rows
from qgrad_jax._methods.phases.local.descent import Descent
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Probes, Request


class ConjugateGradient(Descent):
    """Uses each BFGS factor once, so the frame stays diagonal.

    This is Shanno's memoryless form of conjugate gradients, with the curvatures as preconditioner.
    """

    along_axes = True
    line_tolerance = 0.02
    remembers_curvature = False
    far_backtrack = 0.5

    def _frame(self, spread: Array) -> Array:
        return spread

    def _probe(self, center: Array, frame: Array, region: Region) -> Request:
        folded, positions = region.fold(center), region.fold(rows(center + frame, center - frame))
        return Request(folded[None], Probes(folded, positions))

    def trying(self, point: Array) -> Request:
        return Request(point[None], Probes(point, rows(point, point)))

    def _in_x(self, frame: Array, step: Array) -> Array:
        return frame * step

    def lengths(self, frame: Array, reach: Array) -> Array:
        return abs(frame) / reach

    def _conjugate(
        self, frame: Array, slope: Array, step: Array, pull: Array
    ) -> tuple[Array, Array, Array]:
        turned = slope + pull * (step * slope).sum()
        return frame, slope, turned + step * (pull * turned).sum()
