"""How the runs are divided into groups, pools and lanes. Near counts get the same sizes."""

import math
from typing import NamedTuple

from qgrad_jax._arrays.devices import accelerator_share, on_cpu
from qgrad_jax._arrays.sharding import has_mesh
from qgrad_jax._compiled_loop.lanes import Lanes
from qgrad_jax._methods.protocol import Traits
from qgrad_jax._probing.chunks import even_split
from qgrad_jax._probing.program import Data, Program

_CPU_POOL_BYTES = 2**26
_POOLS_IN_AN_ACCELERATOR, _TRACED_POOLS_IN_AN_ACCELERATOR = 8, 64
"""Under `jit` a pool is part of the user's own program, and nothing is lost by smaller groups."""
_CPU_VARIABLES_AT_ONCE = 640
"""Enough to fill vector units and hide dispatch, and so few that a straggler wastes little."""
_WORK_OF_AN_ITERATION = 5_000
"""In additions. A cheaper objective may be evaluated in lanes that do not want it."""
_FEWEST_LAST_LANES = 9
"""Fewer make vectors too short to repay the longer compilation."""
_LANES_IN_A_REGISTER = 4
"""Of float64, with AVX2."""
_MANY_TURNS = 4
"""With more turns than this, a last one that is half empty hardly matters."""
_STEPS = (9, 13)
"""Times powers of 2, these lie just above the counts that people like, and about 1.4 apart."""
_MOST_ROUNDED_COARSELY, _FINE_STEPS = 1024, 16
"""More runs fill a device, so that spare lanes cost time. They get this many steps a doubling."""
_HEADROOM, _MOST_SPARE = 2, 4
"""A new pool has room for this many times its runs, and an old one is reused up to this many."""


class Sizes(NamedTuple):
    groups: int
    """They go through one after another, to bound memory."""
    share: int
    """The runs of one group on one device."""
    capacity: int
    """The length of that device's pool. Its spare places hold runs that never start."""
    lanes: Lanes
    problems: int = 1
    """How many such searches the user's own `vmap` may vectorize."""


def sizes_for(
    program: Program,
    traits: Traits,
    runs: int,
    run_bytes: int,
    data: Data,
    padded: bool,
    traced: bool,
) -> Sizes:
    """For the `runs` of one device. Unless `padded`, the sizes fit exactly.

    Lanes can change the rounding, so they follow from the count alone. The capacity cannot, so it
    is that of an earlier compilation if one fits.
    """
    pools = _TRACED_POOLS_IN_AN_ACCELERATOR if traced else _POOLS_IN_AN_ACCELERATOR
    room = max(1, (_CPU_POOL_BYTES if on_cpu() else accelerator_share(pools)) // run_bytes)
    groups, share = even_split(runs, room)
    most = _most_lanes(program, traits, data, traced)
    rounded = min(_rounded_up(share), room)
    lanes = most if rounded > _MANY_TURNS * most else even_split(rounded, most)[1]
    if not padded:
        problems = max(1, min(most, room) // runs)
        return Sizes(groups, share, share, Lanes(min(lanes, share)), problems)
    if last := _go_last(lanes, program):
        lanes += -lanes % _LANES_IN_A_REGISTER
    laid_out = Lanes(lanes, last)
    if share <= lanes:
        return Sizes(groups, share, lanes, laid_out)
    earlier = program.compiled(("capacities", traits, lanes), set)
    fitting = [size for size in earlier if share <= size <= min(_MOST_SPARE * share, room)]
    earlier.add(capacity := min(fitting, default=min(_HEADROOM * share, room)))
    return Sizes(groups, share, capacity, laid_out)


def _go_last(lanes: int, program: Program) -> bool:
    """Whether a CPU can have longer vectors across the runs than within an evaluation."""
    longer = lanes >= max(program.footprint, _FEWEST_LAST_LANES)
    return on_cpu() and longer and program.is_plain and not has_mesh()


def _most_lanes(program: Program, traits: Traits, data: Data, traced: bool) -> int:
    """How many runs to vectorize. The others wait their turn, so finished ones cost nothing."""
    lanes = program.at_once(program.request_footprint(traits.width, traits.along_axes, data))
    if not on_cpu():
        return lanes
    cheap = program.takes_steady_time and program.work < _WORK_OF_AN_ITERATION
    if traits.branches and not (traced and traits.in_step and cheap):
        return 1
    return min(lanes, max(1, _CPU_VARIABLES_AT_ONCE // program.layout.size))


def _rounded_up(count: int) -> int:
    if count == 1:
        return 1
    if count > _MOST_ROUNDED_COARSELY:
        return count + -count % (2 ** (count.bit_length() - 1) // _FINE_STEPS)
    return min(math.floor(step * 2.0 ** math.ceil(math.log2(count / step))) for step in _STEPS)
