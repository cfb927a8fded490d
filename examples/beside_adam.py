"""Trains with and without q-gradients, from the same starts, each at its best learning rate."""

from collections.abc import Callable

import jax
import numpy as np
import optax

import qgrad_jax as qg

RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def final_losses(
    loss: Callable, start: Callable, sigma: optax.Schedule, seeds: int, steps: int
) -> dict[str, jax.Array]:
    """The last loss for each seed, at the learning rate that does best on other seeds."""

    def train(with_q: bool, rate: jax.Array, key: jax.Array) -> jax.Array:
        starting, probing = jax.random.split(key)
        optimizer = optax.adam(lambda step: rate * optax.cosine_decay_schedule(1.0, steps)(step))
        if with_q:
            optimizer = optax.chain(
                qg.replace_with_q_gradient(sigma, probing, loss, two_sided=True), optimizer
            )

        def advance(carry: tuple, _: None) -> tuple:
            params, state = carry
            gradient = optax.tree.zeros_like(params) if with_q else jax.grad(loss)(params)
            updates, state = optimizer.update(gradient, state, params)
            return (optax.apply_updates(params, updates), state), None

        params = start(starting)
        return loss(jax.lax.scan(advance, (params, optimizer.init(params)), length=steps)[0][0])

    best = {}
    tuning, unseen = (jax.random.split(jax.random.key(seed), seeds) for seed in (0, 301))
    for name, with_q in (("Adam", False), ("q-gradient + Adam", True)):
        by_seed = jax.jit(jax.vmap(train, (None, None, 0)), static_argnums=0)
        rate = RATES[np.argmin([by_seed(with_q, rate, tuning).mean() for rate in RATES])]
        best[name] = by_seed(with_q, rate, unseen)
        print(f"{name:18} learning rate {rate:<6} mean loss {with_margin(best[name])}")
    return best


def with_margin(values: jax.Array) -> str:
    """Their mean, and its 95% interval by the normal approximation."""
    return f"{values.mean():.3f} +/- {1.96 * values.std(ddof=1) / len(values) ** 0.5:.3f}"
