"""Takes runs through a block: the iterations whose random numbers are drawn at once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import any_of
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._compiled_loop.iteration import iterate
from qgrad_jax._compiled_loop.lanes import Lanes
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.stopping import with_status

_MAX_BLOCK = 64
_DRAWS_PER_BLOCK = 2**14
_MOST_DRAWS_PER_VARIABLE = 8
"""A method that takes more, as a team does, gets shorter blocks."""
_MAX_FIXED_BLOCK, _WORK_PER_FIXED_BLOCK = 16, 2**36
"""It runs to its end even if all runs stop. The work, in additions, is some milliseconds."""


class Blocks(NamedTuple):
    program: Program
    lanes: Lanes
    limits: Limits
    data: Data
    length: int
    fixed: bool

    def sweep(self, pool: Run, end: jax.Array) -> Run:
        """Take all runs through the block that has this `end`, a vector of lanes at a time."""
        size, width = len(pool.outcome.nit), self.lanes.width
        if width == size:
            return self._run(pool, end)
        begin = (end - 1) // self.length * self.length
        enlisted = (pool.outcome.status == Status.RUNNING.value) | (pool.outcome.nit > begin)
        (queue,) = jnp.nonzero(enlisted, size=-(-size // width) * width, fill_value=size)

        def turn(index: jax.Array, pool: Run) -> Run:
            chosen = queue.reshape(-1, width)[index]
            repeated = jnp.where(chosen < size, chosen, chosen[0])
            moved = self._run(jax.tree.map(lambda leaf: leaf[repeated], pool), end)
            return jax.tree.map(
                lambda leaf, new: leaf.at[chosen].set(new, mode="drop"), pool, moved
            )

        return jax.lax.fori_loop(0, -(-enlisted.sum() // width), turn, pool)

    def _run(self, stack: Run, end: jax.Array) -> Run:
        program, lanes, limits, data, length, fixed = self
        # For a method of many phases, a block of draws would be as large as its state.
        ahead = on_cpu() or not stack.setup.traits.branches
        block = lanes.moved(block_of_draws(stack, length), 1) if ahead else None

        def step_if_due(due: jax.Array, run: Run, draws: Draws) -> tuple[Run, jax.Array]:
            run, complete, _ = iterate(program, run, draws, data, limits.max_evals, due)
            return with_status(run, limits), complete

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, due, stack, history = carry
            draws = row_of(block, index, stack) if block else _next_draws(stack)
            stack, complete = lanes.map(step_if_due, due, stack, draws)
            if history is not None:
                whole = runs.with_history(lanes.moved_back(stack), history)
                history = jax.vmap(runs.noted)(whole, complete).outcome.history
            return index + 1, complete & is_due(stack, end), stack, history

        # The history stays out of the lanes, where XLA would copy all of it to write one sample.
        bare = lanes.moved(runs.with_history(stack, None), 0)
        carry = jnp.uint32(0), is_due(stack, end), bare, stack.outcome.history
        with jax.named_scope("block"):  # For profiles, and readers of the HLO.
            if fixed:
                carry = jax.lax.fori_loop(0, length, lambda _, carry: step(carry), carry)
            else:
                carry = jax.lax.while_loop(lambda carry: any_of(carry[1]), step, carry)
        return runs.with_history(lanes.moved_back(carry[2]), carry[3])


def is_due(run: Run, until: Any) -> jax.Array:
    return (run.outcome.status == Status.RUNNING.value) & (run.outcome.nit < until)


def block_length(run: Run) -> int:
    size = max(run.setup.layout.size, run.setup.traits.draw_count // _MOST_DRAWS_PER_VARIABLE)
    return max(1, min(_MAX_BLOCK, _DRAWS_PER_BLOCK // size))


def fixed_length(program: Program, lanes: Lanes, pool: Run) -> int:
    """0 if an iteration waits anyway, or takes so long that a wait does not matter."""
    traits = pool.setup.traits
    if on_cpu() or traits.fixed_cost is None or not program.takes_steady_time:
        return 0
    affordable = int(_WORK_PER_FIXED_BLOCK / max(1, program.work * traits.width * lanes.width))
    length = min(_MAX_FIXED_BLOCK, block_length(pool), affordable)
    return length if length > 1 else 0


def block_of_draws(run: Run, length: int) -> Draws:
    """A row for each iteration, of one run or of a stack. Float32 holds the draws exactly."""
    nit = run.outcome.nit
    iterations = nit[None] + jax.lax.broadcasted_iota(nit.dtype, (length, *nit.shape), 0)
    return rng.draws(run.key, iterations, run.setup.traits.draw_count, np.float32)


def _next_draws(stack: Run) -> Draws:
    """The barrier keeps XLA from repeating the cipher in every kernel that reads a draw."""
    levels = rng.levels(stack.key, stack.outcome.nit, stack.setup.traits.draw_count)
    return rng.as_draws(jax.lax.optimization_barrier(levels), stack.outcome.best_x.dtype)


def row_of(draws: Draws, index: jax.Array, run: Run) -> Draws:
    row = partial(jax.lax.dynamic_index_in_dim, index=index.astype(jnp.uint32), keepdims=False)
    return Draws(*(row(form).astype(run.outcome.best_x.dtype) for form in draws))
