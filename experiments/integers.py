"""COCO's bbob-mixint, beside pycma and SciPy's differential evolution."""

import warnings
from contextlib import suppress

import click
import cma
import cocoex
import numpy as np
from scipy import optimize

import qgrad_jax as qg
from experiments.bbob.problem import FUNCTIONS
from experiments.common import TrialOver, show
from experiments.intervals import solved_cell
from experiments.trials import FIRST_SEED, SEEDS, outcomes

EVALS_PER_VARIABLE = 2_000


class Problem:
    """Four fifths of the variables are integers, of 2, 4, 8 and 16 values."""

    def __init__(self, function: int, n: int, instance: int) -> None:
        options = f"dimensions:{n} function_indices:{function}"
        self.coco = coco = cocoex.Suite("bbob-mixint", f"instances:{instance}", options)[0]
        self.lower, self.upper, self.n = coco.lower_bounds, coco.upper_bounds, n
        self.integer = np.arange(n) < coco.number_of_integer_variables
        self.budget = EVALS_PER_VARIABLE * n

    def __call__(self, x: np.ndarray) -> float:
        value = self.coco(x)
        if self.coco.final_target_hit or self.coco.evaluations >= self.budget:
            raise TrialOver
        return value


def ours(problem: Problem, seed: int) -> None:
    box = {"lower": problem.lower, "upper": problem.upper, "integer": problem.integer}
    qg.minimize(problem, **box, host=True, key=seed, max_evals=problem.budget)


def pycma(problem: Problem, seed: int) -> None:
    """With its own handling of integers, and the population doubled at each restart."""
    random = np.random.default_rng(seed)
    while True:
        options = {
            "bounds": [problem.lower, problem.upper],
            "integer_variables": np.flatnonzero(problem.integer).tolist(),
            "CMA_stds": (problem.upper - problem.lower + problem.integer) / 5,
            "seed": int(random.integers(1, 2**31)),
            "verbose": -9,
        }
        cma.fmin2(
            problem, lambda: random.uniform(problem.lower, problem.upper), 1, options, restarts=9
        )


def differential_evolution(problem: Problem, seed: int) -> None:
    """The tolerance is absolute: the default is relative to the value, which BBOB offsets.

    The default population, of 15n, is too large for the budget.
    """
    options = {"tol": 0, "atol": 1e-9, "popsize": max(5, 70 // problem.n)}
    random, bounds = np.random.default_rng(seed), optimize.Bounds(problem.lower, problem.upper)
    while True:
        optimize.differential_evolution(
            problem, bounds, integrality=problem.integer, rng=random, **options
        )


SOLVERS = {"Auto": ours, "pycma": pycma, "differential_evolution": differential_evolution}


def trial(solver: str, n: int, function: int, instance: int) -> float:
    """The evaluations to the final target, 1e-8 above the minimum; or inf."""
    problem = Problem(function, n, instance)
    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](problem, 1000 * instance + function)
    return problem.coco.evaluations if problem.coco.final_target_hit else np.inf


@click.command()
@click.argument("solvers", nargs=-1, type=click.Choice(list(SOLVERS)))
@click.option("--dim", "dims", type=int, multiple=True, default=(10, 20))
@click.option("--instances", default=SEEDS, help="Of each function.")
@click.option("--first-instance", default=FIRST_SEED)
@click.option("--jobs", type=int, help="Processes; by default one a core.")
def main(
    solvers: tuple[str, ...],
    dims: tuple[int, ...],
    instances: int,
    first_instance: int,
    jobs: int | None,
) -> None:
    """Measure SOLVERS, or all of them."""
    for n in dims:
        rows = []
        for solver in solvers or SOLVERS:
            cases = [
                (solver, n, f, first_instance + i) for f in FUNCTIONS for i in range(instances)
            ]
            spent = np.reshape(outcomes("mixint", trial, cases, jobs), (len(FUNCTIONS), instances))
            solved = (solved_cell(spent <= evals * n) for evals in (200, EVALS_PER_VARIABLE))
            rows.append([solver, *solved, " ".join(map(str, (spent < np.inf).sum(axis=1)))])
        headers = ["", "within 200n", "within 2,000n", "instances solved of f1 to f24"]
        show(f"n = {n}: functions of 24 that reach the final target", headers, rows)


if __name__ == "__main__":
    main()
