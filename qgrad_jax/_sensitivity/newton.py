"""From where a search ended to the minimum beside it, by Newton's method on an active set.

That it converges there, without going far, is the evidence that the point is a smooth minimum. At
a kink it jumps to and fro, and from any other point it leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.vectors import lengths_of
from qgrad_jax._problem.scales import Box
from qgrad_jax._sensitivity.expansion import Expansion
from qgrad_jax._sensitivity.kkt import Normals, System

_CLOSE = 0.01
"""In units of the variables: how far from the minimum the search may have ended."""
_ROUNDINGS = 16
_MOST_STEPS = 20
"""Besides those that change the active set."""


class Tolerances(NamedTuple):
    eps: float

    @property
    def tie(self) -> float:
        """A boundary this near is touched, and a slope this small beside its terms is none."""
        return self.eps ** (2 / 3)

    @property
    def settled(self) -> float:
        """A step this short has converged."""
        return self.eps**0.4

    @property
    def steady(self) -> float:
        """The curvatures may differ by this from step to step. That of x**4 keeps falling."""
        return self.eps**0.25


class Point(NamedTuple):
    """A *limit* is a constraint, a lower bound or an upper bound, in that order."""

    x: jax.Array
    binding: jax.Array
    """For each limit."""
    values: jax.Array
    """The objective's, and then the constraints'."""
    slopes: jax.Array
    """A row for each of those, with the columns of an `Expansion` and in units."""
    weights: jax.Array
    """Of those in the Lagrangian: 1, and the multipliers."""
    second: jax.Array
    """The Lagrangian's second derivatives."""
    system: System


class Verdict(NamedTuple):
    minimum: jax.Array
    steady: jax.Array
    hopeless: jax.Array


class Newton:
    def __init__(
        self, expansion: Expansion, form: Form, box: Box, x: jax.Array, near: jax.Array
    ) -> None:
        """`box` has both bounds and a mask of integers."""
        self.expansion, self.box, self.found = expansion, box, x
        self.n, self.m, self.tolerances = len(x), form.constraints, Tolerances(expansion.eps)
        self.fixed = box.integer | (box.lower == box.upper)
        units = jnp.maximum(abs(x), jnp.minimum(near, 1))
        self.units = jnp.where(units > 0, units, 1)
        self.is_equality = np.arange(self.m) >= form.inequalities
        self.may_bind = jnp.concatenate([~self.is_equality, ~self.fixed, ~self.fixed])
        """The limits that can bind or not."""

    def run(self) -> tuple[Point, Verdict]:
        n, box, tolerances = self.n, self.box, self.tolerances
        found, slopes = self.first(self.found)
        binding = self.may_bind & (self.levels(self.found, found, slopes) >= -tolerances.settled)
        lower, upper = binding[self.m :].reshape(2, n)
        nearer = self.found - box.lower <= box.upper - self.found
        binding = jnp.concatenate(
            [binding[: self.m] | self.is_equality, lower & nearer, upper & ~nearer]
        )
        # Exactly on a kink, autodiff may average the two slopes and hide it.
        nudge = np.cos(1 + 2.4 * np.arange(n))
        nudge = (nudge + np.sign(nudge)).astype(self.found.dtype) / 2

        def iterate(state: tuple) -> tuple:
            x, binding, before, _, steps, changes = state
            point = self._expanded(x, binding, steps + changes)
            x, later, settled = self._step(point)
            # Or a step below one float would leave any curvature steady.
            x = self._moved(x, jnp.where(steps % 2, 4, -4) * tolerances.eps * nudge, later)
            changed = (later != binding).any()
            steady = point.system.change_from(before.system.hessian) <= tolerances.steady
            verdict = self._verdict(point, found, settled & ~changed, steady & (steps > 0))
            return x, later, point, verdict, steps + ~changed, changes + changed

        def going(state: tuple) -> jax.Array:
            *_, verdict, steps, changes = state
            done = (verdict.minimum & verdict.steady) | verdict.hopeless
            return ~done & (steps < _MOST_STEPS) & (changes < _MOST_STEPS + 2 * n)

        x, zero = self._moved(self.found, tolerances.tie * nudge, binding), np.int32(0)
        shapes = jax.eval_shape(self._expanded, x, binding, zero)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        start = x, binding, blank, Verdict(*np.zeros(3, bool)), zero, zero
        return jax.lax.while_loop(going, iterate, start)[2:4]

    def first(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, slopes = self.expansion.first(x)
        return values, slopes.at[:, : self.n].multiply(self.units[None])

    def free(self, binding: jax.Array) -> jax.Array:
        return ~self.fixed & ~binding[self.m :].reshape(2, self.n).any(axis=0)

    def gradient(self, point: Point) -> jax.Array:
        """Of the Lagrangian, in all columns."""
        return _weighted(point.weights, point.slopes)

    def normals(self, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of the constraints: those of length 1, and the lengths that they had."""
        rows = jnp.where(self.fixed[None], 0, slopes[1:, : self.n])
        lengths = jnp.where(rows.any(axis=1), lengths_of(rows), 1)
        return rows / lengths[:, None], lengths

    def levels(self, x: jax.Array, values: jax.Array, slopes: jax.Array) -> jax.Array:
        """How far x is beyond each limit."""
        bounds = (self.box.lower - x) / self.units, (x - self.box.upper) / self.units
        return jnp.concatenate([values[1:] / self.normals(slopes)[1], *bounds])

    def _expanded(self, x: jax.Array, binding: jax.Array, count: jax.Array) -> Point:
        n, units, free, eps = self.n, self.units, self.free(binding), self.tolerances.eps
        values, slopes = self.first(x)
        own = jnp.where(free[None], slopes[:, :n], 0)
        normals = Normals.of(own[1:], binding[: self.m], free, self.tolerances.settled)
        weights = jnp.concatenate([jnp.ones(1, x.dtype), -own[0] @ normals.inverse])
        # Secants of two lengths in turn show their own error.
        distances = eps ** (1 / 3) * units / (1 + count % 2).astype(x.dtype)
        second = self.expansion.second(x, weights, distances, self.box) * units[:, None]
        second = second.at[:, :n].multiply(units[None])
        hessian = jnp.where(free[:, None] & free[None], second[:, :n] + second[:, :n].T, 0) / 2
        forces = _weighted(abs(weights), abs(own))
        system = System.of(normals, hessian, forces, self.expansion.noise)
        return Point(x, binding, values, slopes, weights, second, system)

    def _step(self, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The next x and active set, and whether this x solves the conditions for its own."""
        n, m, binding, tolerances = self.n, self.m, point.binding, self.tolerances
        gradient = jnp.where(self.free(binding), self.gradient(point)[:n], 0)
        misses = jnp.where(binding[:m], point.values[1:], 0)
        step = point.system.solve(gradient[:, None], misses[:, None], tolerances.eps**0.5)[0][:, 0]
        # A variable near 0 can have a tiny unit. The value's own size gives it another.
        sizes, curvatures = abs(point.system.hessian), jnp.diagonal(point.system.hessian)
        reach = jnp.where(curvatures > 0, jnp.sqrt(abs(point.values[0]) / curvatures), 0)
        reach *= tolerances.eps**0.75
        settled = (abs(step) <= tolerances.settled + reach).all()
        # The jumps across a slight kink are short too, but leave a slope that is no rounding.
        forces = _weighted(abs(point.weights), abs(point.slopes))[:n]
        forces = jnp.where(self.free(binding), forces, 0)
        level = abs(gradient) <= sizes @ (tolerances.tie + reach) + tolerances.tie * forces.max()

        levels = self.levels(point.x, point.values, point.slopes)
        rises = jnp.concatenate([self.normals(point.slopes)[0] @ step, -step, step])
        crossed = self.may_bind & ~binding & (levels + rises > tolerances.tie)
        shares = jnp.where(crossed, jnp.where(levels < 0, -levels / rises, 0), np.inf)
        share = jnp.minimum(shares.min(), 1 / jnp.maximum(abs(step).max(), 1))
        met = crossed & ((shares <= share) | (levels + share * rises >= -tolerances.settled))
        slack = self.may_bind & binding & (levels + rises < -tolerances.tie)
        released = jnp.where(slack.any(), slack, settled & ~met.any() & self._idle(point))
        later = (binding | met) & ~released
        kept = jnp.where(binding, abs(levels), 0).max() <= tolerances.settled
        return self._moved(point.x, share * step, later), later, settled & kept & level.all()

    def _idle(self, point: Point) -> jax.Array:
        """Binding limits that hold nothing back: all such bounds, but only the worst constraint."""
        n, m, (normals, lengths) = self.n, self.m, self.normals(point.slopes)
        gradient, own = self.gradient(point)[:n], abs(jnp.diagonal(point.second))
        own = jnp.where(own < np.inf, own, 0) + _weighted(abs(point.weights), abs(point.slopes))[:n]
        own = jnp.where(own < np.inf, own, 0)
        forces = jnp.concatenate([point.weights[1:] * lengths, gradient, -gradient])
        rounding = _ROUNDINGS * self.tolerances.eps * jnp.concatenate([normals**2 @ own, own, own])
        idle = self.may_bind & point.binding & (forces <= rounding)
        worst = jnp.where(idle, forces, np.inf)[:m].min(initial=np.inf)
        return idle & ((np.arange(len(idle)) >= m) | (forces == worst))

    def _moved(self, x: jax.Array, step: jax.Array, binding: jax.Array) -> jax.Array:
        box, (lower, upper) = self.box, binding[self.m :].reshape(2, self.n)
        moving = ~self.fixed & jnp.isfinite(step)
        x = jnp.clip(jnp.where(moving, x + self.units * step, x), box.lower, box.upper)
        return jnp.where(lower, box.lower, jnp.where(upper, box.upper, x))

    def _verdict(
        self, point: Point, found: jax.Array, solved: jax.Array, steady: jax.Array
    ) -> Verdict:
        value, system = point.values[0], point.system
        rounding = _ROUNDINGS * self.tolerances.eps * abs(value)
        near = (abs(point.x - self.found) <= _CLOSE * self.units).all()
        left = ~near & (found[0] - value > rounding)
        # The slopes miss a cliff, at whose foot the search may have ended.
        own = jnp.where(self.free(point.binding), abs(point.slopes[0, : self.n]), 0)
        allowed = _CLOSE**2 * (jnp.trace(abs(system.hessian)) + own.sum()) + rounding
        risen = _weighted(point.weights, (point.values - found)[:, None])[0] > allowed
        finite = jnp.isfinite(point.values).all() & jnp.isfinite(system.curvatures).all()
        # A slope of NaN does not show that its bound holds the variable back.
        finite &= ~(jnp.isnan(self.gradient(point)[: self.n]) & ~self.fixed).any()
        close = near | (abs(found[0] - value) <= rounding)
        return Verdict(solved & system.is_convex & close & ~risen & finite, steady, left | ~finite)


def _weighted(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """A row without weight may be infinite."""
    return jnp.where(weights[:, None] != 0, weights[:, None] * rows, 0).sum(axis=0)
