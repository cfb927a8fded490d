"""Advances a pool of runs on one device. They take turns in the lanes of a `vmap`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.backends import any_of
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._compiled_loop.blocks import (
    Blocks,
    block_length,
    block_of_draws,
    fixed_length,
    is_due,
    row_of,
)
from qgrad_jax._compiled_loop.iteration import iterate
from qgrad_jax._compiled_loop.lanes import Lanes
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.stopping import with_status


def advance(
    program: Program, lanes: Lanes, pool: Run, limits: Limits, until: Any, data: Data
) -> Run:
    """Take every run at least to iteration `until`, or to its stop."""
    if lanes.width > 1 or not (on_cpu() or program.calls_back):
        return _in_lanes(program, lanes, pool, limits, until, data)
    alone = partial(_alone, program, limits=limits, until=until, data=data)
    return jax.lax.map(alone, pool) if len(pool.outcome.nit) > 1 else lanes.map(alone, pool)


def _alone(program: Program, run: Run, limits: Limits, until: Any, data: Data) -> Run:
    block = block_length(run)

    def run_block(run: Run) -> Run:
        first, draws = run.outcome.nit, block_of_draws(run, block)

        def going(run: Run) -> jax.Array:
            return is_due(run, until) & (run.outcome.nit - first < block)

        def step(run: Run) -> Run:
            own = row_of(draws, run.outcome.nit - first, run)
            run, complete, _ = iterate(program, run, own, data, limits.max_evals)
            return runs.noted(with_status(run, limits), complete)

        return jax.lax.while_loop(going, step, run)

    return jax.lax.while_loop(partial(is_due, until=until), run_block, with_status(run, limits))


def _in_lanes(
    program: Program, lanes: Lanes, pool: Run, limits: Limits, until: Any, data: Data
) -> Run:
    """Blocks end at multiples of their length, so pausing anywhere changes nothing about which
    runs share a vector, or which code takes them through an iteration.

    An accelerator's host waits for the condition of a loop, unless that has a fixed length. So a
    block has one where it can, and repairs one probe an iteration. A run that needs more stalls,
    and catches up in a loop of the ordinary kind.
    """
    structure = program.analysis(data)[1] if pool.setup.traits.along_axes else None
    fixed = 0 if structure and structure.is_often_in_doubt else fixed_length(program, lanes, pool)
    length = fixed or block_length(pool)
    ordinary = Blocks(program, lanes, limits, data, length, fixed=False)

    def next_end(pool: Run) -> jax.Array:
        begin = jnp.min(jnp.where(is_due(pool, until), pool.outcome.nit, until)) // length * length
        return begin + (length if fixed else jnp.minimum(length, until - begin))

    def going(pool: Run) -> jax.Array:
        return any_of(is_due(pool, until))

    def until_one_stalls(pool: Run) -> Run:
        hopeful = ordinary._replace(program=program.repairing_one(), fixed=True)

        def sweep(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            end = next_end(carry[0])
            return hopeful.sweep(carry[0], end), end

        first = pool, jnp.zeros((), pool.outcome.nit.dtype)
        stalled = jax.lax.while_loop(lambda c: going(c[0]) & ~any_of(is_due(*c)), sweep, first)
        return ordinary.sweep(*stalled)

    pool = jax.vmap(with_status, (0, None))(pool, limits)
    if fixed and structure:
        return jax.lax.while_loop(going, until_one_stalls, pool)
    blocks = ordinary._replace(fixed=bool(fixed))
    return jax.lax.while_loop(going, lambda pool: blocks.sweep(pool, next_end(pool)), pool)
