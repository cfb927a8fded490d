"""Residuals of two variables, built with other libraries or from random nests of loops."""

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

TRUTH = np.array([4.0, 0.3])
BOX = {"lower": np.array([0.5, 0.0]), "upper": np.array([9.0, 2.0])}
TIMES = np.linspace(0, 5, 20)


def spring(p):
    """Adaptive steps, and an interpolation at the saved times."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -p[0] * y[0] - p[1] * y[1]])),
        diffrax.Tsit5(),
        0.0,
        5.0,
        0.05,
        jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        throw=False,
    )
    return solution.ys[:, 0]


def root(p):
    def cubic(y, loads):
        return y**3 + p[0] * y + p[1] * jnp.roll(y, 1) / 8 - loads

    solver, loads = optx.Newton(rtol=1e-5, atol=1e-6), jnp.linspace(1, 6, 5)
    return optx.root_find(cubic, solver, jnp.ones(5), loads, throw=False).value


def recurrent_equinox(p):
    cell = eqx.nn.GRUCell(2, 4, key=jax.random.key(0))

    def advance(hidden, time):
        hidden = cell(jnp.sin(p * time / 4), hidden)
        return hidden, hidden.sum()

    return jax.lax.scan(advance, jnp.zeros(4), TIMES)[1]


def recurrent_flax(p):
    network = nn.RNN(nn.OptimizedLSTMCell(4, param_dtype=p.dtype))
    inputs = jnp.sin(p[None] * TIMES[:, None] / 4)[None]
    return network.init_with_output(jax.random.key(0), inputs)[0].sum(axis=(0, 2))


def nest(seed):
    """Loops and branches that swap and mix the arrays that they carry, and write to a buffer."""

    def model(p):
        rng = np.random.default_rng(seed)
        wave = jnp.sin(p[0] * jnp.arange(4) / 3 + p[1])
        state = wave, jnp.roll(wave, 1) * p[1], jnp.zeros(4)
        for kind in rng.permutation([_scan, _while, _interpolation]):
            state = kind(rng, _statement(rng, 2))(state)
        return jnp.concatenate(state)

    return model


def _statement(rng, depth):
    """A function of three arrays."""
    if depth:
        kind = rng.choice([_scan, _while, _cond, _interpolation])
        return kind(rng, _statement(rng, depth - 1))
    order, weight = rng.permutation(3), float(rng.uniform(0.3, 0.9))

    def mix(state):
        a, b, c = (state[i] for i in order)
        return b, weight * a + 0.3 * jnp.sin(jnp.roll(c, 1)) + 0.1, c

    return mix


def _scan(rng, body):
    length = rng.integers(2, 4)

    def repeated(state):
        (a, b, c), sums = jax.lax.scan(lambda s, _: (body(s), s[0].sum()), state, length=length)
        return a, b, c + sums.mean() / 8

    return repeated


def _while(rng, body):
    limit = float(rng.uniform(1, 2))

    def advance(carry):
        return carry[0] + 0.5 + abs(carry[1][0][0]), body(carry[1])

    return lambda state: jax.lax.while_loop(lambda c: c[0] < limit, advance, (0.0, state))[1]


def _cond(rng, body):
    other, place = _statement(rng, 0), rng.integers(4)
    return lambda state: jax.lax.cond(state[0][place] > 0.1, body, other, state)


def _interpolation(rng, body):
    """An inner loop reads the states before and after a step, as a solver's dense output does."""
    step = float(rng.uniform(1.2, 2.5))

    def advance(carry):
        time, saved, (old, other, buffer) = carry
        new, other, _ = body((old, other, buffer))

        def save(inner):
            index, buffer = inner
            share = (index - time) / step
            return index + 1, buffer.at[index].set(((1 - share) * old + share * new).mean())

        def is_due(inner):
            return (inner[0] < time + step) & (inner[0] < 4)

        saved, buffer = jax.lax.while_loop(is_due, save, (saved, buffer))
        return time + step, saved, (new, other, buffer)

    return lambda state: jax.lax.while_loop(lambda c: c[1] < 4, advance, (0.0, 0, state))[2]


MODELS = {
    "diffrax": spring,
    "optimistix": root,
    "equinox": recurrent_equinox,
    "flax": recurrent_flax,
    **{f"nest {seed}": nest(seed) for seed in range(4)},
}
