"""How `SQP` treats integer variables.

They are probed at whole distances. When no step on the lattice pays they are held, until the others
have converged; then their neighbours are tried again. Under constraints two may have to move at
once, as when one unit of a fixed total changes hands.
"""

import numpy as np

from qgrad_jax._arrays.backends import backend_of, cond, select
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matvec
from qgrad_jax._methods.phases.local import trust_region
from qgrad_jax._methods.phases.local.sqp_state import SQPState, merits_of
from qgrad_jax._methods.phases.phase import UNKNOWN
from qgrad_jax._methods.region import Region

_RADIUS_FOR_NEIGHBOURS = 0.2
"""In scales of the problem: how far the other variables may follow a step on the lattice."""
_MOST_PAIRED, _MOST_NUMBERS = 128, 2**18


def after_trial(
    state: SQPState,
    moved: SQPState,
    region: Region,
    merit: Array,
    record: Array,
    taken: Array,
    ended: Array,
) -> tuple[SQPState, Array]:
    """When steps of 1 fail, go to a better neighbour, or else hold the integer variables."""
    xp, n, integer = backend_of(state.x), len(state.x), region.integer
    # The neighbours are worth another look only after a gain, and at a point that sets the record.
    tried = (moved.lattice_tried & ~taken) | (merit >= record)
    moved = moved._replace(lattice_tried=tried, exchanging=np.False_)
    merits = xp.where(xp.tile(integer, 2), merits_of(state, region, state.neighbours), np.inf)
    best = merits.argmin()
    position = state.positions.reshape(-1)[best]
    shortest = (~integer | (abs(state.best_trial.x - state.x) <= 1)).all()
    fails = state.on_lattice & (ended | (~taken & (shortest | state.exchanging)))
    fresh = moved._replace(
        radii=xp.maximum(state.radii, xp.where(integer, 1, 0).astype(state.x.dtype)),
        progress=moved.progress._replace(misses=0 * moved.progress.misses),
    )
    neighbour = fresh._replace(
        x=xp.where(xp.arange(n) == best % n, position, state.x),
        evaluation=xp.full_like(state.evaluation, UNKNOWN),
        last_step=xp.where(xp.arange(n) == best % n, (position - state.x) / state.scale, 0),
        distances=state.distances,
        probing=np.True_,
    )
    holding = fresh._replace(
        on_lattice=np.False_, lattice_tried=np.True_, distances=state.distances
    )
    revived = fresh._replace(
        radii=xp.where(integer, 1, _RADIUS_FOR_NEIGHBOURS * region.reach(state.x)),
        last_step=0 * state.last_step,
        on_lattice=np.True_,
        probing=np.True_,
    )
    revives = ~state.on_lattice & ended & ~moved.lattice_tried
    least_gain = trust_region.LEAST_GAIN * region.value_eps * abs(merit)
    if region.form.constraints:
        trial, gain = cond(
            fails, lambda: _exchange(state, region, merit), lambda: (state.x, 0 * merit)
        )
        stayed = fresh._replace(x=state.x, evaluation=state.evaluation, last_step=0 * state.x)
        exchanging = stayed._replace(
            trial=trial, predicted_gain=gain, probing=np.False_, exchanging=np.True_
        )
        holding = select((gain > least_gain) & ~state.exchanging & ~taken, exchanging, holding)
    failed = select(merits[best] < merit - least_gain, neighbour, holding)
    return select(fails, failed, select(revives, revived, moved)), ended & ~fails & ~revives


def _exchange(state: SQPState, region: Region, merit: Array) -> tuple[Array, Array]:
    """The best pair of moves to neighbours, if their effects add up; and what it would gain."""
    xp, n, columns = backend_of(state.x), len(state.x), state.neighbours.shape[1]
    rises = state.neighbours - state.evaluation[None, :columns]
    promise = rises[:, 0] + matvec(rises[:, 1:], state.multipliers)
    promise = xp.where(xp.tile(region.integer, 2) & xp.isfinite(promise), promise, np.inf)
    moves = promise.argsort()[: min(_MOST_PAIRED, 2 + int((_MOST_NUMBERS / columns) ** 0.5))]
    sums = (state.neighbours[moves, None] + rises[None, moves]).reshape(-1, columns)
    first, second = moves.repeat(len(moves)), xp.tile(moves, len(moves))
    usable = (first % n != second % n) & (promise[first] + promise[second] < np.inf)
    merits = xp.where(usable, merits_of(state, region, sums), np.inf)
    trial, best = state.x, merits.argmin()
    for move in (first[best], second[best]):
        trial = xp.where(xp.arange(n) == move % n, state.positions.reshape(-1)[move], trial)
    return trial, merit - merits[best]
