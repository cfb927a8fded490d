"""`qg.tune` against the paper's Table 1, on seeds that the tuning never saw."""

import click

import qgrad_jax as qg
from experiments.common import begin, show, use_every_core
from experiments.intervals import median_cell, share_cell
from experiments.paper import CASES, MAX_EVALS, Case, start
from experiments.trials import FIRST_SEED

RUNS = 100


def _outcome(case: Case, method: qg.QGradient) -> str:
    runs = case.run(method, RUNS, FIRST_SEED).runs
    if not runs.success.any():
        return f"ends at {median_cell(runs.fun, '.1e')}"
    return f"{median_cell(runs.nfev[runs.success])}, {share_cell(runs.success.sum(), RUNS)}"


@click.command()
@click.option("--two-sided", is_flag=True)
def main(two_sided: bool) -> None:
    use_every_core()
    begin()
    rows = []
    for case in CASES.values():
        tuned = qg.tune(
            case.fun, init=start, target=case.target, max_evals=MAX_EVALS, two_sided=two_sided
        )
        paper = qg.QGradient(*case.parameters, two_sided)
        parameters = f"{tuned.sigma0:.3g}, {tuned.alpha0:.3g}, {tuned.beta:.5f}"
        rows.append([case.title, parameters, _outcome(case, tuned), _outcome(case, paper)])
    show(
        "Median evaluations of the runs that reached the target, and their share",
        ["", "tuned parameters", "tuned", "Table 1"],
        rows,
    )


if __name__ == "__main__":
    main()
