"""From the user's `x0`, `init`, bounds, `scale`, `key` and `runs` to flat, checked arrays."""

import contextlib
import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import is_traced, namespace, refuse_varying, warn
from qgrad_jax._arrays.devices import sparing_accelerators
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Key, PerVariable, StartSampler, Variables
from qgrad_jax._methods.region import Region
from qgrad_jax._problem.bounds import flat_bounds, nearest, refuse_where, rounded_inward
from qgrad_jax._problem.integers import integer_mask, made_whole, whole_bounds
from qgrad_jax._problem.labels import all_aligned
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.scales import Box, region_for
from qgrad_jax._problem.starts import (
    drawn,
    first_of,
    given,
    in_box,
    lists_as_arrays,
    row_count,
    run_count,
    start_keys,
    with_leading_axis,
)

# Starts, best points and their copies on the way to the result.
_BYTES_PER_VARIABLE = 48
_BYTES_PER_RUN = 128


@dataclass(frozen=True)
class Problem:
    layout: Layout
    starts: Any
    """A flat start for each run."""
    box: Box
    key: Any
    """The raw key."""
    labelled: Any = None
    """On the host, a point with the user's labels."""

    @property
    def runs(self) -> int:
        return len(self.starts)

    def region(self) -> Region:
        """About the first start."""
        return region_for(self.starts[0], self.box, self.layout, 0.0)

    def flat_points(self, points: Variables) -> np.ndarray:
        """Raises unless each is one that the search could have asked for."""
        layout, (lower, upper, _, integer) = self.layout, self.box
        points = with_leading_axis(points, self.labelled, "points")[0]
        if not row_count(points, "points"):
            return np.empty((0, layout.size))
        try:
            flat = np.asarray(given(layout, self.labelled, points, "points"), np.float64)
        except ValueError as error:
            raise ValueError(f"{error} Points are rows: for one, pass [x] and [value].") from None
        flaws = {"is not finite": ~np.isfinite(flat)}
        if lower is not None:
            flaws["is outside the bounds [{lower}, {upper}]"] = (flat < lower) | (flat > upper)
        if integer is not None:
            flaws["is not whole, as `integer` asks"] = integer & (flat != flat.round())
        for flaw, bad in flaws.items():
            message = f"points{{run}}{{at}} = {{x}} {flaw}. Leave that point out; none was added."
            refuse_where(layout, bad, message, x=flat, lower=lower, upper=upper)
        return flat + 0.0  # Not -0, which would count as another point.

    @classmethod
    def of(
        cls,
        x0: Variables | None,
        *,
        init: StartSampler | None = None,
        starts: Variables | None = None,
        lower: PerVariable | None,
        upper: PerVariable | None,
        scale: PerVariable | None,
        integer: PerVariable | None = None,
        key: Key,
        runs: int | None = None,
        host: bool = False,
    ) -> Self:
        raw_key = rng.key_data(key)
        raw_key = raw_key if is_traced(raw_key) else np.asarray(raw_key)
        starts, first = with_leading_axis(starts, lists_as_arrays(x0))
        runs = run_count(runs, starts, init)
        if init is not None and not callable(init):
            raise TypeError("init must be a function from a key to a start; pass a point as x0.")
        refuse_varying(x0, starts, lower, upper, scale, key)
        if lower is None and upper is None:
            _warn_of_bounds_as_start(x0)
        x0 = first_of(starts) if first is None and starts is not None else first
        drawing = sparing_accelerators if host else contextlib.nullcontext
        with drawing():
            model, layout = _model(x0, init, raw_key, lower, upper, host)
        lower, upper, scale, integer = all_aligned(
            model, lower=lower, upper=upper, scale=scale, integer=integer
        )
        require_memory(
            runs * (layout.size * _BYTES_PER_VARIABLE + _BYTES_PER_RUN),
            f"The results of {runs:,} runs of {layout.size:,} variables",
            "Split the runs over several calls with different keys.",
        )
        lower, upper = flat_bounds(layout, lower, upper)
        mask = integer_mask(layout, integer)
        if mask is not None and lower is not None:  # Before the start can be blamed.
            whole_bounds(layout, mask, lower, upper)
        if starts is not None:
            starts, name = given(layout, model, starts), "starts{run}"
        elif init is not None:
            with drawing():
                starts, name = drawn(layout, model, init, raw_key, runs, host), "init(key)"
        elif x0 is not None:
            starts, name = layout.flatten(x0, layout.dtype)[None], "x0"
        else:
            starts, name = in_box(layout, lower, upper, raw_key, runs), "x0"
        if not is_traced(starts):
            message = name + "{at} is {x}; a start must be finite."
            refuse_where(layout, ~np.isfinite(starts), message, x=starts)
        if lower is not None and not is_traced(lower, upper):
            starts, lower, upper = _fitted(layout, name, starts, lower, upper)
        if mask is not None:
            starts, lower, upper = made_whole(layout, mask, starts, lower, upper)
        starts = namespace(starts).broadcast_to(starts, (runs, layout.size))
        box = Box(lower, upper, _flat_scale(layout, scale), mask)
        return cls(layout, starts, box, raw_key, model if host else None)


def _warn_of_bounds_as_start(x0: Any) -> None:
    """SciPy's global methods take the bounds where we take the start."""

    def is_range(pair: Any) -> bool:
        if type(pair) not in (list, tuple) or len(pair) != 2:
            return False
        ends = [end for end in pair if end is not None]
        numeric = all(isinstance(end, numbers.Real) for end in ends)
        return numeric and (len(ends) < 2 or ends[0] <= ends[1])

    if type(x0) in (list, tuple) and x0 and all(map(is_range, x0)):
        warn(
            f"x0 is taken as a start of shape ({len(x0)}, 2), with no bounds. If these pairs are "
            "bounds, pass them as lower= and upper=. If they are the start, pass an array."
        )
    elif hasattr(x0, "lb") and hasattr(x0, "ub"):
        raise TypeError("x0 is the start. Pass the bounds as lower=bounds.lb, upper=bounds.ub.")


def _model(x0: Any, init: Any, key: Any, lower: Any, upper: Any, host: bool) -> tuple[Any, Layout]:
    """The input that gives the variables their shapes and labels, and its layout."""
    if x0 is not None:
        inputs = {"x0": x0}
    elif init is not None:
        inputs = {"init(key)": lists_as_arrays(init(rng.typed_key(start_keys(key, 1)[0])))}
    elif lower is None or upper is None:
        raise ValueError(
            "Give a start: x0, or init, or both lower and upper; or several, as starts."
        )
    else:
        inputs = {"lower": lists_as_arrays(lower), "upper": lists_as_arrays(upper)}
    model, layout = max(
        ((value, Layout.of(value, name)) for name, value in inputs.items()),
        key=lambda pair: (pair[1].size, pair[1].tree.num_nodes, len(pair[1].shapes[0])),
    )
    return model, layout.all_in(np.float64) if host else layout


def _fitted(layout: Layout, name: str, starts: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """Round the box inward, and take along any start that was on a bound."""
    xp = namespace(starts)
    inside = (nearest(layout, lower)[None] <= starts) & (starts <= nearest(layout, upper)[None])
    if xp is np:
        message = name + "{at} = {x} is outside the bounds [{lower}, {upper}]; move it inside."
        refuse_where(layout, ~inside, message, x=starts, lower=lower, upper=upper)
    lower, upper = rounded_inward(layout, lower, upper)
    return xp.where(inside, xp.clip(starts, lower[None], upper[None]), starts), lower, upper


def _flat_scale(layout: Layout, scale: Any) -> Any:
    if scale is None:
        return None
    flat = layout.spread("scale", scale, layout.dtype, missing=np.nan)
    if not is_traced(flat):
        stated = layout.spread("scale", scale, layout.dtype, missing=1)
        message = "scale{at} is {scale}; it must be positive and finite."
        refuse_where(layout, ~(stated > 0) | np.isinf(stated), message, scale=stated)
    return flat
