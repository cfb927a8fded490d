"""A Python objective may be noisy though nobody said so. So a value at the target is repeated."""

from fractions import Fraction
from typing import Any

import numpy as np

from qgrad_jax._arrays.form import Form
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.snapshot import Snapshot
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.witnesses import Witnesses

_ROUNDINGS = 16
_REPEATS_OF_A_COUNT, _MOST_TRIALS = 16, 1000


def as_saved(saved: Snapshot | None, runs: int) -> np.ndarray:
    """For each run, the value that has been confirmed; else NaN."""
    if saved is None:
        return np.full(runs, np.nan)
    return np.where(saved.outcome.status == Status.TARGET, saved.outcome.best_fun, np.nan)


def shown(outcome: Outcome, confirmed: float, budget: Any) -> Outcome:
    """Until its value is confirmed, a run that has reached the target is still running."""
    if outcome.status != Status.TARGET.value or outcome.estimate or outcome.best_fun == confirmed:
        return outcome
    return outcome._replace(
        status=code(Status.RUNNING if outcome.nfev < budget else Status.MAX_EVALS)
    )


def repeats_needed(outcome: Outcome, witnesses: Witnesses | None) -> int:
    """One, unless the values look like counts or shares of a few trials: those agree by chance."""
    values = [outcome.best_fun, *(() if witnesses is None else witnesses.evaluations[:, 0])]
    nearest = [float(Fraction(float(value)).limit_denominator(_MOST_TRIALS)) for value in values]
    return _REPEATS_OF_A_COUNT if np.allclose(values, nearest, rtol=1e-15, atol=0) else 1


def agrees(outcome: Outcome, again: np.ndarray, target: float, form: Form) -> bool:
    """Up to rounding, which may vary with the call, and near 0 may be large beside the value."""
    first = np.append(outcome.best_fun, outcome.best_vector[: form.constraints])
    slack = np.append(form.eps**0.5 * min(target - first[0], np.finfo(float).max), 0 * first[1:])
    if outcome.feasibility is not None:
        slack[1:] = outcome.feasibility.tolerances
    return bool(
        (abs(again[: len(first)] - first) <= _ROUNDINGS * form.eps * abs(first) + slack).all()
    )
