"""One checked description of a search, which every entry point builds and both loops run."""

import contextlib
import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from qgrad_jax._arrays.checks import count, flag, is_traced, namespace, refuse_varying
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods.protocol import Facts, Method, MethodSpec, Traits, as_run_has, patience_for
from qgrad_jax._methods.space import Space
from qgrad_jax._problem.constraints import checked_tolerance
from qgrad_jax._problem.limits import Limits, default_budget, limits_for
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.subspace import Subspace, space_of

_MAX_BATCH = 2**16
_BYTES_PER_EVALUATED_NUMBER = 64
_BYTES_PER_BATCH_ENTRY = 400
"""A first estimate, before anything is allocated. The loops check the true size of a run."""


class Noise(enum.IntEnum):
    NONE = 0
    FOUND = 1
    """It was not declared, but the objective has shown it."""
    DECLARED = 2
    KEYED = 3

    @classmethod
    def of(cls, noisy: Any, takes_key: Any = False) -> "Noise":
        noisy, takes_key = flag("noisy", noisy), flag("takes_key", takes_key)
        return cls.KEYED if takes_key else cls.DECLARED if noisy else cls.NONE


@dataclass(frozen=True)
class Search:
    problem: Problem
    method: Method
    subspace: Subspace | None
    max_evals: Scalar | None
    target: Scalar | None
    tol: Scalar | None
    history: bool | int | None
    batch: int | None
    host: bool = False
    form: Form = PLAIN
    """On the host it has no vector until an evaluation has shown one."""
    noise: Noise = Noise.NONE
    jac: bool = False
    kept_back: int = 0
    """Of each run's budget, for what follows the search."""
    cheap_probes: bool = False
    serial: bool = True
    """As in `Facts`, if it is on the host."""
    method_of_each_run: Method | None = None
    """In `tune`: like `method`, with an entry for each run in its leaves."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: MethodSpec,
        *,
        max_evals: Scalar | None = None,
        target: Scalar | None = None,
        tol: Scalar | None = None,
        history: bool | int | None = None,
        batch: int | None = None,
        host: bool = False,
        constraint_tol: Scalar | None = None,
        noise: Noise = Noise.NONE,
        jac: bool = False,
    ) -> Self:
        if batch is not None:
            batch = _checked_batch(batch, problem.layout.size)
        form, limits = Form(tolerance=checked_tolerance(constraint_tol)), (max_evals, target, tol)
        subspace = Subspace.of(problem.box)
        with jax.enable_x64(True) if host else contextlib.nullcontext():
            space = space_of(problem.layout, subspace, problem.box.lower)
            fitted = fitted_method(method, space)
        search = cls(problem, fitted, subspace, *limits, history, batch, host, form, noise, jac)
        if search.traits.fixed_cost and not search.traits.along_axes:
            require_memory(
                _BYTES_PER_EVALUATED_NUMBER * search.traits.width * space.n,
                f"A round of {search.traits.width:,} points of {space.n:,} variables",
                "Use fewer directions; or replace_with_q_gradient, which takes them in chunks.",
            )
        return search

    def methods(self, dtype: Any) -> Method:
        """With an entry for each run in every leaf."""

        def for_each_run(leaf: Any) -> Any:
            leaf = as_run_has(leaf, dtype)
            return namespace(leaf).broadcast_to(leaf, (self.problem.runs, *leaf.shape))

        with np.errstate(over="ignore"):
            if self.method_of_each_run is None:
                return jax.tree.map(for_each_run, self.method)
            return jax.tree.map(lambda leaf: as_run_has(leaf, dtype), self.method_of_each_run)

    @cached_property
    def facts(self) -> Facts:
        box, every = self.problem.box, np.arange(self.problem.layout.size)
        free = every if self.subspace is None else self.subspace.axes
        integer = np.False_ if box.integer is None else box.integer[free]
        return Facts(
            n=len(free),
            bounded=box.lower is not None,
            constraints=self.form.constraints > 0,
            residuals=self.form.residuals > 0,
            integers=bool(integer.any()),
            only_integers=bool(integer.all()),
            cheap_probes=self.cheap_probes,
            batch=self.batch or 1,
            host=self.host,
            noisy=bool(self.noise),
            keyed=self.noise == Noise.KEYED,
            jac=self.jac,
            serial=self.host and self.serial,
        )

    @cached_property
    def traits(self) -> Traits:
        traits = self.method._traits(self.facts)
        if not self.noise:
            return traits
        return traits._replace(branches=True, patience=patience_for(self.facts))

    def found_noisy(self) -> Self:
        return self if self.noise else replace(self, noise=Noise.FOUND)

    def in_form(self, form: Form) -> Self:
        """For evaluations of these sizes. Raises if the method cannot take them."""
        form = replace(form, tolerance=self.form.tolerance)
        plain = form.columns == self.form.columns == 1 and self.problem.box.integer is None
        if plain or form == self.form:
            return self
        search = replace(self, form=form)
        require_memory(
            _BYTES_PER_EVALUATED_NUMBER * search.traits.width * form.columns,
            f"A round of {search.traits.width:,} points with {form.described()}",
            "Combine constraints, as by their maximum, or use fewer variables or a smaller batch.",
        )
        return search

    def require_constraints(self) -> None:
        """So that a method that takes none says so before anything is evaluated."""
        self.in_form(Form(inequalities=1))

    @property
    def most_points(self) -> float:
        """That a run with integer variables can evaluate."""
        (lower, upper, _, integer), n = self.problem.box, self.problem.layout.size
        budget = (
            self.limits(np.dtype(float), np.int64).max_evals
            if not is_traced(self.max_evals, self.target, self.tol)
            else default_budget(n)
        )
        if lower is None or is_traced(lower, upper) or (~integer & (lower < upper)).any():
            return budget
        with np.errstate(over="ignore"):
            return min(budget, 2 * np.prod(upper - lower + 1, dtype=float))

    @property
    def is_traced(self) -> bool:
        problem, limits = self.problem, (self.max_evals, self.target, self.tol)
        return is_traced(problem.starts, problem.box, problem.key, self.method, limits)

    def limits(self, dtype: np.dtype, counter: Any) -> Limits:
        """In the dtypes that the loop has for values and for counts."""
        given = self.max_evals, self.target, self.tol
        limits = limits_for(self.problem.layout.size, dtype, np.dtype(counter), *given)
        return (
            limits._replace(max_evals=limits.max_evals - self.kept_back)
            if self.kept_back
            else limits
        )


def fitted_method(method: Any, space: Space) -> Method:
    if not isinstance(method, MethodSpec):
        raise TypeError(
            "method must be an instance such as qg.Auto(), qg.QBFGS(), qg.QCG(), "
            "qg.QGradient(sigma0, alpha0, beta) or qg.QDescent(optimizer, sigma), but got "
            f"{method!r}."
        )
    refuse_varying(fitted := method._method(space))
    return fitted


def _checked_batch(batch: Any, n: int) -> int:
    batch = count("batch", batch)
    if batch > _MAX_BATCH:
        raise ValueError(
            f"batch can be at most {_MAX_BATCH:,}, but got {batch:,}. To fill a wider machine, "
            "compile several runs."
        )
    what = f"A batch of {batch:,} points of {n:,} variables"
    require_memory(_BYTES_PER_BATCH_ENTRY * batch * n, what, "Use a smaller batch.")
    return batch
