"""What an objective returned, as numbers; or an error that says what came back instead."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_array
from qgrad_jax._arrays.constrained import Constrained

POINTS_ARE_ROWS = "The points are the rows of the batch: x[i] is a point, and x[:, j] a variable."
_MISSING_RETURN = "Is its `return` missing?"
_PASS_HAS_AUX = (
    "If that is (value, aux), pass has_aux=True, which minimize, q_grad and the Optax "
    "transformations take."
)


def value_and_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return returned, None
    if not _is_pair(returned):
        raise TypeError(
            "With has_aux=True the objective must return a pair, (value, aux), but it returned "
            f"{described(returned)}. {_MISSING_RETURN if returned is None else ''}".rstrip()
        )
    return returned[0], returned[1]


def scalar_of(returned: Any, xp: Any = jnp) -> Any:
    """One real number, which may come alone in a list, an array or a Series."""
    value = returned
    while isinstance(value, list | tuple) and len(value) == 1:
        (value,) = value
    if not is_array(value) and hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.dtype == object and value.size == 1:
            value = value.item()
    if is_array(value):
        array = xp.asarray(unmasked(value))
        if array.size == 1 and not jnp.issubdtype(array.dtype, jnp.complexfloating):
            return array.reshape(())
    remedy = "Reduce it to a scalar, with a sum of squares for instance."
    if returned is None:
        remedy = _MISSING_RETURN
    elif isinstance(returned, Constrained):
        remedy = "Only minimize, least_squares, Optimizer and scipy_method take constraints."
    elif _is_pair(returned):
        remedy = f"{_PASS_HAS_AUX} {remedy.replace('Reduce', 'Otherwise reduce')}"
    raise TypeError(
        f"The objective must return one real number, but returned {described(returned)}. {remedy}"
    )


def float_of(value: Any) -> float:
    """As `scalar_of`, for a Python objective, which may also return a Decimal or a tensor."""
    if isinstance(value, float):
        return float(value)
    # A tensor that requires a gradient has no NumPy view, and pandas warns of `float(series)`.
    if hasattr(value, "__float__") and not is_array(value) and not hasattr(value, "to_numpy"):
        return float(value)
    return float(scalar_of(value, np))


def vector_of(values: Any, count: int, source: str, advice: str = "") -> np.ndarray:
    """`values` as one float for each of `count` points, never by broadcasting."""
    try:
        array = np.asarray(unmasked(values))
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind in "OSUc":
        raise TypeError(
            f"{source} must be real numbers, one for each point and NaN for a failed one, but got "
            f"{values!r:.200}. {advice}".rstrip()
        )
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{source} must be one value for each point, shape ({count},), "
            f"but got shape {array.shape}. {advice}".rstrip()
        )
    return array.astype(np.float64).reshape(count)


def batch_of(values: Any, count: int) -> np.ndarray:
    """What a vectorized objective returned for `count` points."""
    advice = POINTS_ARE_ROWS
    if values is None:
        advice = _MISSING_RETURN
    elif _is_pair(values):
        advice = f"{_PASS_HAS_AUX} {advice}"
    return vector_of(values, count, "The result of a vectorized objective", advice)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def unmasked(values: Any) -> Any:
    """A masked entry is a failed evaluation, not the number that happens to lie under the mask."""
    return np.where(values.mask, np.nan, values.data) if np.ma.isMaskedArray(values) else values


def described(value: Any) -> str:
    if value is None:
        return "None"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return f"a {value.dtype} array of shape {tuple(value.shape)}"
    length = f" of {len(value)} items" if isinstance(value, tuple | list) else ""
    return f"a {type(value).__name__}{length}"
