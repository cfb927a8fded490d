"""`least_squares`: the search of `minimize`, told that the value is a sum of squares."""

from collections.abc import Callable
from typing import Any

from qgrad_jax._api.keywords import refuse_unknown
from qgrad_jax._api.minimize import minimize
from qgrad_jax._api.objective import Residuals
from qgrad_jax._arrays.types import Variables
from qgrad_jax._runs.result import Result


def least_squares(
    residuals: Callable[..., Any], x0: Variables | None = None, **options: Any
) -> Result:
    """Search for the global minimum of the sum of the squares of `residuals(x, *args)`.

    Its descents take Gauss-Newton steps on the q-Jacobian, so it reaches a nearby minimum about as
    soon as a local fit does. Then it goes on to look for a better one, until `target`, `tol` or the
    budget stops it.

    Args:
        residuals: Returns an array or a pytree, of the same size at every point, such as
            `(model - data) / sigma`. It may return that as the value of a `Constrained`. On the
            host, the masked entries of a NumPy masked array are left out.
        x0: The start, as for `minimize`.
        **options: The keywords of `minimize`. `target` and `tol` refer to the sum of squares. A
            `jac` of your own gives the Jacobian of the residuals: a matrix with a column for each
            variable, as in SciPy, or arranged as by `jax.jacobian`.

    Returns:
        A `Result` whose `fun` is the sum of squares (not half of it), with the `residuals`,
        `standard_errors` and `covariance` of the best run. That is scaled by the residual variance,
        as by default in `scipy.optimize.curve_fit`. Fixed and integer variables have none. On the
        host these take the last 2n + 1 to 12n + 1 evaluations of the budget.

    Examples:
        >>> t = jnp.linspace(0, 5, 50)
        >>> misfit = lambda p: p[0] * jnp.sin(p[1] * t) - 2 * jnp.sin(7 * t)
        >>> fit = qg.least_squares(misfit, [1.0, 1.0], lower=0, upper=20, target=1e-8)
        >>> fit.x.round(3).tolist()
        [2.0, 7.0]
    """
    if weights := sorted({"sigma", "weights"} & options.keys()):
        raise TypeError(
            f"least_squares() has no keyword {weights[0]!r}. To weight the data, return "
            "(model - data) / sigma as the residuals."
        )
    refuse_unknown("least_squares", options, like=minimize)
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of x, but got {residuals!r}.")
    return minimize(Residuals(residuals), x0, **options)
