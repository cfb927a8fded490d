"""The user's function together with its constraints, in the form that each loop calls."""

import inspect
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.guards import Guards
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.parts import Parts, parts_of
from qgrad_jax._arrays.returns import value_and_aux
from qgrad_jax._arrays.types import Objective, Variables
from qgrad_jax._calculus.derivatives import Derivatives, as_rows, slopes_of
from qgrad_jax._host_loop.evaluations import HostObjective
from qgrad_jax._methods.qdescent import QDescent
from qgrad_jax._methods.qgradient import QGradient
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._probing.tracing import NOT_TRACEABLE, trace
from qgrad_jax._problem.constraints import Constraints, joined
from qgrad_jax._problem.search import Search
from qgrad_jax._runs import noise

_OF_CONSTRAINTS = "With jac, a compiled search needs each of `constraints` to be a function"


def check_calling(fun: Any, executor: Any) -> None:
    """Also starts a forking pool, which must come before JAX's threads do."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, but got {fun!r}.")
    needs_an_instance = isinstance(executor, type) and inspect.isfunction(
        inspect.getattr_static(executor, "submit", None)
    )
    if executor is not None and (needs_an_instance or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), "
            f"but got {executor!r}."
        )
    if isinstance(executor, ProcessPoolExecutor):
        executor.submit(int)


def checked_jac(jac: Any) -> Any:
    """None if secants are to do, which is also what SciPy's names for differences ask for."""
    if isinstance(jac, bool | np.bool_):
        return True if jac else None
    if callable(jac) or (isinstance(jac, str) and jac == "autodiff"):
        return jac
    if jac is None or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs")):
        return None
    raise ValueError(
        'jac must be "autodiff", a function jac(x, *args), or True if fun returns '
        f"(value, gradient), but got {jac!r:.80}."
    )


def objection_to_jac(method: Any, noisy: Any, integer: Any, vectorized: Any) -> str | None:
    """The options that it does not go with."""
    table = {
        "noise. For noisy gradients use Optax": noisy,
        "integer variables": any(np.any(leaf) for leaf in jax.tree.leaves(integer)),
        "vectorized=True, since it is called for single points": vectorized,
        "QGradient or QDescent, which step on secants. Auto, QBFGS and QCG take it": isinstance(
            method, QGradient | QDescent
        ),
    }
    return next((f"jac does not go with {name}." for name, given in table.items() if given), None)


@dataclass(frozen=True)
class Residuals:
    """Marks a function for `minimize` as that of `least_squares`."""

    fun: Objective

    def __call__(self, *inputs: Any) -> Any:
        return self.fun(*inputs)


def _called(fun: Callable[..., Any], takes_key: bool, x: Variables, *args: Any) -> Any:
    return fun(x, *args[:-1], key=rng.typed_key(args[-1])) if takes_key else fun(x, *args)


@dataclass(frozen=True)
class _Reading:
    """Calls a function under a trace. Equal readings share their traces."""

    has_aux: bool
    fitting: bool
    takes_key: bool
    """The raw key then comes as the last of `args`."""
    in_full: bool = False
    """Whether the aux is to be the `Parts`, and the residuals as they came."""

    def __call__(self, fun: Callable[..., Any], x: Variables, *args: Any) -> Any:
        returned, more = _called(fun, self.takes_key, x, *args), None
        if isinstance(fun, _Constraining):
            returned, more = returned
        value, aux = value_and_aux(returned, self.has_aux)
        if more is None and not self.fitting and not isinstance(value, Constrained):
            return returned
        parts = parts_of(value, self.fitting, jnp)
        parts = parts if more is None else joined(parts, more, jnp)
        if self.in_full:
            residuals = value.value if isinstance(value, Constrained) else value
            return parts.value, ([*map(jnp.copy, parts)], residuals)
        return (parts, aux) if self.has_aux else parts


@dataclass(frozen=True, eq=False)
class _Constraining:
    """A new function for each search, so that constraints are traced as they are now."""

    fun: Objective
    constraints: Constraints

    def __call__(self, x: Variables, *args: Any, **key: Any) -> tuple[Any, Parts]:
        returned = self.fun(x, *args, **key)
        try:
            return returned, self.constraints.at(x, jnp)
        except NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace a function in `constraints` ({type(error).__name__}). Write it "
                "with jax.numpy, or pass host=True."
            ) from error


@dataclass(frozen=True, eq=False)
class _Differentiating:
    """Under a trace: its aux is an evaluation and its Jacobian."""

    derivatives: Derivatives
    constraints: Constraints

    def __call__(self, x: Variables, *args: Any) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        own, layout = self.derivatives, Layout.of(x)
        try:
            returned, given = own(x, *args)
        except NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace `jac` ({type(error).__name__}). Write it with jax.numpy, or "
                "pass host=True."
            ) from error
        value = value_and_aux(returned, own.has_aux)[0]
        parts = parts_of(value, own.fitting, jnp)
        slopes = slopes_of(given, value, parts, layout, jnp)
        if self.constraints:
            more, given = Derivatives(
                self._constrained, "autodiff", False, False, subject=_OF_CONSTRAINTS
            )(x)
            parts, slopes = (
                joined(parts, parts_of(more, False, jnp), jnp),
                joined(slopes, given, jnp),
            )
        row = jnp.concatenate(
            [jnp.ravel(part) for part in parts.kept(layout.size) if jnp.size(part)]
        )
        return parts.value, (jnp.copy(row), jnp.copy(as_rows(slopes, own.whole, jnp)))

    def _constrained(self, x: Variables) -> Constrained:
        return Constrained(*self.constraints.at(x, jnp)[:3])


@dataclass(frozen=True)
class UserObjective:
    fun: Objective
    args: tuple[Any, ...]
    has_aux: bool
    fitting: bool
    constraints: Constraints
    key: Any
    """If it takes one: the raw key for evaluations outside the search. It is the first start's."""
    derivatives: Derivatives | None

    @classmethod
    def of(
        cls,
        fun: Objective,
        args: tuple[Any, ...],
        has_aux: bool,
        constraints: Constraints,
        search: Search,
        jac: Any,
    ) -> Self:
        key = noise.first_keys(search.problem.key, 0) if search.facts.keyed else None
        fitting = isinstance(fun, Residuals)
        fun = fun.fun if isinstance(fun, Residuals) else fun
        derivatives = None if jac is None else Derivatives(fun, jac, has_aux, fitting)
        if derivatives is not None and jac is True:
            fun = derivatives.value_alone
        return cls(fun, args, has_aux, fitting, constraints, key, derivatives)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """Of a trace, and of `called`."""
        return self.args if self.key is None else (*self.args, self.key)

    def traced(self, layout: Layout, in_full: bool = False) -> tuple[Program, Data]:
        reading = _Reading(self.has_aux, self.fitting, self.key is not None, in_full)
        has_aux = self.has_aux or in_full
        return trace(
            self._whole, layout, self.inputs, call=reading, has_aux=has_aux, steady=not in_full
        )

    def differentiated(self, program: Program, data: Data, search: Search) -> tuple[Program, Data]:
        """With `jac`, the program that also gives what the search wants of that."""
        if self.derivatives is None:
            return program, data
        # Forward mode traces through a `custom_vjp`, and fails only when it is compiled.
        whole, forward = search.traits.jacobian == "all", not program.has_custom_vjp
        own = replace(self.derivatives, whole=whole, may_go_forward=forward)
        both = _Differentiating(own, self.constraints)
        return program.with_derivatives(data, *trace(both, program.layout, self.args, has_aux=True))

    def called(self, x: Variables, *args: Any) -> Any:
        """With its constraints, one JAX operation at a time."""
        return _called(self._whole, self.key is not None, x, *args)

    def on_host(self, vectorized: bool, executor: Any, guards: Guards) -> HostObjective:
        fun, derivatives = self.fun if executor else guards.around(self.fun), self.derivatives
        if derivatives is not None and not executor:
            derivatives = replace(derivatives, fun=guards.around(derivatives.fun))
        options = vectorized, self.has_aux, self.fitting, self.constraints, self.key, derivatives
        return HostObjective(fun, self.args, *options)

    @property
    def _whole(self) -> Objective:
        return _Constraining(self.fun, self.constraints) if self.constraints else self.fun
