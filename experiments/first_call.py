"""First calls, each in a new process with no cache on disk, beside those of an earlier commit."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np

from experiments.common import begin, show
from experiments.intervals import median_cell
from experiments.trials import seeds

ROOT = Path(__file__).parent.parent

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


def _python(tree: Path, cache: str, *arguments: str) -> str:
    """The package in the working directory comes before the installed one."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=tree, env=environment, check=True, capture_output=True, text=True
    ).stdout


def _call(before: str, timed: str, tree: Path) -> float:
    return float(_python(tree, "", "-c", SCRIPT.format(before=before, timed=timed)))


def _command(line: str, times: int, tree: Path) -> float:
    """The last of several, imports included. Only a command with a cache of its own gets one."""
    with tempfile.TemporaryDirectory() as folder:
        caches = "--no-cache" in _python(tree, "", "-m", "qgrad_jax", line.split()[0], "--help")
        for _ in range(times if caches else 1):
            began = time.perf_counter()
            _python(tree, folder if caches else "", "-m", "qgrad_jax", *line.split())
        return time.perf_counter() - began


def _row(
    title: str, measure: Callable[[Path], float], trees: list[Path], repeats: int
) -> list[str]:
    """The trees take turns, so that drift in the machine hits both alike."""
    times = [[measure(tree) for tree in trees] for _ in range(repeats)]
    earlier, now = map(statistics.median, zip(*times, strict=True))
    return [title, f"{earlier:.2f}", f"{now:.2f}", f"{now / earlier:.2f}"]


def _beside_scipy() -> list[list[str]]:
    """The README's function to its target, with one run. They take turns."""
    turns = [
        [
            _python(ROOT, "", "-c", ONE_RUN.format(seed=seed, call=call)).split()
            for call in BESIDE_SCIPY.values()
        ]
        for seed in seeds()
    ]
    return [
        [title, median_cell(times.astype(float), ".2f"), f"{sum(reached == 'True')}/{len(reached)}"]
        for title, times, reached in zip(BESIDE_SCIPY, *np.transpose(turns), strict=True)
    ]


@click.command()
@click.option("--against", default="35f7386", help="The earlier commit.")
@click.option("--repeats", default=5, help="Of each case but the study.")
@click.option("--study/--no-study", default=True, help="Also time `make study`, once.")
def main(against: str, repeats: int, study: bool) -> None:
    """Run it with the Python of each JAX version to be measured, and run nothing else meanwhile."""
    begin()
    cases = {title: (partial(_call, *code), repeats) for title, code in CALLS.items()}
    cases["`qgrad-jax minimize`"] = partial(_command, MINIMIZE, 1), repeats
    cases["that command again"] = partial(_command, MINIMIZE, 2), repeats
    if study:
        cases["`make study`"] = partial(_command, "reproduce", 1), 1
        cases["`make study` again"] = partial(_command, "reproduce", 2), 1
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", against, "qgrad_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees = [Path(folder), ROOT]
        for tree in trees:
            _python(tree, "", "-m", "compileall", "qgrad_jax")
        rows = [_row(title, measure, trees, count) for title, (measure, count) in cases.items()]
    show("Seconds", ["", against, "now", "ratio"], rows)
    show("The README's function, one run", ["", "seconds", "reached 1e-6"], _beside_scipy())


if __name__ == "__main__":
    main()
