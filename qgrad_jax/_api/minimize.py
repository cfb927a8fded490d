"""`minimize`: checks the arguments, and chooses the loop that suits the objective."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

from qgrad_jax._api import loops
from qgrad_jax._api.keywords import with_keyword_advice
from qgrad_jax._api.objective import UserObjective, check_calling, checked_jac, objection_to_jac
from qgrad_jax._arrays.checks import as_args, is_scalar, is_staging, is_traced, leaves_of, require
from qgrad_jax._arrays.guards import unguarded
from qgrad_jax._arrays.types import (
    Args,
    Devices,
    FilePath,
    Key,
    Objective,
    PerVariable,
    Scalar,
    SciPyConstraints,
    StartSampler,
    Variables,
)
from qgrad_jax._methods.portfolio.methods import Auto
from qgrad_jax._methods.protocol import MethodSpec
from qgrad_jax._problem.constraints import Constraints
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.search import Noise, Search
from qgrad_jax._runs.hardware import Hardware
from qgrad_jax._runs.result import Result

_ONE_VARIABLE = (
    "x is a single number, since there is no start and both bounds are numbers. If you meant n "
    "variables, pass x0, or a bound for each: lower=np.full(n, ...)."
)


@with_keyword_advice
def minimize(
    fun: Objective,
    x0: Variables | None = None,
    *,
    args: Args = (),
    has_aux: bool = False,
    jac: Literal["autodiff"] | Callable[..., Any] | bool | None = None,
    noisy: bool = False,
    takes_key: bool = False,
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
    max_time: float | None = None,
    host: bool = False,
    vectorized: bool = False,
    executor: Executor | None = None,
    eval_timeout: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    history: bool | int | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices | None = None,
) -> Result:
    """Search for the global minimum of `fun(x, *args)`.

    It works inside `jit` and `vmap`, except with the options that need Python between iterations:
    `host`, `max_time`, `callback` and `checkpoint`. So do `jax.grad` and `jax.jvp`, which give the
    [derivatives of the minimum](autodiff.md#differentiate-a-solution).

    Args:
        fun: Returns one real number, or a `Constrained`. NaN and infinities count as failed
            evaluations. Unless `host` is set, each call traces it as it is now.
        x0: The start: a number, an array or a pytree. With finite bounds it may be left out. Of an
            Equinox module, the float arrays are the variables.
        args: Further arguments of `fun`. New values of the same shapes need no compilation.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is that of the best point. On the
            host it may be any object, and is copied from that very evaluation. A compiled or
            resumed search evaluates each run's best point again for it, outside `nfev`. Under
            noise it is that of one draw.
        jac: [Exact derivatives](autodiff.md#search-with-gradients) for the descents: `"autodiff"`,
            a function `jac(x, *args)`, or `True` if `fun` returns `(value, gradient)`; with
            `has_aux`, `((value, aux), gradient)`. A gradient is like `x`. Where `fun` returns a
            `Constrained`, give one that holds the gradient and the Jacobians.
        noisy: The same point can give different values. The search then minimizes their mean, and
            `result.fun` is a mean of fresh evaluations, with the standard error `fun_error`.
        takes_key: `fun` is called as `fun(x, *args, key=key)`, and draws its noise from that key.
            Implies `noisy`. On the host the key is a NumPy array of two uint32, which `jax.random`
            and `numpy.random.default_rng` both take; with `vectorized`, a row for each point.
        init: A function from a key to a start, which gives each run its own. It overrides the
            values of `x0`.
        starts: Known starts, like `x0` with one more leading axis, for one run each; or a list of
            starts. They too override the values of `x0`. That may be left out, unless it is a
            pytree whose top level is a list.
        lower: A scalar or like `x0`. `None`, `-inf` or a key left out of a dict leaves a side open.
        upper: Likewise. `fun` never sees a point outside the bounds.
        scale: The half-width worth searching about the start, a scalar or like `x0`. By default it
            comes from the bounds, else from the size of `x0`. `QGradient` ignores it, and
            `QDescent` takes from it only the length of a finite difference.
        integer: `True`, or a mask like `x0`, in which a dict may leave keys out. These variables
            arrive as floats with whole values, and their starts are rounded.
        constraints: SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of them. A
            matrix acts on the flattened `x`. A function gets one point, like `x0`, and no `args`;
            without `host` it must be a JAX function. It runs in this process, not on the workers.
            `fun` also sees infeasible points.
        constraint_tol: The largest violation that counts as feasible; it may be 0. By default it
            is 1e-6 (1e-4 in float32), but less for a constraint in small units, and more for an
            equality that rounding keeps from being met, as the message then says.
        method: `Auto()` by default.
        key: An int, a typed key or a legacy key.
        runs: The number of independent runs.
        batch: How many evaluations can run at once: the workers, or the width of an accelerator.
            Each round then has at most that many points, and nearly always that many, except with
            `QGradient` and `QDescent`. A single compiled run spreads them over `devices`. It can
            be at most 65,536.
        max_evals: The budget of each run. By default 10,000 n, up to a million, but at least 200 n,
            where n counts fixed variables too. `QGradient` and `QDescent` stop when their next
            iteration would not fit.
        target: Stop a run once its value at a feasible point is at most this. Fresh evaluations
            must bear that out under noise, and a repeat must on the host.
        tol: Stop a run once it has improved by no more than this for a whole round of restarts, or
            (except with `QGradient`) for 1,000 n evaluations.
        max_time: Stop after about this many seconds, compilation included.
        host: `fun` is any Python function, and gets NumPy float64 values.
        vectorized: `fun` takes a batch, with a row for each point. Implies `host`.
        executor: A `concurrent.futures` executor for the evaluations. Implies `host`.
        eval_timeout: With an executor, the seconds after which a call of `fun` counts as failed.
            The search goes on, but that worker stays busy until the call returns.
        callback: Called now and then with the `Result` so far. Returning `True` or raising
            `StopIteration` stops the search.
        progress: Show a bar on stderr; by default, in a terminal or a notebook.
        history: `True` for a `History` of 256 samples, or the number of samples.
        checkpoint: A file to save to, and to resume from if it exists. Resuming evaluates a few
            stored points once more, to check that the objective is the same.
        devices: A list of devices, or a count, to spread the runs over. By default, those to
            which `x0` or other inputs are committed, else that of `jax.default_device`, else all;
            but under a trace or `jax.set_mesh`, no sharding.

    Returns:
        The best run, with all runs under `.runs`. After Ctrl-C, the best so far. If `fun` raises on
        the host, its exception carries the result so far as `qgrad_result`.

    Examples:
        >>> result = qg.minimize(qg.functions.rosenbrock, jnp.zeros(4), target=1e-8)
        >>> result.message
        'The target was reached.'
    """
    began = time.monotonic()
    args, host = as_args(args), bool(host or vectorized or executor is not None)
    check_calling(fun, executor)
    _check_long_run_options(max_time, callback, executor, eval_timeout)
    jac, noise = checked_jac(jac), Noise.of(noisy, takes_key)
    if jac is not None and (objection := objection_to_jac(method, noise, integer, vectorized)):
        raise ValueError(f"{objection} Leave out one of the two.")
    hardware = Hardware(None)
    if host:  # Before its float64 starts can make JAX warn.
        loops.refuse_if(is_staging() or is_traced(x0, starts, lower, upper, scale, key), host=True)
    else:
        hardware = Hardware(devices).following(x0, starts, leaves_of(args), lower, upper, key)
    with unguarded() as guards, hardware.in_use():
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
            host=host,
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
            host=host,
            constraint_tol=constraint_tol,
            noise=noise,
            jac=jac is not None,
        )
        given = Constraints.of(constraints, problem.layout.size)
        objective = UserObjective.of(fun, args, bool(has_aux), given, search, jac)
        if given:
            search.require_constraints()
        oversight = loops.Oversight(max_time, callback, progress, checkpoint, guards, began)
        try:
            if host:
                return loops.on_the_host(
                    search, objective, oversight, vectorized, executor, eval_timeout
                )
            return loops.compiled(search, objective, oversight, hardware)
        except (IndexError, TypeError, ValueError) as error:
            if x0 is init is starts is None and is_scalar(lower) and is_scalar(upper):
                error.add_note(_ONE_VARIABLE)
            if isinstance(error, TypeError) and "'key'" in str(error):
                error.add_note("With takes_key=True, fun is called as fun(x, *args, key=key).")
            raise


def _check_long_run_options(max_time: Any, callback: Any, executor: Any, eval_timeout: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, but got {callback!r}.")
    for name, seconds in (("max_time", max_time), ("eval_timeout", eval_timeout)):
        if seconds is not None:
            require(name, seconds, lambda v: v.ndim == 0 and v > 0, "a positive number of seconds")
    if eval_timeout is not None and executor is None:
        raise ValueError(
            "eval_timeout needs an executor, since a call in this thread cannot be left behind. "
            "Pass executor=concurrent.futures.ThreadPoolExecutor(4), for instance."
        )
