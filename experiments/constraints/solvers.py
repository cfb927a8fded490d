"""Each starts at random in the box, and goes on until the problem ends the trial."""

import warnings
from contextlib import suppress

import cma
import numpy as np
from scipy import optimize

import qgrad_jax as qg
from experiments.common import TrialOver
from experiments.constraints.problems import EQUALITY_TOL, INEQUALITY_TOL, PROBLEMS, Problem

_MOST_RESTARTS = 10_000
"""Known points are free, so a solver that only repeats itself must be stopped."""


def ours(problem: Problem, seed: int) -> None:
    """There is one `constraint_tol`, so the equalities are scaled to it."""

    def fun(x: np.ndarray) -> qg.Constrained:
        value, ineq, eq = problem(x)
        return qg.Constrained(value, ineq, eq * (INEQUALITY_TOL / EQUALITY_TOL))

    start = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
    box = {"lower": problem.lower, "upper": problem.upper}
    options = {"constraint_tol": INEQUALITY_TOL, "max_evals": problem.budget}
    qg.minimize(fun, start, **box, **options, host=True, key=seed)


def slsqp(problem: Problem, seed: int) -> None:
    random, bounds = np.random.default_rng(seed), optimize.Bounds(problem.lower, problem.upper)
    constraints = [{"type": "ineq", "fun": lambda x: -problem(x)[1]}] * (problem.inequalities > 0)
    constraints += [{"type": "eq", "fun": lambda x: problem(x)[2]}] * (problem.equalities > 0)
    for _ in range(_MOST_RESTARTS):
        optimize.minimize(
            lambda x: problem(x)[0],
            random.uniform(problem.lower, problem.upper),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-9, "maxiter": 200},
        )


def _as_inequalities(problem: Problem, x: np.ndarray) -> np.ndarray:
    """An equality is the band that counts as feasible, which a population can hit."""
    _, ineq, eq = problem(x)
    return np.concatenate([ineq, eq - EQUALITY_TOL, -eq - EQUALITY_TOL])


def differential_evolution(problem: Problem, seed: int) -> None:
    """With its polish by trust-constr. The default population, of 15n, solves fewer."""
    random = np.random.default_rng(seed)
    constraint = optimize.NonlinearConstraint(lambda x: _as_inequalities(problem, x), -np.inf, 0)
    for _ in range(_MOST_RESTARTS):
        optimize.differential_evolution(
            lambda x: problem(x)[0],
            optimize.Bounds(problem.lower, problem.upper),
            constraints=constraint,
            popsize=5,
            tol=1e-6,
            rng=random,
        )


def pycma(problem: Problem, seed: int) -> None:
    """Its augmented Lagrangian, in the unit box, with the population doubled at each restart."""
    random, width = np.random.default_rng(seed), problem.upper - problem.lower
    for restart in range(_MOST_RESTARTS):
        options = {"bounds": [0, 1], "verbose": -9, "seed": int(random.integers(1, 2**31))}
        options["popsize"] = int(4 + 3 * np.log(problem.n)) * 2 ** min(restart, 8)
        cma.fmin_con2(
            lambda u: problem(problem.lower + width * u)[0],
            random.uniform(0.1, 0.9, problem.n),
            0.2,
            constraints=lambda u: list(_as_inequalities(problem, problem.lower + width * u)),
            options=options,
            kwargs_confit={"logging": 0},
        )


SOLVERS = {
    "Auto": ours,
    "SLSQP": slsqp,
    "differential_evolution": differential_evolution,
    "pycma": pycma,
}


def trial(solver: str, name: str, seed: int) -> tuple[float, float]:
    """The evaluations to solve it, or inf; and the gap at the end."""
    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](problem := PROBLEMS[name](seed), seed)
    return problem.spent if problem.solved else np.inf, problem.gap
