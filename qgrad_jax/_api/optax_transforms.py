"""q-gradients as Optax transformations."""

import contextlib
import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import (
    count,
    is_array,
    is_scalar,
    is_traced,
    refuse_varying,
    require_positive,
    warn,
)
from qgrad_jax._arrays.guards import transfers_allowed
from qgrad_jax._arrays.layout import Layout, completed
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.returns import value_and_aux
from qgrad_jax._arrays.sharding import sharded_like
from qgrad_jax._arrays.types import Distribution, Key, Mask, Objective, PerVariable, Scalar, Sigma
from qgrad_jax._arrays.vectors import unit_vector
from qgrad_jax._calculus.estimate import Estimator, Probing, estimate
from qgrad_jax._calculus.sampling import check_sampling, sampler, sigma_at
from qgrad_jax._jaxprs.staging import Staged
from qgrad_jax._methods.qgradient import check_parameters
from qgrad_jax._probing.tracing import trace
from qgrad_jax._problem.bounds import flat_bounds, rounded_inward

_CALL = "optimizer.update(updates, state, params, value_fn=loss_fn)"
_FOR_LINE_SEARCHES = {"value", "grad"}


class ProbeState(NamedTuple):
    """Its field names are its own, so that `optax.tree.get` finds other states' unambiguously."""

    probe_key: jax.Array
    probe_step: jax.Array
    probe_lift: jax.Array


def replace_with_q_gradient(
    sigma: Sigma,
    key: Key,
    value_fn: Objective | None = None,
    *,
    two_sided: bool = False,
    mask: Mask | None = None,
    max_probes: int | None = None,
    directions: int | None = None,
    distribution: Distribution | None = None,
    lower: PerVariable | None = None,
    upper: PerVariable | None = None,
    typical_size: Scalar = 1.0,
    structure: str = "auto",
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Replace the incoming updates with the q-gradient of `value_fn` at `params`.

    Each step draws offsets `h = sigma * distribution(...)` and returns the slopes
    `(f(params + h_i e_i) - f(params)) / h_i`. It never differentiates, so the incoming updates may
    be zeros. Put it first in a chain, and outside `masked`, `partition`, `MultiSteps` and
    `apply_if_finite`. Extra arguments of `update` go to `value_fn` if its signature names them.

    Args:
        sigma: The spread of the probes, in units of the parameters: a number, a pytree like them,
            or a schedule that gives either. At 0 the slopes are the gradient, by differences.
        key: An int, a typed key or a legacy key.
        value_fn: The loss, `value_fn(params, **extra)`. One passed to `update` takes precedence.
        two_sided: Probe at plus and minus each offset.
        mask: Booleans in a prefix of the parameters' tree, or a function that returns them. Leaves
            marked False keep their incoming update and cost no evaluations.
        max_probes: At most this many probes a step, on random coordinates. The slopes are scaled
            so that their expectation is that of the full estimate.
        directions: Probe on both sides along this many random directions, in place of the axes.
            A step then costs twice that many evaluations, whatever the size of the model, and the
            estimate's mean is the gradient of the loss smoothed by a Gaussian of width `sigma`.
        distribution: From `(key, shape, dtype)` to the offsets of all probed parameters, in
            sigmas. By default they are normal.
        lower: A scalar or like the parameters. `None` or a key left out leaves a side open.
        upper: Likewise. `value_fn` never sees a point outside the bounds: slopes are taken at the
            nearest one inside. To keep the parameters there, use `optax.projections`.
        typical_size: The size of parameters that are near 0. Offsets too short for the loss to
            resolve are lengthened to `sqrt(eps) * max(|x_i|, typical_size)` (the cube root if
            two-sided), so a vanishing `sigma` gives a finite-difference gradient, not noise.
        structure: `"auto"` or `"dense"`, as in `q_grad`.
        has_aux: `value_fn` returns `(loss, aux)`. The aux is ignored.

    Examples:
        >>> optimizer = optax.chain(qg.replace_with_q_gradient(0.5, key=0), optax.sgd(0.1))
        >>> params = jnp.array([1.0, 2.0])
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(0 * params, state, params, value_fn=jnp.sum)
        >>> bool(jnp.allclose(updates, -0.1, atol=1e-4))
        True
    """
    check_sampling(sigma, distribution, directions)
    require_positive("typical_size", typical_size)
    options = _Options(sigma, distribution, lower, upper, typical_size, mask, structure, has_aux)
    return _replacing(options, key, value_fn, _estimator(two_sided, max_probes, directions))


def q_gradient_descent(
    sigma0: Scalar,
    alpha0: Scalar,
    beta: Scalar,
    key: Key,
    value_fn: Objective | None = None,
    two_sided: bool = False,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The paper's method as an Optax chain: q-gradient, normalization, and a cooling step length.

    With the same key it follows `QGradient(sigma0, alpha0, beta, two_sided)` step for step, as
    long as the objective is finite. With `has_aux`, `value_fn` returns `(loss, aux)`.
    """
    check_parameters(sigma0, alpha0, beta)

    def cooling(first: Any) -> optax.Schedule:
        return lambda step: first * beta ** jnp.asarray(step, float)

    estimator = Estimator(two_sided, None, as_in_the_paper=True)
    chain = optax.chain(
        _replacing(_Options(cooling(sigma0), has_aux=has_aux), key, value_fn, estimator),
        optax.stateless(lambda updates, params: _normalized(updates)),
        optax.scale_by_learning_rate(cooling(alpha0)),
    )
    return optax.GradientTransformationExtraArgs(*map(transfers_allowed(), chain))


def _estimator(two_sided: bool, max_probes: int | None, directions: int | None) -> Estimator:
    if directions is not None:
        if max_probes is not None:
            raise ValueError(
                "max_probes picks some of the axes, and directions replaces them, so pass only "
                "one. directions=k costs 2k evaluations a step."
            )
        return Estimator(True, None, int(directions))
    if max_probes is None:
        return Estimator(two_sided, None)
    coordinates = count("max_probes", max_probes) // (2 if two_sided else 1)
    if coordinates == 0:
        raise ValueError("max_probes must be at least 2 when two_sided, but got 1.")
    return Estimator(two_sided, coordinates)


@jax.jit
def _normalized(updates: Any) -> Any:
    layout = Layout.of(updates)
    direction = layout.unflatten(unit_vector(layout.flatten(updates, layout.dtype)))
    return sharded_like(optax.tree.cast_like(direction, updates), updates)


@dataclass(frozen=True)
class _Reassembly:
    """Calls the loss on the probed leaves and the others. Hashable, so its trace is reused."""

    parts: Partition
    has_aux: bool

    def __call__(
        self, loss: Callable[..., Any], chosen: list[Any], others: list[Any], extra: Any
    ) -> Any:
        def at(leaves: list[Any]) -> Any:
            return value_and_aux(loss(self.parts.join(leaves, others), **extra), self.has_aux)[0]

        # In half precision one parameter can seldom move the loss by a rounding.
        if any(leaf.dtype.itemsize < 4 for leaf in chosen):
            with contextlib.suppress(TypeError, ValueError):  # The model insists on its dtypes.
                return at([leaf.astype(jnp.result_type("float32", leaf.dtype)) for leaf in chosen])
        return at(chosen)


class _Options(NamedTuple):
    sigma: Sigma
    distribution: Distribution | None = None
    lower: PerVariable | None = None
    upper: PerVariable | None = None
    typical_size: Scalar = 1.0
    mask: Mask | None = None
    structure: str = "auto"
    has_aux: bool = False

    def probing(self, params: Any, parts: Partition, step: jax.Array) -> Probing:
        def of_the_probed(name: str, value: Any) -> Any:
            """With None for the other leaves, whether or not it has an entry for them."""
            if value is None or is_scalar(value):
                return value
            try:
                chosen = parts.split(completed(name, value, params))[0]
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} must be a scalar or like params. {error}") from None
            return parts.join(chosen, itertools.repeat(None))

        layout = Layout.of(parts.join(parts.split(params)[0], itertools.repeat(None)))
        if not is_scalar(sigma := sigma_at(self.sigma, step)):
            sigma = layout.spread("sigma", of_the_probed("sigma", sigma), layout.dtype)
        box = flat_bounds(layout, *map(of_the_probed, ("lower", "upper"), (self.lower, self.upper)))
        if box[0] is not None and not is_traced(box):
            box = rounded_inward(layout, *box)
        draw = sampler(self.distribution, layout.size, layout.dtype)
        staged = draw and Staged.of(draw, jax.ShapeDtypeStruct((2,), jnp.uint32))
        return Probing(sigma, staged, self.typical_size, *box)


def _replacing(
    options: _Options, key: Key, bound_value_fn: Objective | None, estimator: Estimator
) -> optax.GradientTransformationExtraArgs:
    raw_key = rng.key_data(key)

    @transfers_allowed()
    def init(params: Any) -> ProbeState:
        _refuse_masked_nodes(params)
        first_run = jnp.asarray(rng.fold_in(raw_key, 0))
        return ProbeState(first_run, jnp.zeros((), jnp.int32), jnp.ones((), jnp.float32))

    @transfers_allowed()
    def update(
        updates: Any, state: Any, params: Any = None, *, value_fn: Any = None, **extra: Any
    ) -> tuple[Any, ProbeState]:
        loss = bound_value_fn if value_fn is None else value_fn
        if params is None:
            raise ValueError(f"A q-gradient is taken at params, so pass them: {_CALL}")
        if loss is None:
            raise ValueError(
                f"A q-gradient needs the loss as value_fn. Call {_CALL}, or bind it with "
                "qg.replace_with_q_gradient(sigma, key, value_fn=loss_fn)."
            )
        _refuse_masked_nodes(params)
        refuse_varying(params, state)
        parts = Partition(jax.tree.structure(params), _probed(options.mask, params))
        chosen, others = parts.split(params)
        following = state._replace(probe_step=optax.safe_increment(state.probe_step))
        if not any(leaf.size for leaf in map(jnp.asarray, chosen)):
            return updates, following
        args, call = (others, _named_by(loss, extra)), _Reassembly(parts, bool(options.has_aux))
        layout = Layout.of(chosen, "params")
        program, data = trace(loss, layout, args, options.structure, call, like=chosen)
        if program.value_eps > max(float(jnp.finfo(jnp.float32).eps), 0.1 / layout.size):
            raise TypeError(
                "The loss comes back in less than float32, in which one parameter of so many can "
                "seldom move it. Cast the model's output to float32 before you reduce it."
            )
        kept = parts.split(updates)[1] if others else []
        inputs = chosen, options.probing(params, parts, state.probe_step), *state, data
        estimated, lift = program.run(estimator, partial(estimate, estimator=estimator), *inputs)
        return parts.join(estimated, kept), following._replace(probe_lift=lift)

    return optax.GradientTransformationExtraArgs(init, update)


def _probed(mask: Any, params: Any) -> tuple[bool, ...]:
    """For each leaf, whether it is a float that the mask selects."""
    # A mask built from an Equinox model is a tree of booleans, and callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    try:
        flags = jax.tree.map(
            lambda flag, part: jax.tree.map(lambda _: bool(flag), part),
            True if mask is None else mask,
            params,
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"mask must be Python booleans in a prefix of the tree of params: {error}"
        ) from None
    return tuple(  # A complex leaf is chosen too, and so refused.
        flag and is_array(leaf) and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)
        for flag, leaf in zip(jax.tree.leaves(flags), jax.tree.leaves(params), strict=True)
    )


def _named_by(loss: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    if not extra:
        return {}
    parameters = list(inspect.signature(loss).parameters.values())[1:]
    names = {parameter.name for parameter in parameters}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= extra.keys() - _FOR_LINE_SEARCHES
    given = extra.keys() | getattr(loss, "keywords", {}).keys()
    defaults = [p.name for p in parameters if p.default is not p.empty and p.name not in given]
    if defaults and (unused := sorted(extra.keys() - names - _FOR_LINE_SEARCHES)):
        warn(
            f"value_fn takes no {', '.join(unused)}, and keeps its default for "
            f"{', '.join(defaults)}. If that is meant, bind the defaults with functools.partial."
        )
    return {name: value for name, value in extra.items() if name in names}


def _refuse_masked_nodes(params: Any) -> None:
    def is_hole(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_hole, jax.tree.leaves(params, is_leaf=is_hole))):
        raise ValueError(
            "Inside optax.masked or optax.partition, value_fn would get parameters with holes. "
            "Put the q-gradient first and give it the mask: optax.chain("
            "qg.replace_with_q_gradient(sigma, key, mask=mask), optax.partition(...))."
        )
