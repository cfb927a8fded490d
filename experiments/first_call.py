"""First calls, each in a new process with no cache on disk."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import click
import numpy as np

import qgrad_jax as qg
from experiments.common import begin, seconds, show
from experiments.intervals import median_cell
from experiments.trials import seeds

SCRIPT = """
import time, jax.numpy as jnp, numpy as np, qgrad_jax as qg
from scipy.optimize import minimize, rosen

def readme(runs):
    rugged = lambda x: jnp.sum((x - 1) ** 2 + 10 * jnp.sin(3 * (x - 1)) ** 2)
    qg.minimize(rugged, lower=jnp.full(10, -5.0), upper=5.0, runs=runs, target=1e-6)

def ask_and_tell():
    optimizer = qg.Optimizer(np.zeros(3), max_evals=3000)
    while not optimizer.done:
        optimizer.tell([rosen(x) for x in optimizer.ask()])

{before}
began = time.perf_counter()
{timed}
print(time.perf_counter() - began)
"""
CALLS = {
    "compiled: the README's example": ("", "readme(8)"),
    "compiled: one run, no target": ("", "qg.minimize(qg.functions.rastrigin, np.full(10, 3.0))"),
    "the example again, with a new function": ("readme(8)", "readme(8)"),
    "the example again, with 9 runs": ("readme(8)", "readme(9)"),
    "`host=True`": ("", "qg.minimize(rosen, np.zeros(3), host=True, max_evals=3000)"),
    "`Optimizer`": ("", "ask_and_tell()"),
    "`scipy_method`": (
        "",
        "minimize(rosen, np.zeros(3), method=qg.scipy_method, options={'maxfev': 3000})",
    ),
}
ONE_RUN = """
import time, jax.numpy as jnp, numpy as np, qgrad_jax as qg
from scipy.optimize import dual_annealing

rugged = lambda x, xp=np: xp.sum((x - 1) ** 2 + 10 * xp.sin(3 * (x - 1)) ** 2)
seed = {seed}
options = dict(lower=np.full(10, -5.0), upper=5.0, target=1e-6, key=seed)
reached = lambda x, value, context: value <= 1e-6
began = time.perf_counter()
found = {call}
print(time.perf_counter() - began, found.fun <= 1e-6)
"""
BESIDE_SCIPY = {
    "compiled": "qg.minimize(lambda x: rugged(x, jnp), **options)",
    "`host=True`": "qg.minimize(rugged, host=True, **options)",
    "`dual_annealing`": "dual_annealing(rugged, [(-5, 5)] * 10, rng=seed, callback=reached)",
}
MINIMIZE = "minimize rastrigin --dim 10 --lower -5.12 --upper 5.12 --target 1e-9"


def _python(*arguments: str, cache: str = "") -> str:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def _call(before: str, timed: str) -> list[float]:
    return [float(_python("-c", SCRIPT.format(before=before, timed=timed)))]


def _twice(line: str) -> list[float]:
    """A command with an empty cache, and again. Its imports count."""
    with tempfile.TemporaryDirectory() as folder:
        command = partial(_python, "-m", "qgrad_jax", *line.split(), cache=folder)
        return [seconds(command), seconds(command)]


def _beside_scipy() -> list[list[str]]:
    """The README's function to its target, with one run. They take turns."""
    turns = [
        [
            _python("-c", ONE_RUN.format(seed=seed, call=call)).split()
            for call in BESIDE_SCIPY.values()
        ]
        for seed in seeds()
    ]
    return [
        [title, median_cell(times.astype(float), ".2f"), f"{sum(reached == 'True')}/{len(reached)}"]
        for title, times, reached in zip(BESIDE_SCIPY, *np.transpose(turns), strict=True)
    ]


@click.command()
@click.option("--repeats", default=3)
@click.option("--study/--no-study", default=True, help="Also time `make study`, once.")
def main(repeats: int, study: bool) -> None:
    """Run it with the Python of each JAX version to be measured, and run nothing else meanwhile."""
    begin()
    _python("-m", "compileall", *qg.__path__)
    cases = {title: (partial(_call, *code), repeats) for title, code in CALLS.items()}
    cases["`qgrad-jax minimize`, and again"] = partial(_twice, MINIMIZE), repeats
    if study:
        cases["`make study`, and again"] = partial(_twice, "reproduce"), 1
    rows = [
        [title, ", ".join(f"{t:.2f}" for t in np.median([measure() for _ in range(count)], axis=0))]
        for title, (measure, count) in cases.items()
    ]
    show("Seconds", ["", "median"], rows)
    show("The README's function, one run", ["", "seconds", "reached 1e-6"], _beside_scipy())


if __name__ == "__main__":
    main()
