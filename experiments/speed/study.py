"""The paper's study, 6 x 50 two-sided runs, with the same iterations for every contender."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import qgrad_jax as qg
from experiments.common import show, side_by_side
from experiments.paper import CASES, MEDIAN_ITERATIONS, VARIABLES
from experiments.speed import baselines, numba_loops

STARTS = np.random.default_rng(0).uniform(-10, -5, (50, VARIABLES))


def ours(
    fun: Callable, parameters: tuple[float, float, float], iterations: int, starts: np.ndarray
) -> Any:
    runs, n = starts.shape
    method = qg.QGradient(*parameters, two_sided=True)
    budget = 1 + iterations * (2 * n + 1)
    return qg.minimize(
        fun, starts[0], method=method, runs=runs, max_evals=budget, progress=False
    ).runs.fun


def _contenders(name: str, pool: ProcessPoolExecutor) -> dict[str, Callable[[], Any]]:
    (fun, parameters, _), iterations = CASES[name], MEDIAN_ITERATIONS[name]
    in_numpy = partial(baselines.numpy_search, name, parameters, iterations)
    return {
        "qgrad_jax": partial(ours, fun, parameters, iterations, STARTS),
        "Numba": partial(numba_loops.search(name, False), STARTS, *parameters, iterations),
        "Numba by hand": partial(numba_loops.search(name, True), STARTS, *parameters, iterations),
        "textbook JAX": partial(baselines.textbook_jax(fun, parameters), STARTS, iterations),
        "NumPy": lambda: list(pool.map(in_numpy, np.array_split(STARTS, os.cpu_count()))),
    }


def measure(repeats: int, plot: Path) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the NumPy workers, which take a core each.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        times = {
            CASES[name].title: side_by_side(_contenders(name, pool), repeats) for name in CASES
        }
    names = list(times["Ackley"])
    total = {name: sum(row[name].warm for row in times.values()) for name in names}
    compiling = (sum(row[name].compile for row in times.values()) for name in names[:-1])
    rows = [
        *([title, *(f"{t.warm:.3f}" for t in row.values())] for title, row in times.items()),
        ["Total", *(f"{total[name]:.3f}" for name in names)],
        ["Total over ours", *(f"{total[name] / total[names[0]]:.1f}x" for name in names)],
        ["Compilation", *(f"{each:.0f}" for each in compiling), "-"],
    ]
    show("The paper's study, in seconds", ["", *names], rows)

    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    order = sorted(names, key=lambda name: -total[name])
    bars = ax.barh(
        order,
        [total[name] for name in order],
        color=["C0" if name == names[0] else "0.7" for name in order],
    )
    ax.bar_label(bars, fmt="%.1f s", padding=3)
    ax.margins(x=0.1)
    ax.set(xlabel="seconds, without compilation", title="The paper's study: 6 functions x 50 runs")
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=100)
