"""When a run must stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import as_float, count, is_traced, require


class Limits(NamedTuple):
    max_evals: Any
    target: Any
    """-inf if there is none."""
    tol: Any
    max_iter: Any
    """These two are None if there is none."""


class Iterations(NamedTuple):
    """Stands in for `max_evals` where SciPy's `maxiter` limits the iterations too."""

    max_iter: float
    max_evals: Any


def default_budget(n: int) -> int:
    """10,000 evaluations a variable, up to a million; but at least 200 a variable."""
    return min(max(min(10_000 * n, 10**6), 200 * n), 2**31 - 1)


def limits_for(n: int, dtype: Any, counter: Any, max_evals: Any, target: Any, tol: Any) -> Limits:
    max_iter = None
    if isinstance(max_evals, Iterations):
        max_iter, max_evals = max_evals
        max_iter = as_float(max_iter)
        require("maxiter", max_iter, lambda v: v.ndim == 0 and v >= 0, "a number of at least 0")
    if is_traced(max_evals):
        max_evals = jnp.asarray(max_evals).astype(counter)
    else:
        max_evals = default_budget(n) if max_evals is None else count("max_evals", max_evals)
        if max_evals > np.iinfo(counter).max:
            raise ValueError(
                f"max_evals is {max_evals:,}, but a run counts to at most "
                f"{np.iinfo(counter).max:,}. Lower it, or turn on jax_enable_x64."
            )
        max_evals = counter.type(max_evals)
    if tol is not None:
        require("tol", tol, lambda v: v.ndim == 0 and v >= 0, "a number of at least 0")
        tol = jnp.asarray(tol, dtype) if is_traced(tol) else dtype.type(tol)
    return Limits(max_evals, _target(-np.inf if target is None else target, dtype), tol, max_iter)


def _target(target: Any, dtype: Any) -> Any:
    if is_traced(target):
        return jnp.asarray(target, dtype)
    require("target", target, lambda v: v.ndim == 0 and not np.isnan(v), "a number")
    with np.errstate(over="ignore"):
        rounded = dtype.type(target)
    # Rounding up would call a value above the target a success.
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > float(target) else rounded
