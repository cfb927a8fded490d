"""Sets a checked search going, in the host loop or in the compiled one."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._api.objective import UserObjective
from qgrad_jax._arrays.checks import is_array, is_staging, is_traced, leaves_of
from qgrad_jax._arrays.guards import Guards
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.types import FilePath, Objective
from qgrad_jax._compiled_loop import fit as compiled_fit
from qgrad_jax._compiled_loop.engine import CompiledEngine
from qgrad_jax._compiled_loop.ensemble import Ensemble, compiled_limits, placement_for
from qgrad_jax._compiled_loop.whole import run_whole
from qgrad_jax._host_loop import fit as host_fit
from qgrad_jax._host_loop.engine import EveryIteration, HostEngine
from qgrad_jax._host_loop.exchange import Exchange, host_limits
from qgrad_jax._host_loop.workers import Workers
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.hardware import Hardware
from qgrad_jax._runs.history import history_size
from qgrad_jax._runs.result import Result, result_of, with_array_aux
from qgrad_jax._runs.snapshot import Snapshot
from qgrad_jax._runs.status import Status
from qgrad_jax._sensitivity.rules import differentiable, differentiable_aux, differentiable_fit
from qgrad_jax._supervision import progress_bar
from qgrad_jax._supervision.checkpoint import Checkpoint, resumed_from
from qgrad_jax._supervision.engine import Engine
from qgrad_jax._supervision.supervisor import Supervisor


@dataclass(frozen=True)
class Oversight:
    """The options that need Python between iterations."""

    max_time: float | None
    callback: Callable[[Result], Any] | None
    progress: bool | None
    checkpoint: FilePath | None
    guards: Guards
    began: float

    def run(
        self,
        engine: Engine,
        search: Search,
        limits: Limits,
        file: Checkpoint | None,
        saved: Snapshot | None,
        finish: Callable[[Result], Result] = lambda result: result,
    ) -> Result:
        shown = progress_bar.is_wanted(self.progress) and engine.placement.leads
        return Supervisor(
            engine=engine,
            search=search,
            report=partial(result_of, search, limits.max_evals),
            max_time=self.max_time,
            callback=None if self.callback is None else self.guards.around(self.callback),
            bar=progress_bar.ProgressBar(int(limits.max_evals), self.progress) if shown else None,
            checkpoint=file,
            unchecked=saved,
            began=self.began,
        ).run(finish)


def on_the_host(
    search: Search,
    objective: UserObjective,
    oversight: Oversight,
    vectorized: bool,
    executor: Executor | None,
    eval_timeout: float | None,
) -> Result:
    refuse_if(_is_traced(search, objective), host=True)
    search = host_fit.keeping_back(search) if objective.fitting else search
    search, limits = replace(search, serial=executor is None), host_limits(search)
    file, search, saved = resumed_from(oversight.checkpoint, search, objective.args)
    engine = HostEngine(
        Exchange(search, saved),
        objective.on_host(vectorized, executor, oversight.guards),
        None if executor is None else Workers(executor, eval_timeout),
        every_batch=isinstance(oversight.callback, EveryIteration),
    )
    if not objective.fitting:
        return oversight.run(engine, search, limits, file, saved)
    finish = partial(host_fit.with_fit, engine, oversight.max_time, oversight.began)
    return oversight.run(engine, search, limits, file, saved, finish)


def compiled(
    search: Search, objective: UserObjective, oversight: Oversight, hardware: Hardware
) -> Result:
    trace = partial(objective.traced, search.problem.layout)
    program, data = trace()
    hardware, traced = hardware.following(data), _is_traced(search, objective) or is_traced(data)
    with hardware.in_use():
        result = _searched(search, objective, oversight, hardware, program, data, traced)
        try:
            if objective.fitting:
                full = trace(in_full=True)
                fitted = compiled_fit.with_fit(search.problem, *full, result)
                result = differentiable_fit(fitted, *full) if traced else fitted
        except KeyboardInterrupt:
            result = replace(result, status=np.int32(Status.INTERRUPTED))
        return result if traced else _on_device(result, hardware)


def _searched(
    search: Search,
    objective: UserObjective,
    oversight: Oversight,
    hardware: Hardware,
    program: Program,
    data: Data,
    traced: bool,
) -> Result:
    search, limits = search.in_form(program.form), compiled_limits(search, program)
    refuse_if(
        traced,
        max_time=oversight.max_time,
        callback=oversight.callback,
        checkpoint=oversight.checkpoint,
    )
    file, search, saved = resumed_from(oversight.checkpoint, search, objective.args)
    debug_nans = bool(oversight.guards.debug_nans) and not traced
    searched = objective.differentiated(program, data, search)
    ensemble = Ensemble(
        *searched,
        search,
        placement_for(searched[0], hardware, search, traced),
        history=history_size(search, None if saved is None else saved.outcome.history),
        debug_nans=debug_nans,
        traced=traced,
    )
    if traced:
        outcome = differentiable(run_whole(ensemble, limits), search, limits, program, data)
        result = result_of(search, limits.max_evals, outcome, Status.RUNNING)
        arrays = differentiable_aux(ensemble.aux_arrays(outcome), outcome, program, data)
        return with_array_aux(result, arrays, program.aux.around)
    on_nan = partial(_raise_at_nan, objective.called, objective.inputs, search.problem.layout)
    engine = CompiledEngine(ensemble, limits, saved, on_nan if debug_nans else None)
    return oversight.run(engine, search, limits, file, saved)


def _is_traced(search: Search, objective: UserObjective) -> bool:
    return is_staging() or search.is_traced or is_traced(leaves_of(objective.args))


def _on_device(result: Result, hardware: Hardware) -> Result:
    """As anywhere in JAX, it is committed to the device to which its inputs were."""

    def fits(leaf: Any) -> bool:  # An aux may hold text, and constants that JAX would narrow.
        numeric = is_array(leaf) and hasattr(leaf, "dtype")
        return numeric and jax.dtypes.canonicalize_dtype(leaf.dtype, True) == leaf.dtype

    parts = Partition.of(result, fits)
    arrays, others = parts.split(result)
    committed = len(hardware.held) == 1 and hardware.option is None
    return parts.join(jax.device_put(arrays, hardware.held[0] if committed else None), others)


def _raise_at_nan(fun: Objective, args: tuple[Any, ...], layout: Layout, x: np.ndarray) -> None:
    """Evaluate it one operation at a time, so that JAX can point at the user's own line."""
    point = layout.as_given(jnp.asarray(x))
    args = jax.tree.map(lambda a: jnp.asarray(a) if is_array(a) and np.ndim(a) else a, args)
    Guards(debug_nans=True).around(fun)(point, *args)
    raise FloatingPointError(f"invalid value (nan) returned by the objective at {point}")


def refuse_if(traced: bool, **given: Any) -> None:
    for name, value in given.items():
        if traced and value is not None:
            raise ValueError(
                f"{name} needs Python between iterations, so it cannot be used inside jit or vmap, "
                "or be differentiated. "
                "Call minimize outside the transformation; runs=N gives a batch."
            )
