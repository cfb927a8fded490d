"""The one definition of success: a run has it unless it falls short in one of these ways."""

import enum
from typing import Any

import numpy as np

from qgrad_jax._arrays.checks import namespace
from qgrad_jax._arrays.types import Array
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.status import Status

_FEWEST_VALUES, _MOSTLY_FAILED = 20, 10
"""It takes more values than a q-gradient has, or than the first of these. Where fewer than one
evaluation in the second gave a value, it takes that many times more."""
_FAR, _LATELY = 1e3, 0.25
"""In scales of the problem; and the last share of the evaluations."""
_ABOUT_TO_OVERFLOW = 0.9
"""A power of the largest float. A search that runs off can stall well short of that."""


class Shortfall(enum.IntEnum):
    NONE = 0
    STATED = 1
    """An error, or no finite and feasible point. The status says so."""
    RAN_OFF = 2
    UNSTARTED = 3
    TOO_FEW = 4
    TARGET = 5
    TOL = 6
    NO_MINIMUM = 7
    UNCHECKED = 8
    UNCONFIRMED = 9
    UNASSESSED = 10


MESSAGES = {
    Shortfall.RAN_OFF: (
        "The search ran off towards infinity, as it does if the objective is unbounded below. Give "
        "bounds; or if the minimum is far from the start, a scale or more evaluations."
    ),
    Shortfall.UNSTARTED: "Some runs never evaluated their starts: see runs.nfev.",
    Shortfall.TOO_FEW: "Too few evaluations gave a value for this to count as a search.",
    Shortfall.TARGET: "The target was not reached.",
    Shortfall.UNCONFIRMED: "The value meets the target, but no other evaluations bear it out.",
    Shortfall.UNASSESSED: (
        "It stopped before fresh evaluations had assessed any point, so this is still the start. "
        "Let it run for longer, or limit it by max_evals, which keeps some back for that."
    ),
    Shortfall.TOL: "The search had not converged to tol; that may take 1,000n evaluations.",
    Shortfall.NO_MINIMUM: "The fit has not converged; raise max_evals, or go on from this x.",
    Shortfall.UNCHECKED: "This is the saved result, which could not be checked in time.",
}


def shortfalls(search: Search, outcome: Outcome, status: Array) -> Array:
    """For each run, the first that holds. To reach the target makes up for all."""
    xp, box = namespace(outcome), search.problem.box
    free = search.problem.layout.size if box.lower is None else (box.lower < box.upper).sum()
    complete = (status == Status.EXHAUSTED.value) | (free == 0)
    failed, tried = failures(search, outcome, status)
    fewest = xp.where(complete, 0, xp.minimum(free + 1, _FEWEST_VALUES))
    fewest = xp.where(tried - failed < tried / _MOSTLY_FAILED, _MOSTLY_FAILED * (free + 1), fewest)
    unassessed = False
    if outcome.estimate is not None:
        fewest = xp.where(complete, 0, xp.maximum(fewest, 2 * (search.traits.fixed_cost or 0)))
        unassessed = ~outcome.estimate.is_of_a_mean
    error = (status == Status.INVALID_INPUT.value) | (status == Status.OBJECTIVE_ERROR.value)
    conditions = {
        Shortfall.NONE: status == Status.TARGET.value,
        Shortfall.STATED: error | ~xp.isfinite(outcome.feasible_fun),
        Shortfall.RAN_OFF: _ran_off(search, outcome),
        Shortfall.UNSTARTED: ~outcome.has_begun.all(),
        Shortfall.UNCONFIRMED: search.target is not None and outcome.feasible_fun <= search.target,
        Shortfall.TOO_FEW: tried - failed <= fewest,
        Shortfall.UNASSESSED: unassessed,
        Shortfall.TARGET: search.target is not None,
        Shortfall.TOL: (search.tol is not None) & (status != Status.CONVERGED.value) & ~complete,
    }
    shortfall = xp.zeros_like(status)
    for code, holds in reversed(conditions.items()):
        shortfall = xp.where(holds, code.value, shortfall)
    return shortfall


def failures(search: Search, outcome: Outcome, status: Array) -> tuple[Array, Array]:
    """For each run, how many failed, and of how many: evaluations, or the points of a lattice."""
    xp, (lower, upper, _, integer) = namespace(outcome), search.problem.box
    tried = outcome.nfev
    if integer is not None and lower is not None:
        with np.errstate(all="ignore"):
            points = (upper - lower + 1).prod().astype(tried.dtype)
        tried = xp.where(status == Status.EXHAUSTED.value, points, tried)
    return tried - (outcome.nfev - outcome.failures), tried


@np.errstate(all="ignore")
def _ran_off(search: Search, outcome: Outcome) -> Any:
    """Its value is about to overflow; or x is far out, and either huge or still growing."""
    xp, problem, x = namespace(outcome), search.problem, outcome.best_x
    region = problem.region()
    far = abs(x - problem.starts) > _FAR * xp.maximum(region.width, 1)[None]
    if region.bounded:
        far &= xp.isinf(xp.where(x > 0, region.upper[None], region.lower[None]))
    largest = float(np.finfo(problem.layout.dtype).max)
    two_q_gradients = 2 * (2 * problem.layout.size + 1)
    growing = outcome.nfev - outcome.grown_at < xp.maximum(_LATELY * outcome.nfev, two_q_gradients)
    huge = abs(x) > largest ** (_ABOUT_TO_OVERFLOW / 2)  # For its square.
    if search.form.constraints:  # The constraints' own numbers are lost in rounding.
        huge |= abs(x) * region.eps > xp.maximum(region.width, 1)[None]
    runaway = (far & (growing[:, None] | huge)).any(axis=1)
    return runaway | (outcome.best_fun < -(largest**_ABOUT_TO_OVERFLOW))
