"""The variables in the user's own structure, for a method that runs the user's code on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qgrad_jax._arrays.layout import Layout


class Space(NamedTuple):
    """A method's flat vectors hold only the variables that are free."""

    layout: Layout
    free: np.ndarray | None
    """Their indices; None if all are."""
    anchor: Any
    """A flat vector that has the values of the others."""

    @property
    def n(self) -> int:
        return self.layout.size if self.free is None else len(self.free)

    def tree(self, flat: jax.Array, fixed: Any = None) -> Any:
        """Every leaf keeps the dtype of `flat`."""
        if self.free is not None:
            whole = jnp.full(self.layout.size, self.anchor if fixed is None else fixed, flat.dtype)
            flat = whole.at[self.free].set(flat)
        return self._widened.unflatten(flat)

    def flat(self, tree: Any) -> Any:
        return self._of_the_free(self._widened.flatten(tree, self.layout.dtype))

    def spread(self, name: str, value: Any) -> Any:
        """From a scalar or a pytree like x."""
        return self._of_the_free(self.layout.spread(name, value, self.layout.dtype))

    @property
    def _widened(self) -> Layout:
        return self.layout.all_in(self.layout.dtype)

    def _of_the_free(self, flat: Any) -> Any:
        return flat if self.free is None else flat[self.free]
