"""`qgrad-jax reproduce`."""

import os
from pathlib import Path

import click
from tqdm import tqdm

from qgrad_jax._cli import compilation_cache, environment
from qgrad_jax._study import figures, tables
from qgrad_jax._study.cases import CASES
from qgrad_jax._study.measure import METHODS, run_study, summarize


def _names(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> list[str]:
    names = [name.strip().lower().replace("-", "_") for entry in given for name in entry.split(",")]
    for name in names:
        if name not in CASES:
            raise click.BadParameter(f"{name!r} is not one of {', '.join(CASES)}.")
    return [name for name in CASES if name in names or not names]


@click.command("reproduce")
@click.option(
    "--functions",
    "--function",
    "-f",
    "names",
    multiple=True,
    callback=_names,
    metavar="NAMES",
    help=f"Some of {', '.join(CASES)}, separated by commas. All by default.",
)
@click.option(
    "--runs", type=click.IntRange(min=1), default=50, help="Runs for each function and method."
)
@click.option("--seed", type=int, default=0, help="Sets the starts and all other draws.")
@click.option(
    "--json",
    "json_path",
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    help="Save the figures here; - prints them in place of the tables.",
)
@click.option(
    "--plot",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Draw convergence curves and the paper's Figure 1 in this folder.",
)
@environment.hardware_options
@compilation_cache.option
def reproduce_command(
    names: list[str],
    runs: int,
    seed: int,
    json_path: Path | None,
    folder: Path | None,
    device: str | None,
    float32: bool,
    cache: bool,
) -> None:
    """Run the paper's study, and print its Tables 2 and 3 with our rows added.

    Most of its targets are out of reach in float32.
    """
    environment.use_hardware(device, float32)
    compilation_cache.configure(cache)
    if json_path is not None:
        environment.prepare_json(json_path, {"max_evals", "seed", "functions"})
    if folder is not None:
        environment.prepare_plots(folder)
    with tqdm(total=len(names) * len(METHODS), unit="batch", disable=None) as bar:
        try:
            results = run_study(names, runs, seed, folder is not None, bar.update)
        except ValueError as error:
            raise click.ClickException(str(error)) from None
        except KeyboardInterrupt:
            # Nothing can stop a thread that is compiling, and Python's own exit would crash it.
            click.echo("\nInterrupted.", err=True)
            os._exit(130)
    measured = {
        name: [summarize(CASES[name], method, result) for method, result in by_method.items()]
        for name, by_method in results.items()
    }
    if json_path != Path("-"):
        click.echo(tables.as_text(measured))
    if json_path is not None:
        environment.write_json(json_path, tables.as_json(measured, seed))
    if folder is not None:
        figures.draw_convergence(results, folder / "convergence.png")
        figures.draw_secants(folder / "secants.png")
