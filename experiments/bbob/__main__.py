"""Runs what is missing from the cache, then prints the tables and draws the plot."""

from pathlib import Path

import click
import matplotlib.pyplot as plt
import numpy as np

from experiments.bbob.peers import PEERS
from experiments.bbob.problem import BUDGETS, EVALS_PER_VARIABLE, FUNCTIONS, TARGETS
from experiments.bbob.solvers import SOLVERS, trial
from experiments.common import CACHE, show
from experiments.intervals import mean_cell
from experiments.trials import SEEDS, outcomes, seeds

INSTANCES = {2: 15, 5: 10, 10: 5, 20: 5}
_CLEAR_LEAD = 0.1

Study = dict[tuple[int, str], list[list[int]]]
"""For each dimension and solver, and each of its trials: when each target was reached."""


def shares(study: Study, n: int, solver: str, budgets: np.ndarray) -> np.ndarray:
    """Of the targets, by budget (in evaluations a variable), function and instance."""
    reached = np.array([np.searchsorted(hits, budgets * n, "right") for hits in study[n, solver]])
    return reached.T.reshape(len(budgets), len(FUNCTIONS), -1) / len(TARGETS)


def report(study: Study) -> None:
    budgets = np.array([10, *BUDGETS])
    rows = [[*case, *map(mean_cell, shares(study, *case, budgets))] for case in study]
    show("Share of targets", ["n", "", *(f"{budget:,}n" for budget in budgets)], rows)


def report_losses(study: Study, sizes: tuple[int, ...]) -> None:
    def losses(n: int, budget: int) -> str:
        ours, *peers = (
            shares(study, n, solver, np.array([budget]))[0].mean(axis=1)
            for solver in ("Auto", *PEERS)
        )
        leads = zip(FUNCTIONS, np.max(peers, axis=0) - ours, strict=True)
        return ", ".join(f"f{f} (+{lead:.2f})" for f, lead in leads if lead > _CLEAR_LEAD) or "none"

    rows = [[n, *(losses(n, budget) for budget in BUDGETS)] for n in sizes]
    headers = ["n", *(f"{budget:,}n" for budget in BUDGETS)]
    show(f"Where the best peer leads Auto by more than {_CLEAR_LEAD}", headers, rows)


def draw(study: Study, sizes: tuple[int, ...], path: Path) -> None:
    budgets = np.geomspace(1, EVALS_PER_VARIABLE, 200)
    figure, axes = plt.subplots(
        1, len(sizes), figsize=(12, 3.8), layout="constrained", squeeze=False, sharey=True
    )
    for ax, n in zip(axes.flat, sizes, strict=True):
        for solver in SOLVERS:
            curve = shares(study, n, solver, budgets).mean(axis=(1, 2))
            ax.semilogx(budgets, curve, label=solver, linewidth=2.5 if solver == "Auto" else 1.2)
        ax.set(title=f"BBOB, n = {n}", xlabel="evaluations / n")
        ax.set(ylim=(0, 1), xlim=(1, EVALS_PER_VARIABLE))
        ax.grid(alpha=0.3)
    axes[0, 0].set_ylabel("share of targets reached")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(SOLVERS), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


@click.command()
@click.argument("solvers", nargs=-1, type=click.Choice(list(SOLVERS)))
@click.option("-n", "sizes", type=int, multiple=True, default=tuple(INSTANCES), help="Dimensions.")
@click.option("--instances", type=int, help="Of each function; by default more at small n.")
@click.option("--jobs", type=int, help="Processes; by default one a core.")
@click.option("--plot", type=click.Path(path_type=Path), default=CACHE / "bbob.png")
def main(
    solvers: tuple[str, ...],
    sizes: tuple[int, ...],
    instances: int | None,
    jobs: int | None,
    plot: Path,
) -> None:
    """Measure SOLVERS on BBOB f1 to f24; or all of them, and then also draw the plot."""
    study = {}
    for n in sizes:
        numbers = seeds(instances or INSTANCES.get(n, SEEDS))
        for solver in solvers or SOLVERS:
            cases = [(solver, n, f, instance) for f in FUNCTIONS for instance in numbers]
            study[n, solver] = outcomes("bbob", trial, cases, jobs)
    report(study)
    if not solvers:
        report_losses(study, sizes)
        draw(study, sizes, plot)


if __name__ == "__main__":
    main()
