"""Access to matplotlib, which is optional."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: run `pip install matplotlib`, or install the `plot` extra."
        ) from None
    return matplotlib.pyplot


def new_axes() -> Any:
    return pyplot().subplots(layout="constrained")[1]


def as_text(label: str) -> str:
    """Keep matplotlib from reading a user's label as a formula."""
    return label.replace("$", r"\$")
