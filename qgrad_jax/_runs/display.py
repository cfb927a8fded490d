"""How a result is printed: a line for each field, and little enough for a screen."""

from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_array
from qgrad_jax._arrays.types import Variables

_MOST_LINES = 50
"""Parts of `x` that would go beyond these are only counted, but the first is always shown."""
_MOST_NUMBERS = 100


def display(title: str, x: Variables, fields: dict[str, Any], errors: Variables = None) -> str:
    parts, by_path = jax.tree.leaves_with_path(x), dict(jax.tree.leaves_with_path(errors))
    rounded = np.vectorize(lambda error: float(f"{error:.2g}"), otypes=[float])
    lines: list[str] = []
    for shown, (path, part) in enumerate(parts):
        error = f" +/- {_abridged(rounded(by_path[path]))}" if path in by_path else ""
        line = _line(f"x{jax.tree_util.keystr(path)}", _abridged(part) + error)
        if lines and "".join([*lines, line]).count("\n") > _MOST_LINES:
            lines.append(f"    ... and {len(parts) - shown} more parts of x,\n")
            break
        lines.append(line)
    lines += [_line(name, _abridged(value)) for name, value in fields.items()]
    return f"{title}(\n{''.join(lines)})"


def _abridged(value: Any) -> str:
    if is_array(value) and np.ndim(value) > 2 and np.size(value) > _MOST_NUMBERS:
        return f"an array of shape {value.shape}"  # NumPy would shorten only the long axes.
    with np.printoptions(threshold=_MOST_NUMBERS):
        return str(value)


def _line(name: str, text: str) -> str:
    label = f"    {name}="
    return label + text.replace("\n", "\n" + " " * len(label)) + ",\n"
