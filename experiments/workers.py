"""Wall time to a target with 64 workers, for an objective that mostly waits."""

import time
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import numpy as np
from dask.distributed import Client

import qgrad_jax as qg
from experiments.common import begin, show, timed
from experiments.intervals import median_cell
from experiments.trials import seeds

WORKERS, N, TARGET = 64, 10, 1e-3
SHORT_SLEEP, LONG_SLEEP = 0.05, 0.5
BATCHES = (None, WORKERS)
SEEDS = seeds()


def simulate(x: np.ndarray, optimum: np.ndarray, sleep: float) -> float:
    """Ackley's function."""
    time.sleep(sleep)
    radius, ripple = np.mean((x - optimum) ** 2) ** 0.5, np.mean(np.cos(2 * np.pi * (x - optimum)))
    return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(ripple)


def row(title: str, executor: Executor, sleep: float, batch: int | None) -> list[str]:
    def search(seed: int, max_evals: int | None = None) -> qg.Result:
        optimum = np.random.default_rng(seed).uniform(-20, 20, N)
        options = {"lower": np.full(N, -30.0), "upper": 30, "target": TARGET, "progress": False}
        options |= {"executor": executor, "batch": batch, "max_evals": max_evals}
        return qg.minimize(simulate, args=(optimum, sleep), key=seed, **options)

    search(0, max_evals=2 * WORKERS)  # A first call also starts threads, and has imports to make.
    times, results = zip(*(timed(partial(search, seed)) for seed in SEEDS), strict=True)
    counts = [result.nfev for result in results]
    return [
        title,
        str(sleep),
        str(batch),
        f"{sum(result.fun <= TARGET for result in results)} of {len(SEEDS)}",
        median_cell(times, ".1f"),
        median_cell(counts),
        f"{sum(counts) * sleep / (WORKERS * sum(times)):.0%}",
    ]


def main() -> None:
    begin()
    with ThreadPoolExecutor(WORKERS) as pool:
        rows = [row("64 threads", pool, SHORT_SLEEP, batch) for batch in BATCHES]
    cluster = {"n_workers": 2, "threads_per_worker": WORKERS // 2}
    with Client(**cluster, dashboard_address="127.0.0.1:0") as client:
        executor = client.get_executor(pure=False)
        for sleep in (SHORT_SLEEP, LONG_SLEEP):
            rows += [row("Dask, 2 x 32 threads", executor, sleep, batch) for batch in BATCHES]
    headers = [
        "",
        "sleep, s",
        "`batch`",
        "reached",
        "seconds (range)",
        "evaluations",
        "workers busy",
    ]
    show("Medians", headers, rows)


if __name__ == "__main__":
    main()
