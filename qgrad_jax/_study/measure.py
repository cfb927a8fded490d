"""Runs the study's cases."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._api.minimize import minimize
from qgrad_jax._arrays.types import Args, Objective
from qgrad_jax._methods.portfolio.methods import Auto
from qgrad_jax._methods.protocol import Method
from qgrad_jax._methods.qgradient import QGradient
from qgrad_jax._runs.result import Result
from qgrad_jax._study.cases import CASES, MAX_EVALS, Case, start

METHODS: dict[str, Callable[[Case], Method]] = {
    "one-sided": lambda case: QGradient(*case.parameters),
    "two-sided": lambda case: QGradient(*case.parameters, two_sided=True),
    "Auto": lambda case: Auto(),
}


class Measured(NamedTuple):
    method: str
    counts: tuple[int, int, int] | None
    """Best, median and worst evaluations of the runs that reached the target."""
    best_value: float
    median_value: float
    runs: int
    reached: int
    in_basin: int


def run_study(
    names: list[str], runs: int, seed: int, history: bool, after_each: Callable[[], Any]
) -> dict[str, dict[str, Result]]:
    """By function and method. Compiling takes longest and leaves cores idle, so each method has a
    thread. After an exception they stop, but it does not wait for them.
    """
    results: dict[tuple[str, str], Result] = {}
    abandoned = threading.Event()
    options = {"history": history, "callback": lambda _: abandoned.is_set()}

    def run_method(method: str) -> None:
        for name in names:
            if not abandoned.is_set():
                case = CASES[name]
                results[name, method] = run_case(case, METHODS[method](case), runs, seed, **options)
                after_each()

    pool = ThreadPoolExecutor(len(METHODS))
    try:
        for future in as_completed([pool.submit(run_method, method) for method in METHODS]):
            future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
    return {name: {method: results[name, method] for method in METHODS} for name in names}


def run_case(case: Case, method: Method, runs: int, seed: int, **options: Any) -> Result:
    fun: Objective = case.fun
    args: Args = ()
    if isinstance(method, Auto):
        fun, args = _any_case, (np.int32(list(CASES.values()).index(case)),)
    return minimize(
        fun,
        args=args,
        init=start,
        method=method,
        key=seed,
        runs=runs,
        max_evals=MAX_EVALS,
        target=case.target,
        progress=False,
        **options,
    )


def _any_case(x: jax.Array, index: jax.Array) -> jax.Array:
    """`Auto` takes longer to compile than to solve a case, so they all share one compilation."""
    return jax.lax.switch(index, [case.fun for case in CASES.values()], x)


def summarize(case: Case, method: str, result: Result) -> Measured:
    values = np.asarray(result.runs.fun)
    reached = np.asarray(result.runs.nfev)[np.asarray(result.runs.success)]
    counts = None
    if len(reached):
        counts = int(reached.min()), round(float(np.median(reached))), int(reached.max())
    in_basin = (
        len(values)
        if case.in_basin is None
        else int(case.in_basin(np.asarray(result.runs.x)).sum())
    )
    return Measured(
        method,
        counts,
        float(values.min()),
        float(np.median(values)),
        len(values),
        len(reached),
        in_basin,
    )
