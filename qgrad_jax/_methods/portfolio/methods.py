"""The methods that run a portfolio of phases."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qgrad_jax._arrays.checks import require_positive
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Scalar
from qgrad_jax._arrays.unrolled import MOST_COLUMNS
from qgrad_jax._methods.noisy import search as noisy
from qgrad_jax._methods.portfolio import driver, team
from qgrad_jax._methods.portfolio.driver import SearchState
from qgrad_jax._methods.portfolio.policy import MethodName, policy
from qgrad_jax._methods.portfolio.strategy import Policy
from qgrad_jax._methods.portfolio.team import TeamState
from qgrad_jax._methods.protocol import Facts, Method, Start, Step, Traits, as_pytree, patience_for
from qgrad_jax._methods.region import Region


class PortfolioMethod(Method):
    """One search, or with a batch a team of them. Under noise, the search of `noisy`."""

    _revision = 3
    _kind: ClassVar[MethodName]
    distance: Scalar

    def __post_init__(self) -> None:
        require_positive("distance", self.distance)

    def _policy(self, facts: Facts) -> Policy:
        return policy(facts, self._kind)

    def _step(self, state: Any, region: Region, draws: Draws) -> Step[Any]:
        if isinstance(state, noisy.NoisyState):
            return (yield from noisy.step(state, region, draws))
        answer = yield state.request
        if isinstance(state, TeamState):
            return team.advanced(state, region, answer, draws)
        return driver.advanced(state, region, answer, draws)

    def _init(self, start: Start, region: Region) -> SearchState | TeamState | noisy.NoisyState:
        if start.facts.noisy:
            return noisy.opened(start, region, self.distance)
        own = self._policy(start.facts)
        if start.facts.batch > 1:
            return team.opened(own, start, region, self.distance)
        return driver.opened(own.portfolios[0], start, region, self.distance)

    def _informed(self, state: Any, points: np.ndarray, values: np.ndarray, unasked: bool) -> Any:
        alone = isinstance(state, SearchState)
        return driver.informed(state, points, values, unasked) if alone else state

    def _traits(self, facts: Facts) -> Traits:
        own, n, patience = self._policy(facts), facts.n, patience_for(facts)
        if facts.noisy:  # Only now, since the policy refuses what a method cannot take.
            return noisy.traits(facts)
        if facts.batch > 1:
            return team.traits(own, patience)
        (portfolio,) = own.portfolios
        leading = {size for phase in portfolio.phases for size in phase.leading(n)}
        padded = 1 + 2 * n < portfolio.padding.points  # A descent need not pay for a wider phase.
        return Traits(
            draw_count=driver.draw_count(portfolio),
            width=portfolio.padding.points + portfolio.padding.probes,
            along_axes=portfolio.padding.probes > 0,
            leading=tuple(sorted(leading | {1 + 2 * n} if padded else leading)),
            light=bool(leading),
            branches=True,
            in_step=own.jacobian == "all" and not facts.constraints and n <= MOST_COLUMNS,
            patience=patience,
            jacobian=own.jacobian,
        )

    def _is_valid(self) -> Any:
        return (self.distance > 0) & (self.distance < np.inf)


@as_pytree
@dataclass(frozen=True)
class Auto(PortfolioMethod):
    """The default: local and global searches in turn, until the budget ends.

    It starts with a local search from `x0`. Then wide parabolas, scans along the axes, rotating
    frames and local restarts share the budget, and those that lower the best value get more of it.
    On the host, with up to 6 variables, its local searches reuse old points.
    Within bounds a differential evolution joins them, paced by `max_evals`. Above 50 variables it
    also steps along random directions. Above 200 it keeps to the phases that need O(n) memory.
    Above 500 it starts with those directions if the budget is small beside n.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2
    _kind = "Auto"


@as_pytree
@dataclass(frozen=True)
class QBFGS(PortfolioMethod):
    """BFGS on q-derivatives along a conjugate frame: for smooth valleys, however narrow.

    The probe distance starts wide and follows the step down. After converging, it restarts near
    the best point until the budget ends; pass `tol` to `minimize` to stop sooner. It takes O(n^2)
    memory, and up to 2,000 variables.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2
    _kind = "QBFGS"


@as_pytree
@dataclass(frozen=True)
class QCG(PortfolioMethod):
    """Conjugate gradients on two-sided q-gradients: for smooth objectives of many variables.

    It takes O(n) memory, and probes along the axes, so structure in the objective makes a step as
    cheap as a few evaluations. After converging, it restarts near the best point until the budget
    ends; pass `tol` to `minimize` to stop sooner.

    Attributes:
        distance: The first probe distance, as a fraction of the scale of the problem.
    """

    distance: Scalar = 0.2
    _kind = "QCG"
