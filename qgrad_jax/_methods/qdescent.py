"""`QDescent`: the user's optimizer, sigma and distribution, fitted to a problem."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.checks import is_array, is_scalar
from qgrad_jax._arrays.partition import Partition
from qgrad_jax._arrays.types import Distribution, Sigma
from qgrad_jax._calculus.sampling import check_sampling, sampler, sigma_at
from qgrad_jax._jaxprs.staging import Staged, raw, typed_as
from qgrad_jax._methods.optax_descent import OptaxDescent
from qgrad_jax._methods.protocol import MethodSpec, as_run_has
from qgrad_jax._methods.space import Space


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class QDescent(MethodSpec):
    """Any Optax optimizer, fed with q-gradients.

    Iteration k draws offsets `h = sigma(k) * distribution(...)`, hands the secant slopes over them
    to the optimizer as a gradient, and applies its update, clipped to the box. It costs `n + 1`
    evaluations, or `2n + 1` two-sided. The numbers in the optimizer, `sigma` and the distribution
    may be traced, and new values seldom need a compilation.

    Attributes:
        optimizer: An `optax.GradientTransformation`. It gets `params` shaped like `x0`, and `value`
            and `grad`, but no `value_fn`: so it cannot have a line search.
        sigma: The spread of the probes, in units of x: a number, a pytree like `x0`, or a schedule
            of the iteration that gives either. At 0 the slopes are the gradient, by differences.
        two_sided: Probe at `x_i + h_i` and `x_i - h_i`.
        distribution: From `(key, shape, dtype)` to the offsets of all variables, in sigmas.
        directions: Probe on both sides along this many random directions, in place of the axes.
            An iteration then costs twice that many evaluations, and one more.

    Examples:
        >>> method = qg.QDescent(optax.adam(0.1), optax.exponential_decay(1.0, 20, 0.5))
        >>> result = qg.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), method=method)
        >>> result.x.round(2).tolist()
        [1.0, 1.0, 1.0]
    """

    optimizer: optax.GradientTransformation
    sigma: Sigma
    two_sided: bool = False
    distribution: Distribution = jax.random.normal
    directions: int | None = None

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "optimizer must be an Optax transformation, such as optax.adam(0.05), but got "
                f"{self.optimizer!r}."
            )
        check_sampling(self.sigma, self.distribution, self.directions)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """The numbers in `sigma` are its leaves. Those in closures cannot be."""
        parts = Partition.of(self.sigma, is_array)
        numbers, others = parts.split(self.sigma)
        return numbers, (parts, tuple(others), *(vars(self) | {"sigma": None}).items())

    @classmethod
    def tree_unflatten(cls, fixed: Any, numbers: list[Any]) -> "QDescent":
        """Without the checks, as in `as_pytree`."""
        (parts, others, *fields), method = fixed, object.__new__(cls)
        vars(method).update(fields, sigma=parts.join(numbers, others))
        return method

    def _method(self, space: Space) -> OptaxDescent:
        shape, dtype = jax.ShapeDtypeStruct, space.layout.dtype
        x, optimizer = shape((space.n,), dtype), _FlatOptimizer(self.optimizer, space)
        directions = None if self.directions is None else int(self.directions)
        draw = sampler(self.distribution, space.n, dtype)

        def sigma(iteration: jax.Array) -> jax.Array:
            given = sigma_at(self.sigma, iteration)
            return jnp.asarray(given if is_scalar(given) else space.spread("sigma", given), dtype)

        def offsets(key: jax.Array, iteration: jax.Array) -> jax.Array:
            assert draw is not None
            key = rng.fold_in(key, iteration)
            if directions is None:
                return draw(key)
            return jax.vmap(draw)(rng.fold_in(key, jnp.arange(directions)))

        def begin(x: jax.Array) -> Any:
            return optimizer.begin(x), sigma(jnp.zeros((), np.int32))

        def update(*inputs: Any) -> Any:
            return *optimizer.update(*inputs[:-1]), sigma(inputs[-1])

        iteration, key, value = shape((), np.int32), shape((2,), np.uint32), shape((), dtype)
        first = Staged.of(begin, x)
        memory, first_sigma = first.code.returned
        return OptaxDescent(
            offsets=None if draw is None else Staged.of(offsets, key, iteration),
            begin=first,
            update=Staged.of(update, x, memory, x, value, iteration),
            shapes=(x, first_sigma, *memory),
            two_sided=bool(self.two_sided) or directions is not None,
            directions=directions,
        )


class _FlatOptimizer:
    """An Optax optimizer on flat vectors, whose state is a list of plain arrays."""

    def __init__(self, optimizer: optax.GradientTransformation, space: Space) -> None:
        self._optimizer, self._space = optax.with_extra_args_support(optimizer), space
        x = jax.ShapeDtypeStruct((space.n,), space.layout.dtype)
        self._state = jax.eval_shape(lambda x: optimizer.init(space.tree(x)), x)
        if any(map(_looks_ahead, jax.tree.leaves(self._state, is_leaf=_looks_ahead))):
            raise ValueError(
                "optax.lookahead keeps two copies of the parameters, but QDescent has one x. Pass "
                "its inner optimizer; or use replace_with_q_gradient in a loop of your own."
            )

    def begin(self, x: jax.Array) -> list[jax.Array]:
        return self._stored(self._optimizer.init(self._space.tree(x)))

    def update(
        self, slopes: jax.Array, stored: list[jax.Array], x: jax.Array, value: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        space, state = self._space, self._whole(stored)
        gradient = space.tree(jnp.nan_to_num(slopes), fixed=0)  # Too steep for x's dtype, say.
        updates, state = self._optimizer.update(
            gradient, state, space.tree(x), value=value, grad=gradient, value_fn=_no_line_search
        )
        later = zip(self._stored(state), stored, strict=True)
        return space.flat(updates), [new.astype(old.dtype) for new, old in later]

    def _whole(self, stored: list[jax.Array]) -> Any:
        leaves, tree = jax.tree.flatten(self._state)
        return jax.tree.unflatten(tree, map(typed_as, stored, leaves))

    def _stored(self, state: Any) -> list[jax.Array]:
        dtype = self._space.layout.dtype
        return [as_run_has(jnp.asarray(raw(leaf)), dtype) for leaf in jax.tree.leaves(state)]


def _looks_ahead(state: Any) -> bool:
    return isinstance(state, optax.LookaheadState)


def _no_line_search(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        "This optimizer evaluates the objective itself, as a line search does, but QDescent "
        "supplies only q-gradients. Use optax.lbfgs(learning_rate, linesearch=None), or "
        "method=qg.QBFGS(), which has a line search of its own."
    )
