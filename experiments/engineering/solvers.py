"""Each has the box and the budget, and restarts until that is spent."""

import warnings

import cma
import minionpy
import numpy as np
from fcmaes import bitecpp
from scipy import optimize

import qgrad_jax as qg
from experiments.engineering.problems import Problem

_AUTO = qg.Auto()


def ours(problem: Problem, seed: int, method: qg.Auto = _AUTO) -> None:
    qg.minimize(
        problem.batch,
        lower=problem.lower,
        upper=problem.upper,
        method=method,
        key=seed,
        max_evals=problem.budget,
        vectorized=True,
        progress=False,
    )


def arrde(problem: Problem, seed: int) -> None:
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    random = np.random.default_rng(seed)
    while problem.left:
        options = {"maxevals": max(problem.left, 100), "seed": int(random.integers(1, 2**31))}
        minionpy.Minimizer(problem.batch, bounds, algo="ARRDE", **options).optimize()


def biteopt(problem: Problem, seed: int) -> None:
    bounds, random = optimize.Bounds(problem.lower, problem.upper), np.random.default_rng(seed)
    while problem.left:
        bitecpp.minimize(problem, bounds, max_evaluations=problem.left, rg=random)


def pycma(problem: Problem, seed: int) -> None:
    """In the unit box, since the variables' ranges differ."""
    random, span = np.random.default_rng(seed), problem.upper - problem.lower
    while problem.left:
        options = {"bounds": [0, 1], "verbose": -9, "maxfevals": problem.left}
        options["seed"] = int(random.integers(1, 2**31))
        if problem.n == 1:
            options["maxstd"] = np.inf  # Its limit on the step size fails for one variable.
        cma.fmin2(
            None,
            lambda: random.uniform(0.1, 0.9, problem.n),
            0.25,
            options,
            parallel_objective=lambda units: problem.batch(problem.lower + span * np.array(units)),
            restarts=9,
            bipop=True,
        )


PEERS = {"ARRDE": arrde, "BiteOpt": biteopt, "pycma BIPOP": pycma}
SOLVERS = {"Auto": ours} | PEERS


def trial(solver: str, name: str, budget: int, seed: int) -> float:
    """The best value."""
    problem = Problem(name, budget)
    with warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](problem, seed)
    return problem.best
