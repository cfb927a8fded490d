"""`Auto` on the paper's functions moved and rescaled, and on NIST's regressions."""

from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np

import qgrad_jax as qg
from experiments import nist_models
from experiments.common import begin, show, use_every_core
from experiments.intervals import median_cell, runs_cell
from experiments.paper import CASES, VARIABLES, start
from experiments.trials import FIRST_SEED

FACTORS = (1e-3, 0.04, 30.0, 1e3)


def _outcome(result: qg.Result) -> str:
    return runs_cell(result.runs.nfev, result.runs.success)


def _moved(x: jax.Array, case: int, shift: jax.Array, factor: float) -> jax.Array:
    return jax.lax.switch(case, [c.fun for c in CASES.values()], x / factor - shift)


def moved_and_rescaled() -> None:
    def search(case: int, seed: int, factor: float) -> qg.Result:
        shift = np.random.default_rng([case, seed]).uniform(-2, 2, VARIABLES)
        return qg.minimize(
            _moved,
            init=lambda key: factor * (start(key) + shift),
            args=(case, shift, factor),
            key=seed,
            runs=50,
            target=1e-9,
            max_evals=1e6,
        )

    rows = [
        [case.title, *(_outcome(search(index, *entry)) for entry in enumerate(FACTORS, FIRST_SEED))]
        for index, case in enumerate(CASES.values())
    ]
    show(
        "Median evaluations to 1e-9 (runs that reached it)",
        ["lengths times", *(f"{f:g}" for f in FACTORS)],
        rows,
    )


def rosenbrock() -> None:
    case = CASES["rosenbrock"]
    methods = {
        "QGradient, two-sided": qg.QGradient(*case.parameters, two_sided=True),
        "QCG": qg.QCG(),
        "QBFGS": qg.QBFGS(),
    }
    results = {name: case.run(method, 50, FIRST_SEED) for name, method in methods.items()}
    rows = [[name, median_cell(r.runs.fun, ".1e"), _outcome(r)] for name, r in results.items()]
    show("Rosenbrock, to 1e-20", ["", "median value", "median evaluations"], rows)


def regressions(folder: Path) -> None:
    rows = []
    for name, model in nist_models.MODELS.items():
        data = nist_models.read(folder, name)
        result = qg.minimize(
            lambda b, x, y, model=model: jnp.sum((model(b, x) - y) ** 2),
            data.start,
            args=(data.x, data.y),
            key=FIRST_SEED,
            runs=50,
            max_evals=10_000 * len(data.start),
            target=data.target,
        )
        rows.append([name, len(data.start), _outcome(result)])
    show("NIST, from Start 1, to the certified sum", ["", "n", "median evaluations"], rows)


@click.command()
@click.option(
    "--nist",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"A folder with {nist_models.WHERE_FROM}.",
)
def main(nist: Path | None) -> None:
    use_every_core()
    begin()
    if nist is not None:
        regressions(nist)
    moved_and_rescaled()
    rosenbrock()


if __name__ == "__main__":
    main()
