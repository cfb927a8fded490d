"""Why a run stopped."""

import enum
from functools import cache
from typing import Any

import numpy as np


class Status(enum.IntEnum):
    """Why a run stopped. Results hold the integer codes, which compare equal to these."""

    RUNNING = 0
    """The run has not stopped."""
    TARGET = 1
    """The target was reached."""
    MAX_EVALS = 2
    """`max_evals` is used up; or the next iteration of `QGradient` or `QDescent` will not fit."""
    CONVERGED = 3
    """The best value no longer improves by `tol`, or the bounds fix every variable."""
    MAX_TIME = 4
    """`max_time` ran out."""
    CALLBACK = 5
    """The callback asked to stop."""
    INTERRUPTED = 6
    """Ctrl-C was pressed."""
    NONFINITE = 7
    """The budget ended without one finite value."""
    INVALID_INPUT = 8
    """An input was invalid but traced, so no error could be raised."""
    OBJECTIVE_ERROR = 9
    """The objective raised an exception."""
    MAX_ITER = 10
    """SciPy's `maxiter` was reached."""
    INFEASIBLE = 11
    """The search ended without one point that meets the constraints."""
    EXHAUSTED = 12
    """Every variable is an integer, and every point within the bounds has been evaluated: twice,
    if it failed."""


@cache
def code(status: Status) -> Any:
    """As a run holds it."""
    return np.int32(status.value)


MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.TARGET: "The target was reached.",
    Status.MAX_EVALS: "The budget of evaluations (max_evals) is used up.",
    Status.CONVERGED: "The value no longer improves by tol, or the bounds fix every variable.",
    Status.MAX_TIME: "The time limit (max_time) ran out.",
    Status.CALLBACK: "The callback stopped the search.",
    Status.INTERRUPTED: "The search was interrupted; this is the best point so far.",
    Status.NONFINITE: (
        "The objective or a constraint was NaN or infinite, or ran past eval_timeout, at every "
        "point tried. Check it at x0, or give bounds within which it is finite."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid: the start, the bounds, scale, max_evals or a hyperparameter. "
        "Make the same call outside jit and vmap to see which."
    ),
    Status.OBJECTIVE_ERROR: "The objective raised an exception; this is the best point before it.",
    Status.MAX_ITER: "The limit on iterations (maxiter) was reached.",
    Status.INFEASIBLE: (
        "No feasible point was found; this is the least infeasible one. Check that the constraints "
        "can all hold. If they can, search for longer or raise constraint_tol."
    ),
    Status.EXHAUSTED: "The integer points within the bounds are exhausted; this is the best.",
}
