"""Finds the objective that the command line names."""

import ast
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

import click

from qgrad_jax import functions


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


def is_jax(name: str) -> bool:
    """Whether it is built in, or its file imports JAX."""
    if not (file := name.rpartition(":")[0]):
        return True
    nodes = [*ast.walk(ast.parse(Path(file).read_bytes()))]
    names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    return any(each.partition(".")[0] == "jax" for each in names)


def marked(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with a frame of ours above it, so that its exceptions can be told from mistakes."""
    return fun if getattr(fun, "__module__", None) == functions.__name__ else partial(_call, fun)


def _call(fun: Callable[..., Any], x: Any, **key: Any) -> Any:
    return fun(x, **key)


def own_traceback(error: BaseException) -> TracebackType | None:
    """The traceback from the call of a `marked` objective on, if it passes through one."""
    entry = error.__traceback__
    while entry is not None and entry.tb_frame.f_code is not _call.__code__:
        entry = entry.tb_next
    return entry and (entry.tb_next or entry)
