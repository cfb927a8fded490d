import click
import jax

from experiments.autodiff import clusters, fits, functions, oscillator
from experiments.common import begin
from experiments.trials import FIRST_SEED

PARTS = {
    "clusters": (clusters.run, 10),
    "oscillator": (oscillator.run, 300),
    "fits": (fits.run, 1),
    "smooth": (functions.smooth, 5),
    "rugged": (functions.rugged, 21),
}
"""With the number of seeds."""


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--peers/--no-peers", default=True)
def main(parts: tuple[str, ...], first_seed: int, peers: bool) -> None:
    """All PARTS by default. They are timed, so run nothing else meanwhile."""
    jax.config.update("jax_enable_x64", True)
    begin()
    for part in parts or PARTS:
        run, seeds = PARTS[part]
        run(range(first_seed, first_seed + seeds), peers)


if __name__ == "__main__":
    main()
