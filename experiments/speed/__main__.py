"""Runs the parts of the speed benchmark on JAX's default devices."""

from pathlib import Path

import click

from experiments.common import CACHE, begin, use_every_core
from experiments.speed import scaling, structure, study

PARTS = ("study", "structure", "scaling")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--repeats", default=3, help="Timed repeats of the long cases.")
@click.option("--plot", type=click.Path(path_type=Path), default=CACHE / "speed.png")
def main(parts: tuple[str, ...], repeats: int, plot: Path) -> None:
    """Time PARTS, or all of them, in float64. Run nothing else meanwhile."""
    use_every_core()
    begin()
    if "study" in (parts or PARTS):
        study.measure(repeats, plot)
    if "structure" in (parts or PARTS):
        structure.measure(repeats)
    if "scaling" in (parts or PARTS):
        scaling.measure()


if __name__ == "__main__":
    main()
