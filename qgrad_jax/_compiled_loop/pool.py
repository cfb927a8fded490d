"""Advances a pool of runs on one device. They take turns in the lanes of a `vmap`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import draws
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._arrays.draws import Noise
from qgrad_jax._compiled_loop.iteration import iterate
from qgrad_jax._compiled_loop.lanes import Lanes
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.status import Status
from qgrad_jax._runs.stopping import with_status

# A block is the iterations whose random numbers are drawn at once.
_MAX_BLOCK = 64
_DRAWS_PER_BLOCK = 2**14
_MOST_DRAWS_PER_VARIABLE = 8
"""A method that takes more, as a team does, gets shorter blocks."""
_MAX_FIXED_BLOCK, _WORK_PER_FIXED_BLOCK = 16, 2**36
"""It runs to its end even if all runs stop. The work, in additions, is some milliseconds."""


def advance(
    program: Program, lanes: Lanes, pool: Run, limits: Limits, until: Any, data: Data
) -> Run:
    """Take every run at least to iteration `until`, or to its stop."""
    if lanes.width > 1 or not (on_cpu() or program.calls_back):
        return _in_lanes(program, lanes, pool, limits, until, data)
    alone = partial(_alone, program, limits=limits, until=until, data=data)
    return jax.lax.map(alone, pool) if len(pool.outcome.nit) > 1 else lanes.map(alone, pool)


def _alone(program: Program, run: Run, limits: Limits, until: Any, data: Data) -> Run:
    block = _block_length(run)

    def run_block(run: Run) -> Run:
        first, noise = run.outcome.nit, _block_of_noise(run, block)

        def is_due(run: Run) -> jax.Array:
            return _is_due(run, until) & (run.outcome.nit - first < block)

        def step(run: Run) -> Run:
            own = _row(noise, run.outcome.nit - first, run)
            run, complete, _ = iterate(program, run, own, data, limits.max_evals)
            return runs.noted(with_status(run, limits), complete)

        return jax.lax.while_loop(is_due, step, run)

    return jax.lax.while_loop(partial(_is_due, until=until), run_block, with_status(run, limits))


def _in_lanes(
    program: Program, lanes: Lanes, pool: Run, limits: Limits, until: Any, data: Data
) -> Run:
    """Blocks end at multiples of their length, so pausing anywhere changes nothing about which
    runs share a vector, or which code takes them through an iteration.

    An accelerator's host waits for the condition of a loop, unless that has a fixed length. So a
    block has, where it can, and makes no repairs: a run that needs one stalls, and catches up in a
    loop of the ordinary kind.
    """
    fixed = _fixed_length(program, lanes, pool)
    length = fixed or _block_length(pool)
    ordinary = _Blocks(program, lanes, limits, data, length, fixed=False)

    def next_end(pool: Run) -> jax.Array:
        begin = jnp.min(jnp.where(_is_due(pool, until), pool.outcome.nit, until)) // length * length
        return begin + (length if fixed else jnp.minimum(length, until - begin))

    def going(pool: Run) -> jax.Array:
        return _any(_is_due(pool, until))

    def until_one_stalls(pool: Run) -> Run:
        hopeful = ordinary._replace(program=program.without_repairs(), fixed=True)

        def sweep(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            end = next_end(carry[0])
            return hopeful.sweep(carry[0], end), end

        first = pool, jnp.zeros((), pool.outcome.nit.dtype)
        stalled = jax.lax.while_loop(lambda c: going(c[0]) & ~_any(_is_due(*c)), sweep, first)
        return ordinary.sweep(*stalled)

    pool = jax.vmap(with_status, (0, None))(pool, limits)
    if fixed and pool.setup.traits.along_axes and program.analysis(data)[1] is not None:
        return jax.lax.while_loop(going, until_one_stalls, pool)
    blocks = ordinary._replace(fixed=bool(fixed))
    return jax.lax.while_loop(going, lambda pool: blocks.sweep(pool, next_end(pool)), pool)


class _Blocks(NamedTuple):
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

    def _run(self, batch: Run, end: jax.Array) -> Run:
        program, lanes, limits, data, length, fixed = self
        # For a method of many phases, a block of draws would be as large as its state.
        ahead = on_cpu() or not batch.setup.traits.branches
        block = lanes.moved(_block_of_noise(batch, length), 1) if ahead else None

        def step_if_due(due: jax.Array, run: Run, noise: Noise) -> tuple[Run, jax.Array]:
            run, complete, _ = iterate(program, run, noise, data, limits.max_evals, due)
            return with_status(run, limits), complete

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, due, batch, history = carry
            noise = _row(block, index, batch) if block else _next_noise(batch)
            batch, complete = lanes.map(step_if_due, due, batch, noise)
            if history is not None:
                whole = runs.with_history(lanes.moved_back(batch), history)
                history = jax.vmap(runs.noted)(whole, complete).outcome.history
            return index + 1, complete & _is_due(batch, end), batch, history

        # The history stays out of the lanes, where XLA would copy all of it to write one sample.
        bare = lanes.moved(runs.with_history(batch, None), 0)
        carry = jnp.uint32(0), _is_due(batch, end), bare, batch.outcome.history
        with jax.named_scope("block"):  # For profiles, and readers of the HLO.
            if fixed:
                carry = jax.lax.fori_loop(0, length, lambda _, carry: step(carry), carry)
            else:
                carry = jax.lax.while_loop(lambda carry: _any(carry[1]), step, carry)
        return runs.with_history(lanes.moved_back(carry[2]), carry[3])


@jax.custom_batching.custom_vmap
def _any(mask: jax.Array) -> jax.Array:
    """Across the user's own `vmap` too. A loop whose condition varied would copy all its state."""
    return mask.any()


@_any.def_vmap
def _(size: int, batched: list[bool], mask: jax.Array) -> tuple[jax.Array, bool]:
    return _any(mask), False


def _is_due(run: Run, until: Any) -> jax.Array:
    return (run.outcome.status == Status.RUNNING.value) & (run.outcome.nit < until)


def _block_length(run: Run) -> int:
    size = max(run.setup.layout.size, run.setup.traits.draws // _MOST_DRAWS_PER_VARIABLE)
    return max(1, min(_MAX_BLOCK, _DRAWS_PER_BLOCK // size))


def _fixed_length(program: Program, lanes: Lanes, pool: Run) -> int:
    """0 if an iteration waits anyway, or takes so long that a wait does not matter."""
    traits = pool.setup.traits
    if on_cpu() or traits.fixed_cost is None or not program.takes_steady_time:
        return 0
    affordable = int(_WORK_PER_FIXED_BLOCK / max(1, program.work * traits.width * lanes.width))
    length = min(_MAX_FIXED_BLOCK, _block_length(pool), affordable)
    return length if length > 1 else 0


def _block_of_noise(run: Run, length: int) -> Noise:
    """A row for each iteration, of one run or of a batch. Float32 holds the draws exactly."""
    nit = run.outcome.nit
    iterations = nit[None] + jax.lax.broadcasted_iota(nit.dtype, (length, *nit.shape), 0)
    return draws.noise(run.key, iterations, run.setup.traits.draws, np.float32)


def _next_noise(batch: Run) -> Noise:
    """The barrier keeps XLA from repeating the cipher in every kernel that reads a draw."""
    levels = draws.levels(batch.key, batch.outcome.nit, batch.setup.traits.draws)
    return draws.as_noise(jax.lax.optimization_barrier(levels), batch.outcome.best_x.dtype)


def _row(noise: Noise, index: jax.Array, run: Run) -> Noise:
    row = partial(jax.lax.dynamic_index_in_dim, index=index.astype(jnp.uint32), keepdims=False)
    return Noise(*(row(form).astype(run.outcome.best_x.dtype) for form in noise))
