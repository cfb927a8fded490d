"""COCO's bbob-largescale at n = 320, beside pycma's diagonal mode and L-BFGS-B."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import click
import cma
import cocoex
import numpy as np
from scipy import optimize

import qgrad_jax as qg
from experiments.bbob.ours import search
from experiments.bbob.problem import FUNCTIONS, LOWER, TARGETS, UPPER, Problem
from experiments.common import TrialOver, show
from experiments.intervals import mean_cell
from experiments.trials import SEEDS, outcomes, seeds

N, BUDGETS = 320, (30, 300)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
    "all": FUNCTIONS,
}


class LargeProblem(Problem):
    evals_per_variable = BUDGETS[-1]

    @staticmethod
    def _load(function: int, n: int, instance: int) -> tuple[Callable, float]:
        """Its minimum is that of the same instance in BBOB, whatever the dimension."""
        options = f"dimensions:{n} function_indices:{function}"
        problem = cocoex.Suite("bbob-largescale", f"instances:{instance}", options)[0]
        minimum = cocoex.BareProblem("bbob", function, 2, instance).best_value()
        return lambda x: problem(x) if x.ndim == 1 else [*map(problem, x)], minimum


def ours(problem: Problem, seed: int) -> None:
    search(problem, seed, method=qg.Auto(), max_evals=problem.budget)


def pycma(problem: Problem, seed: int) -> None:
    """As in its own BBOB example, with a diagonal covariance."""
    random = np.random.default_rng(seed)
    while True:
        options = {"CMA_diagonal": True, "verbose": -9, "seed": int(random.integers(1, 2**31))}
        options["bounds"] = [LOWER, UPPER]
        start = partial(random.uniform, -4, 4, N)
        cma.fmin2(None, start, 2.0, options, parallel_objective=problem.batch, restarts=9)


def lbfgsb(problem: Problem, seed: int) -> None:
    """With finite differences, restarted, and with none of its tests to stop it early."""
    random = np.random.default_rng(seed)
    options = {"ftol": 0, "gtol": 0, "maxcor": 50, "maxfun": problem.budget}
    while True:
        start, bounds = random.uniform(-4, 4, N), optimize.Bounds(LOWER, UPPER)
        optimize.minimize(problem, start, method="L-BFGS-B", bounds=bounds, options=options)


SOLVERS = {"Auto": ours, "pycma": pycma, "L-BFGS-B": lbfgsb}


def trial(solver: str, function: int, instance: int) -> np.ndarray:
    problem = LargeProblem(function, N, instance)
    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](problem, 1000 * instance + function)
    return np.searchsorted(problem.hits, N * np.array(BUDGETS), "right") / len(TARGETS)


@click.command()
@click.argument("solvers", nargs=-1, type=click.Choice(list(SOLVERS)))
@click.option("--instances", default=SEEDS, help="Of each function.")
@click.option("--jobs", type=int, help="Processes; by default one a core.")
def main(solvers: tuple[str, ...], instances: int, jobs: int | None) -> None:
    """Measure SOLVERS, or all of them."""

    def shares_of(solver: str) -> np.ndarray:
        cases = [(solver, f, instance) for f in FUNCTIONS for instance in seeds(instances)]
        shares = outcomes("largescale", trial, cases, jobs)
        return np.reshape(shares, (len(FUNCTIONS), instances, len(BUDGETS)))

    shares = {solver: shares_of(solver) for solver in solvers or SOLVERS}
    rows = [
        [
            f"{budget}n",
            solver,
            *(mean_cell(own[np.array(g) - 1, :, index]) for g in GROUPS.values()),
        ]
        for index, budget in enumerate(BUDGETS)
        for solver, own in shares.items()
    ]
    show("Share of targets", ["", "", *GROUPS], rows)


if __name__ == "__main__":
    main()
