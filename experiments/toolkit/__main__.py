"""Tables and plots for docs/toolkit.md."""

import itertools
from pathlib import Path

import click
import numpy as np

from experiments.common import begin, show
from experiments.paper import CASES
from experiments.toolkit import figures
from experiments.toolkit.contest import contest, success_map
from experiments.toolkit.contestants import CONTROLS, OPTIMIZERS, SECANTS, TARGET
from experiments.trials import FIRST_SEED, outcomes

MAPPED = "normal, two-sided"


def _cell(best: np.ndarray, spent: np.ndarray) -> str:
    if (reached := best <= TARGET).any():
        return f"{reached.mean():.1%}, {np.median(spent[reached]):,.0f}"
    return f"ends at {np.median(best):.2g}"


@click.command()
@click.option("--runs", default=1000, help="For each setting that is reported.")
@click.option("--functions", multiple=True, type=click.Choice(list(CASES)), default=list(CASES))
@click.option("--plot", type=click.Path(file_okay=False, exists=True, path_type=Path))
@click.option("--jobs", type=int, help="Processes; by default one for each core.")
def main(runs: int, functions: tuple[str, ...], plot: Path | None, jobs: int | None) -> None:
    begin()
    contestants = list(itertools.product([*SECANTS, *CONTROLS], OPTIMIZERS))
    cases = [(*each, name, runs, FIRST_SEED) for each in contestants for name in functions]
    found = np.reshape(
        outcomes("toolkit", contest, cases, jobs), (len(contestants), -1, 4 + 2 * runs)
    )
    settings, best, spent = np.split(found, [4, 4 + runs], axis=2)
    titles = [CASES[name].title for name in functions]
    show(
        "Runs that reached the target and their median evaluations, or else the median value",
        ["slopes", "optimizer", *titles],
        [[*each, *map(_cell, *ends)] for each, *ends in zip(contestants, best, spent, strict=True)],
    )
    show(
        "Tuned: sigma and the decades that it falls, then the learning rate and its decades",
        ["slopes", "optimizer", *titles],
        [
            [*each, *(" ".join(f"{number:.2g}" for number in own) for own in row)]
            for each, row in zip(contestants, settings, strict=True)
        ],
    )
    if plot is not None:
        cases = [(MAPPED, name, runs, FIRST_SEED) for name in functions]
        figures.contest(contestants, titles, best, spent).savefig(plot / "toolkit.png")
        maps = np.array(outcomes("toolkit_map", success_map, cases, jobs))
        figures.maps(titles, maps).savefig(plot / "toolkit_map.png")


if __name__ == "__main__":
    main()
