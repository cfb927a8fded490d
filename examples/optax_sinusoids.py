"""Find the frequencies in a sum of sinusoids. The loss has a ripple for each wrong frequency."""

import jax
import jax.numpy as jnp
import optax
from beside_adam import final_losses, with_margin

TIMES = jnp.linspace(0, 6, 96)
TRUTH = jnp.array([2.3, 6.1, 9.4])


def signal(frequencies: jax.Array) -> jax.Array:
    return jnp.sin(jnp.outer(TIMES, frequencies)).sum(axis=1)


def loss(frequencies: jax.Array) -> jax.Array:
    return jnp.mean((signal(frequencies) - signal(TRUTH)) ** 2)


def start(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (3,), minval=1, maxval=12)


def main(seeds: int = 100, steps: int = 1_000) -> dict[str, float]:
    sigma = optax.cosine_decay_schedule(4.0, steps)
    solved = {}
    for name, last in final_losses(loss, start, sigma, seeds, steps).items():
        found = jnp.asarray(last < 1e-3, float)
        print(f"{name:18} share of starts that found all three frequencies {with_margin(found)}")
        solved[name] = float(found.mean())
    return solved


if __name__ == "__main__":
    main()
