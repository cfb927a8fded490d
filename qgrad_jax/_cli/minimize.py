"""`qgrad-jax minimize`."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from qgrad_jax import plots
from qgrad_jax._api.figures import as_text, pyplot
from qgrad_jax._api.minimize import minimize
from qgrad_jax._cli import compilation_cache, environment, objective
from qgrad_jax._methods.portfolio.methods import QBFGS, QCG, Auto
from qgrad_jax._methods.protocol import Method
from qgrad_jax._methods.qgradient import QGradient
from qgrad_jax._runs.result import Result
from qgrad_jax._runs.status import Status

_UNTUNED: dict[str, Callable[[], Method]] = {"auto": Auto, "qbfgs": QBFGS, "qcg": QCG}
_FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)


def _numbers(
    context: click.Context, option: click.Parameter, text: str | None
) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a number, or numbers separated by commas."
        ) from None


def _vector(name: str, description: str) -> Any:
    return click.option(name, callback=_numbers, metavar="NUMBERS", help=description)


@click.command("minimize")
@click.argument("function", required=False, metavar="FUNCTION")
@click.option(
    "--dim", "-n", type=click.IntRange(min=1), help="The number of variables, if no list gives it."
)
@_vector("--x0", "The start: one number for all variables, or a list such as -1,2.5.")
@_vector("--lower", "Lower bounds, likewise.")
@_vector("--upper", "Upper bounds, likewise.")
@_vector("--scale", "The half-width worth searching about the start, likewise.")
@_vector("--integer", "1 for a variable that takes whole values and 0 for another, likewise.")
@click.option(
    "--constraint-tol",
    type=float,
    help="If the function returns qg.Constrained: the largest violation that counts as feasible.",
)
@click.option("--max-evals", "--budget", type=float, help="Evaluations for each run, such as 1e5.")
@click.option("--max-time", type=float, help="Stop after this many seconds.")
@click.option("--target", type=float, help="Stop at this value.")
@click.option("--tol", type=float, help="Stop when restarts improve by no more than this.")
@click.option("--runs", type=click.IntRange(min=1), default=1, help="Independent runs.")
@click.option("--seed", "key", type=int, default=0, help="Sets all random draws.")
@click.option(
    "--method", type=click.Choice([*_UNTUNED, "qgradient"], case_sensitive=False), default="auto"
)
@click.option("--sigma0", type=float, help="For qgradient: the first spread of the probes.")
@click.option("--alpha0", type=float, help="For qgradient: the first step length.")
@click.option("--beta", type=float, help="For qgradient: the cooling factor.")
@click.option("--two-sided", is_flag=True, help="For qgradient: probe both sides.")
@click.option(
    "--host/--jax",
    default=None,
    help="Call the function from Python, or compile it. By default it is compiled if its file "
    "imports JAX.",
)
@click.option("--noisy", is_flag=True, help="The same point can give different values.")
@click.option("--takes-key", is_flag=True, help="It is called as f(x, key=key), and is noisy.")
@click.option(
    "--checkpoint", type=click.Path(path_type=Path), help="Save here, and resume from here."
)
@click.option("--plot", type=_FILE, help="Draw the convergence in this image file.")
@click.option(
    "--json",
    "json_path",
    type=_FILE,
    is_flag=False,
    flag_value="-",
    metavar="[FILE]",
    help="Print the result as JSON, or save it in FILE.",
)
@environment.hardware_options
@compilation_cache.option
def minimize_command(
    function: str | None,
    plot: Path | None,
    json_path: Path | None,
    host: bool | None,
    device: str | None,
    float32: bool,
    cache: bool,
    **options: Any,
) -> int:
    """Minimize FUNCTION: file.py:function, or one of the paper's, such as rastrigin.

    For constraints, let it return qg.Constrained(value, ineq=..., eq=...).

    It exits with 0 on success, 1 if the search fell short, 2 on a mistake, 3 if your function
    raised an exception, and 130 after Ctrl-C.
    """
    if function is None:
        if json_path in (None, Path("-")):
            raise click.ClickException("Name the function to minimize: file.py:function.")
        function, json_path = str(json_path), Path("-")  # `--json` took the name for its file.
    environment.use_hardware(device, float32)
    compilation_cache.configure(cache)
    if plot is not None:
        _prepare_plot(plot)
    if json_path is not None:
        environment.prepare_json(json_path, {"x", "fun", "nfev", "runs"})
    files = [path.resolve() for path in (json_path, plot, options["checkpoint"]) if path]
    if len(set(files)) < len(files):
        raise click.ClickException("--json, --plot and --checkpoint each need a file of their own.")
    printing = environment.printing_to_stderr if json_path == Path("-") else contextlib.nullcontext
    with printing():
        fun = objective.load(function)
    try:
        options = _with_method(_with_vectors(options))
        history = plot is not None or options["checkpoint"] is not None  # For a later --plot.
        with printing():
            host = not objective.is_jax(function) if host is None else host
            result = minimize(objective.marked(fun), host=host, history=history, **options)
    except (Exception, SystemExit) as error:
        own = objective.own_traceback(error)
        if (so_far := getattr(error, "qgrad_result", None)) is not None and so_far.nfev:
            _show(so_far, json_path)
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            raise click.ClickException(
                f"The memory ran out: {error} Use fewer runs or variables, or smaller arrays."
            ) from None
        # A callback in a compiled objective fails inside XLA, where it leaves no frame.
        if own is not None or isinstance(error, jax.errors.JaxRuntimeError):
            vars(error)["__notes__"] = [
                note for note in getattr(error, "__notes__", ()) if "qgrad_result" not in note
            ]
            cause = error.with_traceback(own or error.__traceback__)
            raise objective.ObjectiveError(f"{function} raised an exception.") from cause
        if isinstance(error, ValueError | TypeError | OSError):
            raise click.ClickException(str(error)) from None
        raise
    _show(result, json_path)
    if plot is not None:
        ax = plots.convergence(result)
        ax.set_title(as_text(function))
        pyplot().savefig(plot)
    return 130 if result.status == Status.INTERRUPTED else int(not result.success)


def _show(result: Result, json_path: Path | None) -> None:
    if json_path != Path("-"):
        click.echo(
            f"{result.message}\nfun  {float(result.fun)!r}\nnfev {result.nfev}\n"
            f"x    {np.asarray(result.x)}"
        )
        if result.fun_error is not None:
            click.echo(f"fun_error {float(result.fun_error):.2g}")
        if result._constrained:
            verdict = "feasible" if result.feasible else "infeasible"
            click.echo(f"violation {float(result.violation):.3g} ({verdict})")
    if json_path is not None:
        environment.write_json(json_path, _record(result))


def _prepare_plot(path: Path) -> None:
    environment.prepare_plots(path.parent)
    if path.suffix[1:].lower() not in pyplot().FigureCanvasBase.get_supported_filetypes():
        raise click.ClickException(f"--plot needs an image file such as plot.png, but got {path}.")


def _with_vectors(options: dict[str, Any]) -> dict[str, Any]:
    names = ("x0", "lower", "upper", "scale", "integer")
    given = {name: options[name] for name in names if options[name]}
    if "x0" not in given and not {"lower", "upper"} <= given.keys():
        raise click.ClickException("Give a start with --x0, or a box with --lower and --upper.")
    lengths = {f"--{name}": len(values) for name, values in given.items() if len(values) > 1}
    if (dim := options.pop("dim")) is not None:
        lengths["--dim"] = dim
    if not lengths:
        raise click.ClickException("Give the number of variables with --dim.")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise click.ClickException(f"The options disagree on the number of variables: {found}.")
    return options | {
        name: np.broadcast_to(values, max(lengths.values())) for name, values in given.items()
    }


def _with_method(options: dict[str, Any]) -> dict[str, Any]:
    parameters = [options.pop(name) for name in ("sigma0", "alpha0", "beta")]
    two_sided = options.pop("two_sided")
    method: Method
    if options["method"] == "qgradient":
        if None in parameters:
            raise click.ClickException("--method qgradient needs --sigma0, --alpha0 and --beta.")
        method = QGradient(parameters[0], parameters[1], parameters[2], two_sided)
    elif two_sided or any(parameter is not None for parameter in parameters):
        raise click.ClickException(
            "--sigma0, --alpha0, --beta and --two-sided need --method qgradient."
        )
    else:
        method = _UNTUNED[options["method"]]()
    return options | {"method": method}


def _record(result: Result) -> dict[str, Any]:
    errors = () if result.fun_error is None else ("fun_error",)

    def fields(outcome: Any) -> dict[str, Any]:
        names = ("x", "fun", "nfev", "nit", "success", "status", "violation", "feasible")
        return {name: np.asarray(getattr(outcome, name)).tolist() for name in (*names, *errors)}

    def finite(value: float) -> float | None:  # JSON has no infinity.
        return value if math.isfinite(value) else None

    best, runs = fields(result), fields(result.runs)
    for name in ("fun", "violation", *errors):
        best[name], runs[name] = finite(best[name]), list(map(finite, runs[name]))
    return {"version": 1, **best, "message": result.message, "runs": runs}
