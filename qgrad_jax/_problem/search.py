"""One checked description of a search, which every entry point builds and both loops run."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from qgrad_jax._arrays.checks import count, is_traced, refuse_varying
from qgrad_jax._arrays.types import Scalar
from qgrad_jax._methods.protocol import Method, Traits
from qgrad_jax._problem.limits import Limits, limits_for
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.problem import Problem
from qgrad_jax._problem.subspace import Subspace

_MAX_BATCH = 2**16
_BYTES_PER_BATCH_ENTRY = 400
"""A first estimate, before anything is allocated. The loops check the true size of a run."""


@dataclass(frozen=True)
class Search:
    problem: Problem
    method: Method
    """In `tune`, its leaves have an entry for each run."""
    subspace: Subspace | None
    traits: Traits
    max_evals: Scalar | None
    target: Scalar | None
    tol: Scalar | None
    history: bool | int | None
    batch: int | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method,
        *,
        max_evals: Scalar | None = None,
        target: Scalar | None = None,
        tol: Scalar | None = None,
        history: bool | int | None = None,
        batch: int | None = None,
        host: bool = False,
    ) -> Self:
        subspace = Subspace.of(problem.box)
        n = problem.layout.size if subspace is None else len(subspace.axes)
        check_method(method)
        if batch is not None:
            batch = _checked_batch(batch, problem.layout.size)
            method = method._in_batches(batch, host)
        return cls(
            problem, method, subspace, method._traits(n), max_evals, target, tol, history, batch
        )

    @property
    def is_traced(self) -> bool:
        problem, limits = self.problem, (self.max_evals, self.target, self.tol)
        return is_traced(problem.starts, problem.box, problem.key, self.method, limits)

    def with_every_variable(self) -> Self:
        """The same search, in which the method sees the fixed variables too."""
        return replace(self, subspace=None, traits=self.method._traits(self.problem.layout.size))

    def limits(self, dtype: np.dtype, counter: Any) -> Limits:
        """In the dtypes that the loop has for values and for counts."""
        given = self.max_evals, self.target, self.tol
        return limits_for(self.problem.layout.size, dtype, np.dtype(counter), *given)


def check_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance such as qg.Auto(), qg.QBFGS(), qg.QCG() or "
            f"qg.QGradient(sigma0, alpha0, beta), but got {method!r}."
        )
    for path, leaf in jax.tree.leaves_with_path(method):
        if np.ndim(leaf) != 0:
            raise ValueError(
                f"method{jax.tree_util.keystr(path)} must be a scalar, but has shape "
                f"{np.shape(leaf)}. To try several values, vmap over the method."
            )
    refuse_varying(method)
    return method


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
