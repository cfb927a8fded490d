"""Runs the solvers on CEC 2006 and on the rugged problems."""

import click
import numpy as np

from experiments.common import show
from experiments.constraints.problems import CEC_2006, RUGGED
from experiments.constraints.solvers import SOLVERS, trial
from experiments.intervals import median_cell, runs_cell, solved_cell
from experiments.trials import FIRST_SEED, SEEDS, outcomes


def cell(trials: np.ndarray, with_gap: bool = False) -> str:
    evaluations, gaps = trials.reshape(-1, 2).T
    solved = evaluations < np.inf
    if with_gap and 2 * solved.sum() <= len(gaps):
        return f"{solved.sum()}/{len(gaps)}, gap {median_cell(gaps, '.3g')}"
    return runs_cell(evaluations, solved)


@click.command()
@click.argument("solvers", nargs=-1, type=click.Choice(list(SOLVERS)))
@click.option("--suite", type=click.Choice(["cec2006", "rugged"]), help="By default both.")
@click.option("--seeds", default=SEEDS)
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--jobs", type=int, help="Processes; by default one a core.")
def main(
    solvers: tuple[str, ...], suite: str | None, seeds: int, first_seed: int, jobs: int | None
) -> None:
    """Measure SOLVERS, or all of them."""
    solvers = solvers or tuple(SOLVERS)
    for title, names in {"cec2006": CEC_2006, "rugged": list(RUGGED)}.items():
        if suite not in (None, title):
            continue
        cases = [(s, p, first_seed + i) for p in names for s in solvers for i in range(seeds)]
        trials = np.reshape(outcomes(title, trial, cases, jobs), (len(names), len(solvers), -1))
        rows = [
            [name, *(cell(own, with_gap=title == "rugged") for own in each)]
            for name, each in zip(names, trials, strict=True)
        ]
        rows.append(["all", *(cell(own) for own in trials.swapaxes(0, 1))])
        solved = trials.swapaxes(0, 1)[..., ::2] < np.inf
        rows.append(["problems solved", *map(solved_cell, solved)])
        show(
            f"{title}: median evaluations, and trials solved unless all were", ["", *solvers], rows
        )


if __name__ == "__main__":
    main()
