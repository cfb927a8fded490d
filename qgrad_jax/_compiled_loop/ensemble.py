"""Fits the runs of a search to a traced objective and to the devices."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import held, is_traced
from qgrad_jax._arrays.types import Array
from qgrad_jax._compiled_loop.compiler import Kernels
from qgrad_jax._compiled_loop.functions import Functions, fits_numpy, inside, start, start_in_numpy
from qgrad_jax._compiled_loop.sizes import sizes_for
from qgrad_jax._compiled_loop.turns import evaluating_in_turns
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.scales import Box
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.hardware import Hardware
from qgrad_jax._runs.outcome import Outcome
from qgrad_jax._runs.placement import Placement
from qgrad_jax._runs.result import Result, with_array_aux
from qgrad_jax._runs.run import Run, Setup, setup_for

_COPIES_OF_A_POOL = 4
_WORK_WORTH_A_LOOKUP = 100_000
"""In additions. A cheaper objective is evaluated again sooner than its value could be looked up."""


def compiled_limits(search: Search, program: Program) -> Limits:
    return search.limits(program.dtype, jax.dtypes.canonicalize_dtype(int))


def placement_for(program: Program, hardware: Hardware, search: Search, traced: bool) -> Placement:
    """JAX keeps side effects in order only on one device."""
    runs, width = search.problem.runs, search.traits.most_paid
    if runs == 1 and width is not None and not program.calls_back:
        devices = Placement.of(hardware, width, traced).devices
        return Placement(devices, by_point=len(devices) > 1)
    if not program.has_ordered_effects:
        return Placement.of(hardware, runs, traced)
    if hardware.option is not None and Placement.of(hardware, runs, traced).count > 1:
        raise ValueError(
            "The objective has a callback with ordered=True, which JAX runs on one device only. "
            "Leave out devices, or pass ordered=False."
        )
    return Placement(())


class Ensemble:
    def __init__(
        self,
        program: Program,
        data: Data,
        search: Search,
        placement: Placement,
        *,
        history: int = 0,
        debug_nans: bool = False,
        traced: bool = False,
    ) -> None:
        self._objective, along_axes = program, search.traits.along_axes
        self.program = program = program.reusable(along_axes, data, traced)
        structured = along_axes and program.analysis(data)[1] is not None
        search = replace(search, cheap_probes=structured and program.has_cheap_probes(data))
        self.search, self.data, problem, traits = search, data, search.problem, search.traits
        self.method = search.methods(program.dtype)
        costly = program.calls_back or program.work > _WORK_WORTH_A_LOOKUP
        setup = setup_for(
            search,
            program.value_eps,
            history=history,
            remembers=traits.fixed_cost is None and costly and not structured,
            debug_nans=debug_nans,
            by_point=placement.by_point,
        )
        kind = setup, jax.tree.structure((self.method, problem.box)), jax.typeof(0)
        self.blank = program.compiled(("blank", kind), partial(self._blank, setup, traced))
        run_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.blank))
        require_memory(
            _COPIES_OF_A_POOL * run_bytes + program.footprint * program.dtype.itemsize,
            "One run and one evaluation of the objective",
            "Use fewer variables, a shorter history or smaller arrays in the objective.",
            on_device=True,
        )
        require_memory(
            2 * problem.runs * self._objective.aux_bytes,
            f"The aux of {problem.runs:,} runs",
            "Return less from the objective, or use fewer runs.",
            on_device=True,
        )
        padded = not (traced or program.calls_back or placement.spans_processes)
        each = -(-problem.runs // placement.count)
        sizes = sizes_for(program, traits, each, run_bytes, data, padded, traced)
        vectorizes = structured or sizes.lanes.width > 1 or (costly and traits.light)
        kernels = Kernels.LONG if vectorizes else Kernels.SMALL
        kernels = Kernels.ACROSS_LANES if sizes.lanes.last else kernels
        self.functions = Functions(program, setup, placement, sizes, kernels)

    def places(self, group: int) -> tuple[Array, Array]:
        return self.functions.places(group, self.search.problem.runs)

    def with_aux(self, result: Result, outcome: Outcome) -> Result:
        return with_array_aux(result, self.aux_arrays(outcome), self._objective.aux.around)

    def aux_arrays(self, outcome: Outcome) -> list[Any]:
        """The loop carries no aux: it comes from one more evaluation of each run's best point."""
        program, box, arrays = self._objective, self.search.problem.box, []
        if any(program.aux.partition.chosen):
            aux_at = partial(evaluating_in_turns, _aux_at, len(outcome.best_x) * program.footprint)
            arrays = program.run("aux", aux_at, *held((outcome.best_x, box, self.data)))
        return arrays if is_traced(outcome, arrays) else jax.device_get(arrays)

    def _blank(self, setup: Setup, traced: bool) -> Run:
        """The shapes of a pool of one run."""
        problem, dtype = self.search.problem, self.program.dtype
        method, starts = jax.tree.map(lambda leaf: leaf[:1], (self.method, problem.starts))
        evaluations = np.zeros((1, self.program.columns), dtype)
        by_place = (
            method,
            starts.astype(dtype),
            evaluations,
            np.zeros(1, np.int32),
            np.ones(1, bool),
        )
        shared = problem.box, problem.key, jax.dtypes.canonicalize_dtype(int).type(1)
        if traced or not fits_numpy(setup):
            return jax.eval_shape(partial(start, setup), by_place, shared)
        one = start_in_numpy(setup, by_place, shared)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), one)


def _aux_at(program: Program, points: jax.Array, box: Box, data: Data) -> list[Any]:
    return program.map(lambda x: program.value_and_aux(x, data)[1], inside(points, box))
