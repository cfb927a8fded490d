"""Prints each solver's median best value, and `Auto`'s wins, ties and losses."""

from itertools import compress

import click
import numpy as np

from experiments.common import show
from experiments.engineering.problems import NAMES, Problem
from experiments.engineering.solvers import SOLVERS, trial
from experiments.intervals import LEVEL, median_cell
from experiments.trials import FIRST_SEED, SEEDS, outcomes

BUDGETS = (5_000, 50_000)
_RELATIVE_TIE, _ABSOLUTE_TIE = 1e-4, 1e-8
_RESAMPLES = 10_000


def _verdicts(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """1 for a win, 0 for a tie and -1 for a loss, by the medians along the last axis."""
    ours, theirs = np.median(ours, axis=-1), np.median(theirs, axis=-1)
    return np.sign(theirs - ours) * ~np.isclose(ours, theirs, _RELATIVE_TIE, _ABSOLUTE_TIE)


def score(ours: np.ndarray, theirs: np.ndarray) -> str:
    return " / ".join(str((_verdicts(ours, theirs) == kind).sum()) for kind in (1, 0, -1))


def losses(ours: np.ndarray, theirs: np.ndarray) -> str:
    return ", ".join(compress(NAMES, _verdicts(ours, theirs) < 0))


def lead(ours: np.ndarray, theirs: np.ndarray) -> str:
    """A bootstrap interval, which draws each solver's seeds again for each problem."""
    draws = np.random.default_rng(0).integers(ours.shape[1], size=(2, _RESAMPLES, *ours.shape))
    pairs = zip((ours, theirs), draws, strict=True)
    leads = _verdicts(*(np.take_along_axis(best[None], own, 2) for best, own in pairs)).sum(axis=1)
    low, high = np.quantile(leads, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="nearest")
    return f"{low:+.0f} to {high:+.0f}"


@click.command()
@click.option("--budget", "budgets", type=int, multiple=True, default=BUDGETS)
@click.option("--seeds", default=SEEDS, help="Of each problem.")
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--jobs", type=int, help="Processes; by default one a core.")
def main(budgets: tuple[int, ...], seeds: int, first_seed: int, jobs: int | None) -> None:
    """Compare with ARRDE, BiteOpt and pycma on GTOP and CEC 2011."""
    for budget in budgets:
        cases = [
            (solver, name, budget, first_seed + offset)
            for solver in SOLVERS
            for name in NAMES
            for offset in range(seeds)
        ]
        best = np.reshape(outcomes("engineering", trial, cases, jobs), (len(SOLVERS), -1, seeds))
        ours, *peers = best
        rows = [
            [name, Problem(name, 0).n, *(median_cell(own, ",.7g") for own in values)]
            for name, values in zip(NAMES, best.swapaxes(0, 1), strict=True)
        ]
        rows.append(["wins / ties / losses", "", "", *(score(ours, each) for each in peers)])
        rows.append(["wins less losses", "", "", *(lead(ours, each) for each in peers)])
        rows.append(["losses", "", "", *(losses(ours, each) for each in peers)])
        show(f"Median best value after {budget:,} evaluations", ["", "n", *SOLVERS], rows)


if __name__ == "__main__":
    main()
