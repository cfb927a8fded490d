"""A whole search as one traceable computation, for use inside `jit` and `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.checks import held
from qgrad_jax._compiled_loop.ensemble import Ensemble
from qgrad_jax._compiled_loop.functions import Functions
from qgrad_jax._compiled_loop.turns import in_turns
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs.outcome import Outcome


def run_whole(ensemble: Ensemble, limits: Limits) -> Outcome:
    """Every run to its end. The path has a derivative, but that is not the minimum's."""
    problem, functions = ensemble.search.problem, ensemble.functions

    def build() -> Callable[..., Outcome]:
        whole = partial(_whole, functions, problem.runs)
        return jax.jit(in_turns(whole, ensemble.program, functions.sizes.problems))

    whole = ensemble.program.compiled(("whole", functions.kind, problem.runs), build)
    inputs = ensemble.method, problem.starts, problem.box, problem.key, limits, ensemble.data
    return whole(*held(inputs))


def _whole(
    functions: Functions,
    count: int,
    method: Any,
    starts: Any,
    box: Any,
    key: Any,
    limits: Limits,
    data: Any,
) -> Outcome:
    counter = limits.max_evals.dtype
    forever = jnp.asarray(jnp.iinfo(counter).max, counter)

    def run_group(group: Any) -> Outcome:
        indices, used = functions.places(group, count)
        own_method, points = jax.tree.map(lambda leaf: leaf[indices], (method, starts))
        points = points.astype(functions.program.dtype)
        evaluations = functions.evaluate((points, functions.first_keys(key, indices)), box, data)
        by_place = own_method, points, evaluations, indices, used
        pool = functions.start(by_place, (box, key, limits.max_evals))
        return functions.advance(pool, limits, forever, data).outcome

    if functions.sizes.groups == 1:
        outcome = run_group(0)
    else:
        outcomes = jax.lax.map(run_group, jnp.arange(functions.sizes.groups, dtype=jnp.int32))
        outcome = jax.tree.map(jnp.concatenate, outcomes)
    return jax.tree.map(lambda leaf: leaf[:count], outcome)
