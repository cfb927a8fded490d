"""Pictures of a search. They need matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._api.figures import as_text, new_axes
from qgrad_jax._api.tuning import TunedQGradient
from qgrad_jax._arrays.parts import Parts, parts_of
from qgrad_jax._arrays.returns import value_and_aux
from qgrad_jax._arrays.types import Objective, PerVariable, SciPyConstraints
from qgrad_jax._problem.constraints import Constraints, joined
from qgrad_jax._runs.history import History
from qgrad_jax._runs.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "tuning"]

_LINEAR_VIOLATIONS = 1e-9
"""Below this share of the largest, the scale is linear, so that 0 has a place."""


def convergence(
    result: Result, *, ax: "Axes | None" = None, label: str | None = None, minimum: float = 0.0
) -> "Axes":
    """The best value against evaluations: the median run, and a band from the 10th to 90th centile.

    With constraints, a dashed line shows the violation at the best point, on a scale at the right.

    Args:
        result: From `minimize(..., history=True)`.
        ax: Matplotlib axes to add to.
        label: For the legend.
        minimum: Subtracted from the values. The scale is logarithmic unless some are negative.
    """
    history = _history(result.runs.history)
    nfev, values = np.asarray(history.nfev), np.asarray(history.fun, float) - minimum
    grid = np.unique(np.quantile(nfev, np.linspace(0, 1, 500), method="nearest"))
    samples = np.array([np.maximum(np.searchsorted(own, grid, "right") - 1, 0) for own in nfev])
    curves, ax = np.take_along_axis(values, samples, axis=1), ax or new_axes()
    if (curves >= 0).all() and ((curves > 0) & np.isfinite(curves)).any():
        ax.set_yscale("log")  # A curve that reaches exactly 0 drops off the bottom.
    low, median, high = np.percentile(curves, [10, 50, 90], axis=0, method="nearest")
    (line,) = ax.plot(grid, median, label=None if label is None else as_text(label))
    ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(
        xlabel="evaluations",
        ylabel="best value" if minimum == 0 else "best value above the minimum",
    )
    if result._constrained:
        violations = np.take_along_axis(np.asarray(history.violation, float), samples, axis=1)
        _draw_violation(ax, grid, violations, line.get_color())
    if label is not None:
        ax.legend()
    return ax


def _draw_violation(ax: "Axes", grid: np.ndarray, violations: np.ndarray, colour: Any) -> None:
    """All results that are drawn on `ax` share one second scale."""
    name = f"violation {id(ax)}"
    twin = next((other for other in ax.figure.axes if other.get_label() == name), None)
    if twin is None:
        twin = ax.twinx()
        twin.set(label=name, ylabel="violation (dashed)")
    twin.plot(grid, np.percentile(violations, 50, axis=0, method="nearest"), "--", color=colour)
    largest = np.ma.masked_invalid(np.concatenate([line.get_ydata() for line in twin.lines]))
    top = float(largest.filled(0).max()) or 1.0
    linear = 10 ** np.floor(np.log10(_LINEAR_VIOLATIONS * top))
    twin.set_yscale("symlog", linthresh=linear)
    twin.set_ylim(-linear / 2, 2 * top)


def path(
    fun: Objective,
    result: Result,
    *,
    args: tuple[Any, ...] = (),
    ax: "Axes | None" = None,
    lower: PerVariable | None = None,
    upper: PerVariable | None = None,
    constraints: SciPyConstraints = (),
) -> "Axes":
    """The path of the best run over the contours of an objective of two variables.

    Where an inequality is violated the picture is hatched, and an equality is a red line.

    Args:
        fun: The objective or the residuals. If `result.x` is a JAX array, as after a compiled
            search, it must be a JAX function. Bind its key, if it takes one.
        result: From `minimize(..., history=True)`, with `x` a vector of length 2.
        args: Further arguments of `fun`.
        ax: Matplotlib axes to add to.
        lower: A corner of the picture, a scalar or a pair; by default it fits the path.
        upper: The opposite corner.
        constraints: Those that were passed to `minimize`, beside any that `fun` returns.
    """
    points = _history(result.history).x
    if not jax.tree_util.all_leaves([points]) or np.shape(points)[1:] != (2,):
        raise ValueError("A path can be drawn only where x is a vector of two variables.")
    points = np.asarray(points)
    margin = 0.1 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    lower = points.min(axis=0) - margin if lower is None else np.broadcast_to(lower, 2)
    upper = points.max(axis=0) + margin if upper is None else np.broadcast_to(upper, 2)
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 120).T), axis=-1)
    heights, ineq, eq = _over(grid, fun, args, result, Constraints.of(constraints, 2))
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 16)))
    ax = ax or new_axes()
    if len(levels) > 1:
        colours = np.linspace(0.55, 0.98, len(levels) - 1).astype(str)
        ax.contourf(grid[..., 0], grid[..., 1], heights, levels, colors=list(colours))
    _draw_constraints(ax, grid, ineq, eq)
    ax.plot(*points.T, ".-", linewidth=0.8, markersize=3, label="path")
    ax.plot(*points[0], "o", label="start")
    ax.plot(*np.asarray(result.x), "*", markersize=12, label="best")
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax


def _over(
    grid: np.ndarray, fun: Objective, args: tuple[Any, ...], result: Result, given: Constraints
) -> list[Any]:
    """The value, the inequalities and the equalities at each point, masked where they failed."""

    def at(x: Any, xp: Any) -> tuple[Any, ...]:
        returned, _ = value_and_aux(fun(x, *args), result.aux is not None)
        parts: Parts = parts_of(returned, result.residuals is not None, xp)
        return (joined(parts, given.at(x, xp), xp) if given else parts)[:3]

    points = grid.reshape(-1, 2)
    if isinstance(result.x, jax.Array):
        columns: Any = jax.vmap(lambda x: at(x, jnp))(points)
    else:
        columns = zip(*(at(x, np) for x in points), strict=True)
    arrays = [np.array(column, float) for column in columns]
    return [np.ma.masked_invalid(a.reshape(*grid.shape[:2], *a.shape[1:])) for a in arrays]


def _draw_constraints(ax: "Axes", grid: np.ndarray, ineq: Any, eq: Any) -> None:
    x, y = grid[..., 0], grid[..., 1]
    if (ineq > 0).any():
        worst = ineq.max(axis=-1)
        ax.contourf(x, y, worst, [0, 2 * worst.max()], colors="none", hatches=["//"])
    for misses in np.moveaxis(eq, -1, 0):
        if misses.min() < 0 < misses.max():
            ax.contour(x, y, misses, [0], colors="red", linewidths=1)


def tuning(
    tuned: TunedQGradient, *, x: str = "sigma0", y: str = "alpha0", ax: "Axes | None" = None
) -> "Axes":
    """A heat map of the best trial of `tune` in each cell of two parameters.

    It shows the evaluations per success where any trial reached the target, else the median value.

    Args:
        tuned: What `tune` returned.
        x: `"sigma0"`, `"alpha0"` or `"beta"`, which is shown as 1 - beta.
        y: Likewise.
        ax: Matplotlib axes to add to.
    """
    table = getattr(tuned, "table", None)
    if table is None:
        raise ValueError("Pass the method just as qg.tune returned it, with its table.")
    columns = {"sigma0": table.sigma0, "alpha0": table.alpha0, "beta": 1 - table.beta}
    if x not in columns or y not in columns:
        raise ValueError(f"x and y must be among {list(columns)}, but got {x!r} and {y!r}.")
    reached = (table.success > 0).any()
    scores = table.nfev / np.where(table.success > 0, table.success, 1) if reached else table.fun
    edges = [
        np.geomspace(columns[name].min() / 1.01, columns[name].max() * 1.01, 13) for name in (x, y)
    ]
    cells = tuple(
        np.digitize(columns[name], edge) - 1 for name, edge in ((y, edges[1]), (x, edges[0]))
    )
    best, tried = np.full((12, 12), np.nan), np.full((12, 12), np.nan)
    np.fmin.at(best, cells, np.where(np.isfinite(scores), scores, np.nan))
    tried[cells] = 0.15
    ax = ax or new_axes()
    ax.pcolormesh(*edges, tried, cmap="Greys", vmin=0, vmax=1)
    mesh = ax.pcolormesh(
        *edges, best, cmap="viridis_r", norm="log" if (best[best == best] > 0).all() else None
    )
    label = "evaluations per success (grey: none)" if reached else "median best value"
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.plot(columns[x][0], columns[y][0], "r*", markersize=12, label="chosen")
    names = {"beta": "1 - beta"}
    ax.set(xscale="log", yscale="log", xlabel=names.get(x, x), ylabel=names.get(y, y))
    ax.legend()
    return ax


def _history(history: History | None) -> History:
    if history is None:
        raise ValueError("This result has no history; pass history=True to minimize.")
    return history
