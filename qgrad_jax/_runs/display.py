"""How a result is printed: a line for each field, and little enough for a screen."""

from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_array, is_traced
from qgrad_jax._arrays.types import Variables

_MOST_LINES = 50
"""Parts of `x` that would go beyond these are only counted, but the first is always shown."""
_MOST_NUMBERS = 100


def display(title: str, x: Variables, fields: dict[str, Any], covariance: Any = None) -> str:
    """With the `covariance` of a single fit, each part of `x` has its standard errors."""
    parts = jax.tree.leaves_with_path(x)
    errors = _standard_errors([part for _, part in parts], covariance)
    lines: list[str] = []
    for shown, ((path, part), error) in enumerate(zip(parts, errors, strict=True)):
        line = _line(f"x{jax.tree_util.keystr(path)}", _abridged(part) + error)
        if lines and "".join([*lines, line]).count("\n") > _MOST_LINES:
            lines.append(f"    ... and {len(parts) - shown} more parts of x,\n")
            break
        lines.append(line)
    lines += [_line(name, _abridged(value)) for name, value in fields.items()]
    return f"{title}(\n{''.join(lines)})"


def _standard_errors(parts: list[Any], covariance: Any) -> list[str]:
    sizes = [np.size(part) for part in parts if is_array(part)]
    concrete = is_array(covariance) and not is_traced(covariance)
    if not concrete or np.shape(covariance) != (sum(sizes), sum(sizes)):
        return [""] * len(parts)
    pieces = np.split(np.sqrt(abs(np.diagonal(np.asarray(covariance)))), np.cumsum(sizes)[:-1])
    rounded = np.vectorize(lambda error: float(f"{error:.2g}"), otypes=[float])
    return [
        f" +/- {_abridged(rounded(piece).reshape(np.shape(part)))}"
        for piece, part in zip(pieces, parts, strict=True)
    ]


def _abridged(value: Any) -> str:
    if is_array(value) and np.ndim(value) > 2 and np.size(value) > _MOST_NUMBERS:
        return f"an array of shape {value.shape}"  # NumPy would shorten only the long axes.
    with np.printoptions(threshold=_MOST_NUMBERS):
        return str(value)


def _line(name: str, text: str) -> str:
    label = f"    {name}="
    return label + text.replace("\n", "\n" + " " * len(label)) + ",\n"
