"""The command group, and how mistakes are reported."""

import gc
import sys
import traceback

import click

from qgrad_jax import __version__
from qgrad_jax._cli.minimize import minimize_command
from qgrad_jax._cli.objective import ObjectiveError
from qgrad_jax._cli.reproduce import reproduce_command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="qgrad-jax")
def command() -> None:
    """The q-gradient method for global optimization."""


command.add_command(minimize_command)
command.add_command(reproduce_command)


def main() -> None:
    gc.freeze()  # Or the exit would spend a tenth of a short command on what was imported.
    try:
        sys.exit(command.main(prog_name="qgrad-jax", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        click.echo(f"Error: {' '.join(error.format_message().split())}", err=True)
        sys.exit(2)
    except ObjectiveError as error:
        traceback.print_exception(error.__cause__)
        click.echo(f"Error: {error}", err=True)
        sys.exit(3)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        sys.exit(130)
