"""Fit thousands of independent decay curves in one `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg

TIMES = np.linspace(0, 4, 24, dtype=np.float32)


def decay(parameters: jax.Array) -> jax.Array:
    height, rate, floor = parameters
    return height * jnp.exp(-rate * TIMES) + floor


def residuals(parameters: jax.Array, counts: jax.Array) -> jax.Array:
    return decay(parameters) - counts


@jax.jit
@jax.vmap
def fit(counts: jax.Array) -> qg.Result:
    return qg.least_squares(residuals, jnp.ones(3), args=(counts,), lower=0, max_evals=100)


def main(curves: int = 5_000) -> float:
    truth = jax.random.uniform(jax.random.key(0), (curves, 3), minval=0.5, maxval=3)
    counts = jax.vmap(decay)(truth) + 0.02 * jax.random.normal(
        jax.random.key(1), (curves, len(TIMES))
    )
    fits = fit(counts)
    good = jnp.mean(fits.fun <= jnp.sum(jax.vmap(residuals)(truth, counts) ** 2, axis=1))
    print(f"{good:.1%} of {curves:,} fits are at least as close to the data as the true curve")
    errors = jnp.sqrt(jnp.diagonal(fits.covariance, axis1=1, axis2=2))
    covered = jnp.mean(abs(fits.x - truth) <= 2 * errors)
    print(f"{covered:.1%} of the parameters are within two standard errors of the truth")
    return float(good)


if __name__ == "__main__":
    main()
