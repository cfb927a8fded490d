"""95% intervals for the published figures. They cover the choice of seeds, not of problems."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

LEVEL = 0.95


def mean_and_margin(values: ArrayLike) -> tuple[float, float]:
    """For a row of independent trials on each problem: Student's t, with Welch's freedom."""
    values = np.atleast_2d(np.asarray(values, float))
    problems, trials = values.shape
    if trials < 2:
        return values.mean(), np.inf
    variances = values.var(axis=1, ddof=1) / trials
    if not variances.any():
        return values.mean(), 0.0
    freedom = (trials - 1) * variances.sum() ** 2 / (variances**2).sum()
    return values.mean(), stats.t.ppf((1 + LEVEL) / 2, freedom) * variances.sum() ** 0.5 / problems


def mean_cell(values: ArrayLike) -> str:
    """Such as `.848 ± .019`. The margin is rounded up."""
    mean, margin = mean_and_margin(values)
    parts = mean, np.ceil(1000 * margin) / 1000
    return " ± ".join(f"{part:.3f}".removeprefix("0") for part in parts)


def solved_cell(solved: np.ndarray) -> str:
    """The problems solved, from a row of trials on each.

    Where most rows agree, `mean_and_margin` is too narrow. This interval pools the trials, so it
    errs wide: it counts the differences between problems as chance too.
    """
    test = stats.binomtest(int(solved.sum()), solved.size)
    mean, low, high = len(solved) * np.array([test.statistic, *test.proportion_ci(LEVEL)])
    return f"{mean:.1f} ({low:.1f} to {high:.1f})"


def median_interval(values: ArrayLike) -> tuple[float, float]:
    """From order statistics. With fewer than 6 values it is their range, which for 5 holds 94%."""
    ordered = np.sort(np.ravel(values))
    outside = max(0, int(stats.binom.ppf((1 - LEVEL) / 2, len(ordered), 0.5)) - 1)
    return ordered[outside], ordered[-1 - outside]


def median_cell(values: ArrayLike, form: str | Callable[[float], str] = ",.0f") -> str:
    """Such as `648 (640 to 655)`; the median alone if the ends would print alike."""
    text = form if callable(form) else lambda value: format(value, form)
    low, high = map(text, median_interval(values))
    return text(np.median(values)) + ("" if low == high else f" ({low} to {high})")


def share_cell(successes: int, trials: int) -> str:
    """With Clopper and Pearson's interval."""
    low, high = stats.binomtest(int(successes), trials).proportion_ci(LEVEL)
    return f"{successes / trials:.1%} ({low:.1%} to {high:.1%})"


def runs_cell(nfev: ArrayLike, reached: ArrayLike) -> str:
    """The median evaluations of the runs that reached a target, and their number unless all did."""
    counts, total = np.asarray(nfev)[np.asarray(reached)], len(reached)
    if len(counts) == 0:
        return f"0/{total}"
    return median_cell(counts) + ("" if len(counts) == total else f", {len(counts)}/{total}")
