"""`Auto` with each phase taken out. Unlike the experiments, it reaches into the library."""

import contextlib
import dataclasses
from collections.abc import Sequence

import click
import jax
import numpy as np

import qgrad_jax as qg
from examples.lennard_jones import energy
from experiments.bbob.ours import search
from experiments.bbob.problem import BUDGETS, FUNCTIONS, TARGETS, Problem, TrialOver
from experiments.common import show
from experiments.intervals import mean_cell, runs_cell, share_cell
from experiments.paper import CASES
from experiments.trials import FIRST_SEED, SEEDS, outcomes, seeds
from qgrad_jax._methods.protocol import as_pytree, static
from qgrad_jax._methods.schedule import Strategy

ABLATIONS = {
    "Auto": (),
    "Auto without local restarts": ("restart", "hop"),
    "Auto without axis scan": ("scan",),
    "Auto without wide vertex": ("vertex",),
    "Auto without rotating frames": ("frames", "narrow frames"),
    "Auto without evolution": ("evolution",),
}
RUNS = 50
LOWEST_13_ATOMS = -44.326801


@as_pytree
@dataclasses.dataclass(frozen=True)
class Without(qg.Auto):
    dropped: tuple[str, ...] = static(())

    def _strategies(self, n: int) -> Sequence[Strategy]:
        first, *others = super()._strategies(n)
        if first.name in self.dropped:  # It must still make the first search and the polishing.
            first = dataclasses.replace(first, share=1e-12)
        return [first, *(strategy for strategy in others if strategy.name not in self.dropped)]


def _on_bbob(title: str, n: int, function: int, instance: int) -> np.ndarray:
    problem = Problem(function, n, instance)
    with contextlib.suppress(TrialOver):
        search(problem, 1000 * instance + function, method=Without(dropped=ABLATIONS[title]))
    return np.searchsorted(problem.hits, n * np.array(BUDGETS[1:]), "right") / len(TARGETS)


def _elsewhere(title: str) -> list[jax.Array]:
    """The evaluations and successes on Rotated Rastrigin, and the successes on the cluster."""
    jax.config.update("jax_enable_x64", True)
    method = Without(dropped=ABLATIONS[title])
    rotated = CASES["rotated_rastrigin"].run(method, RUNS, FIRST_SEED).runs
    options = {"lower": np.full((13, 3), -2.0), "upper": 2.0, "target": LOWEST_13_ATOMS + 1e-6}
    cluster = qg.minimize(energy, **options, method=method, key=FIRST_SEED, runs=RUNS).runs
    return [rotated.nfev, rotated.success, cluster.success]


@click.command()
@click.option("-n", default=10, help="The dimension of BBOB.")
@click.option("--instances", default=SEEDS, help="Of each function.")
def main(n: int, instances: int) -> None:
    rows, others = [], outcomes("ablation", _elsewhere, [(title,) for title in ABLATIONS])
    for title, (nfev, reached, found) in zip(ABLATIONS, others, strict=True):
        cells = runs_cell(nfev, np.array(reached, bool)), share_cell(sum(found), RUNS)
        cases = [(title, n, f, instance) for f in FUNCTIONS for instance in seeds(instances)]
        shares = np.transpose(outcomes("ablation", _on_bbob, cases))
        rows.append([title, *map(mean_cell, shares.reshape(-1, len(FUNCTIONS), instances)), *cells])
    bbob = (f"BBOB, {budget:,}n" for budget in BUDGETS[1:])
    show("What each phase adds", ["", *bbob, "Rotated Rastrigin", "13 atoms"], rows)


if __name__ == "__main__":
    main()
