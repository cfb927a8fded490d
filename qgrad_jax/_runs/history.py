"""A record of progress in a fixed number of slots, however long the run."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays.backends import backend_of, with_block
from qgrad_jax._arrays.checks import count, namespace
from qgrad_jax._arrays.types import Array
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.search import Search

_DEFAULT_SIZE = 256
_MAX_PATH_VARIABLES = 32
_COPIES = 6


class History(NamedTuple):
    """Samples spread over a run, from its start to its end. The last one repeats to fill up.

    Attributes:
        nit: The iteration of each sample.
        nfev: The evaluations spent by then.
        fun: The best value by then.
        x: Where the search was, shaped like x with one more leading axis. The last sample is the
            best point. None above 32 variables.
    """

    nit: Any
    nfev: Any
    fun: Any
    x: Any


def history_size(search: Search, saved: History | None) -> int:
    """The samples that the `history` option asks for. A saved history keeps its own size."""
    option, n, runs = search.history, search.problem.layout.size, search.problem.runs
    size = 0
    if option is not None and option is not False:
        size = _DEFAULT_SIZE if option is True else count("history", option)
        if size < 4:
            raise ValueError(f"history must be True or at least 4 samples, but got {option!r}.")
    size = size if saved is None else saved.nit.shape[1] + 1
    require_memory(
        _COPIES * runs * size * 8 * (3 + (n if n <= _MAX_PATH_VARIABLES else 0)),
        f"A history of {size:,} samples for {runs:,} runs",
        "Ask for fewer samples.",
    )
    return size


def blank(size: int, x: Array, counter: Array) -> History | None:
    """One of the `size` samples is left for the end of the run."""
    if size == 0:
        return None
    xp = backend_of(x)
    unused = xp.full(size - 1, -1, counter.dtype)
    path = xp.zeros((size - 1, len(x)), x.dtype) if len(x) <= _MAX_PATH_VARIABLES else None
    return History(unused, unused, xp.zeros(size - 1, x.dtype), path)


def record(history: History, sample: History, wanted: Any) -> History:
    """Keep every stride-th iteration, doubling the stride whenever the slots are full.

    With an odd number of slots, iteration t can simply go in slot `t % slots`: it lands on an odd
    multiple of the former stride, which is just what must be dropped.
    """
    size = len(history.nit)
    slots = size - 1 + size % 2
    laps = sample.nit // slots
    slot, sample = sample.nit % slots, sample if history.x is not None else sample._replace(x=None)
    if backend_of(laps) is np:
        if not wanted or sample.nit % (1 << int(laps).bit_length()):
            return history
        return jax.tree.map(
            lambda kept, new: with_block(kept, slot, np.array([new])), history, sample
        )
    stride = 1 << (8 * laps.dtype.itemsize - jax.lax.clz(laps))
    slot = jax.numpy.where(wanted & (sample.nit % stride == 0), slot, size)
    return jax.tree.map(lambda kept, new: kept.at[slot].set(new, mode="drop"), history, sample)


def in_order(history: History, last: History) -> History:
    """Sort the slots of each run, and end with `last`. Both have a leading axis for the runs."""
    xp = namespace(history, last)
    end = last.nit[:, None]
    nit = xp.concatenate([xp.where(history.nit < 0, end, history.nit), end], axis=1)
    order = xp.argsort(nit, axis=1, stable=True)
    at_end = xp.take_along_axis(nit, order, axis=1) >= end

    def arrange(kept: Any, final: Any) -> Any:
        trailing = (1,) * (kept.ndim - 2)
        samples = xp.concatenate([kept, final[:, None]], axis=1)
        samples = xp.take_along_axis(samples, order.reshape(order.shape + trailing), axis=1)
        return xp.where(at_end.reshape(order.shape + trailing), final[:, None], samples)

    return jax.tree.map(arrange, history, last if history.x is not None else last._replace(x=None))
