"""Calibrate a diffrax model of a chemical oscillator, from a box that spans decades.

The sum of squares has a local minimum for each wrong period, and much of the box is too stiff for
the solver.
"""

import diffrax
import jax
import jax.numpy as jnp

import qgrad_jax as qg

TRUTH = {"feed": 1.0, "conversion": 3.0, "speed": 1.7}
TIMES = jnp.linspace(0, 15, 60)


def brusselator(time: jax.Array, amounts: jax.Array, rates: dict) -> jax.Array:
    u, v = amounts
    exchange = u * u * v - rates["conversion"] * u
    return rates["speed"] * jnp.stack([rates["feed"] - u + exchange, -exchange])


def simulate(rates: dict) -> diffrax.Solution:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(brusselator),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=None,
        y0=jnp.ones(2),
        args=rates,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        max_steps=300,  # Points are solved side by side, so all wait for the slowest.
        throw=False,  # Or the first solve that fails would end the search.
    )


def loss(exponents: dict, observed: jax.Array) -> jax.Array:
    solution = simulate({name: 10**exponent for name, exponent in exponents.items()})
    squares = jnp.mean((solution.ys - observed) ** 2)
    return jnp.where(solution.result == diffrax.RESULTS.successful, squares, jnp.inf)


def main(runs: int = 4, max_evals: int = 3_000) -> dict:
    observed = simulate(TRUTH).ys + 0.05 * jax.random.normal(jax.random.key(1), (len(TIMES), 2))
    box = {"lower": dict.fromkeys(TRUTH, -1.5), "upper": 2.5}
    result = qg.minimize(loss, **box, args=(observed,), runs=runs, max_evals=max_evals)
    rates = {name: float(10**exponent) for name, exponent in result.x.items()}
    for name, rate in rates.items():
        print(f"{name:10} {rate:.3f} (true {TRUTH[name]})")
    return rates


if __name__ == "__main__":
    main()
