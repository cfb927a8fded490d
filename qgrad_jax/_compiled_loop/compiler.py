"""Asks XLA for the CPU settings that suit a loop of many kernels.

They apply to the user's objective too. So each only chooses a code generator or an effort: those
that change how buffers are shared have miscompiled nested loops.
"""

import enum
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_staging
from qgrad_jax._arrays.devices import on_cpu
from qgrad_jax._runs.placement import Placement


class Kernels(enum.Enum):
    """Where a program's time goes."""

    SMALL = enum.auto()
    """From one small kernel to the next, so that optimizing them does not pay."""
    LONG = enum.auto()
    """Into long vectors of runs, terms or points, which repay a slow compilation."""
    ACROSS_LANES = enum.auto()
    """Into vectors of runs, too short to share among threads. XLA's library of sums would have
    their terms written out first."""


_OPTIONS_FOR: dict[Kernels, dict[str, Any]] = {
    Kernels.SMALL: {
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
    },
    Kernels.LONG: {},
    Kernels.ACROSS_LANES: {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_use_fusion_emitters": False,
    },
}


def jit(
    function: Callable[[Any, Any], Any], placement: Placement, kernels: Kernels
) -> Callable[[Any, Any], Any]:
    """`placement.shard(function)`, compiled. Only an outermost `jit` may have options."""
    sharded = placement.shard(function)
    plain = jax.jit(sharded)
    # Left to itself, XLA replicates an empty result, and a call with that would compile anew.
    fixed: dict[str, Any] = {"out_shardings": placement.by_run} if placement.devices else {}

    @cache
    def outermost(tuned: bool) -> Callable[[Any, Any], Any]:
        return jax.jit(sharded, compiler_options=_options(kernels) if tuned else None, **fixed)

    return lambda *inputs: (plain if is_staging() else outermost(on_cpu()))(*inputs)


@cache
def _options(kernels: Kernels) -> dict[str, Any]:
    """Those that this XLA knows, and that the user has not set."""
    chosen = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _OPTIONS_FOR[kernels].items() if name not in chosen}
    if not options or _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
