"""The default search: a portfolio of phases that needs no tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods.phased import PhasedMethod
from qgrad_jax._methods.phases.axis_scan import AxisScan
from qgrad_jax._methods.phases.evolution import DifferentialEvolution
from qgrad_jax._methods.phases.generation import most_frames
from qgrad_jax._methods.phases.random_directions import RandomDirections
from qgrad_jax._methods.phases.rotating_frames import RotatingFrames
from qgrad_jax._methods.phases.wide_vertex import WideVertex
from qgrad_jax._methods.protocol import as_pytree
from qgrad_jax._methods.qbfgs import QuasiNewton
from qgrad_jax._methods.qcg import ConjugateGradient
from qgrad_jax._methods.region import MANY_VARIABLES
from qgrad_jax._methods.schedule import PLANNER, Crew, Origin, Strategy, hops, without_evolution

MAX_DENSE_VARIABLES = 200
_MOST_EVOLVED_VARIABLES = 500
_DIRECTIONS, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 32, 4, 512
_FEWEST_PAIRS = 8
"""Of trials in a request. On the host a round costs much the same whatever its size."""
_MAX_DIRECTION_ELEMENTS = 2**22
_EVOLVED_PAIRS_AMONG_MANY = 32
_FRAMES_BUDGET_PER_VARIABLE, _MOST_FRAMES_BUDGET = 20, 600
"""Frames must learn n^2 entries of a metric before they beat the evolution."""
_FRAMES_SHARE_OF_BATCH = 0.65
_POLISH_ONLY = 1e-9
"""The share of a descent that is there to polish, not to be launched."""


@as_pytree
@dataclass(frozen=True)
class Auto(PhasedMethod):
    """The default: local and global searches in turn, until the budget ends.

    It starts with a local search from `x0`. Then wide parabolas, scans along the axes, rotating
    frames and local restarts share the budget, and those that lower the best value get more of it.
    Within bounds a differential evolution joins them, paced by `max_evals`. Above 50 variables it
    also steps along random directions, and starts with those if the budget is small beside n.
    Above 200 it keeps to the phases that need O(n) memory.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2

    def _strategies(self, n: int) -> Sequence[Strategy]:
        dense = n <= MAX_DENSE_VARIABLES
        local = QuasiNewton() if dense else ConjugateGradient()
        # The fewer the variables, the more of the space local searches can cover, and the more
        # frames a generation needs to be worth ranking. The shares were tuned on BBOB.
        few, many = n < 4, n > MANY_VARIABLES
        frames = RotatingFrames(at_once=2 if few else 1)
        pairs = _EVOLVED_PAIRS_AMONG_MANY if many else max(n, _FEWEST_PAIRS)
        strategies = [
            Strategy(
                name="restart",
                phase=local,
                share=0.65,
                origin=Origin.ANYWHERE,
                spread=(0.02, 0.2),
            ),
            Strategy(
                name="scan",
                phase=AxisScan(),
                share=0.07,
                origin=Origin.BEST,
                spread=(1, 1),
                effort_growth=1.5,
            ),
            Strategy(
                name="vertex",
                phase=WideVertex(),
                share=0.02,
                origin=Origin.BEST,
                spread=(2.5, 3),
                effort_growth=2,
                least_budget=300,
            ),
            Strategy(
                name="frames",
                phase=frames,
                share=0.65,
                origin=Origin.ANYWHERE,
                spread=(0.14, 0.14),
                effort_growth=2 if few else 3,
                widening=3,
                least_budget=min(_FRAMES_BUDGET_PER_VARIABLE * n, _MOST_FRAMES_BUDGET),
            ),
            hops(local, share=min(0.4, max(0.1, 1.6 / n))),
            Strategy(
                name="narrow frames",
                phase=frames,
                share=0.22,
                origin=Origin.NEAR_BEST,
                spread=(0.07, 0.3),
                effort_growth=1.15,
                delay=800,
            ),
            Strategy(
                name="evolution",
                phase=DifferentialEvolution(pairs, on_trial=many),
                share=0.25,
                origin=Origin.ANYWHERE,
                spread=(1, 1),
                effort_growth=5,
                least_budget=20,
            ),
        ]
        if n > _MOST_EVOLVED_VARIABLES:
            strategies = without_evolution(strategies)
        if not dense:
            strategies = [each for each in strategies if not isinstance(each.phase, RotatingFrames)]
        if many:
            directions = Strategy(
                name="directions",
                phase=_directions(n, _DIRECTIONS),
                share=0.1 if dense else 0.5,
                origin=Origin.BEST,
                spread=(1, 1),
                effort_growth=2,
            )
            strategies.insert(PLANNER, directions)
        return strategies

    def _crews(self, n: int, batch: int) -> Sequence[Crew]:
        """In a wide batch, frames get a crew of their own, which takes a generation in a round."""
        strategies = without_evolution(self._strategies(n))  # No member knows its budget.
        room = int(_FRAMES_SHARE_OF_BATCH * batch / (2 * n))
        if n > MANY_VARIABLES:  # Their request should fill whole rounds.
            rounds = max(1, round(2 * _DIRECTIONS / batch))
            directions = _directions(n, (rounds * batch - 1) // 2, batch * n)
            strategies[PLANNER] = replace(strategies[PLANNER], phase=directions)
        framed = [each for each in strategies if isinstance(each.phase, RotatingFrames)]
        if room < 2 or not framed:
            return [Crew.filling(strategies, n, batch)]
        frames = RotatingFrames(at_once=min(room, most_frames(n)))
        wide = [replace(each, phase=frames) for each in framed]
        return [
            Crew.of([replace(strategies[0], share=_POLISH_ONLY), *wide], room // frames.at_once),
            Crew.filling([each for each in strategies if each not in framed], n, batch),
        ]


def _directions(n: int, wanted: int, elements: int = 0) -> RandomDirections:
    room = max(_FEWEST_DIRECTIONS, max(_MAX_DIRECTION_ELEMENTS, elements) // n)
    return RandomDirections(min(wanted, room, n, _MOST_DIRECTIONS) // 2 * 2)
