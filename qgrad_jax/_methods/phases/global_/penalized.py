"""Lets a phase that ranks plain values search under constraints, with no weights from the user.

It sees the value plus a weighted sum of the violations. A weight starts as a multiple of how much
the value varies over the probes for each unit that the constraint does, so no units enter. It grows
for as long as no probe reaches the feasible side.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matvec
from qgrad_jax._methods.phases.phase import Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_LEAST_FIRST_WEIGHT, _FIRST_WEIGHT_DECADES = 1.0, 1.0
_GROWTH = 1.5
_LEAST_INFEASIBLE_CHANCE = 0.3
"""While nothing is feasible, this share of the launches looks at the largest violation alone."""


class PenalizedState(NamedTuple):
    inner: Any
    weights: Array
    """0 until a constraint has varied."""
    draw: Array


@dataclass(frozen=True)
class Penalized(Phase):
    phase: Phase

    @property
    def along_axes(self) -> bool:  # type: ignore[override]
        return self.phase.along_axes

    def pairs(self, n: int) -> int:
        return self.phase.pairs(n)

    def draw_count(self, n: int) -> int:
        return self.phase.draw_count(n)

    def start(self, launch: Launch, region: Region) -> PenalizedState:
        weights = backend_of(launch.x).zeros(region.form.constraints, launch.x.dtype)
        return PenalizedState(self.phase.start(launch, region), weights, launch.uniform[-1])

    def ask(
        self, state: PenalizedState, region: Region, draws: Draws
    ) -> tuple[PenalizedState, Request]:
        inner, request = self.phase.ask(state.inner, region, draws)
        return state._replace(inner=inner), request

    def tell(
        self, state: PenalizedState, region: Region, answer: Answer, record: Array
    ) -> tuple[PenalizedState, Report]:
        xp, form, known = backend_of(answer.values), region.form, answer.values < np.inf
        constraints = answer.vectors[:, : form.constraints]
        violations = xp.where(known[:, None], form.violations(constraints), 0)
        violations = xp.where(violations > answer.tolerances[None], violations, 0)
        variation, variations = (
            _variation(a, known) for a in (answer.values[:, None], constraints)
        )
        factor = _LEAST_FIRST_WEIGHT * 10 ** (_FIRST_WEIGHT_DECADES * state.draw)
        variations = xp.where(variations > 0, variations, violations.max(axis=0))
        first = factor * choose(variation[0] > 0, variation[0], 1) / variations
        signs = xp.where(known[:, None], xp.sign(constraints) * (violations > 0), 0)
        stranded = known.any() & (abs(signs.sum(axis=0)) == known.sum(dtype=signs.dtype))
        weights = xp.where(stranded, _GROWTH * state.weights, state.weights)
        weights = xp.where(weights > 0, weights, first)
        weights = xp.where(xp.isfinite(weights), weights, state.weights)

        merits = select(
            (record == np.inf) & (state.draw < _LEAST_INFEASIBLE_CHANCE),
            violations.max(axis=1),
            answer.values + matvec(violations, weights),
        )
        merits = xp.where(known, merits, np.inf)
        inner, report = self.phase.tell(state.inner, region, answer._replace(values=merits), record)
        # A penalty's kink keeps it from the boundary, so it cannot tell what a descent would find.
        return PenalizedState(inner, weights, state.draw), report._replace(polish=np.True_)


def _variation(columns: Array, known: Array) -> Array:
    """The mean absolute deviation of each, over the `known` rows."""
    xp, count = backend_of(columns), known.sum(dtype=columns.dtype)
    mean = xp.where(known[:, None], columns / count, 0).sum(axis=0)
    flat = xp.where(known[:, None], columns, -np.inf).max(axis=0) == xp.where(
        known[:, None], columns, np.inf
    ).min(axis=0)
    deviation = xp.where(known[:, None], abs(columns - mean[None]) / count, 0).sum(axis=0)
    return xp.where(flat, 0, deviation)
