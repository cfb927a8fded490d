"""How time and memory grow with cores, runs and variables. Each case gets a process of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qgrad_jax as qg
from experiments.common import show, side_by_side, use_every_core

ITERATIONS = 2_000


def in_fresh_process(*case: Any) -> tuple[float, float]:
    """Warm seconds, and the peak memory of the process in MB (NaN except on Linux)."""
    command = [sys.executable, "-m", __spec__.name, *map(str, case)]
    # The parent may hold most of a GPU's memory.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return tuple(json.loads(output))


def measure() -> None:
    pairs = {
        "10x the runs: 200, 2,000": (("search", 200, 20), ("search", 2_000, 20)),
        "10x the variables: 2,000, 20,000": (("search", 2, 2_000), ("search", 2, 20_000)),
    }
    if jax.default_backend() == "cpu" and hasattr(os, "sched_setaffinity"):
        pairs["2 devices, 1 pinned to a core"] = (("search", 500, 20, 2), ("search", 500, 20, 1))
    rows = []
    for title, cases in pairs.items():
        (time, memory), (later_time, later_memory) = (in_fresh_process(*case) for case in cases)
        rows.append(
            [
                title,
                f"{time:.2f}, {later_time:.2f}",
                f"{later_time / time:.2f}x",
                f"{memory:.0f}, {later_memory:.0f}",
            ]
        )
    show("Scaling, on Rastrigin", ["", "seconds", "ratio", "peak MB"], rows)


def _run_case(kind: str, *words: str) -> float:
    if kind == "q_grad":
        use_every_core()
        slopes, x = (
            qg.q_grad(getattr(qg.functions, words[0])),
            np.random.default_rng(0).normal(size=10**6),
        )
        return side_by_side({kind: lambda: slopes(x, 1.1)}, 1)[kind].warm
    runs, n, *cores = map(int, words)
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: cores[0]])
    use_every_core()
    options = {
        "method": qg.QGradient(21, 0.3, 0.9995, True),
        "runs": runs,
        "max_evals": 1 + ITERATIONS * (2 * n + 1),
        "progress": False,
    }
    return side_by_side(
        {kind: lambda: qg.minimize(qg.functions.rastrigin, np.full(n, -7.0), **options)}
    )[kind].warm


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e3
        if status.exists()
        else np.nan
    )


if __name__ == "__main__":
    print(json.dumps([_run_case(*sys.argv[1:]), _peak_megabytes()]))
