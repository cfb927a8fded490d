import jax
import jax.numpy as jnp
import numpy as np
import optax

import qgrad_jax as qg

PARAMS = {"w": jnp.array([2.0, -1.0, 0.0]), "b": jnp.array(1.5)}
INPUTS = np.random.default_rng(0).normal(size=(16, 2))
TARGETS = INPUTS @ np.array([[1.0], [-2.0]])


def loss(params):
    return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(params))


def replace(sigma=0.1, **options):
    return qg.replace_with_q_gradient(sigma, jax.random.key(0), **options)


def estimate(transform, params=PARAMS, value_fn=loss, **extra):
    zeros = optax.tree.zeros_like(params)
    return transform.update(zeros, transform.init(params), params, value_fn=value_fn, **extra)[0]
