"""The q-gradient method of Soterroni, Galski and Ramos."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.checks import require, require_positive
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._arrays.vectors import unit_vector
from qgrad_jax._calculus.sampling import papers_floor, positions_along_axes
from qgrad_jax._calculus.secants import finite_slopes
from qgrad_jax._methods.protocol import (
    Facts,
    Method,
    Start,
    Step,
    Traits,
    as_pytree,
    refusal,
    static,
)
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Probes, Request

# While no value is finite, the random jumps grow by this factor, up to a limit, and start over.
_JUMP_GROWTH = 1.2
_LONGEST_JUMP = 1e4


class QGradientState(NamedTuple):
    x: Array
    value: Array
    cooling: Array
    """beta^k."""
    jump: Array

    @property
    def restarts(self) -> Array:
        """It never restarts, so each hundredfold cooling counts as one."""
        xp = backend_of(self.cooling)
        return xp.minimum(-xp.log10(self.cooling) / 2, 1e6).astype(np.int32)


def check_parameters(sigma0: Scalar, alpha0: Scalar, beta: Scalar) -> None:
    require("sigma0", sigma0, lambda v: (v >= 0) & (v < np.inf), "finite and at least 0")
    require_positive("alpha0", alpha0)
    require("beta", beta, lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")


@as_pytree
@dataclass(frozen=True)
class QGradient(Method):
    """The paper's method: steepest descent along q-gradients, with geometric cooling.

    Iteration k draws offsets `h_i ~ N(0, sigma0 beta^k)`, takes the secant slopes `g` over them,
    and moves to `x - alpha0 beta^k g / |g|`. It costs `n + 1` evaluations, or `2n + 1` two-sided.
    The three numbers need tuning for each objective: see `tune`.

    Attributes:
        sigma0: The first spread of the probes, in units of x. At 0 the slopes are the gradient,
            by finite differences.
        alpha0: The first step length, in units of x.
        beta: The cooling factor, above 0. At 1 there is no cooling.
        two_sided: Probe at `x_i + h_i` and `x_i - h_i`.

    References:
        Soterroni, Galski and Ramos, "The q-gradient method for global optimization".
    """

    sigma0: Scalar
    alpha0: Scalar
    beta: Scalar
    two_sided: bool = static(False)

    def __post_init__(self) -> None:
        check_parameters(self.sigma0, self.alpha0, self.beta)

    def _step(self, state: QGradientState, region: Region, draws: Draws) -> Step[QGradientState]:
        """The paper's iteration:

        q_i x_i ~ N(x_i, sigma)
        g_i = (f(x with q_i x_i) - f(x)) / (q_i x_i - x_i)
        x <- x - alpha g / |g|,  sigma <- beta sigma,  alpha <- beta alpha
        """
        x, sigma, alpha = state.x, self.sigma0 * state.cooling, self.alpha0 * state.cooling
        probed = yield Request(probes=self._probes(x, sigma, draws, region))
        direction = -unit_vector(within_box(slopes_of(x, state.value, probed), x, region))
        moved = yield Request(points=(x + self._unless_lost(state, alpha * direction, draws))[None])
        return self._cooled(state, moved.request.points[0], moved.values[0])

    def _init(self, start: Start, region: Region) -> QGradientState:
        one = backend_of(start.x).ones((), start.x.dtype)
        return QGradientState(start.x, start.value, cooling=one, jump=one)

    def _traits(self, facts: Facts) -> Traits:
        refuse_all_but_bounds(self._name(), facts)
        probes = 2 * facts.n if self.two_sided else facts.n
        return Traits(draw_count=facts.n, width=probes, along_axes=True, fixed_cost=probes + 1)

    def _is_valid(self) -> Any:
        lengths = (self.sigma0 >= 0) & (self.alpha0 > 0) & (self.sigma0 + self.alpha0 < np.inf)
        return lengths & (self.beta > 0) & (self.beta <= 1)

    def _probes(self, x: Array, sigma: Array, draws: Draws, region: Region) -> Probes:
        precision = region.eps, region.value_eps
        floor = papers_floor(x, sigma, *precision, self.two_sided, region.typical_size)
        offsets, box = sigma * draws.normal, (region.lower, region.upper)
        return Probes(x, positions_along_axes(x, offsets, floor, *box, self.two_sided))

    def _unless_lost(self, state: QGradientState, step: Array, draws: Draws) -> Array:
        """Where the objective has failed there is no slope to follow, so jump at random."""
        xp = backend_of(step)
        jump = state.jump * xp.maximum(self.sigma0, self.alpha0) * draws.normal
        return select(xp.isfinite(state.value), step, jump)

    def _cooled(self, state: QGradientState, x: Array, value: Array) -> QGradientState:
        """Every step is taken, even uphill, unless the objective fails there."""
        xp = backend_of(x)
        return QGradientState(
            *select(xp.isfinite(value), (x, value), (state.x, state.value)),
            cooling=select(xp.isfinite(state.value), state.cooling * self.beta, state.cooling),
            jump=next_jump(state.jump),
        )


def slopes_of(x: Array, value: Array, probed: Answer) -> Array:
    assert probed.request.probes is not None
    positions = probed.request.probes.positions
    return finite_slopes(x, value, positions, probed.values.reshape(positions.shape))


def within_box(slopes: Array, x: Array, region: Region) -> Array:
    """Without those that push against a bound, which would use up the step's length."""
    if not region.bounded:
        return slopes
    xp = backend_of(x)
    return xp.where(xp.where(slopes > 0, x <= region.lower, x >= region.upper), 0, slopes)


def next_jump(jump: Array) -> Array:
    return choose(jump < _LONGEST_JUMP, jump * _JUMP_GROWTH, 1)


def refuse_all_but_bounds(method: str, facts: Facts) -> None:
    if facts.constraints or facts.integers:
        raise refusal(method, "constraints" if facts.constraints else "integer variables")
