"""Prints the costs reached at equal evaluations, and the time for each evaluation."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import click
import numpy as np

from experiments.common import describe_machine, show, side_by_side
from experiments.intervals import median_interval
from experiments.many_variables.solvers import PEERS, ours, theirs, trial
from experiments.many_variables.tasks import TASKS
from experiments.trials import Case, outcomes, seeds

PARTS = ("quality", "time")
_TIMED_SHARE_OF_BUDGET = 0.25


def _costs(cases: Sequence[Case]) -> dict[Case, list[float]]:
    """Those of the seeds, for each solver, task and step size."""
    costs = defaultdict(list)
    for case, cost in zip(cases, outcomes("many_variables", trial, cases), strict=True):
        costs[case[:-1]].append(cost)
    return costs


def best_step_sizes() -> dict[tuple[str, str], float]:
    """Chosen on other seeds. Pendulum has four, since some runs stick in a poor minimum there."""
    costs = _costs(
        [
            (peer, title, step_size, seed)
            for title, task in TASKS.items()
            for peer in PEERS
            for step_size in task.step_sizes
            for seed in range(4 if "Pendulum" in title else 1)
        ]
    )
    return {
        (peer, title): task.step_sizes[
            np.nanargmin([sum(costs[peer, title, size]) for size in task.step_sizes])
        ]
        for title, task in TASKS.items()
        for peer in PEERS
    }


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _cell(costs: list[float]) -> str:
    low, high = map(_figure, median_interval(costs))
    return f"{_figure(statistics.median(costs))} ({low} to {high})"


def quality() -> list[list[str]]:
    step_sizes = {("Auto", title): None for title in TASKS} | best_step_sizes()
    costs = _costs([(*pair, size, seed) for pair, size in step_sizes.items() for seed in seeds()])

    def row(title: str) -> list[str]:
        own = costs["Auto", title, None]
        others = [(costs[p, title, step_sizes[p, title]], step_sizes[p, title]) for p in PEERS]
        best = min(statistics.median(each) for each, _ in others)
        cells = (f"{_cell(each)} at {step_size:g}" for each, step_size in others)
        return [title, _cell(own), *cells, f"{statistics.median(own) / best:.2g}"]

    return [*map(row, TASKS)]


def timing(title: str) -> list[str]:
    task = TASKS[title]._replace(budget=int(_TIMED_SHARE_OF_BUDGET * TASKS[title].budget))
    contenders = {"Auto": partial(ours, task, 0)}
    contenders |= {peer: partial(theirs, peer, task, 0.3, 0) for peer in PEERS}
    times = [t.warm / task.budget * 1e6 for t in side_by_side(contenders, repeats=7).values()]
    return [title, *map(_figure, times), f"{times[0] / min(times[1:]):.2f}"]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(parts: tuple[str, ...]) -> None:
    """Measure PARTS, or all of them. Run nothing else during `time`."""
    print(describe_machine())
    if "quality" in (parts or PARTS):
        headers = ["", "Auto", *PEERS, "Auto / best"]
        show("Median cost (its range), and a peer's step size", headers, quality())
    if "time" in (parts or PARTS):
        rows = [timing(title) for title in TASKS if "zeros" not in title]
        show("Microseconds for each evaluation, warm", ["", "Auto", *PEERS, "Auto / best"], rows)


if __name__ == "__main__":
    main()
