"""An optimizer and a source of slopes, run once on one instance. All take the same four numbers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import qgrad_jax as qg

VARIABLES, BUDGET, TARGET = 10, 50_000, 1e-4
GRADIENT_COST = 3
"""In evaluations, for a value with its gradient by autodiff."""


def _normalized() -> optax.GradientTransformation:
    def update(slopes: jax.Array, _: jax.Array) -> jax.Array:
        return slopes / optax.safe_norm(slopes, 1e-150)

    return optax.stateless(update)


OPTIMIZERS: dict[str, Callable[[optax.Schedule], optax.GradientTransformation]] = {
    "the paper's step": lambda rate: optax.chain(_normalized(), optax.sgd(rate)),
    "momentum": lambda rate: optax.sgd(rate, momentum=0.9),
    "Adam": optax.adam,
}
SECANTS = {
    "normal, one-sided": {},
    "normal, two-sided": {"two_sided": True},
    "Cauchy, one-sided": {"distribution": jax.random.cauchy},
    "Cauchy, two-sided": {"distribution": jax.random.cauchy, "two_sided": True},
}
CONTROLS = ("autodiff", "autodiff + noise", "autodiff at a noisy point")


class Setting(NamedTuple):
    """Sigma and the learning rate each fall geometrically, by so many decades over the budget."""

    sigma: jax.Array
    cooling: jax.Array
    rate: jax.Array
    decay: jax.Array

    def schedules(self, iterations: int) -> tuple[optax.Schedule, optax.Schedule]:
        def falling(first: jax.Array, decades: jax.Array) -> optax.Schedule:
            return lambda k: first * jnp.exp(-jnp.log(10) * decades * k / iterations)

        return falling(self.sigma, self.cooling), falling(self.rate, self.decay)


class Instance(NamedTuple):
    shift: jax.Array
    rotation: jax.Array
    start: jax.Array

    @classmethod
    def of(cls, key: jax.Array) -> "Instance":
        """The start is in the paper's corner, far from the minimum."""
        shifting, rotating, starting = jax.random.split(key, 3)
        return cls(
            jax.random.uniform(shifting, (VARIABLES,), minval=-2, maxval=2),
            jax.random.orthogonal(rotating, VARIABLES),
            jax.random.uniform(starting, (VARIABLES,), minval=-10, maxval=-5),
        )


def iterations_of(slopes: str) -> int:
    sides = 2 if "two-sided" in slopes else 1
    return BUDGET // (GRADIENT_COST if slopes in CONTROLS else 1 + sides * VARIABLES)


def run(
    function: str, optimizer: str, slopes: str, setting: Setting, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best value, and the evaluations spent."""
    placing, searching = jax.random.split(key)
    shift, rotation, start = Instance.of(placing)

    def fun(x: jax.Array) -> jax.Array:
        return getattr(qg.functions, function)((rotation * (x - shift)[None]).sum(axis=1))

    if slopes in CONTROLS:
        return _by_autodiff(fun, start, optimizer, slopes, setting, searching)
    sigma, rate = setting.schedules(iterations_of(slopes))
    method = qg.QDescent(OPTIMIZERS[optimizer](rate), sigma, **SECANTS[slopes])
    result = qg.minimize(fun, start, method=method, key=searching, max_evals=BUDGET, target=TARGET)
    return result.fun, result.nfev


def _by_autodiff(
    fun: Callable, start: jax.Array, name: str, slopes: str, setting: Setting, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    iterations = iterations_of(slopes)
    sigma, rate = setting.schedules(iterations)
    optimizer = OPTIMIZERS[name](rate)

    def step(carry: tuple) -> tuple:
        k, best, x, state = carry
        noise = sigma(k) * jax.random.normal(jax.random.fold_in(key, k), x.shape, jnp.float32)
        value, gradient = jax.value_and_grad(fun)(x + noise if slopes == CONTROLS[2] else x)
        gradient = gradient + noise if slopes == CONTROLS[1] else gradient
        updates, state = optimizer.update(gradient, state, x)
        return k + 1, jnp.fmin(best, value), x + updates, state

    def going(carry: tuple) -> jax.Array:
        k, best, x, _ = carry
        return (k < iterations) & (best > TARGET) & jnp.isfinite(x).all()

    k, best, *_ = jax.lax.while_loop(going, step, (0, jnp.inf, start, optimizer.init(start)))
    return best, GRADIENT_COST * k
