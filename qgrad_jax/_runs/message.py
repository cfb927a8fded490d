"""A result in words: why the search stopped, how it fell short, and what would help."""

from typing import Any

import jax
import numpy as np

from qgrad_jax._runs import status, success
from qgrad_jax._runs.status import Status

_MOST_NAMED = 8


def message_of(result: Any) -> str:
    """Under `vmap`, of all its problems together."""
    statuses = [Status(code) for code in np.unique(result.status).tolist()]
    parts = [status.MESSAGES[each] for each in statuses]
    if statuses == [Status.NONFINITE] and result.fun_error is not None:
        return (
            "Most evaluations at x were NaN or infinite, or ran past eval_timeout, so it has no "
            "mean. Return a large value in place of a failure, or give bounds that avoid them."
        )
    if Status.NONFINITE in statuses or Status.INVALID_INPUT in statuses:
        return " ".join([*parts, *_on_the_residuals(result.residuals)])
    shortfalls = np.unique(result._shortfall)
    parts += [text for code, text in success.MESSAGES.items() if code in shortfalls]
    if not np.isfinite(np.asarray(result.fun)).all():
        parts.append("No finite value has been seen.")
    elif not np.asarray(result.feasible).all():
        if Status.INFEASIBLE not in statuses:
            parts.append("No feasible point has been seen; this is the least infeasible one.")
    elif result._narrow and {Status.MAX_EVALS, Status.CONVERGED}.intersection(statuses):
        parts.append(
            "The target may be finer than float32 can resolve: call "
            "jax.config.update('jax_enable_x64', True) and pass float64 inputs."
        )
    if result._found_noisy:
        parts.append(
            "The objective gave different values at one point, so the search went on as with "
            "noisy=True. Pass that from the start."
        )
    failed, tried = (np.asarray(counts, np.int64).sum() for counts in result._failures)
    if failed:
        what = "points still failed" if Status.EXHAUSTED in statuses else "evaluations failed"
        parts.append(f"{failed:,} of {tried:,} {what}: NaN, infinite or past eval_timeout.")
    if granted := np.asarray(result._granted).max():
        parts.append(
            f"The tolerance of an equality was widened to {granted:.3g}, since rounding allows no "
            "better at this x."
        )
    return " ".join(parts if result.covariance is None else [*parts, *_on_the_covariance(result)])


def _on_the_residuals(residuals: Any) -> list[str]:
    for path, leaf in jax.tree.leaves_with_path(residuals):
        if len(failed := np.argwhere(np.ma.filled(~np.isfinite(leaf), False))):
            index = str(failed[0].tolist()) if np.ndim(leaf) else ""
            name = f"residuals{jax.tree_util.keystr(path)}{index}"
            more = f", like {len(failed) - 1:,} more" * (len(failed) > 1)
            return [f"At x, {name} is not finite{more}. Leave out any missing data."]
    return []


def _on_the_covariance(result: Any) -> list[str]:
    if result.fun_error is not None:
        return ["There are no standard errors of the parameters, since the residuals are noisy."]
    covariance = np.asarray(result.covariance)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1).reshape(-1, covariance.shape[-1])
    count = sum(map(np.size, jax.tree.leaves(result.residuals))) / len(variances)
    if count == 1 < (~np.isfinite(variances[0])).sum():
        return ["If the one residual is a sum of squares, return the residuals themselves."]
    if np.isnan(variances).any():
        return [
            "There are no standard errors: they need a minimum, finite slopes there, and on the "
            "host the time and budget to measure those."
        ]
    if len(unknown := np.flatnonzero(np.isinf(variances).any(axis=0))) == 0:
        return []
    if len(unknown) == count:
        return ["The variances are infinite: there are only as many residuals as parameters."]
    names = [f"x{result._layout.path_of(index)}" for index in unknown[:_MOST_NAMED]]
    return [
        "Not identifiable from these residuals, and so of infinite variance: "
        f"{', '.join(names)}{' and more' * (len(unknown) > _MOST_NAMED)}. Fix one of them with "
        "equal bounds, or add data that tell them apart."
    ]
