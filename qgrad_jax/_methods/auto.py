"""The default search: a portfolio of phases that needs no tuning."""

from collections.abc import Sequence
from dataclasses import dataclass

from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods.phased import PhasedMethod
from qgrad_jax._methods.phases.axis_scan import AxisScan
from qgrad_jax._methods.phases.rotating_frames import RotatingFrames
from qgrad_jax._methods.phases.wide_vertex import WideVertex
from qgrad_jax._methods.protocol import as_pytree
from qgrad_jax._methods.qbfgs import QuasiNewton
from qgrad_jax._methods.qcg import ConjugateGradient
from qgrad_jax._methods.schedule import Origin, Strategy, hops

MAX_DENSE_VARIABLES = 200


@as_pytree
@dataclass(frozen=True)
class Auto(PhasedMethod):
    """The default: local and global searches in turn, until the budget ends.

    It starts with a local search from `x0`. Then wide parabolas, scans along the axes, rotating
    frames and local restarts share the budget, and those that lower the best value get more of it.
    Above 200 variables it keeps to the phases that need O(n) memory.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2

    def _strategies(self, n: int) -> Sequence[Strategy]:
        dense = n <= MAX_DENSE_VARIABLES
        local = QuasiNewton if dense else ConjugateGradient
        # The fewer the variables, the more of the space local searches can cover, and the more
        # frames a generation needs to be worth ranking. The shares were tuned on BBOB.
        few = n < 4
        strategies = [
            Strategy(
                name="restart",
                phase=local,
                share=min(0.4, 0.12 + 1.2 / n),
                origin=Origin.ANYWHERE,
                spread=(0.02, 0.2),
            ),
            Strategy(
                name="scan",
                phase=AxisScan,
                share=0.06,
                origin=Origin.BEST,
                spread=(1, 1),
                effort_growth=1.5,
            ),
            Strategy(
                name="vertex",
                phase=WideVertex,
                share=0.04,
                origin=Origin.BEST,
                spread=(2.5, 3),
                effort_growth=2,
            ),
            Strategy(
                name="frames",
                phase=RotatingFrames,
                share=0.5,
                origin=Origin.ANYWHERE,
                spread=(0.4, 0.4),
                first_effort=2 if few else 1,
                effort_growth=2 if few else 3,
            ),
            hops(local, share=min(0.4, max(0.08, 0.8 / n))),
            Strategy(
                name="narrow frames",
                phase=RotatingFrames,
                share=0.17,
                origin=Origin.NEAR_BEST,
                spread=(0.3, 1),
                first_effort=2 if few else 1,
                effort_growth=1.2,
            ),
        ]
        return [strategy for strategy in strategies if dense or strategy.phase.along_axes]
