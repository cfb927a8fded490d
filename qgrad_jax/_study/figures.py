"""The study's pictures."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax import plots
from qgrad_jax._api.figures import pyplot
from qgrad_jax._calculus.transforms import q_derivative
from qgrad_jax._runs.result import Result
from qgrad_jax._study.cases import CASES


def two_wells(x: jax.Array) -> jax.Array:
    """The paper's example: a local minimum near 0 and the global one near 3."""
    return 2 - (jnp.exp(-(x**2)) + 2 * jnp.exp(-((x - 3) ** 2)))


def draw_secants(path: Path) -> None:
    """The paper's Figure 1."""
    figure, ax = pyplot().subplots(figsize=(7, 4), layout="constrained")
    grid, height = np.linspace(-1.5, 4.5, 300), float(two_wells(jnp.array(1.0)))
    ax.plot(grid, two_wells(jnp.asarray(grid)), "k", linewidth=2, label="f")
    for q in (1.0, 0.25, 1.4, 2.0, 3.0):
        slope = float(q_derivative(two_wells)(1.0, q))
        name = "tangent" if q == 1 else f"q = {q:g}"
        ends = np.array([min(q, 1) - 0.7, max(q, 1) + 0.7])
        (line,) = ax.plot(
            ends,
            height + slope * (ends - 1),
            ":" if q == 1 else "-",
            label=f"{name}: slope {slope:+.2f}",
        )
        ax.plot(q, two_wells(jnp.array(q)), "o", color=line.get_color())
    ax.set(
        xlabel="x", ylabel="f(x)", title="At x = 1 the tangent leads left; wide secants lead right"
    )
    ax.legend(loc="lower left", fontsize="small")
    figure.savefig(path, dpi=120)
    pyplot().close(figure)


def draw_convergence(results: dict[str, dict[str, Result]], path: Path) -> None:
    columns = min(3, len(results))
    lines = -(-len(results) // columns)
    figure, axes = pyplot().subplots(
        lines,
        columns,
        figsize=(4.2 * columns, 3.2 * lines + 0.3),
        layout="constrained",
        squeeze=False,
    )
    for ax, (name, by_method) in zip(axes.flat, results.items(), strict=False):
        for method, result in by_method.items():
            plots.convergence(result, ax=ax, label=method)
        ax.set(
            title=CASES[name].title,
            xscale="log",
            xlim=(20, None),
            ylim=(CASES[name].target / 100, None),
        )
    for ax in axes.flat[len(results) :]:
        ax.remove()
    figure.suptitle("Median run, and 10th to 90th centile")
    figure.savefig(path, dpi=100)
    pyplot().close(figure)
