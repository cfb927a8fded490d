"""Jackson derivatives as function transforms."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from qgrad_jax._arrays.checks import is_scalar, refuse_varying
from qgrad_jax._arrays.guards import transfers_allowed
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.modules import variables_of
from qgrad_jax._arrays.sharding import replicated, sharded_like
from qgrad_jax._arrays.types import Objective, PerVariable, Variables
from qgrad_jax._calculus.jackson import Secant, value_and_slopes
from qgrad_jax._calculus.limit import gradient_jaxpr
from qgrad_jax._jaxprs.fingerprint import fingerprint
from qgrad_jax._probing.program import Data, Program
from qgrad_jax._probing.structure.planning import Plan
from qgrad_jax._probing.tracing import trace


def value_and_q_grad(
    f: Objective,
    two_sided: bool = False,
    structure: str = "auto",
    has_aux: bool = False,
    offsets: bool = False,
) -> Callable[..., tuple[Any, Any]]:
    """Like `q_grad`, but the new function returns `(f(x, *args), q-gradient)`.

    With `has_aux` that is `((value, aux), q-gradient)`.

    Examples:
        >>> value, slope = qg.value_and_q_grad(lambda x: x**2)(3.0, 2.0)
        >>> float(value), float(slope)
        (9.0, 9.0)
    """
    kind = Secant(bool(two_sided), bool(offsets))

    def value_and_q_gradient(x: Variables, q: PerVariable, *args: Any) -> tuple[Any, Any]:
        refuse_varying(x, q)
        with transfers_allowed():
            x = (layout := Layout.of(x)).variables(x)
            program, data = trace(f, layout, args, structure, has_aux=has_aux, like=x)
            q = q if is_scalar(q) else layout.variables(q)
            program.analysis(data)
            key = "q_grad", kind, _custom_gradient(program, data)
            function = partial(value_and_slopes, kind=kind)
            value, aux, slopes = program.run(key, function, x, q, data)
        return ((value, program.aux.around(aux)) if has_aux else value), slopes

    return value_and_q_gradient


def q_grad(
    f: Objective,
    two_sided: bool = False,
    structure: str = "auto",
    has_aux: bool = False,
    offsets: bool = False,
) -> Callable[..., Any]:
    """Turn `f(x, *args)` into its q-gradient, a function of `(x, q, *args)`.

    Component i is the slope of a secant along axis i:

        (f(x with x[i] = q[i] * x[i]) - f(x)) / (q[i] * x[i] - x[i])

    Where `x[i] = 0` or `q[i] = 1`, or so nearly that rounding would spoil the secant, it is the
    partial derivative from autodiff; and a short secant if autodiff fails or is not finite.

    Args:
        f: A JAX function that returns a real scalar. `x` is an array or any pytree, and `q` a
            scalar or like `x`.
        two_sided: Take the secant from `(2 - q[i]) * x[i]` to `q[i] * x[i]`. It costs twice the
            probes and approaches the gradient at second order.
        structure: `"auto"` re-evaluates only what each probe changes, where that is cheaper;
            `"dense"` evaluates every probe in full. See `explain`.
        has_aux: `f` returns `(value, aux)`, and the new function `(q-gradient, aux at x)`.
        offsets: The new function takes `(x, h, *args)`, and its secants go to `x[i] + h[i]`. So
            they can have any length at `x[i] = 0`, as those of the search do.

    Examples:
        >>> qg.q_grad(lambda x: jnp.sum(x**2))(jnp.array([1.0, 2.0]), 3.0).tolist()
        [4.0, 8.0]
        >>> qg.q_grad(lambda x: jnp.sum(x**2), offsets=True)(jnp.array([0.0, 2.0]), 3.0).tolist()
        [3.0, 7.0]
    """
    both = value_and_q_grad(f, two_sided, structure, has_aux, offsets)

    def q_gradient(x: Variables, q: PerVariable, *args: Any) -> Any:
        value, slopes = both(x, q, *args)
        return (slopes, value[1]) if has_aux else slopes

    return q_gradient


def q_derivative(
    f: Objective, two_sided: bool = False, has_aux: bool = False, offsets: bool = False
) -> Callable[..., Any]:
    """Turn a function of one variable into its Jackson derivative, `(f(qx) - f(x)) / (qx - x)`.

    The new function takes `(x, q, *args)` and applies to each element of an array or pytree `x`.
    `q` is a scalar or like `x`; two arrays are broadcast together. With `has_aux`, `f` returns
    `(value, aux)` and the new function `(slopes, aux)`, with the axes of `x` leading in `aux`.
    `two_sided` and `offsets` are as for `q_grad`.

    Examples:
        >>> float(qg.q_derivative(lambda x: x**3)(2.0, 0.5))  # (1 + q + q^2) x^2
        7.0
    """
    kind = Secant(bool(two_sided), bool(offsets))

    def on_leaf(leaf: Any, factor: Any, args: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        one = Layout.of(jax.ShapeDtypeStruct((), factor.dtype))
        program, data = trace(f, one, args, "dense", has_aux=has_aux)
        key = "q_derivative", kind, _custom_gradient(program, data)
        function = partial(_elementwise, kind=kind)
        slopes, aux = program.run(key, function, leaf, factor, data)
        return slopes, program.aux.around(aux, factor.shape)

    def derivative(x: Variables, q: PerVariable, *args: Any) -> Any:
        refuse_varying(x, q)
        with transfers_allowed():
            if all(jax.tree_util.all_leaves([value]) for value in (x, q)):
                x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), jnp.shape(q)))
                q = jnp.broadcast_to(q, x.shape)
            layout = Layout.of(x)
            factors = layout.unflatten(layout.spread(kind.argument, q, layout.dtype))
            leaves = zip(*map(jax.tree.leaves, (x, factors)), strict=True)
            results = [on_leaf(leaf, factor, args) for leaf, factor in leaves]
        slopes, aux = map(layout.tree.unflatten, zip(*results, strict=True))
        return (slopes, aux) if has_aux else slopes

    return derivative


def explain(f: Objective, x: Variables, *args: Any, has_aux: bool = False) -> Plan:
    """Say how the probes of `f` would be evaluated for inputs like these, and why.

    Examples:
        >>> print(qg.explain(qg.functions.rosenbrock, jnp.zeros(100)))
        structured: the terms need 2 colour(s); each probe updates reduce_sum
    """
    with transfers_allowed():
        program, data = trace(f, Layout.of(x), args, has_aux=has_aux, like=variables_of(x))
        return program.analysis(data)[0]


def _custom_gradient(program: Program, data: Data) -> Hashable:
    """The limit of a secant follows custom rules, which a program's own fingerprint leaves out."""
    gradient = gradient_jaxpr(program, data) if program.has_custom_rules else None
    return None if gradient is None else fingerprint(gradient, with_constants=True)


def _elementwise(
    program: Program, x: jax.Array, q: jax.Array, data: Data, *, kind: Secant
) -> tuple[jax.Array, list[Any]]:
    def on_element(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, list[Any]]:
        _, aux, slope = value_and_slopes(program, *pair, data, kind=kind)
        return slope, aux

    flat = program.map(on_element, (jnp.ravel(replicated(x)), jnp.ravel(q)))
    slopes, aux = jax.tree.map(lambda leaf: leaf.reshape(q.shape + leaf.shape[1:]), flat)
    return sharded_like(slopes, x), aux
