"""When a run stops, and why."""

import numpy as np

from qgrad_jax._arrays.backends import select
from qgrad_jax._arrays.types import Array
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import noise
from qgrad_jax._runs.run import LastGain, Run
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.visited import Visited

_RESTARTS_WITHOUT_GAIN = 2
"""The attempt during which the best value last fell, and one whole attempt after it."""
_GROWTH = 1.1
_LEAST_FALL_IN_VIOLATION = 0.01
"""It is relative, since `tol` is in the units of the value."""


def with_status(run: Run, limits: Limits) -> Run:
    """The status follows from the limits alone, so wider ones let a run go on."""
    if run.assessment is not None:
        run = noise.planned(run, limits)
    extent = abs(run.outcome.best_x).max()
    grown = run.outcome._replace(extent=extent, grown_at=run.outcome.nfev)
    run = run._replace(outcome=select(extent / _GROWTH > run.outcome.extent, grown, run.outcome))
    outcome, converged = run.outcome, np.False_
    if limits.tol is not None:
        run, converged = _has_converged(run, limits.tol)
    if run.region.bounded and run.setup.subspace is None:
        fixed = (run.region.lower == run.region.upper).all()
        converged |= fixed if run.assessment is None else fixed & (run.assessment.finished > 0)
    spent = limits.max_evals - outcome.nfev < noise.next_cost(run)
    iterated = np.False_ if limits.max_iter is None else outcome.nit >= limits.max_iter
    found, ended = outcome.best_fun < np.inf, iterated | spent | converged
    invalid = (outcome.status == Status.INVALID_INPUT.value) | (limits.max_evals < 1)
    reached = outcome.reaches(limits.target)
    reasons = [
        (iterated, Status.MAX_ITER),
        (spent, Status.MAX_EVALS),
        (converged, Status.CONVERGED),
    ]
    if isinstance(run.known, Visited):
        exhausted = run.known.is_exhausted
        reasons.append((exhausted, Status.EXHAUSTED))
        ended |= exhausted
    status = code(Status.RUNNING)
    if outcome.status is status and (ended | reached | invalid) is np.False_:
        return run  # As in nearly every round on the host, where each `code` is one object.
    if outcome.feasibility is not None:
        reasons.append((ended & ~outcome.feasible, Status.INFEASIBLE))
    for holds, reason in (  # Later ones take precedence.
        *reasons,
        (ended & ~found, Status.NONFINITE),
        (reached, Status.TARGET),
        (invalid, Status.INVALID_INPUT),
    ):
        status = select(holds, code(reason), status)
    return run._replace(outcome=outcome._replace(status=status))


def _has_converged(run: Run, tol: Array) -> tuple[Run, Array]:
    outcome, patience = run.outcome, run.setup.traits.patience
    value = outcome.feasible_fun
    attempts = run.state.restarts if run.assessment is None else run.assessment.finished
    now = LastGain(value, attempts, None if patience is None else outcome.nfev)
    stalled = run.last_gain.value - value <= tol
    if outcome.feasibility is not None:
        now = now._replace(violation=outcome.violation)
        fall = run.last_gain.violation - now.violation
        stalled |= ~outcome.feasible & (fall <= _LEAST_FALL_IN_VIOLATION * now.violation)
    last = select(stalled, run.last_gain, now)
    converged = now.restarts - last.restarts >= _RESTARTS_WITHOUT_GAIN
    if run.assessment is not None:  # The value changes only with an assessment.
        converged &= now.nfev - last.nfev >= patience
    elif patience is not None:
        converged |= now.nfev - last.nfev >= patience
    return run._replace(last_gain=last), converged
