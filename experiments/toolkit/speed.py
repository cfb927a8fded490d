"""The time of an iteration of `QDescent`, beside one of `QGradient`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qgrad_jax as qg
from experiments.common import begin, show, side_by_side


def _dense(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.tanh(x[:, None] * x[None] - 1) ** 2)


CASES = {  # The objective, variables, runs and iterations.
    "Ellipsoidal, 64 runs": (qg.functions.ellipsoidal, 20, 64, 30_000),
    "Rastrigin, 64 runs": (qg.functions.rastrigin, 20, 64, 20_000),
    "Rastrigin, one run": (qg.functions.rastrigin, 20, 1, 300_000),
    "Rosenbrock, n = 1,000": (qg.functions.rosenbrock, 1000, 1, 30_000),
    "no structure, 8 runs": (_dense, 20, 8, 6_000),
    "on the host": (lambda x: x @ x, 20, 1, 2_000),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    begin()
    cooling = optax.exponential_decay(0.5, 1, 0.9999)
    methods = {
        "QGradient": qg.QGradient(0.5, 0.1, 0.9999),
        "momentum": qg.QDescent(optax.sgd(1e-5, momentum=0.9), cooling),
        "Adam": qg.QDescent(optax.adam(0.05), cooling),
        "Adam, Cauchy": qg.QDescent(optax.adam(0.05), cooling, distribution=jax.random.cauchy),
    }
    rows = []
    for name, (fun, n, runs, iterations) in CASES.items():
        options = {"runs": runs, "max_evals": 1 + iterations * (n + 1), "host": "host" in name}
        search = partial(qg.minimize, fun, np.linspace(1, 3, n), **options)
        timings = side_by_side({key: partial(search, method=m) for key, m in methods.items()}, 9)
        paper, *others = (timing.warm for timing in timings.values())
        ratios = (f"{other / paper:.2f}" for other in others)
        rows.append([name, f"{1e6 * paper / runs / iterations:.3g}", *ratios])
    show("Microseconds an iteration, and times that", ["", *methods], rows)


if __name__ == "__main__":
    main()
