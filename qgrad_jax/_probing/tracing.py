"""Traces a user's function into a `Program`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.checks import is_array, is_traced, refuse_varying
from qgrad_jax._arrays.devices import full_precision, matmul_precision
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.parts import Parts
from qgrad_jax._arrays.returns import scalar_of, value_and_aux
from qgrad_jax._arrays.sharding import shardings_of
from qgrad_jax._jaxprs.fingerprint import fingerprint, numbers_in
from qgrad_jax._probing.cache import remember, store_of
from qgrad_jax._probing.program import Aux, Data, Program, Shared

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_REMEDY = (
    "Write it with jax.numpy (jnp.where in place of `if`). To minimize any other Python function, "
    "pass host=True to qg.minimize or qg.tune, or --host to the command."
)
_UNSTEADY = (
    "The objective uses other numbers each time it is traced, as from NumPy's random generator or "
    "a clock, and compiling it would freeze one draw. Pass host=True and noisy=True to qg.minimize "
    "(--host --noisy to the command), or draw with jax.random and pass takes_key=True."
)


def _call_plainly(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return fun(x, *args)


@dataclass(frozen=True)
class _Call:
    fun: Callable[..., Any]
    layout: Layout
    args: tuple[Any, ...]
    structure: str
    call: Callable[..., Any]
    has_aux: bool
    steady: bool
    concrete: tuple[type, ...]
    """The Python types in `args` that the function is to see as they are."""
    shardings: tuple[Any, ...]
    """For each leaf of x, if it lives on a mesh."""

    def is_input(self, leaf: Any) -> bool:
        return is_array(leaf) and type(leaf) not in self.concrete

    @property
    def arrays(self) -> list[Any]:
        return list(filter(self.is_input, jax.tree.leaves(self.args)))

    @property
    def signature(self) -> tuple[Any, ...]:
        leaves, tree = jax.tree.flatten(self.args)
        kinds = tuple(jax.typeof(a) if self.is_input(a) else (type(a), a) for a in leaves)
        settings = jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()
        method = getattr(self.fun, "__func__", None)
        options = self.structure, self.call, self.has_aux, self.shardings, matmul_precision()
        return method, self.layout, tree, kinds, options, settings

    def jaxpr(self) -> tuple[Any, Aux, Form]:
        found: list[tuple[Aux, Form]] = []

        def objective(x: Any, arrays: list[Any]) -> list[Any]:
            inputs = Partition.of(self.args, self.is_input)
            args = inputs.join(arrays, inputs.split(self.args)[1])
            value, aux = value_and_aux(
                self.call(self.fun, self.layout.whole(x), *args), self.has_aux
            )
            outputs = Partition.of(aux, is_traced)
            aux_arrays, others = outputs.split(aux)
            if not isinstance(value, Parts):
                found.append((Aux(outputs, others), PLAIN))
                return [scalar_of(value), *aux_arrays]
            found.append((Aux(outputs, others), value.form(self.layout.size)))
            value, *vector = value.kept(self.layout.size)
            return [value, *filter(len, vector), *aux_arrays]

        layout = self.layout
        x = layout.tree.unflatten(
            jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
            for shape, dtype, sharding in zip_longest(layout.shapes, layout.dtypes, self.shardings)
        )
        try:
            with full_precision():
                return jax.make_jaxpr(objective)(x, self.arrays), *found[0]
        except NOT_TRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace the objective ({type(error).__name__}). {_REMEDY}"
            ) from error
        except (TypeError, ValueError, AttributeError) as error:
            error.add_note(f"If the objective is not a JAX function: {_REMEDY}")
            raise


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    structure: str = "auto",
    call: Callable[..., Any] = _call_plainly,
    has_aux: bool = False,
    like: Any = None,
    steady: bool = False,
) -> tuple[Program, Data]:
    """The program for `call(fun, x, *args)`, and the arrays to run it on.

    It traces on every call, as `jax.grad` does, and reuses only compilations of the same program.
    `like` is an x, whose explicit sharding the function may rely on. With `steady`, it refuses a
    function whose numbers differ from one trace to the next.
    """
    if not callable(fun):
        raise TypeError(f"The objective must be a function of x, but got {fun!r}.")
    if structure not in ("auto", "dense"):
        raise ValueError(f'structure must be "auto" or "dense", but got {structure!r}.')
    refuse_varying(args)
    usual = _Call(
        fun, layout, args, structure, call, bool(has_aux), steady, (bool,), shardings_of(like)
    )
    try:
        return _program(usual)
    except (TypeError, IndexError):
        if not any(type(leaf) is int for leaf in jax.tree.leaves(usual.args)):
            raise
    # The function uses an int from `args` as a size or an index.
    return _program(replace(usual, concrete=(bool, int)))


def _program(call: _Call) -> tuple[Program, Data]:
    closed, aux, form = call.jaxpr()
    refuse_varying(closed.consts)
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError(
            "The objective uses a mutable array (jax.new_ref) from outside itself, but it is "
            "evaluated many times at once. Pass its contents, ref[...], in place of the ref."
        )
    with jax.ensure_compile_time_eval():
        constants = [c if isinstance(c, jax.Array) else jnp.array(c) for c in closed.consts]
    shared, known, store = Shared(constants, {}), False, store_of(call.fun, call.signature)
    if store is not None and not is_traced(constants):
        key = call.signature, fingerprint(closed)
        known = key in store and all(map(_same, store[key].constants, constants))
        shared = _shared(store, key, constants, known)
    if call.steady and not known and numbers_in(closed) != numbers_in(call.jaxpr()[0]):
        raise ValueError(_UNSTEADY)
    return Program(closed, aux, form, call.layout, call.structure, shared), (constants, call.arrays)


def _shared(store: dict[Any, Any], key: Any, constants: list[Any], known: bool) -> Shared:
    if known or key not in store:
        return store.get(key) or remember(store, key, Shared(constants, {}))
    # It closes over arrays that change, such as a batch: rely on none of their values.
    key = (*key, "changing")
    return store.get(key) or remember(store, key, Shared([None] * len(constants), {}))


def _same(first: jax.Array, second: jax.Array) -> bool:
    if first is second or jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key):
        return first is second
    return not first.is_deleted() and np.array_equal(first, second, equal_nan=True)
