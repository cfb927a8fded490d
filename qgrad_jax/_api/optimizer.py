"""Ask and tell, for people who own the loop."""

import copy
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from qgrad_jax._api.keywords import with_keyword_advice
from qgrad_jax._arrays.checks import flag
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.guards import unguarded
from qgrad_jax._arrays.returns import vector_of
from qgrad_jax._arrays.types import (
    Array,
    FilePath,
    Key,
    PerVariable,
    Scalar,
    SciPyConstraints,
    StartSampler,
    Variables,
)
from qgrad_jax._host_loop.exchange import VALUE_EPS, Exchange
from qgrad_jax._host_loop.table import Table, by_point, holds_constraints
from qgrad_jax._methods.portfolio.methods import Auto
from qgrad_jax._methods.protocol import MethodSpec
from qgrad_jax._problem.constraints import Constraints
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.search import Noise, Search
from qgrad_jax._runs.result import Result, result_of
from qgrad_jax._runs.snapshot import Added, Asked, Snapshot, warn_of_a_restart
from qgrad_jax._runs.status import Status
from qgrad_jax._supervision.checkpoint import Checkpoint, resumed_from
from qgrad_jax._supervision.resuming import change_in_objective

Values: TypeAlias = Array | Constrained | Sequence[Any]


class Optimizer:
    """The search of `minimize(..., host=True)`, with the evaluations left to you.

    The arguments are those of `minimize`. With `residuals=True` each value is a row of residuals,
    and it searches as `least_squares` does. With `checkpoint`, it resumes from that file if it
    exists, and saves to it after every `ask`, `tell` and `add`. It can also be copied, and except
    with `QDescent` pickled, but only a checkpoint is sure to open in a later release. It never sees
    the objective, so it cannot tell if that has changed since then; it does check `constraints`.

    Examples:
        >>> optimizer = qg.Optimizer([3.0, 3.0], target=1e-12)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell(((points - 0.5) ** 2).sum(axis=1))
        >>> optimizer.result.x.round(4).tolist()
        [0.5, 0.5]
    """

    @with_keyword_advice
    @unguarded()
    def __init__(
        self,
        x0: Variables | None = None,
        *,
        noisy: bool = False,
        residuals: bool = False,
        init: StartSampler | None = None,
        starts: Variables | None = None,
        lower: PerVariable | None = None,
        upper: PerVariable | None = None,
        scale: PerVariable | None = None,
        integer: PerVariable | None = None,
        constraints: SciPyConstraints = (),
        constraint_tol: float | None = None,
        method: MethodSpec | None = None,
        key: Key = 0,
        runs: int | None = None,
        batch: int | None = None,
        max_evals: Scalar | None = None,
        target: Scalar | None = None,
        tol: Scalar | None = None,
        history: bool | int | None = None,
        checkpoint: FilePath | None = None,
    ) -> None:
        problem = Problem.of(
            x0,
            init=init,
            starts=starts,
            lower=lower,
            upper=upper,
            scale=scale,
            integer=integer,
            key=key,
            runs=runs,
            host=True,
        )
        method = Auto() if method is None else method
        search = Search.of(
            problem,
            method,
            max_evals=max_evals,
            target=target,
            tol=tol,
            history=history,
            batch=batch,
            host=True,
            constraint_tol=constraint_tol,
            noise=Noise.of(noisy),
        )
        self._fitting = flag("residuals", residuals)
        self._constraints = Constraints.of(constraints, problem.layout.size)
        if self._constraints:
            search.require_constraints()
        self._file, search, saved = resumed_from(checkpoint, search, waiting=not noisy)
        self._exchange = exchange = Exchange(search, saved)
        self._ancestors = [] if self._file is None else self._file.ancestors
        self._asked: Asked | None = None
        self._orphaned: Snapshot | None = None
        """A saved search that had asked for points which the method is no longer waiting for."""
        self._added = None if saved is None else saved.added
        self._search = search
        """In the form of the latest values."""
        self._starts = None if saved is None else saved.starts
        self._new_starts = saved and saved.new_starts(problem.starts)
        if saved is None or self._file is None:
            return
        if self._constraints and (change := self._change_in_constraints(saved)):
            raise self._file.refusal(f"does not fit. The problem has changed, {change}")
        if exchange.restarted and not exchange.finished:
            warn_of_a_restart()
        if saved.asked is not None and not exchange.finished:
            own, expected = saved.asked.of_the_runs(), exchange.asked()
            starts = saved.outcome.nfev[own.runs] == 0
            if (
                not exchange.restarted
                and np.array_equal(expected.runs, own.runs)
                and np.array_equal(expected.points[starts], own.points[starts])
            ):
                self._asked = expected.with_new_starts(saved.asked.new_starts())
            else:
                self._asked, self._orphaned = saved.asked, saved._replace(asked=own)
        self._take_in_the_added()

    @property
    def done(self) -> bool:
        """Whether every run has stopped."""
        return self._exchange.finished

    @property
    @unguarded()
    def result(self) -> Result:
        """The result so far."""
        budget = self._exchange.limits.max_evals
        return result_of(self._search, budget, self._with_the_added().outcome(), Status.RUNNING)

    @unguarded()
    def ask(self) -> Variables:
        """The points to evaluate: NumPy float64, like `x0` with one more leading axis.

        Their number varies from call to call, up to `batch` if that is given. Until `tell`, asking
        again gives the same points.
        """
        if self.done:
            raise RuntimeError(
                f"The search is over, so there is nothing to ask. {self.result.message} "
                "Check `done` before `ask`."
            )
        if self._asked is None:
            self._asked = self._exchange.asked().with_new_starts(
                self._new_starts, self._search.batch
            )
        self._write(self._file)
        return self._variables(self._asked.points)

    @unguarded()
    def tell(self, values: Values) -> None:
        """Give one value for each point of the last `ask`, in order; NaN for a failed one.

        With constraints of your own, give one `Constrained` whose fields have a row for each
        point, or a list with one for each. Those passed as `constraints` are evaluated here.
        """
        if (asked := self._asked) is None:
            raise RuntimeError("There are no points waiting for values; call ask before each tell.")
        table = self._table(asked.points, values, "The values given to tell")
        rows = table.rows[asked.runs >= 0]
        if self._orphaned is None:
            exchange = self._exchange.after(rows, search=table.search)
        else:
            exchange = Exchange(table.search, self._orphaned.in_form(table.search.form).after(rows))
        if new := asked.new_starts():
            exchange = exchange.offered(table.search, new, table.rows[asked.runs < 0], {})
            self._new_starts = None
        self._exchange, self._asked, self._orphaned = exchange, None, None
        self._search = exchange.search
        self._take_in_the_added()
        self._write_what_was_taken("tell")

    @unguarded()
    def add(self, points: Variables, values: Values) -> None:
        """Hand over evaluations that were made elsewhere, at any time. They cost no budget.

        `points` are like those of `ask`, or a list of points, and `values` are as for `tell`. If
        one beats the best so far, the search goes on from there. With `runs`, the first gets them.

        Examples:
            >>> optimizer = qg.Optimizer([3.0, 3.0])
            >>> optimizer.add([[1.0, 2.0], [0.0, 1.0]], [2.5, 0.5])
            >>> optimizer.result.x.tolist(), optimizer.result.nfev
            ([0.0, 1.0], 0)
        """
        if self._search.noise:
            raise ValueError(
                "A noisy search cannot add evaluations, since one value proves nothing. Start a "
                "new one with the most promising point as x0."
            )
        flat = self._search.problem.flat_points(points)
        table = self._table(flat, values, "The values given to add")
        if len(flat) == 0 or not (self._has_values or np.isfinite(table.rows).all(axis=1).any()):
            return  # Failures alone say nothing of the form of an evaluation.
        earlier = self._added or Added(flat[:0], table.rows[:0])
        self._search = table.search
        self._added = Added(*map(np.concatenate, zip(earlier, (flat, table.rows), strict=True)))
        self._take_in_the_added()
        self._write_what_was_taken("add")

    @unguarded()
    def save(self, path: FilePath) -> None:
        """Write a checkpoint now. To resume, repeat the arguments and add `checkpoint=path`.

        It replaces a file only if that holds an earlier state of this very search.
        """
        self._write(Checkpoint(path, self._search, ancestors=self._ancestors))

    def __copy__(self) -> Self:
        """The copy is a branch, so neither may replace what the other saves."""
        return copy.deepcopy(self)

    def _variables(self, points: np.ndarray) -> Variables:
        return self._search.problem.layout.as_given(points)

    @property
    def _has_values(self) -> bool:
        return self._exchange.has_values or self._added is not None

    def _with_the_added(self) -> Exchange:
        exchange, added = self._exchange, self._added
        return exchange if added is None else exchange.added(self._search, *added)

    def _take_in_the_added(self) -> None:
        """Not while it waits for values, since it might then want others."""
        if self._asked is None:
            self._exchange, self._added = self._with_the_added(), None

    def _table(self, points: np.ndarray, values: Values, source: str) -> Table:
        table = Table(self._search, len(points), settled=self._has_values)
        table.note_precision(values)
        if self._fitting or self._constraints or holds_constraints(values):
            for index, returned in enumerate(by_point(values, len(points), self._fitting, source)):
                x = self._variables(points[index])
                more = self._constraints.at(x, np) if self._constraints else None
                table.put(index, returned, self._fitting, more)
        else:
            table.put_values(slice(None), vector_of(values, len(points), source))
        return table

    def _write_what_was_taken(self, verb: str) -> None:
        try:
            self._write(self._file)
        except (OSError, ValueError) as error:
            taken = (
                f"The values were taken, so do not {verb} them again, but the checkpoint was not "
                "saved. Call save(path) to keep them."
            )
            if isinstance(error, OSError) and error.errno:
                raise type(error)(error.errno, f"{error.strerror}. {taken}") from error
            raise type(error)(f"{error} {taken}") from error

    def _write(self, file: Checkpoint | None) -> None:
        if file is not None:
            saved = (self._orphaned or self._exchange.snapshot())._replace(asked=self._asked)
            saved = saved.in_form(self._search.form)._replace(added=self._added)
            file.write(saved._replace(starts=self._starts if self._new_starts else None))

    def _change_in_constraints(self, saved: Snapshot) -> str | None:
        """They come last among the inequalities, and last among the equalities."""

        def evaluations_at(points: np.ndarray) -> np.ndarray:
            each = [self._constraints.at(self._variables(x), np) for x in points]
            rows = np.zeros((len(points), form.columns))
            rows[:, columns] = [np.concatenate([parts.ineq, parts.eq]) for parts in each]
            return rows

        if not np.isfinite(best := saved.outcome.best_fun).any():
            return None
        form, x = saved.form, self._variables(saved.outcome.best_x[best.argmin()])
        _, ineq, eq, _ = self._constraints.at(x, np)
        if len(ineq) > form.inequalities or len(eq) > form.equalities:
            return f"since it had {form.described()}, and now has more constraints"
        ends = (1 + form.inequalities, len(ineq)), (1 + form.constraints, len(eq))
        columns = np.concatenate([np.arange(end - count, end) for end, count in ends])
        return change_in_objective(self._search, saved, evaluations_at, VALUE_EPS, columns)
