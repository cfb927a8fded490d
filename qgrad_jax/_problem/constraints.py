"""SciPy's forms of constraints, as a function that gives inequalities and equalities."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_traced, namespace, require, warn
from qgrad_jax._arrays.constrained import Constrained
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.modules import variables_of
from qgrad_jax._arrays.parts import Parts, flat, parts_of
from qgrad_jax._arrays.types import Array, Variables
from qgrad_jax._arrays.vectors import matmul
from qgrad_jax._calculus.derivatives import matrix_of
from qgrad_jax._calculus.secants import parabolas, positions_inside, shortest_secant
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Probes

_RANGES_OF_A_DICT = {"ineq": (0.0, np.inf), "eq": (0.0, 0.0)}
_KINDS = "a scipy.optimize.LinearConstraint or NonlinearConstraint"


@dataclass(frozen=True)
class _Range:
    """`lower <= matrix @ x <= upper`, or the same of `fun(x, *args)`."""

    name: str
    lower: Any
    upper: Any
    matrix: np.ndarray | None = None
    fun: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    jac: Any = None

    def at(self, x: Variables, xp: Any) -> tuple[Array, Array]:
        values = self._values(x, xp)
        lower, upper = self._sides(values)
        if (traced := is_traced(self.lower, self.upper)) and self.lower is self.upper:
            return values[:0], values - lower
        if traced:  # Which sides are open or equal is not known.
            return xp.concatenate([lower - values, values - upper]), values[:0]
        below, above, equal = _kinds(lower, upper)
        ineq = [lower[below] - values[below], values[above] - upper[above]]
        return xp.concatenate(ineq), values[equal] - lower[equal]

    def slopes_at(self, x: Array, layout: Layout, positions: Array) -> tuple[Array, Array]:
        """On the host, for a flat x. Without `jac`, probes at these `positions` stand in."""
        values = self._values(layout.as_given(x), np)
        if self.matrix is not None:
            rows = self.matrix
        elif callable(self.jac):
            given = self.jac(layout.as_given(x), *self.args)
            rows = matrix_of(given, len(values), layout, self.name, np)
        else:
            points = Probes(x, positions).at(np.arange(positions.size))
            rises = [self._values(layout.as_given(point), np) - values for point in points]
            with np.errstate(all="ignore"):
                sides = np.reshape(rises, (*positions.shape, -1))
                rows = parabolas(sides, (positions - x)[..., None])[0].T
        below, above, equal = _kinds(*self._sides(values))
        return np.concatenate([-rows[below], rows[above]]), rows[equal]

    def _values(self, x: Variables, xp: Any) -> Array:
        if self.fun is None:
            point = flat(variables_of(x), "x", xp)
            values = matmul(xp.asarray(self.matrix, point.dtype), point)
        elif (returned := self.fun(x, *self.args)) is None:
            raise TypeError(f"{self.name} returned None. Is its `return` missing?")
        else:
            values = flat(returned, self.name, xp)
        if any(np.size(side) not in (1, len(values)) for side in (self.lower, self.upper)):
            raise ValueError(
                f"{self.name} has {len(values)} values, but its lb and ub have the shapes "
                f"{np.shape(self.lower)} and {np.shape(self.upper)}. Give one number, or one each."
            )
        return values

    def _sides(self, values: Array) -> list[Array]:
        xp = namespace(self.lower, self.upper)
        return [
            xp.broadcast_to(xp.ravel(xp.asarray(side, values.dtype)), values.shape)
            for side in (self.lower, self.upper)
        ]


def _kinds(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Which values are bounded below, which above, and which are to be equal."""
    equal = lower == upper
    return ~equal & (lower > -np.inf), ~equal & (upper < np.inf), equal


@dataclass(frozen=True)
class Constraints:
    ranges: tuple[_Range, ...] = ()

    @classmethod
    def of(cls, given: Any, n: int) -> Self:
        if given is None:
            return cls()
        if not isinstance(given, Iterable) or isinstance(given, Mapping | str):
            return cls((_range("constraints", given, n),))
        return cls(tuple(_range(f"constraints[{i}]", each, n) for i, each in enumerate(given)))

    def __bool__(self) -> bool:
        return bool(self.ranges)

    def at(self, x: Variables, xp: Any) -> Parts:
        """With a value of 0."""
        ineq, eq = zip(*(each.at(x, xp) for each in self.ranges), strict=True)
        return parts_of(Constrained(0.0, ineq, eq), False, xp)

    def slopes_at(self, x: Array, layout: Layout, region: Region) -> Parts:
        """On the host, for a flat x."""
        distances = shortest_secant(region.eps, True) * np.maximum(abs(x), region.typical_size)
        positions = positions_inside(x, distances, region.lower, region.upper, 1)
        ineq, eq = zip(*(each.slopes_at(x, layout, positions) for each in self.ranges), strict=True)
        # A fixed variable has no probes, and needs no slope.
        rows = [np.where(region.width > 0, np.concatenate(own), 0) for own in (ineq, eq)]
        return Parts(None, rows[0], rows[1], np.empty(0))


def joined(parts: Parts, more: Parts, xp: Any) -> Parts:
    """With the constraints of `more` after its own."""

    def both(first: Array, second: Array) -> Array:
        return xp.concatenate([first, second]) if len(first) else second

    return parts._replace(ineq=both(parts.ineq, more.ineq), eq=both(parts.eq, more.eq))


def checked_tolerance(tolerance: Any) -> float | None:
    if is_traced(tolerance):
        raise TypeError("constraint_tol selects code, so it cannot be traced; make it static.")
    if tolerance is None:
        return None
    wanted = "a finite number of at least 0"
    require("constraint_tol", tolerance, lambda v: v.ndim == 0 and 0 <= v < np.inf, wanted)
    return float(tolerance)


def _range(name: str, given: Any, n: int) -> _Range:
    if isinstance(given, Mapping):
        sides = _RANGES_OF_A_DICT.get(str(given.get("type")).lower())
        if sides is None or not callable(given.get("fun")):
            raise ValueError(
                f"{name} needs a 'type' of 'ineq' (fun(x) >= 0) or 'eq', and a function as 'fun', "
                f"but got {given!r}."
            )
        args = tuple(given.get("args", ()))
        return _Range(name, *sides, fun=given["fun"], args=args, jac=given.get("jac"))
    if not all(hasattr(given, side) for side in ("lb", "ub")):
        raise TypeError(
            f"{name} must be {_KINDS}, but got {given!r}. For g(x) <= 0, pass "
            "NonlinearConstraint(g, -np.inf, 0), or let the objective return qg.Constrained."
        )
    if not hasattr(given, "A") and not callable(getattr(given, "fun", None)):
        raise TypeError(
            f"{name} must be {_KINDS} with a function, but got {given!r}. Pass bounds as lower= "
            "and upper=."
        )
    if np.any(getattr(given, "keep_feasible", False)):
        warn(f"{name} has keep_feasible, which is ignored: only the bounds hold at every point.")
    lower, upper = _sides(name, given.lb, given.ub)
    if not hasattr(given, "A"):
        return _Range(name, lower, upper, fun=given.fun, jac=getattr(given, "jac", None))
    matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    if matrix.shape[1:] != (n,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"The matrix of {name} must be finite, with a column for each of the {n} variables, "
            f"but has the shape {matrix.shape}."
        )
    return _Range(name, lower, upper, matrix=np.array(matrix, float))


def _sides(name: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    if is_traced(lower, upper):
        return (lower, upper) if lower is upper else (jnp.asarray(lower), jnp.asarray(upper))
    try:
        low, high = np.broadcast_arrays(np.array(lower, float), np.array(upper, float))
        valid = bool(((low <= high) & (low < np.inf) & (high > -np.inf)).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"{name} needs numbers with lb <= ub, and -np.inf or np.inf for an open side, but has "
            f"lb={lower!r} and ub={upper!r}."
        )
    return low, high
