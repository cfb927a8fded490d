"""Train a Flax network of 10,692 weights on its error rate, through hidden units that are signs.

Neither the units nor the loss has a gradient.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import qgrad_jax as qg

FEATURES, CLASSES, BATCH = 16, 4, 128
RULE = jax.random.normal(jax.random.key(1), (FEATURES, CLASSES))
NETWORK = nn.Sequential([nn.Dense(128), jnp.sign, nn.Dense(64), jnp.sign, nn.Dense(CLASSES)])


def error_rate(params: optax.Params, data_key: jax.Array, size: int = BATCH) -> jax.Array:
    inputs = jax.random.normal(data_key, (size, FEATURES))
    return jnp.mean(NETWORK.apply(params, inputs).argmax(axis=1) != (inputs @ RULE).argmax(axis=1))


def start(seed: int) -> optax.Params:
    return NETWORK.init(jax.random.key(seed), jnp.zeros(FEATURES))


def unseen_error_rate(params: optax.Params) -> float:
    return float(error_rate(params, jax.random.key(2), 10_000))


def train(
    params: optax.Params, estimate: optax.GradientTransformation, rate: float, keys: jax.Array
) -> optax.Params:
    """A step for each key, on a fresh batch."""
    optimizer = optax.chain(estimate, optax.adam(optax.cosine_decay_schedule(rate, len(keys))))

    def step(now: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, state = now
        zeros = optax.tree.zeros_like(params)
        updates, state = optimizer.update(zeros, state, params, value_fn=error_rate, data_key=key)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), keys)[0][0]


def main(steps: int = 500) -> tuple[float, float]:
    estimate = qg.replace_with_q_gradient(0.6, key=0, directions=32)
    trained = train(start(0), estimate, 0.08, jax.random.split(jax.random.key(3), steps))
    before, after = unseen_error_rate(start(0)), unseen_error_rate(trained)
    print(f"error on unseen data {before:.0%} -> {after:.0%}, in {64 * steps:,} evaluations")
    return before, after


if __name__ == "__main__":
    main()
