"""What every method provides, and so all that the loops know of one."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import namespace
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._methods.space import Space

M = TypeVar("M", bound="Method")
S = TypeVar("S")

_PATIENCE, _PATIENCE_IN_ROUNDS = 1000, 100
"""With `tol`; the first is in evaluations a variable. Enough for the quick global phases, and about
where SciPy's global methods stop."""

Step: TypeAlias = Generator[Request, Answer, S]
"""An iteration: `answer = yield request` asks and is told, and `return` gives the next state."""


class Traits(NamedTuple):
    """What a loop must know of a method before it runs, on a given problem."""

    draw_count: int
    """For one iteration."""
    width: int
    """The slots of its largest request."""
    along_axes: bool
    """Whether it asks for `Probes`."""
    fixed_cost: int | None = None
    """The evaluations of every iteration, which is then begun only if it fits the budget, and of
    which only a point asked for alone can be the best. If None, an iteration is a single request,
    which the budget may cut short, and in which known points cost nothing."""
    branches: bool = False
    """Whether runs take different branches, so that a CPU had better not vectorize them."""
    in_step: bool = False
    """Whether it pays all the same, as for small fits with `jac`, which keep to one branch."""
    leading: tuple[int, ...] = ()
    """Numbers of first slots, beside 1, that a request often wants alone."""
    light: bool = False
    """Whether its own work is small beside that of a costly objective."""
    most_paid: int | None = None
    """On the host, a request is answered only as far as this many unknown points. The mask of the
    answer's request says how far that was."""
    patience: int | None = None
    """With `tol`, a run ends after this many evaluations without a gain."""
    samples: int = 1
    """How many an iteration's requests name, from 0 on: see `Request.samples`."""
    jacobian: Literal["value", "all"] | None = None
    """With `jac`, the part of an evaluation whose derivatives it asks for."""


class Facts(NamedTuple):
    """What is known of a problem before anything is compiled."""

    n: int
    """The variables that are not fixed."""
    bounded: bool = False
    constraints: bool = False
    residuals: bool = False
    integers: bool = False
    only_integers: bool = False
    cheap_probes: bool = False
    """Whether structure makes a probe cheaper than writing out a point."""
    batch: int = 1
    host: bool = False
    noisy: bool = False
    keyed: bool = False
    """Whether the objective takes a key."""
    jac: bool = False
    serial: bool = False
    """Whether the host evaluates one point after another, so that only their number counts."""


class Start(NamedTuple):
    x: Array
    value: Array
    vector: Array
    """The evaluation at `x`."""
    budget: Array
    """The evaluations that are left."""
    uniform: Array
    """A draw on (0, 1) for each variable."""
    key: Array
    """The run's, for a method that needs more draws than those."""
    facts: Facts


class Claim(NamedTuple):
    """A point that meets its equalities as closely as the floats there allow."""

    x: Array
    evaluation: Array
    allowance: Array
    """For each constraint; zeros if nothing is claimed."""


class MethodState(Protocol):
    """That of a method which takes constraints also has a `claim`; or under noise,
    `constraint_sizes` and `restored`.
    """

    @property
    def x(self) -> Array:
        """Where the search is now. Under noise, the point that it recommends."""

    @property
    def restarts(self) -> Array:
        """How many fresh attempts have ended; `tol` compares the best value between them."""


class MethodSpec(ABC):
    """What `method=` takes: `Auto`, `QBFGS`, `QCG`, `QGradient` or `QDescent`. Each is a pytree.

    Its methods are the loops' business and may change; use `init` and `step`.
    """

    @abstractmethod
    def _method(self, space: Space) -> "Method":
        """As the loops run it for these variables, with arrays for its leaves."""


class Method(MethodSpec):
    """A search on flat vectors."""

    # The same code runs traced by JAX and in NumPy: see `_arrays/backends.py`.

    _revision: ClassVar[int] = 1
    """Raise this when the state changes meaning; older checkpoints then restart from their best."""

    @abstractmethod
    def _traits(self, facts: Facts) -> Traits:
        """Raises if the method cannot take such a problem."""

    @abstractmethod
    def _init(self, start: Start, region: Region) -> MethodState: ...

    @abstractmethod
    def _step(self, state: Any, region: Region, draws: Draws) -> Step[Any]: ...

    @abstractmethod
    def _is_valid(self) -> Any:
        """The check for traced hyperparameters, which cannot raise."""

    def _informed(self, state: Any, points: np.ndarray, values: np.ndarray, unasked: bool) -> Any:
        """Of evaluations made elsewhere, the lowest first. If `unasked`, its request may change."""
        return state

    def _name(self) -> str:
        """Its name in checkpoints."""
        return type(self).__name__

    def _options(self) -> dict[str, Any]:
        """What a checkpoint must match exactly."""
        return {field.name: getattr(self, field.name) for field in hyperparameters(type(self))}

    def _behaviour(self) -> dict[str, Any]:
        """Computed arrays, which a checkpoint must match up to rounding."""
        return {}

    def _state_kind(self) -> Hashable:
        """Methods of one kind can take steps from each other's states."""
        return jax.tree.structure(self)

    def _adopted(self, state: Any) -> Any:
        """The state of another method of its kind, without what that one worked out in advance."""
        return state

    def _method(self, space: Space) -> "Method":
        def number(path: Any, leaf: Any) -> Any:
            if np.ndim(leaf) != 0:
                raise ValueError(
                    f"method{jax.tree_util.keystr(path)} must be a scalar, but has shape "
                    f"{np.shape(leaf)}. To try several values, vmap over the method."
                )
            return namespace(leaf).asarray(leaf, float)

        return jax.tree.map_with_path(number, self)


def patience_for(facts: Facts) -> int:
    return min(max(_PATIENCE * facts.n, _PATIENCE_IN_ROUNDS * facts.batch), 2**31 - 1)


def as_run_has(leaf: Array, dtype: Any) -> Array:
    """All the floats of a run have one dtype."""
    return leaf.astype(dtype)[()] if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def refusal(method: str, what: str) -> ValueError:
    return ValueError(
        f"{method} cannot take {what}. Use method=qg.Auto(), the default, or qg.QBFGS()."
    )


def static(default: Any) -> Any:
    """A field that selects code, and so cannot be traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def hyperparameters(cls: type[Method]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(cls) if field.compare]  # type: ignore[arg-type]


def as_pytree(cls: type[M]) -> type[M]:
    """Register a dataclass of hyperparameters.

    Unlike `register_dataclass`, rebuilding skips the checks: JAX rebuilds pytrees around
    gradients and placeholders, which are not valid hyperparameters.
    """
    fields = hyperparameters(cls)
    fixed = [f.name for f in fields if f.metadata.get("static")]
    traced = [f.name for f in fields if f.name not in fixed]

    def flatten(method: M) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
        return children, tuple(getattr(method, name) for name in fixed)

    def rebuild(options: tuple[Any, ...], children: Any) -> M:
        method = object.__new__(cls)
        vars(method).update(zip([*fixed, *traced], [*options, *children], strict=True))
        return method

    jax.tree_util.register_pytree_with_keys(cls, flatten, rebuild)
    return cls
