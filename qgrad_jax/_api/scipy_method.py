"""The search as a custom method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qgrad_jax._api.minimize import minimize
from qgrad_jax._api.objective import objection_to_jac
from qgrad_jax._arrays.checks import warn
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Objective, Variables
from qgrad_jax._host_loop.engine import EveryIteration
from qgrad_jax._problem.bounds import flat_bounds
from qgrad_jax._problem.limits import Iterations, default_budget
from qgrad_jax._runs.result import Result
from qgrad_jax._runs.status import Status

if TYPE_CHECKING:  # Importing scipy.optimize takes a third of a second.
    from scipy.optimize import OptimizeResult

_OPTIONS = frozenset(inspect.signature(minimize).parameters) - {
    "fun",
    "x0",
    "args",
    "lower",
    "upper",
    "callback",
    "constraints",
    "host",
    "jac",
    "devices",
}
_ALIASES = {
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "disp": "progress",
    "seed": "key",
    "rng": "key",
    "integrality": "integer",
    "fatol": "tol",
    "ftol": "tol",
    "catol": "constraint_tol",
}
_NUMPY_SEEDS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    np.random.SeedSequence,
)


def scipy_method(
    fun: Objective,
    x0: Variables | None = None,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    bracket: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize` or `minimize_scalar`.

    `options` takes the keywords of `qg.minimize`, and SciPy's `maxfev`, `fatol`, `seed` and `disp`
    (or `maxfun`, `ftol`, `rng`) for `max_evals`, `tol`, `key` and `progress`. A seed may be a NumPy
    generator. `maxiter` limits `nit`. Without that, `tol` or a `target`, it spends its whole
    budget. A `bracket` gives the start and the scale. It uses `jac`, but no Hessian. Constraints
    may have any of SciPy's forms; in a dict, `"ineq"` means `fun(x) >= 0`. The result then has
    the violation as `maxcv`; with `noisy`, it has `fun_error`. Its `status` is 0 on success, and
    otherwise a code of `Status`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [0, 0], method=qg.scipy_method, tol=1e-9).x.round(5).tolist()
        [1.0, 1.0]
    """
    from scipy.optimize import OptimizeWarning

    options |= {_ALIASES[name]: options.pop(name) for name in [*options] if name in _ALIASES}
    if options.get("max_evals") == np.inf:
        del options["max_evals"]
    # At its own limit lmfit aborts the search, and reports the last point in place of the best.
    if limit := getattr(getattr(fun, "__self__", None), "max_nfev", None):
        options["max_evals"] = min(
            options.get("max_evals") or default_budget(np.asarray(x0).size), limit - 1
        )
    if (maxiter := options.pop("maxiter", None)) is not None:
        options["max_evals"] = Iterations(maxiter, options.get("max_evals"))
    if unknown := sorted(options.keys() - _OPTIONS):
        names = ", ".join(sorted({*_OPTIONS, "maxiter"}))
        warn(f"Unknown solver options: {', '.join(unknown)}. Known: {names}.", OptimizeWarning)
    known: dict[str, Any] = {"progress": False} | {
        name: options[name] for name in options.keys() & _OPTIONS
    }
    if "key" in known:
        known["key"] = _key_from(known["key"])
    if x0 is None:
        x0, lower, upper, scale = _scalar_problem(bracket, bounds)
        known = {"scale": scale} | known
    else:
        lower, upper = _sides(bounds, np.size(x0))
        x0 = _moved_inside(np.asarray(x0, float), lower, upper, OptimizeWarning)
    noisy = known.get("noisy") or known.get("takes_key")
    beside = known.get("method"), noisy, known.get("integer"), known.get("vectorized")
    if jac is not None and (objection := objection_to_jac(*beside)):
        warn(f"{objection} It is not used.", RuntimeWarning)  # As for SciPy's own methods.
        jac = None
    result = minimize(
        fun,
        x0,
        args=args,
        lower=lower,
        upper=upper,
        constraints=constraints,
        jac=jac,
        host=True,
        callback=None if callback is None else _in_scipy_style(callback),
        **known,
    )
    return _optimize_result(result)


def _key_from(seed: Any) -> Any:
    """As in SciPy, a generator moves on, and None gives another search each time."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**63, dtype=np.int64))
    if seed is None or isinstance(seed, _NUMPY_SEEDS):
        return int(np.random.default_rng(seed).integers(2**63))
    return seed


def _scalar_problem(bracket: Any, bounds: Any) -> tuple[Any, Any, Any, Any]:
    """The start, bounds and scale for `minimize_scalar`, whose bracket is (0, 1) by default."""
    if bounds is not None and np.shape(bounds) not in ((2,), (2, 1)):
        raise ValueError(f"minimize_scalar takes bounds=(lower, upper), but got {bounds!r}.")
    if bracket is not None and np.shape(bracket) not in ((2,), (3,)):
        raise ValueError(f"bracket must be two or three numbers, but got {bracket!r}.")
    lower, upper = (None, None) if bounds is None else map(_item, bounds)
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if bracket is None and np.isfinite([low, high]).all():
        return None, lower, upper, None
    points = np.asarray((0, 1) if bracket is None else bracket, float)
    start = np.clip(np.median(points), low, high)
    return start, lower, upper, None if bracket is None else np.ptp(points) or None


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        return _item(bounds.lb), _item(bounds.ub)
    pairs = [[*map(_item, pair)] if np.iterable(pair) else [] for pair in bounds]
    if len(pairs) not in (1, n) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or {n} (lower, upper) pairs, "
            f"but got {bounds!r}."
        )
    lower, upper = zip(*pairs * (n // len(pairs)), strict=True)
    return list(lower), list(upper)


def _item(side: Any) -> Any:
    return np.asarray(side).item() if np.size(side) == 1 else side


def _moved_inside(x0: np.ndarray, lower: Any, upper: Any, category: type[Warning]) -> np.ndarray:
    """As SciPy's own methods do, and as `basinhopping` needs: its jumps ignore the bounds."""
    layout = Layout.of(x0, "x0")
    lower, upper = flat_bounds(layout, lower, upper)
    if lower is None or not np.isfinite(x0).all():
        return x0
    inside = np.clip(x0, lower, upper)
    if (inside != x0).any():
        warn("x0 is outside the bounds, and was moved inside.", category)
    return inside


def _in_scipy_style(callback: Callable[..., Any]) -> EveryIteration:
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # Some built-in functions have no signature.
        parameters = inspect.Signature().parameters
    if set(parameters) == {"intermediate_result"}:
        return EveryIteration(lambda result: callback(intermediate_result=_optimize_result(result)))
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if sum(p.default is p.empty for p in positional) == 2:  # As for trust-constr.
        return EveryIteration(lambda result: callback(np.copy(result.x), _optimize_result(result)))
    return EveryIteration(lambda result: callback(np.copy(result.x)))


def _optimize_result(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    violation = dict.fromkeys(("maxcv", "constr_violation"), float(result.violation))
    success = bool(result.success and result.status != Status.CALLBACK)
    status = 0 if success else Status(int(result.status))
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        nfev=result.nfev,
        njev=result.njev,
        nit=int(result.nit),
        success=success,
        status=status,
        message=result.message,
        **(violation if result._constrained else {}),
        **({} if result.fun_error is None else {"fun_error": float(result.fun_error)}),
        **({} if result.runs.aux is None else {"aux": result.aux}),
    )
