"""Finds the objective that the command line names."""

import importlib.util
import inspect
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

import click

from qgrad_jax import functions
from qgrad_jax._api.objective import UserObjective
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._problem.constraints import Constraints


class ObjectiveError(Exception):
    """The user's own code raised the exception that caused this one."""


def load(name: str) -> Callable[..., Any]:
    """A built-in function, or `file.py:function`."""
    if (built_in := name.lower().replace("-", "_")) in functions.__all__:
        return getattr(functions, built_in)
    file, _, attribute = name.rpartition(":")
    if not file:
        raise click.ClickException(
            f"{name!r} is neither file.py:function nor one of {', '.join(functions.__all__)}."
        )
    path = Path(file).resolve()
    specification = importlib.util.spec_from_file_location(f"objective_{path.stem}", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise click.ClickException(f"There is no Python file {file}.")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.parent))  # As when the file is run, its neighbours can be imported.
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ObjectiveError(f"{file} raised an exception while it was imported.") from error
    if not callable(fun := getattr(module, attribute, None)):
        raise click.ClickException(f"{file} has no function named {attribute!r}.")
    return fun


def is_jax(fun: Callable[..., Any], x: Any) -> bool:
    """Whether it is written for JAX and can be compiled.

    If the function is simply broken, it will raise again when it is called on the host.
    """
    names = getattr(inspect.unwrap(fun), "__globals__", {}).values()
    modules = [value.__name__ for value in names if inspect.ismodule(value)]
    if not any(name.partition(".")[0] == "jax" for name in modules):
        return False
    objective = UserObjective(fun, (), has_aux=False, fitting=False, constraints=Constraints())
    try:
        objective.traced(Layout.of(x))
    except (Exception, SystemExit):
        return False
    return True


def marked(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with a frame of ours above it, so that its exceptions can be told from mistakes."""
    return fun if getattr(fun, "__module__", None) == functions.__name__ else partial(_call, fun)


def _call(fun: Callable[..., Any], x: Any) -> Any:
    return fun(x)


def own_traceback(error: BaseException) -> TracebackType | None:
    """The traceback from the call of a `marked` objective on, if it passes through one."""
    entry = error.__traceback__
    while entry is not None and entry.tb_frame.f_code is not _call.__code__:
        entry = entry.tb_next
    return entry and (entry.tb_next or entry)
