"""What a search returns."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_array, is_traced, namespace
from qgrad_jax._arrays.guards import unguarded
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.modules import variables_of
from qgrad_jax._arrays.types import Array, Variables
from qgrad_jax._problem.search import Noise, Search
from qgrad_jax._runs import success
from qgrad_jax._runs.display import display
from qgrad_jax._runs.history import History, Samples, in_order
from qgrad_jax._runs.message import message_of
from qgrad_jax._runs.outcome import Outcome, best_of
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.success import Shortfall

_OF_RUNS_ALONE = ("nfev", "_njev", "_ranking")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Runs:
    """The outcome of every run: the fields of `Result`, with a leading axis for the runs."""

    x: Variables
    fun: Array
    nfev: Array
    nit: Array
    success: Array
    status: Array
    history: History | None
    aux: Any = None
    violation: Any = 0.0
    feasible: Any = True
    fun_error: Any = None
    _ranking: Any = None
    """Under noise, the values by which the best run is chosen."""
    _njev: Any = None

    @property
    def njev(self) -> Array:
        return 0 * self.nfev if self._njev is None else self._njev

    def __repr__(self) -> str:
        names = (
            "fun",
            *_error_of(self),
            "violation",
            "feasible",
            "nfev",
            "nit",
            "success",
            "status",
        )
        return display("Runs", self.x, {name: getattr(self, name) for name in names})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, kw_only=True)
class Result:
    """The outcome of the best run. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: The best point, shaped like `x0`. With constraints it is the best feasible point or, if
            none was found, the least infeasible one. Under noise it is the point that the search
            recommends.
        fun: The value that the objective returned there; `inf` if no value was finite. Under
            noise it is a mean of fresh evaluations.
        fun_error: Under noise, the standard error of `fun`; else None. It is `inf` until `x` has
            been evaluated several times.
        nit: The iterations of that run. Each is one exchange of points and values, so a trial in
            a line search counts as one.
        success: False if the search [fell short](guide.md#success); `message` then says how.
        status: Why that run stopped, as a code of `Status`.
        history: Its `History`, if one was asked for.
        runs: Every run, as `Runs`.
        aux: With `has_aux`, what the objective returned beside its value at `x`; else None.
        violation: The most by which a constraint is missed at `x`, in its own units.
        feasible: Whether `x` meets the constraints, to within `constraint_tol`.
        residuals: From `least_squares`: what the function returns at `x`. Otherwise None.
        covariance: From `least_squares`: that of the parameters, as a matrix over the flattened
            `x`. See `standard_errors`.
    """

    x: Variables
    fun: Array
    fun_error: Any = None
    violation: Any = 0.0
    feasible: Any = True
    nit: Array
    success: Array
    status: Array
    history: History | None
    aux: Any = None
    residuals: Any = None
    covariance: Any = None
    runs: Runs
    _narrow: bool = field(metadata={"static": True})
    """Whether a target had to be met in less than float64."""
    _overflows: bool = field(metadata={"static": True})
    """Whether the total of evaluations may be too large for the counters' dtype."""
    _constrained: bool = field(default=False, metadata={"static": True})
    _found_noisy: bool = field(default=False, metadata={"static": True})
    _shortfall: Any = 0
    _failures: Any = (0, 0)
    """As from `success.failures`."""
    _granted: Any = 0.0
    """The widest tolerance that x needs, if that is above the usual one."""

    @property
    def nfev(self) -> Any:
        """The evaluations of all runs together.

        Exact, except inside a trace with x64 off if it could pass 2^31: there it is a float32.
        """
        return self._total(self.runs.nfev)

    @property
    def njev(self) -> Any:
        """How many of those gave derivatives too, by `jac`."""
        return self._total(self.runs.njev)

    def _total(self, counts: Array) -> Any:
        if is_traced(counts):
            return jnp.sum(counts, axis=-1, dtype=jnp.float32 if self._overflows else None)
        total = np.sum(jax.device_get(counts), axis=-1, dtype=np.int64)
        return total if total.ndim else int(total)

    @property
    def standard_errors(self) -> Variables:
        """From `least_squares`: those of the parameters, shaped like `x`. Otherwise None.

        They are `inf` for a parameter that is not identifiable, and NaN if `x` is no minimum.
        """
        if self.covariance is None:
            return None
        xp = np if isinstance(self.covariance, np.ndarray) else jnp
        errors = xp.sqrt(abs(xp.diagonal(self.covariance, 0, -2, -1)))
        return self._layout.all_in(errors.dtype).unflatten(errors)

    @property
    def _layout(self) -> Layout:
        axes, x = np.ndim(self.fun), variables_of(self.x)
        return Layout.of(jax.tree.map(lambda leaf: np.empty(leaf.shape[axes:]), x))

    @property
    def message(self) -> str:
        """`status` in words, with advice where there is some."""
        if is_traced(self.status):
            return "The status is traced; read the message outside jit and vmap."
        with unguarded():
            return message_of(self)

    def __repr__(self) -> str:
        constraints = ("violation", "feasible") if self._constrained else ()
        names = (
            "fun",
            *_error_of(self),
            *constraints,
            "nfev",
            *(() if self.runs._njev is None else ("njev",)),
            "nit",
            "success",
            "status",
            "message",
        )
        if not is_array(self.status):  # A placeholder, as from `jax.eval_shape`.
            names = ("fun", "status")
        shown = {name: getattr(self, name) for name in names}
        if is_array(self.status) and not is_traced(self.status) and np.ndim(self.status) == 0:
            shown["status"] = Status(int(self.status)).name
        single = is_array(self.covariance) and np.ndim(self.covariance) == 2
        errors = self.standard_errors if single and not is_traced(self.covariance) else None
        return display("Result", self.x, shown, errors)


def _error_of(result: Result | Runs) -> tuple[str, ...]:
    return () if result.fun_error is None else ("fun_error",)


def result_of(search: Search, budget: Any, outcome: Outcome, stop: Status) -> Result:
    """`stop` is the status of the runs that had not stopped by themselves."""
    xp, layout, targeted = namespace(outcome), search.problem.layout, search.target is not None
    status = xp.where(outcome.status == Status.RUNNING.value, stop.value, outcome.status)
    shortfalls = success.shortfalls(search, outcome, status)
    x, history, violation = layout.unflatten(outcome.best_x), None, outcome.violation
    if outcome.history is not None:
        last = Samples(outcome.nit, outcome.nfev, outcome.best_fun, outcome.best_x, violation)
        samples = in_order(outcome.history, last)
        path = None if samples.x is None else layout.unflatten(samples.x)
        history = samples._replace(x=path).published()
    counts, feasible = (outcome.nfev, outcome.nit), outcome.feasible
    runs = Runs(
        x, outcome.best_fun, *counts, shortfalls == 0, status, history, None, violation, feasible
    )
    runs = replace(runs, _njev=outcome.njev)
    if (estimate := outcome.estimate) is not None:
        # The lowest value often belongs to the run that misses most, short of being caught.
        reached = status == Status.TARGET.value
        first = (
            xp.where(reached.any(), reached, outcome.is_within_tolerances) & estimate.is_of_a_mean
        )
        ranking = xp.where(first.any() & ~first, np.inf, estimate.ranking)
        runs = replace(runs, fun_error=estimate.error, _ranking=ranking)
    index = best_run(runs)
    best = jax.tree.map(lambda leaf: leaf[index], runs)
    best, runs = (_whole(layout, each) for each in (best, runs))
    granted = (
        best.fun.dtype.type(0)
        if outcome.feasibility is None or estimate
        else outcome.feasibility.granted[index].max()
    )
    narrow = targeted and not estimate and any(dtype != np.float64 for dtype in layout.dtypes)
    overflows = is_traced(budget) or len(status) * int(budget) > np.iinfo(outcome.nfev.dtype).max
    return Result(
        **{name: value for name, value in vars(best).items() if name not in _OF_RUNS_ALONE},
        runs=runs,
        _narrow=narrow,
        _overflows=overflows and len(status) > 1 and outcome.nfev.dtype == np.int32,
        _constrained=outcome.feasibility is not None,
        _found_noisy=estimate is not None and search.noise <= Noise.FOUND,
        _shortfall=shortfalls[index],
        _failures=tuple(each[index] for each in success.failures(search, outcome, status)),
        _granted=granted,
    )


def _whole(layout: Layout, runs: Runs) -> Runs:
    if (history := runs.history) is not None and history.x is not None:
        history = history._replace(x=layout.whole(history.x))
    return replace(runs, x=layout.whole(runs.x), history=history)


def best_run(runs: Runs) -> Array:
    return best_of(
        runs.fun if runs._ranking is None else runs._ranking, runs.violation, runs.feasible
    )


def falling_short(result: Result, shortfall: Shortfall, where: Any = np.True_) -> Result:
    """For what shows only after the search. It takes the success of every run."""
    xp = jnp if isinstance(where, jax.Array) else namespace(result.success)
    return replace(
        result,
        success=result.success & ~where,
        runs=replace(result.runs, success=result.runs.success & ~where),
        _shortfall=xp.where(result.success & where, shortfall.value, result._shortfall)[()],
    )


def with_covariance(result: Result, residuals: Any, covariance: Any, unconverged: Any) -> Result:
    result = replace(result, residuals=residuals, covariance=covariance)
    missed = unconverged & (result.status != Status.TARGET.value)
    return falling_short(result, Shortfall.NO_MINIMUM, missed)


def with_array_aux(result: Result, arrays: list[Any], around: Callable[..., Any]) -> Result:
    """`arrays` have a leading axis for the runs, and `around` makes an aux of them."""
    index = best_run(result.runs)
    best = around([array[index] for array in arrays])
    each = around(arrays, result.runs.fun.shape)
    return replace(result, aux=best, runs=replace(result.runs, aux=each))


def with_python_aux(result: Result, each: list[Any]) -> Result:
    """`each` has any object for each run. They are stacked leaf by leaf where they are alike."""

    def stack(*leaves: Any) -> np.ndarray:
        if all(map(is_array, leaves)) and len(set(map(np.shape, leaves))) == 1:
            with contextlib.suppress(TypeError):
                return np.stack(leaves)
        return np.fromiter(leaves, object)

    try:
        stacked = jax.tree.map(stack, *each, is_leaf=lambda part: part is None)
    except (TypeError, ValueError):
        stacked = stack(*each)
    best = each[best_run(result.runs)]
    return replace(result, aux=best, runs=replace(result.runs, aux=stacked))
