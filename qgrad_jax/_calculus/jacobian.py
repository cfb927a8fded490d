"""The q-Jacobian: a q-gradient for each output, all from the same probes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_scalar, refuse_varying
from qgrad_jax._arrays.guards import transfers_allowed
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.parts import flat
from qgrad_jax._arrays.returns import described, value_and_aux
from qgrad_jax._arrays.sharding import on_the_mesh, replicated
from qgrad_jax._arrays.types import PerVariable, Variables
from qgrad_jax._calculus.jackson import Secant, Secants
from qgrad_jax._calculus.limit import NOT_DIFFERENTIABLE
from qgrad_jax._jaxprs.fingerprint import fingerprint
from qgrad_jax._probing.program import Data, Program, moved
from qgrad_jax._probing.tracing import trace


def q_jacobian(
    f: Callable[..., Any], two_sided: bool = False, has_aux: bool = False, offsets: bool = False
) -> Callable[..., Any]:
    """Turn `f(x, *args)` into its q-Jacobian, a function of `(x, q, *args)`.

    Each output gets its q-gradient, as from `q_grad`, and n + 1 evaluations of `f` serve them all.
    The result is arranged as by `jax.jacobian`, to which it tends as q goes to 1: the structure of
    the output outside, that of `x` inside, and the output's axes before those of `x`.

    Args:
        f: A JAX function that returns an array or a pytree of real numbers.
        two_sided: As for `q_grad`.
        has_aux: `f` returns `(output, aux)`, and the new function `(q-Jacobian, aux at x)`.
        offsets: As for `q_grad`.

    Examples:
        >>> f = lambda x: jnp.array([x[0] ** 2, x[0] * x[1]])
        >>> qg.q_jacobian(f)(jnp.array([1.0, 2.0]), 3.0).tolist()
        [[4.0, 0.0], [2.0, 1.0]]
    """
    call, kind = _with_aux if has_aux else _without_aux, Secant(bool(two_sided), bool(offsets))

    def jacobian(x: Variables, q: PerVariable, *args: Any) -> Any:
        refuse_varying(x, q)
        with transfers_allowed():
            x = (layout := Layout.of(x)).variables(x)
            q = q if is_scalar(q) else layout.variables(q)
            program, data = trace(f, layout, args, "dense", call, has_aux=True, like=x)
            limit, rules = _limit_for(program, data)
            function = partial(_slopes, kind=kind, limit=limit)
            arrays, rows = program.run(("q_jacobian", kind, limit, rules), function, x, q, data)
            _, output, aux = program.aux.around(arrays)
            leaves, tree = jax.tree.flatten(output)
            blocks = jnp.split(rows, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
            slopes = jax.tree.unflatten(
                tree,
                [
                    layout.unflatten(block.reshape(*np.shape(leaf), layout.size))
                    for leaf, block in zip(leaves, blocks, strict=True)
                ],
            )
        return (slopes, aux) if has_aux else slopes

    return jacobian


def _call(has_aux: bool, f: Callable[..., Any], x: Variables, *args: Any) -> Any:
    """As an objective whose value has the outputs' coarsest dtype, and whose aux has the rest."""
    output, aux = value_and_aux(f(x, *args), has_aux)
    vectors = [flat(replicated(leaf), "The output", jnp) for leaf in jax.tree.leaves(output)]
    if not sum(map(len, vectors)):
        raise TypeError(f"The function must return numbers, but returned {described(output)}.")
    coarsest = max((vector.dtype for vector in vectors), key=lambda dtype: jnp.finfo(dtype).eps)
    return jnp.zeros((), coarsest), (jnp.copy(jnp.concatenate(vectors)), output, aux)


_with_aux, _without_aux = partial(_call, True), partial(_call, False)


def _outputs(program: Program, x: jax.Array, data: Data) -> jax.Array:
    return program.value_and_aux(x, data)[1][0].astype(program.dtype)


def _forwards(program: Program, x: jax.Array, data: Data) -> jax.Array:
    def column(axis: jax.Array) -> jax.Array:
        tangent = moved(jnp.zeros_like(x), axis, jnp.ones((), x.dtype))
        return jax.jvp(lambda point: _outputs(program, point, data), (x,), (tangent,))[1]

    return program.map(column, jnp.arange(len(x), dtype=jnp.int32)).T


def _backwards(program: Program, x: jax.Array, data: Data) -> jax.Array:
    return jax.jacrev(lambda point: _outputs(program, point, data))(x)


def _limit_for(program: Program, data: Data) -> tuple[Any, Any]:
    """The mode of autodiff that takes the function, if any, and a key for its custom rules."""

    def found() -> tuple[Any, Any]:
        x = jax.ShapeDtypeStruct((program.layout.size,), program.dtype)
        # Forward mode traces through a `custom_vjp`, and fails only when it is compiled.
        for mode in (_backwards, _forwards) if program.has_custom_vjp else (_forwards, _backwards):
            try:
                jaxpr = jax.make_jaxpr(partial(mode, program))(x, data)
            except NOT_DIFFERENTIABLE:
                continue
            return mode, program.has_custom_rules and fingerprint(jaxpr, with_constants=True)
        return None, None

    return found() if program.has_custom_rules else program.compiled("jacobian limit", found)


def _slopes(
    program: Program, tree: Any, q: Any, data: Data, *, kind: Secant, limit: Any
) -> tuple[list[Any], jax.Array]:
    """The arrays of the aux, and a row for each output."""
    x, q, data = on_the_mesh((program.layout.flatten(tree, program.dtype), q, data))
    secants = Secants(program, kind, limit is not None, x, q)
    arrays = program.value_and_aux(x, data)[1]
    axes = jnp.tile(jnp.arange(len(x), dtype=jnp.int32), len(secants.positions))
    probed = program.map(
        lambda move: _outputs(program, moved(x, *move), data), (axes, secants.positions.reshape(-1))
    )
    values = arrays[0].astype(program.dtype), probed.T.reshape(-1, *secants.positions.shape)
    if limit is None:
        return arrays, jax.vmap(secants.slopes)(*values)
    return arrays, jax.lax.cond(
        jax.vmap(secants.suspect)(*values).any(),
        lambda: jax.vmap(secants.slopes_or_limits)(*values, limit(program, x, data)),
        lambda: jax.vmap(secants.slopes)(*values),
    )
