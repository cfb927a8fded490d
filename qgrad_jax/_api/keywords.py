"""Points from the keywords of SciPy, pycma and others to ours."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Their keywords, and our keyword with how to use it.
_OURS = {
    "bounds": ("lower", "lower= and upper=, each a scalar or like x0"),
    "lb ub lower_bounds upper_bounds": ("lower", "lower= and upper="),
    "seed rng random_state": ("key", "key=, an int or a JAX key"),
    "workers n_jobs pool": ("executor", "executor=, such as ProcessPoolExecutor(4)"),
    "maxiter max_iter maxfev maxfun maxfevals max_nfev budget": (
        "max_evals",
        "max_evals=, which counts evaluations",
    ),
    "popsize population_size pop_size batch_size": (
        "batch",
        "batch=, if that many evaluations can run at once; otherwise leave it out",
    ),
    "integrality integer_variables": ("integer", "integer=, True or a mask like x0"),
    "takes_key noise noise_handler stochastic": ("noisy", "noisy=True"),
    "ftarget": ("target", "target="),
    "ftol atol tolfun": ("tol", "tol="),
    "timeout": ("max_time", "max_time= for the search, or eval_timeout= for one evaluation"),
    "disp verbose": ("progress", "progress="),
    "sigma sigma0": ("scale", "scale=, the half-width worth searching"),
}


def with_keyword_advice(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def advised(*args: P.args, **keywords: P.kwargs) -> R:
        refuse_unknown(function.__qualname__, keywords, like=function)
        return function(*args, **keywords)

    return advised


def refuse_unknown(caller: str, keywords: Iterable[str], like: Callable[..., Any]) -> None:
    known = _keywords_of(like)
    if unknown := [name for name in keywords if name not in known]:
        raise TypeError(
            " ".join(
                f"{caller}() has no keyword {name!r}.{_advice(name, known)}" for name in unknown
            )
        )


@functools.cache
def _keywords_of(function: Callable[..., Any]) -> list[str]:
    return [*inspect.signature(function).parameters]


def _advice(name: str, known: list[str]) -> str:
    for theirs, (ours, usage) in _OURS.items():
        if name in theirs.split() and ours in known:
            return f" Use {usage}."
    close = difflib.get_close_matches(name, known, n=1)
    return f" Did you mean {close[0]}=?" if close else ""
