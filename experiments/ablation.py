"""`Auto` with each phase taken out. Unlike the other experiments, it reaches into the library."""

import contextlib
from dataclasses import dataclass, replace

import click
import jax
import numpy as np

import qgrad_jax as qg
from examples.lennard_jones import energy
from experiments.bbob.ours import search
from experiments.bbob.problem import BUDGETS, FUNCTIONS, TARGETS, Problem
from experiments.common import TrialOver, show
from experiments.intervals import mean_cell, runs_cell, share_cell
from experiments.paper import CASES
from experiments.trials import FIRST_SEED, SEEDS, outcomes, seeds
from qgrad_jax._methods.portfolio.strategy import Policy
from qgrad_jax._methods.protocol import Facts, as_pytree, static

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
@dataclass(frozen=True)
class Without(qg.Auto):
    dropped: tuple[str, ...] = static(())

    def _policy(self, facts: Facts) -> Policy:
        """A strategy with no share gets no turn, but a descent still opens and polishes."""
        whole = super()._policy(facts)
        (portfolio,) = whole.portfolios
        strategies = (
            replace(
                each,
                share=0 if each.name in self.dropped else each.share,
                least_budget=0 if "evolution" in self.dropped else each.least_budget,
            )
            for each in portfolio.strategies
        )
        return replace(whole, portfolios=(replace(portfolio, strategies=tuple(strategies)),))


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
