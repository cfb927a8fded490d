"""Names for what the functions take, so that a signature says what is meant."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import chex

Array: TypeAlias = chex.Array
"""A JAX array in the compiled loop, and a NumPy array on the host."""
Scalar: TypeAlias = chex.Numeric
"""A number, or an array of shape (), which may be traced."""
Variables: TypeAlias = chex.ArrayTree | chex.Scalar | Any
"""A number, an array or any pytree of them. No type can name every registered pytree."""
PerVariable: TypeAlias = Variables
"""One number for all the variables, or a pytree like them."""
Sigma: TypeAlias = PerVariable | Callable[[chex.Numeric], PerVariable]
"""The spread of the probes, or a schedule: a function from the iteration to that."""
Distribution: TypeAlias = Callable[..., chex.Array]
"""From a key, a shape and a dtype to random numbers, as `jax.random.normal` is."""
Mask: TypeAlias = Variables | Callable[[Variables], Variables]
"""A pytree of booleans, or a function from the parameters to one, as in Optax."""
Key: TypeAlias = int | chex.PRNGKey
"""A seed, a typed key or a legacy key."""
Objective: TypeAlias = Callable[..., Any]
"""`fun(x, *args)`, which returns one real number."""
Args: TypeAlias = tuple[Any, ...] | Any
"""The further arguments of an objective. Anything but a tuple is one argument."""
SciPyConstraints: TypeAlias = Any
"""A `LinearConstraint`, a `NonlinearConstraint` or one of SciPy's dicts, or a list of them."""
StartSampler: TypeAlias = Callable[[chex.PRNGKey], Variables]
"""Draws a start from a key."""
Devices: TypeAlias = Sequence[chex.Device] | int
"""Some of `jax.devices()`, or how many of them."""
FilePath: TypeAlias = str | os.PathLike[str]
