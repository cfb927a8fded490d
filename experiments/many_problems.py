"""Many problems at once: `vmap` against `lax.map`, and what an accelerator would execute."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import jax
import numpy as np

import qgrad_jax as qg
from experiments.common import begin, seconds, show
from experiments.executed import Counted

PROBLEMS, N = 64, 10
CENTRES = np.random.default_rng(0).uniform(-2, 2, (PROBLEMS, N))
METHODS = {
    "Auto": qg.Auto(),
    "QBFGS": qg.QBFGS(),
    "QCG": qg.QCG(),
    "QGradient": qg.QGradient(2.0, 0.3, 0.99, two_sided=True),
}


def rastrigin(x: jax.Array, centre: jax.Array) -> jax.Array:
    return qg.functions.rastrigin(x - centre)


def rosenbrock(x: jax.Array, centre: jax.Array) -> jax.Array:
    return qg.functions.rosenbrock(x - centre)


def solve(fun: Callable, centre: jax.Array, **options: object) -> qg.Result:
    limits = {"max_evals": 20_000, "target": 1e-8, "progress": False}
    return qg.minimize(fun, np.zeros(N), args=(centre,), lower=-5, upper=5, **limits, **options)


def on_the_cpu() -> None:
    def compile_and_run(one: Callable, mapping: Callable) -> tuple[float, float]:
        jax.clear_caches()
        began = time.perf_counter()
        search = jax.jit(mapping(one)).lower(CENTRES).compile()
        compiling = time.perf_counter() - began
        return statistics.median(seconds(partial(search, CENTRES)) for _ in range(5)), compiling

    rows, mappings = [], (jax.vmap, lambda one: partial(jax.lax.map, one))
    for fun in (rastrigin, rosenbrock):
        times = [[compile_and_run(partial(solve, fun), m) for m in mappings] for _ in range(5)]
        ratios = (f"{v:.2f} / {m:.2f} = {v / m:.2f}" for v, m in np.median(times, axis=0).T)
        rows.append([fun.__name__.title(), *ratios])
    show(f"Auto on {PROBLEMS} problems: vmap / lax.map, in seconds", ["", "run", "compile"], rows)


def on_the_accelerator_branch() -> None:
    def ratio(fun: Callable, method: object, runs: int | None) -> str:
        counted = Counted(fun)
        if runs is None:
            result = jax.vmap(partial(solve, counted, method=method))(CENTRES)
        else:
            result = solve(counted, CENTRES[0], method=method, runs=runs, devices=1)
        return f"{counted.executed(result) / np.sum(result.nfev):.2f}"

    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        rows = [
            [f"{name}, {fun.__name__.title()}", *(ratio(fun, method, r) for r in (1, 8, 64, None))]
            for name, method in METHODS.items()
            for fun in (rastrigin, rosenbrock)
        ]
    headers = ["", "1 run", "8 runs", "64 runs", f"vmap of {PROBLEMS}"]
    show("Evaluations executed for each one counted", headers, rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    begin()
    on_the_cpu()
    on_the_accelerator_branch()


if __name__ == "__main__":
    main()
