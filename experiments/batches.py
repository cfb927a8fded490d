"""BBOB by rounds: the targets reached when each round can evaluate W points at once."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import click
import cma
import numpy as np

import qgrad_jax as qg
from experiments.bbob.problem import FUNCTIONS, LOWER, TARGETS, UPPER, Problem
from experiments.common import TrialOver, show
from experiments.intervals import mean_cell
from experiments.trials import SEEDS, outcomes, seeds

N, ROUNDS = 10, (30, 100, 300)

Evaluate = Callable[[np.ndarray], list[float]]


def ours(evaluate: Evaluate, width: int, seed: int, *, batched: bool) -> None:
    """Without `batch`, an ask that is too wide takes several rounds."""
    options = {"batch": width} if batched else {}
    optimizer = qg.Optimizer(lower=np.full(N, LOWER), upper=UPPER, key=seed, **options)
    while True:
        points = optimizer.ask()
        rounds = np.split(points, range(width, len(points), width))
        optimizer.tell(np.concatenate([evaluate(part) for part in rounds]))


def pycma(evaluate: Evaluate, width: int, seed: int) -> None:
    """As in its own BBOB example, but restarted with the same population."""
    random = np.random.default_rng(seed)
    while True:
        options = {"bounds": [LOWER, UPPER], "popsize": width, "verbose": -9}
        options["seed"] = int(random.integers(1, 2**31))
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, N), 2.0, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, evaluate(np.array(points)))


SOLVERS = {
    "`Auto`, `batch=W`": partial(ours, batched=True),
    "`Auto` without `batch`": partial(ours, batched=False),
    "pycma, population W": pycma,
}


def trial(solver: str, width: int, function: int, instance: int) -> np.ndarray:
    """The share of targets after each of `ROUNDS`; and the points, and the room, of all rounds."""
    problem, sizes = Problem(function, N, instance), []

    def evaluate(points: np.ndarray) -> list[float]:
        if len(sizes) == ROUNDS[-1]:
            raise TrialOver
        sizes.append(len(points))
        return problem.batch(points)

    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](evaluate, width, 1000 * instance + function)
    reached = np.searchsorted(problem.hits, [sum(sizes[:count]) for count in ROUNDS], "right")
    return np.r_[reached / len(TARGETS), sum(sizes), width * len(sizes)]


@click.command()
@click.option("--width", "widths", type=int, multiple=True, default=(16, 128))
@click.option("--instances", default=SEEDS, help="Of each function.")
def main(widths: tuple[int, ...], instances: int) -> None:
    def row(width: int, solver: str) -> list[str]:
        cases = [(solver, width, f, instance) for f in FUNCTIONS for instance in seeds(instances)]
        columns = np.transpose(outcomes("batches", trial, cases))
        *shares, points, room = columns.reshape(-1, len(FUNCTIONS), instances)
        return [str(width), solver, *map(mean_cell, shares), f"{points.sum() / room.sum():.0%}"]

    headers = ["W", "", *(f"{count} rounds" for count in ROUNDS), "workers busy"]
    show("Share of targets", headers, [row(w, solver) for w in widths for solver in SOLVERS])


if __name__ == "__main__":
    main()
