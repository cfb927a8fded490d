"""Prints the costs reached at equal evaluations, and the time for each evaluation."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import product

import click
import numpy as np

from experiments.common import begin, show, side_by_side
from experiments.intervals import median_cell
from experiments.many_variables.solvers import PEERS, Setting, ours, theirs, trial
from experiments.many_variables.tasks import TASKS
from experiments.trials import Case, outcomes, seeds

PARTS = ("quality", "time")
_TIMED_SHARE_OF_BUDGET = 0.25
_TIMED_SETTING = Setting(population=64, step_size=0.3)


def _costs(cases: Sequence[Case]) -> dict[Case, list[float]]:
    """Those of the seeds, for each solver, task and setting."""
    costs = defaultdict(list)
    for case, cost in zip(cases, outcomes("many_variables", trial, cases), strict=True):
        costs[case[:-1]].append(cost)
    return costs


def best_settings() -> dict[tuple[str, str], Setting]:
    """Chosen on other seeds. Pendulum has four, since some runs stick in a poor minimum there."""
    grids = {
        (peer, title): [Setting(*pair) for pair in product(task.populations, task.step_sizes)]
        for title, task in TASKS.items()
        for peer in PEERS
    }
    costs = _costs(
        [
            (peer, title, setting, seed)
            for (peer, title), grid in grids.items()
            for setting in grid
            for seed in range(4 if "Pendulum" in title else 1)
        ]
    )
    return {
        pair: grid[np.nanargmin([sum(costs[*pair, setting]) for setting in grid])]
        for pair, grid in grids.items()
    }


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def quality() -> None:
    tuned = best_settings()
    settings = {("Auto", title): None for title in TASKS} | tuned
    costs = _costs([(*pair, own, seed) for pair, own in settings.items() for seed in seeds()])

    def row(title: str) -> list[str]:
        each = [costs[solver, title, settings[solver, title]] for solver in ("Auto", *PEERS)]
        own, *others = np.median(each, axis=1)
        return [title, *(median_cell(c, _figure) for c in each), _figure(own / min(others))]

    show("Median cost (its range)", ["", "Auto", *PEERS, "Auto / best"], [*map(row, TASKS)])
    rows = [[title, *("{}, {:g}".format(*tuned[p, title]) for p in PEERS)] for title in TASKS]
    show("Each peer's population and step size", ["", *PEERS], rows)


def timing(title: str) -> list[str]:
    task = TASKS[title]._replace(budget=int(_TIMED_SHARE_OF_BUDGET * TASKS[title].budget))
    contenders = {"Auto": partial(ours, task, 0)}
    contenders |= {peer: partial(theirs, peer, task, _TIMED_SETTING, 0) for peer in PEERS}
    times = [t.warm / task.budget * 1e6 for t in side_by_side(contenders, repeats=7).values()]
    return [title, *map(_figure, times), f"{times[0] / min(times[1:]):.2f}"]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(parts: tuple[str, ...]) -> None:
    """Measure PARTS, or all of them. Run nothing else during `time`."""
    begin()
    if "quality" in (parts or PARTS):
        quality()
    if "time" in (parts or PARTS):
        rows = [timing(title) for title in TASKS if "zeros" not in title]
        show("Microseconds for each evaluation, warm", ["", "Auto", *PEERS, "Auto / best"], rows)


if __name__ == "__main__":
    main()
