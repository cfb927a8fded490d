"""Times the compiled search on one GPU, in float32 and float64."""

import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import click
import jax
import numpy as np
from matplotlib.figure import Figure

from experiments.common import CACHE, begin, show, timed, use_every_core
from experiments.gpu import contests
from experiments.gpu.contests import OURS, Contest
from experiments.paper import VARIABLES

DTYPES = ("float32", "float64")
SCALING_FUNCTION = "rastrigin"


class Entry(NamedTuple):
    compilation: float
    seconds: float
    value: float
    """The median of the best values, which shows that the work was done."""


def call(contest: Contest, name: str, amount: int) -> tuple[float, np.ndarray]:
    with jax.enable_x64(contest.dtype == "float64"):
        return timed(lambda: contest.contenders[name](amount))


def measure(held: list[Contest], repeats: int) -> list[dict[str, Entry]]:
    """First all compile, on every core and with next to no work. Then they are timed in turns."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pending = [{name: pool.submit(call, c, name, 2) for name in c.contenders} for c in held]
    results = []
    for contest, first in zip(held, pending, strict=True):
        compilations = {name: future.result()[0] for name, future in first.items()}
        turns = [
            {name: call(contest, name, contest.amount) for name in first} for _ in range(repeats)
        ]
        results.append(
            {
                name: Entry(
                    compilation,
                    statistics.median(turn[name][0] for turn in turns),
                    float(np.median(turns[-1][name][1])),
                )
                for name, compilation in compilations.items()
            }
        )
    return results


def rows_of(title: str, entries: dict[str, Entry]) -> list[list[str]]:
    return [
        [
            title if name == OURS else "",
            name,
            f"{entry.seconds:.3g}",
            f"{entry.seconds / entries[OURS].seconds:.2g}x",
            "" if np.isnan(entry.value) else f"{entry.value:.3g}",
            f"{entry.compilation:.0f}",
        ]
        for name, entry in entries.items()
    ]


def total(results: list[dict[str, Entry]]) -> dict[str, Entry]:
    sums = {name: np.sum([entries[name] for entries in results], axis=0) for name in results[0]}
    return {
        name: Entry(compilation, seconds, np.nan)
        for name, (compilation, seconds, _) in sums.items()
    }


def draw(counts: tuple[int, ...], rates: dict[tuple[str, str], list[float]], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for (name, dtype), own in rates.items():
        style = "o-" if dtype == DTYPES[0] else "s--"
        ax.loglog(
            counts, own, style, color="C0" if name == OURS else "0.5", label=f"{name}, {dtype}"
        )
    title = f"QGradient on Rastrigin, n = {VARIABLES}: {jax.devices()[0].device_kind}"
    ax.set(xlabel="runs", ylabel="evaluations a second, once compiled", title=title)
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


@click.command()
@click.option("--small", is_flag=True, help="Only check that it works, as on a CPU.")
@click.option("--repeats", default=2, type=click.IntRange(min=1), help="Timed turns.")
@click.option("--plot", type=click.Path(path_type=Path), default=CACHE / "gpu.png")
@click.option("--kernel/--no-kernel", default=True, help="Whether numba-cuda takes part.")
def main(small: bool, kernel: bool, repeats: int, plot: Path) -> None:
    """Run nothing else meanwhile."""
    use_every_core()
    begin()
    if jax.default_backend() == "cpu":
        if not small:
            raise click.ClickException("JAX has no GPU here. To try the command, pass --small.")
        os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    sizes, rates = contests.SMALL if small else contests.Sizes(), {}
    for dtype in DTYPES:
        study = [
            contests.paper(name, sizes.runs, iterations, dtype, kernel=kernel)
            for name, iterations in sizes.iterations.items()
        ]
        others = [contests.auto(sizes, dtype), contests.small_fits(sizes, dtype)]
        scaling = [
            contests.paper(SCALING_FUNCTION, runs, sizes.scaling_iterations, dtype, kernel=False)
            for runs in sizes.run_counts
        ]
        results = iter(measure([*study, *others, *scaling], repeats))
        table = {contest.title: next(results) for contest in study}
        table[f"The study, {sizes.runs:,} runs"] = total(list(table.values()))
        table |= {contest.title: next(results) for contest in others}
        for runs, entries in zip(sizes.run_counts, results, strict=True):
            table[f"Throughput, runs={runs:,}"] = entries
            evaluations = runs * sizes.scaling_iterations * (2 * VARIABLES + 1)
            for name, entry in entries.items():
                rates.setdefault((name, dtype), []).append(evaluations / entry.seconds)
        show(
            f"{jax.devices()[0].device_kind}, {dtype}. The compilations ran at the same time.",
            ["", "", "seconds", "over ours", "median value", "compilation, s"],
            [row for title, entries in table.items() for row in rows_of(title, entries)],
        )
    draw(sizes.run_counts, rates, plot)
    click.echo(f"\nThe plot is in {plot}.")


if __name__ == "__main__":
    main()
