"""The contest and the maps, as grids of the share of runs that reach the target."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.toolkit.contest import BETAS, SIGMAS
from experiments.toolkit.contestants import OPTIMIZERS, TARGET


def _grid(ax: Axes, shares: np.ndarray, labels: Sequence[Sequence[str]]) -> None:
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.6 else "black"
        ax.text(column, row, labels[row][column], ha="center", va="center", color=colour, size=8)


def _percent(share: float) -> str:
    """Neither 0 nor 100 unless it is exact."""
    return f"{np.clip(100 * share, 1, 99) if 0 < share < 1 else 100 * share:.0f}"


def contest(
    contestants: Sequence[tuple[str, str]],
    titles: Sequence[str],
    best: np.ndarray,
    spent: np.ndarray,
) -> Figure:
    def label(best: np.ndarray, spent: np.ndarray) -> str:
        if (reached := best <= TARGET).any():
            return f"{_percent(reached.mean())}% in {np.median(spent[reached]):,.0f}"
        return f"ends at {np.median(best):.2g}"

    figure = Figure(figsize=(10, 7), dpi=100, layout="constrained")
    ax = figure.subplots()
    labels = [list(map(label, *ends)) for ends in zip(best, spent, strict=True)]
    _grid(ax, (best <= TARGET).mean(axis=2), labels)
    ax.set_xticks(range(len(titles)), titles, size=9)
    ax.set_yticks(range(len(contestants)), [": ".join(each) for each in contestants], size=9)
    ax.xaxis.tick_top()
    for row in range(len(OPTIMIZERS), len(contestants), len(OPTIMIZERS)):
        ax.axhline(row - 0.5, color="black", linewidth=0.8)
    ax.set_xlabel("The runs that reached the target, in median evaluations; or the median value")
    return figure


def maps(titles: Sequence[str], shares: np.ndarray) -> Figure:
    rows = -(-len(titles) // 3)
    figure = Figure(figsize=(10, 3.1 * rows), dpi=100, layout="constrained")
    for index, (title, own) in enumerate(zip(titles, shares, strict=True)):
        ax = figure.add_subplot(rows, 3, index + 1, title=title, xlabel="sigma0", ylabel="beta")
        _grid(ax, own, [list(map(_percent, row)) for row in own])
        ax.set_xticks(range(len(SIGMAS)), map(str, SIGMAS), size=8)
        ax.set_yticks(range(len(BETAS)), map(str, BETAS), size=8)
    figure.suptitle("Percent of runs that reached the target")
    return figure
