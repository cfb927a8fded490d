"""One iteration of one run, with the objective traced into it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.backends import any_of, select, when
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.table import flushed
from qgrad_jax._arrays.vectors import stored
from qgrad_jax._compiled_loop.evaluation import (
    differentiate,
    evaluate,
    evaluate_across_devices,
    evaluate_with_keys,
    is_structured,
)
from qgrad_jax._methods.protocol import MethodState, Step
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._probing.program import Data, Program, with_key
from qgrad_jax._runs import known_points, noise
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.outcome import ranked, with_best
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.visited import Visited

_LONGEST_COUNTED_BY_PAIRS = 32
"""XLA makes one kernel of that, and several of a `cumsum`."""


class Iteration(NamedTuple):
    run: Run
    complete: Any
    """False if the budget cut its request short, or a probe needs a repair that the program does
    not make. The method then still waits for that request."""
    lowest: jax.Array
    """Among the values of its last request."""


def iterate(
    program: Program, run: Run, draws: Draws, data: Data, budget: Any = None, active: Any = True
) -> Iteration:
    """`budget` is `max_evals`. A run that is not `active` stays as it is."""
    if run.assessment is None:
        return _iterate(program, run, draws, data, budget, active)

    def turn(assessing: bool, own: jax.Array, before: Iteration) -> Iteration:
        later = _iterate(program, before.run, draws, data, budget, own, assessing)
        return later._replace(complete=later.complete | before.complete)

    so_far = Iteration(run, np.False_, run.outcome.best_fun)
    for assessing in (False, True):
        own = active & (noise.is_assessing(run) == assessing)
        so_far = when(any_of(own), partial(turn, assessing, own), so_far)
    return so_far


def _iterate(
    program: Program,
    run: Run,
    draws: Draws,
    data: Data,
    budget: Any,
    active: Any,
    assessing: bool = False,
) -> Iteration:
    step = noise.step_of(run, draws, assessing)
    request, later, complete = next(step), run, active
    if run.setup.traits.fixed_cost is None:
        later, answer, whole = _exchange(program, run, request, data, budget, active)
        later, complete = select(active, later, run), active & whole
        state = when(complete, partial(_finished, run, draws, answer), run.state)
        later = runs.with_state(later, flushed(state))
    else:
        while isinstance(request, Request):
            later, answer, whole = _exchange(program, later, request, data, None, active)
            request, complete = _resumed(step, answer), complete & whole
        later = select(complete, runs.with_state(later, *request), run)
    outcome = later.outcome._replace(nit=later.outcome.nit + complete)
    return Iteration(later._replace(outcome=outcome), complete, answer.values.min())


def _resumed(step: Step[Any], answer: Answer) -> Any:
    """The next request, or the state at the end."""
    try:
        return step.send(answer)
    except StopIteration as end:
        return end.value


def _finished(run: Run, draws: Draws, answer: Answer, state: MethodState) -> MethodState:
    """The step is begun anew, so that it can update this `state` in place."""
    step = run.method._step(state, run.region, draws)
    next(step)
    state = _resumed(step, answer)
    assert not isinstance(state, Request), "without a fixed cost, an iteration is one request"
    return state


def _exchange(
    program: Program, run: Run, request: Request, data: Data, budget: Any, active: Any
) -> tuple[Run, Answer, Any]:
    """Evaluate and count as much of a request as is due and fits the budget."""
    request, outcome, known = runs.admitted(run, request), run.outcome, run.known
    if run.setup.traits.fixed_cost is not None and request.points is not None:
        # Such a method computes its points in mid-iteration; any other has them in its state.
        request = request._replace(points=stored(request.points))
    due = request.wanted
    if due is None and run.paid is not None:
        due = jnp.ones(request.size, bool)
    wanted, differentiated = due, _padded(request.differentiated, request.size)
    logs = isinstance(known, Visited)  # It forgets nothing, so it can keep a part of a request.
    if known is not None:
        hashes = known_points.hashes_of(request)
        recalled = known.recall(hashes, due, leading=request.point_count)
        recalled = recalled if differentiated is None else recalled.anew(differentiated & wanted)
        due = recalled.due
    cost = request.size if due is None else due.sum(dtype=outcome.nfev.dtype)
    complete: Any = True
    counted = due
    if budget is not None:
        affordable = run.paid + budget - outcome.nfev
        complete, cost = cost <= affordable, jnp.minimum(cost, affordable)
        due = jax.lax.cond(complete, lambda: due, partial(_first_few, due, affordable))
        counted = jax.lax.cond(run.paid > 0, lambda: due & ~_first_few(due, run.paid), lambda: due)
        run, cost = run._replace(paid=jnp.where(complete | logs, 0, cost)), cost - run.paid

    plainly, jacobians = partial(_evaluated, program, run, request, data=data), None
    if differentiated is None:
        evaluations = plainly(None if due is None else due & active)
    else:
        evaluations, jacobians = differentiate(program, request, due & active, data, plainly)
        outcome = outcome.differentiating((differentiated & counted).sum(dtype=outcome.nfev.dtype))
    if request.probes is not None and not program.repairs_all:
        complete &= ~jnp.isnan(evaluations).any()
    if run.nan_at is not None:
        is_nan = jnp.isnan(evaluations).any(axis=1) & (True if due is None else due)
        point = request.at(jnp.argmax(is_nan)[None])[0]
        run = run._replace(nan_at=jnp.where(is_nan.any(), point, run.nan_at))
    evaluations = ranked(evaluations, due)
    succeeded = (evaluations[:, 0] < np.inf) & (True if counted is None else counted)
    outcome = outcome.counting(cost, succeeded.sum(dtype=outcome.nfev.dtype))
    if runs.competes(run, request):
        in_full = partial(program.evaluation, data=data)
        outcome = with_best(
            outcome,
            evaluations,
            request.at,
            in_full if is_structured(program, request, data) else None,
        )
    if known is not None:
        paid_for = recalled._replace(new=recalled.new & due) if logs else recalled
        known = known_points.remembering(known, paid_for, evaluations, complete | logs)
        evaluations = ranked(known_points.filled_in(recalled, evaluations), wanted)
    if outcome.feasibility is not None:
        widened = runs.with_tolerances(run._replace(outcome=outcome), request, evaluations)
        outcome = select(complete, widened.outcome, outcome)
    run = run._replace(outcome=outcome, known=known)
    return run, runs.answer_to(run, request, evaluations, jacobians), complete


def _padded(mask: Any, size: int) -> Any:
    return None if mask is None else jnp.pad(mask, (0, size - len(mask)))


def _evaluated(program: Program, run: Run, request: Request, due: Any, data: Data) -> jax.Array:
    keys = noise.keys_for(run.key, request.samples) if run.setup.facts.keyed else None
    if keys is not None and keys.ndim == 1:  # The objective then draws once for all the slots.
        keys, data = None, with_key(data, keys)
    if run.setup.by_point:
        return evaluate_across_devices(program, request.points, keys, data)
    if keys is not None:
        return evaluate_with_keys(program, request.points, keys, due, data)
    return evaluate(program, request, due, data, run.setup.traits.leading)


def _first_few(mask: jax.Array, count: jax.Array) -> jax.Array:
    if len(mask) > _LONGEST_COUNTED_BY_PAIRS:
        return mask & (jnp.cumsum(mask, dtype=count.dtype) <= count)
    up_to = jnp.arange(len(mask))[None] <= jnp.arange(len(mask))[:, None]
    return mask & ((up_to & mask[None]).sum(axis=1, dtype=count.dtype) <= count)
