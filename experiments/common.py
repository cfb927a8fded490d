"""What the experiments share: the machine's set-up, timing and tables."""

import multiprocessing
import os
import platform
import signal
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
from tabulate import tabulate
from tqdm import tqdm

CACHE = Path(__file__).parent / ".cache"


class TrialOver(Exception):  # noqa: N818 - a signal, not an error
    """An objective stops its solver: the budget is spent, or the last target is reached."""


def use_every_core() -> None:
    """Float64, and a CPU device for each core that this process may use."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(cores))


def begin() -> None:
    """Names the machine. Ctrl-C then exits, where `minimize` would return as if it were done."""
    signal.signal(signal.SIGINT, lambda *_: sys.exit("Interrupted."))
    devices = jax.devices()
    print(
        f"{len(devices)} x {devices[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def show(title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = tabulate(rows, headers, tablefmt="github", disable_numparse=True)
    print(f"\n{title}\n\n{table}", flush=True)


def in_processes(trial: Callable[..., Any], cases: Sequence[tuple], jobs: int | None) -> list[Any]:
    """The workers ignore Ctrl-C, at which `minimize` would return as if the trial were over."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    spawning = multiprocessing.get_context("spawn")
    with spawning.Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        pending = [pool.apply_async(trial, case) for case in cases]
        return [outcome.get() for outcome in tqdm(pending, disable=None)]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def seconds(work: Callable[[], Any]) -> float:
    return timed(work)[0]


class Timing(NamedTuple):
    warm: float
    compile: float
    """How much longer the first call took."""
    turns: tuple[float, ...]
    """The times of which `warm` is the median."""

    @classmethod
    def of(cls, first: float, *turns: float) -> Self:
        warm = statistics.median(turns)
        return cls(warm, max(0.0, first - warm), turns)


def side_by_side(contenders: dict[str, Callable[[], Any]], repeats: int = 3) -> dict[str, Timing]:
    """Median times. The contenders take turns, so that drift in the machine hits all alike."""
    turns = [[*map(seconds, contenders.values())] for _ in range(1 + repeats)]
    return {name: Timing.of(*times) for name, *times in zip(contenders, *turns, strict=True)}
