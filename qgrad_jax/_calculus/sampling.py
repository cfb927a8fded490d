"""How far the probes of a random q-gradient go: sigma, the distribution, and the floor under them.

`QDescent` and the Optax transformation share these rules.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.checks import count, is_array, require
from qgrad_jax._arrays.types import Array, Distribution
from qgrad_jax._arrays.vectors import clip
from qgrad_jax._calculus.secants import at_least, probe_positions, resolution, shortest_secant
from qgrad_jax._probing.tracing import NOT_TRACEABLE

SHORTEST_OFFSET = 0.1
"""In sigmas, where sigma holds against a higher floor."""
_MAX_LIFT, _HIGHEST_LIFTED_FLOOR = 1e3, 0.1
_DROWNED, _AMPLE = 50, 400
"""Mean rises, in roundings of the value, at which the floor is lifted and lowered."""
_MAX_DIRECTIONS = 2**24


def is_schedule(sigma: Any) -> bool:
    """An Equinox module of sigmas is callable too, but holds numbers."""
    holds_numbers = any(map(is_array, jax.tree.leaves(sigma)))
    return callable(sigma) and (isinstance(sigma, jax.tree_util.Partial) or not holds_numbers)


def check_sampling(sigma: Any, distribution: Any, directions: Any) -> None:
    wanted = "finite and at least 0: a number, a pytree like the variables, or a schedule of those"
    with np.errstate(all="ignore"):
        first = sigma_at(sigma, np.int32(0))
    for leaf in jax.tree.leaves(first) or [first]:
        if not callable(leaf):
            require("sigma", leaf, lambda v: (v >= 0) & (v < np.inf), wanted)
    if distribution is not None and not callable(distribution):
        raise TypeError(
            "distribution must be a function of (key, shape, dtype), such as jax.random.cauchy, "
            f"but got {distribution!r}."
        )
    if directions is not None and count("directions", directions) > _MAX_DIRECTIONS:
        raise ValueError(
            f"directions can be at most {_MAX_DIRECTIONS:,}, but got {directions:,}. To average "
            "more, use optax.MultiSteps."
        )


def sigma_at(sigma: Any, iteration: Any) -> Any:
    """A schedule of an int32 would compute in float32, even under x64."""
    try:
        return sigma(iteration.astype(int)) if is_schedule(sigma) else sigma
    except NOT_TRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the schedule of sigma. Write it with jax.numpy (jnp.where in place "
            "of `if`), even if the objective runs on the host."
        ) from error


def sampler(distribution: Distribution | None, n: int, dtype: Any) -> Callable[..., Any] | None:
    """From a raw key to n offsets. None for the normal, which comes quicker from `rng`."""
    if distribution is None or distribution is jax.random.normal:
        return None

    def draw(key: jax.Array) -> jax.Array:
        offsets = jnp.asarray(distribution(rng.typed_key(key), (n,), dtype))
        if offsets.shape != (n,) or jnp.iscomplexobj(offsets):
            raise ValueError(
                f"distribution(key, shape, dtype) must return real numbers of that shape, {(n,)}, "
                f"but returned {offsets.dtype}{list(offsets.shape)}."
            )
        return offsets.astype(dtype)

    return draw


def floor_for(x: Array, typical_size: Any, lift: Any, short: Array) -> Array:
    """The offsets of a finite difference, lengthened by `lift`. `short` is `shortest_secant`."""
    xp = backend_of(x)
    lifted = xp.maximum(short, xp.minimum(lift * short, _HIGHEST_LIFTED_FLOOR))
    return lifted * xp.maximum(abs(x), typical_size)


def papers_floor(
    x: Array, sigma: Array, eps: Array, value_eps: Any, two_sided: bool, typical_size: Any = 1
) -> Array:
    """As short as the floats allow, since the steps shrink too; but sigma 0 means the gradient."""
    xp = backend_of(x)
    if xp is np and sigma != 0:
        return resolution(x, eps)
    short = xp.where(sigma == 0, xp.maximum(xp.sqrt(eps), shortest_secant(value_eps, two_sided)), 0)
    return xp.maximum(resolution(x, eps), short * xp.maximum(abs(x), typical_size))


def common_floor(floor: Array) -> Array:
    """One length along a direction: a long probe's noise would drown a short one's slope."""
    return floor.min() ** (2 / 3) * floor.max() ** (1 / 3)


def first_lift(value: Array, two_sided: bool) -> Array:
    """A large value may come of an offset, which wants long probes, or of steep walls, which want
    short ones. Until there are rises to judge by, go halfway.
    """
    xp = backend_of(value)
    return shortest_secant(xp.sqrt(clip(xp.nan_to_num(abs(value)), 1, 1e3)), two_sided)


def next_lift(
    lift: Array, value: Array, values: Array, value_eps: float, most: float = _MAX_LIFT
) -> Array:
    rise, rounding = abs(values - value).mean(), value_eps * abs(value)
    factor = choose(rise < _DROWNED * rounding, 4, choose(rise > _AMPLE * rounding, 0.5, 1))
    return clip(lift * factor, 1, most)


def positions_along_axes(
    x: Array, offsets: Array, floor: Array, lower: Any, upper: Any, two_sided: bool
) -> Array:
    """A lone probe turns back from a bound that leaves it no room. The caller clips the rest."""
    xp, offsets = backend_of(x), at_least(offsets, floor)
    if lower is not None and not two_sided:
        above, below = upper - x, x - lower
        ahead, behind = xp.where(offsets > 0, above, below), xp.where(offsets > 0, below, above)
        offsets = xp.where(ahead < xp.minimum(floor, behind), -offsets, offsets)
    return probe_positions(x, offsets, two_sided)
