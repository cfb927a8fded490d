"""Finds the three parameters of the paper's method."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from qgrad_jax._api.keywords import with_keyword_advice
from qgrad_jax._api.objective import check_calling
from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import as_args, count, leaves_of
from qgrad_jax._arrays.types import (
    Args,
    Devices,
    Key,
    Objective,
    PerVariable,
    Scalar,
    StartSampler,
    Variables,
)
from qgrad_jax._compiled_loop.engine import CompiledEngine
from qgrad_jax._compiled_loop.ensemble import Ensemble, compiled_limits, placement_for
from qgrad_jax._host_loop.engine import HostEngine
from qgrad_jax._host_loop.evaluations import HostObjective
from qgrad_jax._host_loop.exchange import Exchange, host_limits
from qgrad_jax._host_loop.workers import Workers
from qgrad_jax._methods.protocol import as_pytree
from qgrad_jax._methods.qgradient import QGradient
from qgrad_jax._probing.tracing import trace
from qgrad_jax._problem.constraints import Constraints
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.hardware import Hardware
from qgrad_jax._supervision import progress_bar
from qgrad_jax._supervision.engine import Engine

_ELITE_SHARE = 1 / 6
_FINALISTS = 4
_FINAL_BATCHES = 3
# The fastest candidates that always succeeded were partly lucky. So each finalist has a twin that
# cools this much slower, and the twin wins if it succeeds as often.
_CAUTION = 1.2


class TuningTable(NamedTuple):
    """Every candidate that `tune` tried, as NumPy columns: the finalists first, best first.

    Attributes:
        sigma0: The candidate's parameter.
        alpha0: Likewise.
        beta: Likewise.
        runs: The runs that it was given.
        success: The share that reached the target.
        nfev: The median evaluations of those; NaN if there were none.
        fun: The median of the runs' best values.
    """

    sigma0: np.ndarray
    alpha0: np.ndarray
    beta: np.ndarray
    runs: np.ndarray
    success: np.ndarray
    nfev: np.ndarray
    fun: np.ndarray


@as_pytree
@dataclass(frozen=True)
class TunedQGradient(QGradient):
    """A `QGradient` that carries the evidence for its parameters.

    Attributes:
        table: The `TuningTable`. JAX transformations drop it.
    """

    table: TuningTable | None = field(default=None, compare=False, repr=False)

    def _name(self) -> str:
        return QGradient.__name__


@with_keyword_advice
def tune(
    fun: Objective,
    x0: Variables | None = None,
    *,
    args: Args = (),
    init: StartSampler | None = None,
    lower: PerVariable | None = None,
    upper: PerVariable | None = None,
    scale: PerVariable | None = None,
    target: Scalar | None = None,
    max_evals: Scalar | None = None,
    two_sided: bool = False,
    key: Key = 0,
    runs: int | None = None,
    candidates: int | None = None,
    rounds: int = 5,
    host: bool = False,
    vectorized: bool = False,
    executor: Executor | None = None,
    progress: bool | None = None,
    devices: Devices | None = None,
) -> TunedQGradient:
    """Search `sigma0`, `alpha0` and `beta`.

    Each round runs every candidate from `runs` fresh seeds, all in one batch, and draws
    the next candidates near the best. The best few then share three more batches, as a final.
    Candidates rank by their share of runs that reach `target`, then by evaluations; or, short of
    the target, by their median value. It costs up to `(rounds + 3) * candidates * runs * max_evals`
    evaluations. The other arguments are those of `minimize`.

    Args:
        fun: The objective.
        x0: The start.
        runs: Seeds for each candidate in a round: by default 8, or 3 on the host.
        candidates: Candidates in a round: by default 48, or 16 on the host.
        rounds: Rounds before the final.

    Returns:
        A method to pass to `minimize`, with all the trials as `.table`.
    """
    args, host = as_args(args), bool(host or vectorized or executor is not None)
    check_calling(fun, executor)
    runs = count("runs", (3 if host else 8) if runs is None else runs)
    candidates = count("candidates", (16 if host else 48) if candidates is None else candidates)
    rounds = count("rounds", rounds)
    raw_key = np.asarray(rng.key_data(key))
    generator = np.random.default_rng(raw_key.tolist())

    def search_for(stage: int) -> Search:
        problem = Problem.of(
            x0,
            init=init,
            lower=lower,
            upper=upper,
            scale=scale,
            key=rng.fold_in(raw_key, stage),
            runs=candidates * runs,
            host=host,
        )
        stand_in = QGradient(1.0, 1.0, 0.5, two_sided)
        return Search.of(problem, stand_in, max_evals=max_evals, target=target, host=host)

    hardware = Hardware(None)
    if not host:
        hardware = Hardware(devices).following(x0, leaves_of(args), lower, upper, key)
    with hardware.in_use():
        search = search_for(0)
        trials = (
            _host_trials(search, fun, args, vectorized, executor)
            if host
            else _compiled_trials(search, fun, args, hardware)
        )
    first, limits = search.problem, trials.limits
    iterations = max(2.0, int(limits.max_evals) / (search.traits.fixed_cost or 1))

    def try_out(points: np.ndarray, stages: range, budget: float) -> TuningTable:
        parameters = _parameters(points, limits.target.dtype)
        owner = np.arange(first.runs) % len(points)
        sigma0, alpha0, beta = parameters[owner].T
        method, allowed = QGradient(sigma0, alpha0, beta, two_sided), min(budget, limits.max_evals)
        ends = []
        for stage in stages:
            own = replace(search_for(stage), method_of_each_run=method, max_evals=int(allowed))
            engine = trials.engine_for(own)
            try:
                while not engine.finished:
                    engine.advance(np.inf, watched=False)
            finally:
                engine.halt()
            outcome = engine.outcome()
            ends.append((owner, outcome.best_fun, outcome.nfev))
            bar.update()
        owners, best, nfev = map(np.concatenate, zip(*ends, strict=True))
        return _tabulate(parameters, owners, best, nfev, limits.target)

    points = _first_points(generator, candidates, np.asarray(first.region().width), iterations)
    tried, tables, budget = [], [], np.inf
    with (
        trials.hardware.in_use(),
        tqdm(
            total=rounds + _FINAL_BATCHES,
            desc="tuning",
            disable=not progress_bar.is_wanted(progress),
            delay=progress_bar.delay(progress),
        ) as bar,
    ):
        for stage in range(rounds):
            tried.append(points)
            tables.append(try_out(points, range(stage, stage + 1), budget))
            table = _joined(tables)
            order = _ranking(table)
            elite = order[: max(2, round(candidates * _ELITE_SHARE))]
            points = _points_near(generator, np.concatenate(tried)[elite], candidates, 0.7**stage)
            if (table.success[elite] == 1).all():  # Much slower candidates can no longer win.
                budget = 2 * table.nfev[elite].max()

        finalists = np.repeat(np.concatenate(tried)[order[:_FINALISTS]], 2, axis=0)[:candidates]
        cautious = np.arange(len(finalists)) % 2
        finalists += cautious[:, None] * np.log([1, _CAUTION, 1 / _CAUTION])
        final = try_out(finalists, range(rounds, rounds + _FINAL_BATCHES), budget)
    preferred = _ranking(final._replace(nfev=final.nfev / _CAUTION ** (2 * cautious)))
    table = _joined([_rows(final, preferred), _rows(table, order)])
    sigma0, alpha0, beta = (float(column[0]) for column in table[:3])
    return TunedQGradient(sigma0, alpha0, beta, two_sided, table)


class _Trials(NamedTuple):
    engine_for: Callable[[Search], Engine]
    limits: Limits
    hardware: Hardware


def _compiled_trials(
    search: Search, fun: Objective, args: tuple[Any, ...], hardware: Hardware
) -> _Trials:
    program, data = trace(fun, search.problem.layout, args, steady=True)
    hardware = hardware.following(data)
    placement = placement_for(program, hardware, search, traced=False)

    def engine_for(search: Search) -> Engine:
        ensemble = Ensemble(program, data, search, placement)
        return CompiledEngine(ensemble, compiled_limits(search, program), None)

    return _Trials(engine_for, compiled_limits(search, program), hardware)


def _host_trials(
    search: Search, fun: Objective, args: tuple[Any, ...], vectorized: bool, executor: Any
) -> _Trials:
    objective = HostObjective(fun, args, vectorized, False, False, Constraints.of((), 0))

    def engine_for(search: Search) -> Engine:
        workers = None if executor is None else Workers(executor, None)
        return HostEngine(Exchange(search, None), objective, workers, every_batch=False)

    return _Trials(engine_for, host_limits(search), Hardware(None))


def _first_points(
    generator: np.random.Generator, count: int, width: np.ndarray, iterations: float
) -> np.ndarray:
    """Logarithms of sigma0, of the whole path alpha0 / (1 - beta), and of the cooling rate.

    The path must about cover the distance to the minimum whatever the cooling, so unlike alpha0 it
    can be chosen apart from beta.
    """
    distance = float(np.linalg.norm(width.astype(float))) or 1.0
    typical = distance / len(width) ** 0.5
    low = np.log([typical / 300, distance, min(4 / iterations, 0.1)])
    high = np.log([typical * 10, distance * 50, 0.4])
    strata = generator.permuted(np.tile(np.arange(count), (3, 1)), axis=1).T
    return low + (high - low) * (strata + generator.random((count, 3))) / count


def _points_near(
    generator: np.random.Generator, elite: np.ndarray, count: int, boldness: float
) -> np.ndarray:
    weights = 1 / np.arange(1, len(elite) + 1)
    parents = elite[generator.choice(len(elite), count, p=weights / weights.sum())]
    return parents + boldness * np.array([1.2, 0.7, 0.6]) * generator.standard_normal((count, 3))


def _parameters(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    sigma0, path, rate = np.exp(points).T
    rate = np.clip(rate, 2 * np.finfo(dtype).eps, 0.9)
    return np.stack([sigma0, path * rate, 1 - rate], axis=1)


def _tabulate(
    parameters: np.ndarray, owner: np.ndarray, best: np.ndarray, nfev: np.ndarray, target: float
) -> TuningTable:
    rows = []
    for index, candidate in enumerate(parameters):
        own = owner == index
        reached = nfev[own & (best <= target)]
        median = np.median(reached) if len(reached) else np.nan
        rows.append([*candidate, own.sum(), len(reached) / own.sum(), median, np.median(best[own])])
    table = TuningTable(*np.array(rows).T)
    return table._replace(runs=table.runs.astype(int))


def _ranking(table: TuningTable) -> np.ndarray:
    return np.lexsort((table.fun, np.nan_to_num(table.nfev), -table.success))


def _rows(table: TuningTable, order: np.ndarray) -> TuningTable:
    return TuningTable(*(column[order] for column in table))


def _joined(tables: list[TuningTable]) -> TuningTable:
    return TuningTable(*map(np.concatenate, zip(*tables, strict=True)))
