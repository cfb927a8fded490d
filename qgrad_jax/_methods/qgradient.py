"""The q-gradient method of Soterroni, Galski and Ramos."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.checks import require, require_positive
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array, Scalar
from qgrad_jax._arrays.vectors import unit_vector
from qgrad_jax._calculus.secants import at_least, finite_slopes, probe_positions, resolution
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
    require_positive("sigma0", sigma0)
    require_positive("alpha0", alpha0)
    require("beta", beta, lambda v: (v > 0) & (v < 1), "between 0 and 1, exclusive")


@as_pytree
@dataclass(frozen=True)
class QGradient(Method):
    """The paper's method: steepest descent along q-gradients, with geometric cooling.

    Iteration k draws offsets `h_i ~ N(0, sigma0 beta^k)`, takes the secant slopes `g` over them,
    and moves to `x - alpha0 beta^k g / |g|`. It costs `n + 1` evaluations, or `2n + 1` two-sided.
    The three numbers need tuning for each objective: see `tune`.

    Attributes:
        sigma0: The first spread of the probes, in units of x.
        alpha0: The first step length, in units of x.
        beta: The cooling factor, between 0 and 1.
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
        probed = yield Request(probes=self._probes(x, sigma * draws.normal, region))
        direction = -unit_vector(_q_gradient(state, probed, region))
        moved = yield Request(points=(x + self._unless_lost(state, alpha * direction, draws))[None])
        return self._cooled(state, moved.request.points[0], moved.values[0])

    def _init(self, start: Start, region: Region) -> QGradientState:
        one = backend_of(start.x).ones((), start.x.dtype)
        return QGradientState(start.x, start.value, cooling=one, jump=one)

    def _traits(self, facts: Facts) -> Traits:
        if facts.constraints or facts.integers:
            raise refusal(self._name(), "constraints" if facts.constraints else "integer variables")
        probes = 2 * facts.n if self.two_sided else facts.n
        return Traits(draw_count=facts.n, width=probes, along_axes=True, fixed_cost=probes + 1)

    def _is_valid(self) -> Any:
        lengths = (self.sigma0 > 0) & (self.alpha0 > 0) & (self.sigma0 + self.alpha0 < np.inf)
        return lengths & (self.beta > 0) & (self.beta < 1)

    def _probes(self, x: Array, offsets: Array, region: Region) -> Probes:
        """Far enough to move x and, if one-sided, not into a bound that x lies on."""
        xp, offsets = backend_of(x), at_least(offsets, resolution(x, region.eps))
        if region.bounded and not self.two_sided:
            blocked = xp.where(offsets > 0, x >= region.upper, x <= region.lower)
            offsets = xp.where(blocked, -offsets, offsets)
        return Probes(x, probe_positions(x, offsets, self.two_sided))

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
            jump=choose(state.jump < _LONGEST_JUMP, state.jump * _JUMP_GROWTH, 1),
        )


def _q_gradient(state: QGradientState, probed: Answer, region: Region) -> Array:
    """Without the slopes that push against a bound, which would use up the step's length."""
    assert probed.request.probes is not None
    x, positions = state.x, probed.request.probes.positions
    slopes = finite_slopes(x, state.value, positions, probed.values.reshape(positions.shape))
    if not region.bounded:
        return slopes
    xp = backend_of(x)
    return xp.where(xp.where(slopes > 0, x <= region.lower, x >= region.upper), 0, slopes)
