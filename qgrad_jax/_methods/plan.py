"""Keeps a descent from using up a budget that is small beside n."""

from typing import NamedTuple, Self

from qgrad_jax._arrays.backends import backend_of, choose
from qgrad_jax._arrays.types import Array

_FIRST_DESCENT_SHARE = 0.25
_FEWEST_DESCENT_STEPS = 3
_FEWEST_REQUESTS, _FEWEST_REQUESTS_TO_BEAT_A_DESCENT = 10, 50
"""The phase that plans needs the first of these to get going at all."""
_GROWTH = 0.5
"""A search may be given more later. It then counts on this share of what it has spent."""


class Plan(NamedTuple):
    """In evaluations."""

    budget: Array
    spent: Array
    deadline: Array
    """When a descent must give way. Only that of the first lies within the budget."""

    @classmethod
    def of(cls, budget: Array, n: int, request: int) -> Self:
        share = _FIRST_DESCENT_SHARE * budget
        descent = _FEWEST_DESCENT_STEPS * 2 * n
        fewest = choose(budget < descent, _FEWEST_REQUESTS, _FEWEST_REQUESTS_TO_BEAT_A_DESCENT)
        first = choose(share < descent, 0, share)
        first = choose(budget < fewest * request, budget, first).astype(budget.dtype)
        return cls(budget, 0 * budget, first)

    @property
    def left(self) -> Array:
        xp, left = backend_of(self.budget), self.budget - self.spent
        return xp.where(left > 0, left, _GROWTH * self.spent)

    @property
    def is_due(self) -> Array:
        """Whether the phase that plans should follow the descent that has just ended."""
        return (self.spent >= self.deadline) | (self.deadline < self.budget)

    def relaunched(self) -> Self:
        latest = backend_of(self.budget).maximum(self.budget, self.spent)
        return self._replace(deadline=(1 + _GROWTH) * latest)
