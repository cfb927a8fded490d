"""Our own time for each evaluation on the host, and the cost of watching a long run."""

import contextlib
import io
import tempfile
import uuid
from functools import partial
from pathlib import Path
from typing import Any

import cma
import numpy as np
from scipy.optimize import differential_evolution, rosen

import qgrad_jax as qg
from experiments.common import begin, show, side_by_side, use_every_core
from experiments.intervals import median_cell

N, EVALUATIONS = 20, 50_000
START = np.full(N, 3.0)
ROSEN_EVALUATIONS, SCIPY_MEMBERS_PER_VARIABLE = 10_000, 15


def rippled(x: np.ndarray) -> float:
    return x @ x + np.sin(5 * x).sum()


def _objective_alone() -> None:
    for _ in range(EVALUATIONS):
        rippled(START)


def _pycma() -> None:
    spent = 0
    while spent < EVALUATIONS:
        strategy = cma.CMAEvolutionStrategy(START, 1.0, {"verbose": -9, "seed": 1 + spent})
        while spent < EVALUATIONS and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, list(map(rippled, points)))
            spent += len(points)


def _against_scipy(n: int) -> list[str]:
    """Both search the same box to the end of the budget."""
    generations = ROSEN_EVALUATIONS // (SCIPY_MEMBERS_PER_VARIABLE * n)
    budget, point = generations * SCIPY_MEMBERS_PER_VARIABLE * n, np.full(n, 0.3)
    box = {"lower": np.full(n, -5.0), "upper": 5.0}
    never_converged = {"tol": 0, "atol": -1, "polish": False, "maxiter": generations - 1}
    times = side_by_side(
        {
            "rosen": lambda: sum(rosen(point) for _ in range(budget)),
            "SciPy": lambda: differential_evolution(rosen, [(-5, 5)] * n, rng=0, **never_converged),
            "Auto": lambda: qg.minimize(rosen, **box, host=True, max_evals=budget, progress=False),
        },
        repeats=7,
    )
    cells = (f"{1e6 * timing.warm / budget:.0f}" for timing in times.values())
    return [str(n), *cells, f"{times['Auto'].warm / times['SciPy'].warm:.2f}"]


def _on_host(**options: Any) -> qg.Result:
    return qg.minimize(
        rippled, START, host=True, **{"max_evals": EVALUATIONS, "progress": False, **options}
    )


def _compiled(**options: Any) -> qg.Result:
    return qg.minimize(
        qg.functions.rastrigin, START, runs=8, max_evals=5e5, **{"progress": False, **options}
    )


def _watched(search: Any, folder: Path) -> qg.Result:
    with contextlib.redirect_stderr(io.StringIO()):
        return search(
            progress=True,
            callback=lambda result: result.fun < -1e9,
            max_time=1e6,
            checkpoint=folder / uuid.uuid4().hex,
        )


def main() -> None:
    use_every_core()
    begin()
    methods = {
        "Auto": qg.Auto(),
        "QBFGS": qg.QBFGS(),
        "QCG": qg.QCG(),
        "QGradient": qg.QGradient(1, 1, 0.999),
    }
    contenders = {name: partial(_on_host, method=method) for name, method in methods.items()}
    times = side_by_side({"objective": _objective_alone, "pycma": _pycma, **contenders})
    objective = times.pop("objective").warm
    own = [f"{1e6 * (timing.warm - objective) / EVALUATIONS:.0f}" for timing in times.values()]
    show("Microseconds for each evaluation, without the objective, n = 20", list(times), [own])

    headers = ["n", "rosen alone", "differential_evolution", "Auto", "ratio"]
    rows = [_against_scipy(n) for n in (3, 20)]
    show("Microseconds for each evaluation of SciPy's rosen", headers, rows)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, search in {
            "compiled": _compiled,
            "host": partial(_on_host, max_evals=1.5e5),
        }.items():
            plain, watched = side_by_side(
                {"plain": search, "watched": partial(_watched, search, Path(folder))}, 5
            ).values()
            cost = median_cell(np.divide(watched.turns, plain.turns) - 1, "+.0%")
            rows.append([name, f"{plain.warm:.2f}", f"{watched.warm:.2f}", cost])
    show(
        "With a bar, a callback, max_time and a checkpoint",
        ["", "plain, s", "with all four, s", "cost (range of the turns)"],
        rows,
    )


if __name__ == "__main__":
    main()
