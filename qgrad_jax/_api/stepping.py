"""The pure core, for people who write their own loop."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import as_args
from qgrad_jax._arrays.guards import unguarded
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Args, Key, Objective, PerVariable, Variables
from qgrad_jax._compiled_loop.iteration import iterate
from qgrad_jax._methods.portfolio.methods import Auto
from qgrad_jax._methods.protocol import Method, MethodSpec, as_run_has
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._probing.tracing import trace
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.scales import Box
from qgrad_jax._problem.search import Search, fitted_method
from qgrad_jax._problem.subspace import space_of
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.run import Run, Setup


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class State:
    """A search between two steps: a pytree that `jit`, `vmap`, `scan` and `grad` go through.

    Its contents are private, and a pickled one may not open in a later release.
    """

    _run: Run
    """Without its method, which each step brings."""
    _layout: Layout = field(metadata={"static": True})
    _method_kind: Hashable = field(metadata={"static": True})

    @property
    @unguarded()
    def x(self) -> Variables:
        """Where the search is now, shaped like `x0`."""
        return self._layout.as_given(runs.position(self._run))

    @property
    @unguarded()
    def best_x(self) -> Variables:
        """The best point so far."""
        return self._layout.as_given(self._run.outcome.best_x)

    @property
    def best_fun(self) -> jax.Array:
        """The value there; `inf` until one is finite."""
        return self._run.outcome.best_fun

    @property
    def nfev(self) -> jax.Array:
        """The evaluations so far."""
        return self._run.outcome.nfev

    @property
    def nit(self) -> jax.Array:
        """The steps so far."""
        return self._run.outcome.nit

    def __repr__(self) -> str:
        return f"State(x={self.x}, best_fun={self.best_fun}, nfev={self.nfev})"


class StepInfo(NamedTuple):
    """What one step did.

    Attributes:
        fun: The lowest value among the step's points; for `QGradient` and `QDescent`, at the new
            iterate.
        nfev: The evaluations that the step took.
    """

    fun: jax.Array
    nfev: jax.Array


@unguarded()
def init(
    method: MethodSpec,
    fun: Objective,
    x0: Variables,
    key: Key,
    args: Args = (),
    lower: PerVariable | None = None,
    upper: PerVariable | None = None,
    scale: PerVariable | None = None,
) -> State:
    """Evaluate `fun` at `x0` and return the first `State`. The arguments are those of `minimize`.

    Steps from here draw the same numbers as the first run of `minimize` with this key.
    """
    problem = Problem.of(x0, lower=lower, upper=upper, scale=scale, key=key)
    search = Search.of(problem, Auto() if method is None else method)
    program, data = trace(fun, problem.layout, as_args(args), steady=True)
    cheap = search.traits.along_axes and program.has_cheap_probes(data)
    setup = runs.setup_for(replace(search, cheap_probes=cheap), program.value_eps)
    inputs = search.method, problem.starts[0], problem.box, problem.key, data
    run = program.run(("init", setup), partial(_init, setup=setup), *inputs)
    return State(run, problem.layout, search.method._state_kind())


@unguarded()
def step(
    method: MethodSpec, fun: Objective, state: State, args: Args = ()
) -> tuple[State, StepInfo]:
    """Take one iteration. It is pure, and never stops by itself.

    The state remembers values of `fun`, so `args` should describe the same objective throughout.

    Examples:
        >>> method = qg.QGradient(sigma0=1.0, alpha0=0.5, beta=0.9)
        >>> state = qg.init(method, qg.functions.ackley, jnp.ones(3), key=0)
        >>> state, info = qg.step(method, qg.functions.ackley, state)
        >>> int(state.nfev)
        5
    """
    subspace, best = state._run.setup.subspace, state._run.outcome.best_x
    space = space_of(state._layout, subspace, best)
    fitted = fitted_method(Auto() if method is None else method, space)
    if fitted._state_kind() != state._method_kind:
        raise ValueError(
            f"This state was started by another kind of method than {method!r}; call init with it."
        )
    program, data = trace(fun, state._layout, as_args(args))
    run, info = program.run("step", _step, fitted, state._run, data)
    return replace(state, _run=run), info


def _init(
    program: Program,
    method: Method,
    x: jax.Array,
    box: Box,
    key: jax.Array,
    data: Data,
    *,
    setup: Setup,
) -> Run:
    x, seed = x.astype(program.dtype), runs.seeds(setup, rng.fold_in(key, 0), program.dtype)
    unlimited = jnp.asarray(jnp.iinfo(jnp.int32).max, int)
    method = jax.tree.map(partial(as_run_has, dtype=x.dtype), method)
    return runs.start(setup, method, x, program.evaluation(x, data), box, seed, unlimited).bare


def _step(program: Program, method: Method, run: Run, data: Data) -> tuple[Run, StepInfo]:
    method = jax.tree.map(partial(as_run_has, dtype=program.dtype), method)
    draws = rng.draws(run.key, run.outcome.nit, run.setup.traits.draw_count, program.dtype)
    run = run._replace(method=method, state=method._adopted(run.state))
    moved, _, lowest = iterate(program, run, draws, data)
    return moved.bare, StepInfo(lowest, moved.outcome.nfev - run.outcome.nfev)
