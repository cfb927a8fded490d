"""Fits a method's strategies to constraints, residuals and integer variables."""

from collections.abc import Sequence
from dataclasses import replace

from qgrad_jax._methods.phases.descent import Descent
from qgrad_jax._methods.phases.enumeration import Enumeration
from qgrad_jax._methods.phases.gauss_newton import GaussNewton
from qgrad_jax._methods.phases.lattice_evolution import LatticeEvolution
from qgrad_jax._methods.phases.penalized import Penalized
from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.phases.rotating_frames import RotatingFrames
from qgrad_jax._methods.phases.sqp import SQP
from qgrad_jax._methods.protocol import Needs
from qgrad_jax._methods.schedule import Origin, Strategy

MAX_MODEL_VARIABLES = 1_000
_MOST_VARIABLES_ON_A_LATTICE = 50
_FRAMES_ON_A_LATTICE = 0.3
"""Of their usual share: rounding blurs what they learn."""
_EARLY_RESTARTS, _EARLY_RESTART_SHARE = 5, 0.1
_SPREAD_NEAR_A_CONSTRAINED_BEST = (0.3, 1)
"""Frames there start early and wide, to get a stuck descent past a constraint."""
_ENUMERATION_SHARE = 0.02
_MOST_COUNTED_VARIABLES = 200
"""Its requests are written out. With traced bounds, most of so many may yet be fixed."""


def model_descent(needs: Needs, n: int) -> Phase | None:
    """The descent that uses what the problem offers; None if a plain one has to do."""
    form = needs.form
    if form.constraints and n > MAX_MODEL_VARIABLES:
        raise ValueError(
            f"Constraints take n x n matrices and at most {MAX_MODEL_VARIABLES:,} free variables, "
            f"but x has {n:,}. Add a penalty to the objective in their place."
        )
    if n > MAX_MODEL_VARIABLES:
        return None
    if form.constraints or (
        needs.integers and (form.residuals or n <= _MOST_VARIABLES_ON_A_LATTICE)
    ):
        return SQP()
    return GaussNewton() if form.residuals else None


def tailored(strategies: Sequence[Strategy], needs: Needs, descent: Phase | None) -> list[Strategy]:
    def fitted(strategy: Strategy) -> Strategy:
        if isinstance(strategy.phase, Descent):
            return replace(strategy, phase=descent, first_effort=2) if descent else strategy
        if not needs.form.constraints:
            return strategy
        if strategy.origin == Origin.NEAR_BEST:
            strategy = replace(strategy, spread=_SPREAD_NEAR_A_CONSTRAINED_BEST, delay=0)
        return replace(strategy, phase=Penalized(strategy.phase))

    return [fitted(each) for each in strategies if not (descent and each.phase.plans)]


def with_early_restarts(strategies: Sequence[Strategy]) -> list[Strategy]:
    """Descents on a q-Jacobian are so quick that one search by frames costs as much as dozens.

    At first every strategy runs once, in order. So these come before it, and add to their share.
    """
    first, *others = strategies
    return [first, *[replace(first, share=_EARLY_RESTART_SHARE)] * _EARLY_RESTARTS, *others]


def on_a_lattice(strategies: Sequence[Strategy], n: int, leads: bool) -> list[Strategy]:
    """With strategies that take whole steps. The shares were tuned on bbob-mixint."""
    if n > _MOST_VARIABLES_ON_A_LATTICE:
        return [*strategies]
    first, *others = (
        replace(each, share=_FRAMES_ON_A_LATTICE * each.share)
        if isinstance(each.phase, RotatingFrames)
        else each
        for each in strategies
    )
    if not leads:
        return [first, *others]
    neighbour = Strategy(
        name="neighbour", phase=first.phase, share=0.3, origin=Origin.NEIGHBOUR, spread=(0.03, 0.2)
    )
    population = Strategy(
        name="population",
        phase=LatticeEvolution(),
        share=1,
        origin=Origin.ANYWHERE,
        spread=(1, 1),
        effort_growth=1.3,
    )
    if not all(isinstance(each.phase, Descent) for each in others):
        others.insert(1, population)
    return [first, neighbour, *others]


def counting(needs: Needs, n: int) -> list[Strategy]:
    """So that a small space of integers comes to an end."""
    if not needs.countable or n > _MOST_COUNTED_VARIABLES:
        return []
    return [
        Strategy(
            name="count",
            phase=Enumeration(),
            share=_ENUMERATION_SHARE,
            origin=Origin.ANYWHERE,
            spread=(1, 1),
        )
    ]
