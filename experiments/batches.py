"""BBOB by rounds: the targets reached when each round can evaluate W points at once."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import click
import cma
import numpy as np

import qgrad_jax as qg
from experiments.bbob.problem import (
    FIRST_INSTANCE,
    FUNCTIONS,
    LOWER,
    TARGETS,
    UPPER,
    Problem,
    TrialOver,
)
from experiments.common import show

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
@click.option("--instances", default=5, help="Of each function.")
def main(widths: tuple[int, ...], instances: int) -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    cases = [(f, FIRST_INSTANCE + offset) for offset in range(instances) for f in FUNCTIONS]

    def cell(solver: str, width: int) -> str:
        *shares, points, room = np.mean(pool.starmap(partial(trial, solver, width), cases, 1), 0)
        reached = " / ".join(f"{share:.2f}".removeprefix("0") for share in shares)
        return f"{reached} ({points / room:.0%})"

    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = [[solver, *(cell(solver, width) for width in widths)] for solver in SOLVERS]
    title = "Share of targets after 30 / 100 / 300 rounds (and of the workers that were busy)"
    show(title, ["", *(f"W = {width}" for width in widths)], rows)


if __name__ == "__main__":
    main()
