"""BBOB with noise that no solver can seed."""

import warnings
from collections.abc import Callable
from functools import partial

import cma
import ioh
import numpy as np

import qgrad_jax as qg
from experiments.bbob.problem import LOWER, TARGETS, UPPER

VARIABLES, BUDGET = 10, 10_000
NOISES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "added": lambda excess, normal: excess + normal,
    "multiplied": lambda excess, normal: excess * np.exp(0.3 * normal),
}


class Problem:
    def __init__(self, noise: str, function: int, instance: int) -> None:
        self._values = ioh.get_problem(function, instance, VARIABLES, ioh.ProblemClass.BBOB)
        self._noise, self._random = NOISES[noise], np.random.default_rng([function, instance])
        self.start, self.spent = self._random.uniform(-4, 4, VARIABLES), 0

    def excess(self, points: np.ndarray) -> np.ndarray:
        return np.atleast_1d(self._values(np.asarray(points))) - self._values.optimum.y

    def __call__(self, points: np.ndarray) -> np.ndarray:
        excess = self.excess(points)
        self.spent += len(excess)
        return self._noise(excess, self._random.normal(size=len(excess))) + self._values.optimum.y


def auto(problem: Problem, seed: int) -> np.ndarray:
    options = {"lower": LOWER, "upper": UPPER, "max_evals": BUDGET, "key": seed, "progress": False}
    return qg.minimize(problem, problem.start, noisy=True, vectorized=True, **options).x


def pycma(problem: Problem, seed: int, population: int = 10, handler: bool = False) -> np.ndarray:
    """Its mean, which is what it recommends. Its tests for stagnation would stop it early."""
    options = {"bounds": [LOWER, UPPER], "verbose": -9, "seed": seed, "popsize": population}
    options |= {"tolstagnation": 0, "tolfun": 0, "tolfunhist": 0, "tolflatfitness": BUDGET}
    strategy = cma.CMAEvolutionStrategy(problem.start, 2.0, options)
    noise = cma.NoiseHandler(VARIABLES, maxevals=[1, 1, 30], aggregate=np.mean)

    def mean_of(x: np.ndarray, repeats: int) -> float:
        return problem(np.tile(x, (repeats, 1))).mean()

    while problem.spent < BUDGET and not strategy.stop():
        points = strategy.ask()
        values = [mean_of(x, int(noise.evaluations)) for x in points]
        strategy.tell(points, values)
        if handler:
            strategy.sigma *= noise(points, values, partial(mean_of, repeats=1), strategy.ask)
    return strategy.result.xfavorite


PEERS = {
    "pycma": pycma,
    "pycma, NoiseHandler": partial(pycma, handler=True),
    "pycma, population 100": partial(pycma, population=100),
}


def trial(solver: str, noise: str, function: int, instance: int) -> float:
    """The true excess at the answer, down to BBOB's last target."""
    problem = Problem(noise, function, instance)
    with warnings.catch_warnings(action="ignore"):
        x = (PEERS | {"Auto": auto})[solver](problem, 1000 * instance + function)
    return max(problem.excess(x).item(), TARGETS[-1])
