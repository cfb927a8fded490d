"""When a run stops, and why."""

import numpy as np

from qgrad_jax._arrays.backends import select
from qgrad_jax._arrays.types import Array
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs.run import LastGain, Run
from qgrad_jax._runs.status import Status, code

_RESTARTS_WITHOUT_GAIN = 2
"""The attempt during which the best value last fell, and one whole attempt after it."""


def with_status(run: Run, limits: Limits) -> Run:
    """The status follows from the limits alone, so wider ones let a run go on."""
    outcome, converged = run.outcome, np.False_
    if limits.tol is not None:
        run, converged = _has_converged(run, limits.tol)
    if run.region.bounded and run.setup.subspace is None:
        converged |= (run.region.lower == run.region.upper).all()
    spent = limits.max_evals - outcome.nfev < (run.setup.traits.fixed_cost or 1)
    iterated = np.False_ if limits.max_iter is None else outcome.nit >= limits.max_iter
    found = outcome.best_fun < np.inf
    invalid = (outcome.status == Status.INVALID_INPUT.value) | (limits.max_evals < 1)
    status = code(Status.RUNNING)
    for holds, reason in (  # Later rows take precedence.
        (iterated, Status.MAX_ITER),
        (spent, Status.MAX_EVALS),
        (converged, Status.CONVERGED),
        ((iterated | spent | converged) & ~found, Status.NONFINITE),
        (found & (outcome.best_fun <= limits.target), Status.TARGET),
        (invalid, Status.INVALID_INPUT),
    ):
        status = select(holds, code(reason), status)
    return run._replace(outcome=outcome._replace(status=status))


def _has_converged(run: Run, tol: Array) -> tuple[Run, Array]:
    outcome, patience = run.outcome, run.setup.traits.patience
    now = LastGain(outcome.best_fun, run.state.restarts, None if patience is None else outcome.nfev)
    last = select(run.last_gain.value - outcome.best_fun <= tol, run.last_gain, now)
    converged = now.restarts - last.restarts >= _RESTARTS_WITHOUT_GAIN
    if patience is not None:
        converged |= now.nfev - last.nfev >= patience
    return run._replace(last_gain=last), converged
