"""Runs what is missing from the cache, and prints the tables."""

from functools import partial

import click
import numpy as np

from experiments.common import show
from experiments.few_evaluations.added import cost_after
from experiments.few_evaluations.problems import PROBLEMS
from experiments.few_evaluations.solvers import PROCESS, PROCESS_BUDGET, SOLVERS, trial
from experiments.intervals import mean_cell, median_cell
from experiments.trials import SEEDS, outcomes, seeds

BUDGETS, TRIALS, HARTMANN_TRIALS, ADDED_TRIALS = (25, 100, 500), 20, 21, 21
SIZES = {name: len(problem.minimizer) for name, problem in PROBLEMS.items()}


def classics(solvers: tuple[str, ...], jobs: int | None) -> None:
    """Each solver is told the budget. The slow process gets fewer seeds, and few problems."""
    run, rows, by_problem = partial(outcomes, "few_evaluations", trial, jobs=jobs), [], {}

    def solved(solver: str, budget: int, names: list[str], count: int = TRIALS) -> np.ndarray:
        cases = [(solver, name, s, budget * SIZES[name]) for name in names for s in seeds(count)]
        return np.array(run(cases))[:, 0].reshape(len(names), count)

    for solver in solvers:
        cases = [(solver, "Hartmann-6", seed, 50, 0) for seed in seeds(HARTMANN_TRIALS)]
        regret, shares = median_cell(np.array(run(cases))[:, 1], ".2g"), [""] * len(BUDGETS)
        if solver != PROCESS:
            each = [solved(solver, budget, [*PROBLEMS]) for budget in BUDGETS]
            shares, by_problem[solver] = map(mean_cell, each), each[1].sum(axis=1).astype(int)
        rows.append([solver, *shares, regret])
    show("Share solved", ["", *(f"{b}n" for b in BUDGETS), "Hartmann-6, regret after 50"], rows)
    rows = list(zip(PROBLEMS, *by_problem.values(), strict=True))
    show(f"Of {TRIALS}, solved within {BUDGETS[1]}n", ["", *by_problem], rows)
    if PROCESS in solvers:
        names = [name for name, n in SIZES.items() if BUDGETS[0] * n <= PROCESS_BUDGET]
        rows = [[s, mean_cell(solved(s, BUDGETS[0], names, SEEDS))] for s in ("Auto", PROCESS)]
        show(f"The {len(names)} problems that {PROCESS} can afford", ["", f"{BUDGETS[0]}n"], rows)


@click.command()
@click.argument("solvers", nargs=-1, type=click.Choice(list(SOLVERS)))
@click.option("--jobs", type=int, help="Processes; by default one a core.")
def main(solvers: tuple[str, ...], jobs: int | None) -> None:
    """Measure SOLVERS, or all of them."""
    classics(solvers or tuple(SOLVERS), jobs)
    rows = [
        [old, median_cell([cost_after(old, s) for s in seeds(ADDED_TRIALS)])] for old in (0, 30)
    ]
    show("A rotated quadratic of 4 variables", ["points added", "evaluations"], rows)


if __name__ == "__main__":
    main()
