"""A run on a noisy objective: its iterations are the method's, or those of an `Assessment`."""

from typing import Any, cast

import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import backend_of, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.protocol import Step
from qgrad_jax._methods.request import Request
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import run as runs
from qgrad_jax._runs import tolerances
from qgrad_jax._runs.assessment import RACE, SEARCH, Assessment, Planner
from qgrad_jax._runs.run import Run

_NARROWEST, _WIDEST = 8, 64
"""Of an assessment's request, unless there is a batch."""


def keys_for(key: Array, samples: Any) -> Array:
    """For the objective, from the key of a run. Its start has the sample 0."""
    return rng.fold_in(rng.fold_in(key, rng.FOR_THE_OBJECTIVE), samples)


def first_keys(key: Array, indices: Any) -> Array:
    """Those of the starts of these runs, from the key of the search."""
    return keys_for(rng.fold_in(key, indices), np.uint32(0))


def is_assessing(run: Run) -> Any:
    return run.assessment is not None and run.assessment.stage != SEARCH


def step_of(run: Run, draws: Draws, assessing: bool) -> Step[tuple[Any, Assessment | None]]:
    """An iteration of any run. It gives the method's state and the assessment."""
    now, setup = run.assessment, run.setup
    if now is None:
        return (yield from run.method._step(run.state, run.region, draws)), None
    if assessing:
        best = run.outcome.best_x
        best = best if setup.subspace is None else setup.subspace.restrict(best)
        later = yield from now.assessing(run.state.x, best, run.outcome.nfev, _width(run))
        return run.state, later._replace(planned=np.False_)
    step = run.method._step(run.state, run.region, draws)
    state, later = yield from now.searching(step, setup.traits.samples)
    return state, later._replace(planned=np.False_)


def next_cost(run: Run) -> Any:
    """The fewest evaluations with which the run can go on."""
    cost = run.setup.traits.fixed_cost or 1
    if run.assessment is None:
        return cost
    return select(is_assessing(run), run.assessment.take, 0 * run.assessment.take + cost)


def planned(run: Run, limits: Limits) -> Run:
    """With the answer of an assessment that has ended, and a plan for the next iteration."""
    assert run.assessment is not None
    setup, later = run.setup, _with_tolerances(run)
    shapes = setup.form, setup.traits.fixed_cost or 1, _width(run), setup.facts.batch
    planner = Planner(later.outcome, limits, *shapes)
    now = planner.begun(run.assessment)
    if setup.form.constraints:
        now, later = _restored(planner, now, later)
    now, outcome = planner.reported(planner.tested(planner.raced(now)), _recommended(later))
    later = later._replace(outcome=outcome, assessment=planner.sized(now))
    return select(run.assessment.planned, run, later)


def _width(run: Run) -> int:
    batch, width = run.setup.facts.batch, min(max(run.setup.traits.width, _NARROWEST), _WIDEST)
    return (batch if batch > 1 else width) // 2 * 2


def _recommended(run: Run) -> Array:
    return runs.admitted(run, Request(run.state.x[None])).points[0]


def _with_tolerances(run: Run) -> Run:
    """Noise hides a constraint's slope between close points, so the method's own slopes serve."""
    feasibility, state = run.outcome.feasibility, cast(Any, run.state)
    if feasibility is None or run.setup.form.tolerance is not None:
        return run
    shown = tolerances.for_sizes(
        state.constraint_sizes(run.region), run.setup.facts.n, run.setup.form
    )
    wider = feasibility._replace(tolerances=backend_of(shown).fmax(feasibility.tolerances, shown))
    return run._replace(outcome=run.outcome._replace(feasibility=wider))


def _restored(planner: Planner, now: Assessment, run: Run) -> tuple[Assessment, Run]:
    """A mean of points about a constraint's boundary seldom meets it. So move it, and race anew."""
    own: Any = run.state
    wanted = planner.restoring(now) & ~now.planned
    constraints = now.own.mean[1 : 1 + run.setup.form.constraints]
    state = cond(
        wanted, lambda: own.restored(run.region, constraints, now.restorations), lambda: own
    )
    again = now.anew(RACE, now.quota)._replace(restorations=now.restorations + 1)
    return select(wanted, again, now), run._replace(state=state)
