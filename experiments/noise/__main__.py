"""The tables on noise in docs/benchmarks.md."""

import itertools

import click
import numpy as np

from experiments.common import begin, show
from experiments.intervals import median_cell
from experiments.noise import keyed, unseeded
from experiments.noise.tasks import TASKS
from experiments.trials import outcomes, seeds

_FUNCTIONS, _TUNING_SEEDS, _SEEDS_OF_A_TASK = range(1, 25), range(1, 16), 15
_LEVEL = 1.25
"""Medians within this factor of each other are a draw."""


def on_bbob(jobs: int | None) -> None:
    solvers, axes = ["Auto", *unseeded.PEERS], (unseeded.NOISES, _FUNCTIONS, seeds())
    cases = [*itertools.product(solvers, *axes)]
    found = np.reshape(outcomes("noise", unseeded.trial, cases, jobs), (-1, *map(len, axes)))
    ours, *peers = np.median(found, axis=-1)
    rivals = dict(zip(solvers[1:], peers, strict=True)) | {
        "the best of them": np.min(peers, axis=0)
    }

    def record(ratios: np.ndarray) -> str:
        wins, losses = (ratios < 1 / _LEVEL).sum(), (ratios > _LEVEL).sum()
        return f"{wins}, {len(ratios) - wins - losses}, {losses}"

    rows = [[name, *map(record, ours / theirs)] for name, theirs in rivals.items()]
    show("Wins, draws and losses, by the median true value", ["against", *unseeded.NOISES], rows)
    best = rivals["the best of them"]
    rows = [
        [f, *(f"{a:.2g}, {b:.2g}" for a, b in zip(ours[:, f - 1], best[:, f - 1], strict=True))]
        for f in _FUNCTIONS
    ]
    show("Ours and the best peer's", ["function", *unseeded.NOISES], rows)


def on_simulations(jobs: int | None) -> None:
    def excesses(solver: str, title: str, settings: list[tuple], own: range) -> np.ndarray:
        cases = [(solver, title, setting, seed) for setting in settings for seed in own]
        found = np.reshape(outcomes("keyed", keyed.trial, cases, jobs), (len(settings), -1))
        return np.nan_to_num(found, nan=np.inf)

    def cell(solver: str, title: str) -> str:
        settings = keyed.SETTINGS[solver]
        best = settings[np.median(excesses(solver, title, settings, _TUNING_SEEDS), 1).argmin()]
        found = excesses(solver, title, [best], seeds(_SEEDS_OF_A_TASK))
        return f"{median_cell(found, '.3f')} {best or ''}"

    rows = [[solver, *(cell(solver, title) for title in TASKS)] for solver in keyed.SETTINGS]
    show("The median excess cost, and the tuned setting", ["", *TASKS], rows)


@click.command()
@click.argument("part", type=click.Choice(["bbob", "simulations"]))
@click.option("--jobs", type=int, help="Processes; by default one for each core.")
def main(part: str, jobs: int | None) -> None:
    begin()
    (on_bbob if part == "bbob" else on_simulations)(jobs)


if __name__ == "__main__":
    main()
