"""The set-up of the study by Soterroni, Galski and Ramos, for the experiments that vary it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import qgrad_jax as qg

VARIABLES = 20
MAX_EVALS = 10**6
START_RANGE = (-10.0, -5.0)

Method = qg.QGradient | qg.QCG | qg.QBFGS | qg.Auto


class Case(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    parameters: tuple[float, float, float]
    """sigma0, alpha0 and beta, from the paper's Table 1."""
    target: float = 1e-20

    @property
    def title(self) -> str:
        return self.fun.__name__.replace("_", " ").title()

    def run(self, method: Method, runs: int, seed: int, **options: Any) -> qg.Result:
        options |= {"max_evals": MAX_EVALS, "target": self.target, "progress": False}
        return qg.minimize(self.fun, init=start, method=method, key=seed, runs=runs, **options)


def start(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (VARIABLES,), float, *START_RANGE)


CASES = {
    case.fun.__name__: case
    for case in (
        Case(qg.functions.ellipsoidal, (0.4, 38.0, 0.86)),
        Case(qg.functions.schwefel, (0.1, 1.0, 0.997)),
        Case(qg.functions.rosenbrock, (0.1, 0.1, 0.9995)),
        Case(qg.functions.ackley, (20.0, 12.0, 0.9), target=1e-15),
        Case(qg.functions.rastrigin, (21.0, 0.3, 0.9995)),
        Case(qg.functions.rotated_rastrigin, (30.0, 0.5, 0.999)),
    )
}

# What a median two-sided run takes to reach its target, or the whole budget.
MEDIAN_ITERATIONS = {
    "ellipsoidal": 173,
    "schwefel": 6_285,
    "rosenbrock": 24_390,
    "ackley": 333,
    "rastrigin": 15_136,
    "rotated_rastrigin": 9_747,
}
