"""A Python objective may be noisy though nobody said so. So a value at the target is repeated."""

from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.form import Form
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.snapshot import Snapshot
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.witnesses import Witnesses

_ROUNDINGS = 16
_REPEATS_OF_A_COUNT, _MOST_TRIALS = 16, 1000
_SECOND_HAND = -1
"""In place of a count of repeats, for a value that was added. It may have been rounded."""


class Confirmation(NamedTuple):
    """Of one run."""

    value: float = np.nan
    """Its best, once enough other evaluations have given it too."""
    agreed: int = 0
    """How many have so far."""

    @classmethod
    def as_saved(cls, saved: Snapshot | None, run: int) -> Self:
        if saved is None:
            return cls()
        reached = saved.outcome.status[run] == Status.TARGET
        agreed = saved.state["agreed"][run] if "agreed" in saved.state else 0
        return cls(saved.outcome.best_fun[run] if reached else np.nan, agreed)

    @property
    def is_second_hand(self) -> bool:
        return self.agreed == _SECOND_HAND

    def second_hand(self) -> Self:
        return self._replace(agreed=_SECOND_HAND)

    def shown(self, outcome: Outcome, budget: Any) -> Outcome:
        """Until its value is confirmed, a run that has reached the target is still running."""
        reached = outcome.status == Status.TARGET.value
        if not reached or outcome.estimate or outcome.best_fun == self.value:
            return outcome
        status = Status.RUNNING if outcome.nfev < budget else Status.MAX_EVALS
        return outcome._replace(status=code(status))

    def after_agreeing(self, outcome: Outcome, witnesses: Witnesses | None) -> Self:
        agreed = max(self.agreed, 0) + 1
        if agreed < _repeats_needed(outcome, witnesses):
            return self._replace(agreed=agreed)
        return type(self)(outcome.best_fun)


def _repeats_needed(outcome: Outcome, witnesses: Witnesses | None) -> int:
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
