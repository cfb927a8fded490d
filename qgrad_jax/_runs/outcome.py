"""What a run has achieved, and the one place where evaluations are ranked.

An evaluation is a row: the value, and then the vector that its `Form` describes. A feasible point
beats an infeasible one. Feasible points go by value, and the others by their largest violation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._runs.history import Samples


class Feasibility(NamedTuple):
    form: Form
    tolerances: Array
    """For each constraint. They only grow, so a feasible point stays so."""
    granted: Array
    """What the best point alone may miss them by: the floats can do no better there, or the noise
    hides it."""

    @classmethod
    def at_first(cls, form: Form, vectors: Array) -> "Feasibility | None":
        """For a run with this vector, or for several."""
        own = backend_of(vectors).full_like(vectors[..., : form.constraints], form.tolerance or 0)
        return cls(form, own, 0 * own) if form.constraints else None


class Estimate(NamedTuple):
    """Under noise, `best_fun` is a mean. Choices rest on other evaluations than those."""

    error: Array
    """The standard error of `best_fun`."""
    ranking: Array
    """The mean of the others, by which runs are compared."""
    ceiling: Array
    """What the true value is very likely below, by the others."""

    @classmethod
    def of_one(cls, values: Array) -> "Estimate":
        """For a single evaluation of each run, which says little: it ranks behind any mean."""
        xp, largest = backend_of(values), np.finfo(values.dtype).max
        unknown = xp.full_like(values, np.inf)[()]
        return cls(unknown, xp.where(values < np.inf, largest, unknown)[()], unknown)

    @property
    def is_of_a_mean(self) -> Any:
        return self.ranking < np.finfo(self.ranking.dtype).max


class Outcome(NamedTuple):
    """It means the same whichever method, or release, produced it. It may hold several runs."""

    best_x: Any
    best_fun: Any
    best_vector: Any
    nfev: Any
    nit: Any
    status: Any
    failures: Any
    """How many of `nfev` gave no value."""
    extent: Any
    grown_at: Any
    """The size of the best point when that last grew, and `nfev` then."""
    history: Samples | None
    feasibility: Feasibility | None = None
    estimate: Estimate | None = None
    njev: Any = None
    """With `jac`, how many of `nfev` gave derivatives too."""

    @property
    def has_begun(self) -> Any:
        """Its evaluations may all have been made elsewhere."""
        return (self.nfev > 0) | (self.best_fun < np.inf)

    @property
    def violation(self) -> Any:
        if self.feasibility is None:
            return backend_of(self.best_fun).zeros_like(self.best_fun)
        xp, form = backend_of(self.best_vector), self.feasibility.form
        return xp.where(self.best_fun < np.inf, form.violations(self.best_vector).max(-1), np.inf)

    @property
    def feasible(self) -> Any:
        if self.feasibility is None:
            return backend_of(self.best_fun).ones_like(self.best_fun, bool)
        form, tolerances, granted = self.feasibility
        misses = form.violations(self.best_vector)
        return (self.best_fun < np.inf) & ((misses <= tolerances) | (misses <= granted)).all(-1)

    @property
    def is_within_tolerances(self) -> Any:
        """Feasible with nothing granted."""
        own = self.feasibility
        return self._replace(feasibility=own and own._replace(granted=own.tolerances)).feasible

    def reaches(self, target: Any) -> Any:
        value = self.feasible_fun
        met = (value < np.inf) & (value <= target)
        return met if self.estimate is None else met & (self.estimate.ceiling <= target)

    def counting(self, paid: Any, succeeded: Any) -> "Outcome":
        return self._replace(nfev=self.nfev + paid, failures=self.failures + (paid - succeeded))

    def differentiating(self, count: Any) -> "Outcome":
        return self if self.njev is None else self._replace(njev=self.njev + count)

    @property
    def feasible_fun(self) -> Any:
        """The value to beat: infinite until a point is feasible."""
        if self.feasibility is None:
            return self.best_fun
        return backend_of(self.best_vector).where(self.feasible, self.best_fun, np.inf)[()]


def ranked(evaluations: Array, usable: Array | None = None) -> Array:
    """With the values by which they compete: +inf for those that failed, or are not `usable`.

    Where the value alone has failed, the constraints stay, since they may show the way back.
    """
    xp, finite = backend_of(evaluations), backend_of(evaluations).isfinite(evaluations)
    if evaluations.shape[1] > 1:
        finite &= finite[:, 1:].all(axis=1, keepdims=True)
    return xp.where(finite if usable is None else finite & usable[:, None], evaluations, np.inf)


def best_of(values: Array, violations: Array, feasible: Array) -> Array:
    """The index of the best. Of equals, it is the first."""
    xp = backend_of(values)
    excess = xp.where(values < np.inf, xp.where(feasible, 0, violations), np.inf)
    return xp.where(excess == excess.min(), values, np.inf).argmin()


def with_best(
    outcome: Outcome,
    evaluations: Array,
    point_at: Callable[[Array], Array],
    in_full: Callable[[Array], Array] | None = None,
) -> Outcome:
    """Offer `ranked` evaluations, whose points `point_at` gives for an array of indices.

    `in_full` is the objective, if the values were put together from its terms. Such a value is
    right only up to rounding, so it is evaluated again before it becomes the best.
    """
    if outcome.feasibility is not None:
        return _with_best_feasible(outcome, outcome.feasibility, evaluations, point_at)
    xp = backend_of(evaluations)
    index = evaluations[:, 0].argmin() if len(evaluations) > 1 else xp.zeros((), np.int32)
    lowest = evaluations[index]
    if xp is np and not lowest[0] < outcome.best_fun:
        return outcome
    point = point_at(index[None])[0]
    if in_full is not None:
        lowest = cond(
            lowest[0] < outcome.best_fun, lambda: ranked(in_full(point)[None])[0], lambda: lowest
        )
    offer = outcome._replace(best_x=point, best_fun=lowest[0], best_vector=lowest[1:])
    return select(lowest[0] < outcome.best_fun, offer, outcome)


def _with_best_feasible(
    outcome: Outcome, feasibility: Feasibility, evaluations: Array, point_at: Callable[..., Array]
) -> Outcome:
    xp, (form, tolerances, granted) = backend_of(evaluations), feasibility
    so_far = xp.concatenate([xp.reshape(outcome.best_fun, 1), outcome.best_vector])
    rows = xp.concatenate([so_far[None], evaluations])
    violations = form.violations(rows[:, 1:])
    # The rounding of a constraint in large units must not hide the misses of one in small units.
    missed = xp.where(violations <= tolerances[None], 0, violations).max(axis=1)
    missed = xp.where((xp.arange(len(rows)) == 0) & outcome.feasible, 0, missed)
    index = best_of(rows[:, 0], missed, missed == 0)
    point, row = point_at(xp.maximum(index - 1, 0)[None])[0], rows[index]
    offer = outcome._replace(best_x=point, best_fun=row[0], best_vector=row[1:])
    return select(
        index > 0, offer._replace(feasibility=Feasibility(form, tolerances, 0 * granted)), outcome
    )
