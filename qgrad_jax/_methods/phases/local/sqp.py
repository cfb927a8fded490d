"""Local descent under constraints or on a lattice: sequential quadratic programming.

The probes give a q-Jacobian, and so a linear model of the constraints. The curvature of the
Lagrangian comes from Powell's damped BFGS update, on top of Gauss-Newton's if there are residuals.
A trial is judged by an exact penalty whose weights follow the multipliers, and one that the
constraints' curvature has spoilt is corrected before it is given up. See Nocedal and Wright,
"Numerical Optimization", chapter 18.
"""

from dataclasses import dataclass

import numpy as np

from qgrad_jax._arrays.backends import backend_of, choose, cond, select
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import matmul, matvec, norm, rows
from qgrad_jax._methods.phases.integer import lattice_steps
from qgrad_jax._methods.phases.local import (
    constrained_step,
    jacobian,
    sqp_rounding,
    trust_region,
)
from qgrad_jax._methods.phases.local.constrained_step import Model
from qgrad_jax._methods.phases.local.probe_distances import Resolution, rescaled
from qgrad_jax._methods.phases.local.sqp_state import (
    SQPState,
    Trial,
    held_variables,
    margins_of,
    merits_of,
)
from qgrad_jax._methods.phases.phase import UNKNOWN, Launch, Phase, Report
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Request

_FIRST_RADIUS, _RADIUS_AFTER_A_CHECK = 2.5, 1e-3
"""In first probe distances."""
_MOST_RADII_PER_STEP = 30
"""The quadratic program is solved to a share of the radius, so that follows the steps down."""
_DAMPING = 0.2
_GAUSS_NEWTON_SUPPLEMENT = 1e-3
"""With residuals, BFGS has only what `J^T J` leaves out to learn, and starts this small."""
_WEIGHT_PER_MULTIPLIER, _WEIGHT_KEPT, _LEAST_WEIGHT = 2, 0.5, 0.01
_MAX_CORRECTIONS, _SHARE_WORTH_CORRECTING = 2, 0.6
_MARGIN_GROWTH, _MAX_MARGIN = 8, 8**4
"""In roundings. It aims further inside the inequalities for as long as it lands just outside."""
_MAX_RESTORING_STEPS = 30
_AIM = 1e-4
"""The bend that the probes may have."""


@dataclass(frozen=True)
class SQP(Phase):
    jac: bool = False
    along_axes = False

    def leading(self, n: int) -> tuple[int, ...]:
        return (n + 1,)

    def start(self, launch: Launch, region: Region) -> SQPState:
        xp, x, form = backend_of(launch.x), region.whole(launch.x), region.form
        n, m, wide = len(x), form.constraints, jacobian.starts_wide(launch)
        scale = xp.where(launch.spread > 0, launch.spread, 1)
        zero, count, no = xp.zeros((), x.dtype), xp.zeros((), np.int32), xp.zeros((), bool)
        radii, on_lattice = _FIRST_RADIUS * scale, no
        if region.integer is not None:
            on_lattice = (region.integer & (radii > 0.5)).any()
        evaluation = jacobian.first_evaluation(launch, region)
        return SQPState(
            x=x,
            evaluation=evaluation,
            scale=scale,
            radii=radii,
            distances=select(wide, scale, jacobian.NEAR_PER_STEP * scale),
            gradient=xp.zeros_like(x),
            normals=xp.zeros((m, n), x.dtype),
            hessian=xp.zeros((n, n), x.dtype),
            guessed=~no,
            gauss_newton=xp.zeros((n, n), x.dtype) if form.residuals else None,
            variation=zero,
            multipliers=xp.zeros(m, x.dtype),
            weights=xp.zeros(m, x.dtype),
            margin=zero + 1,
            last_step=xp.zeros_like(x),
            positions=rows(x, x),
            neighbours=xp.zeros((2 * n, 1 + m), x.dtype),
            trial=x,
            best_trial=Trial(x, evaluation),
            predicted_gain=zero,
            corrections=count,
            restoring=count,
            probing=~no,
            wide=wide,
            two_sided=wide | on_lattice,
            on_lattice=on_lattice,
            lattice_tried=no,
            progress=trust_region.start(x),
            resolution=Resolution.guessed(x),
            avoids_bounds=no,
            exchanging=no,
            allowance=xp.zeros(m, x.dtype),
            exact=~(wide | on_lattice) if self.jac else None,
        )

    def ask(self, state: SQPState, region: Region, draws: Draws) -> tuple[SQPState, Request]:
        value = state.evaluation[0]
        guess = jacobian.shortest_distance(state.x, value, state.variation, region)
        both = state.two_sided if region.integer is None else state.two_sided | region.integer
        positions = state.resolution.positions(state.x, state.distances, guess, region)
        probing = state.probing & ~held_variables(state, region)
        request = jacobian.request_for(
            select(state.probing, state.x, state.trial),
            positions,
            center=~state.probing | (value == UNKNOWN),
            probed=rows(probing, probing & both),
            exact=state.exact,
        )
        return state._replace(positions=select(state.probing, positions, state.positions)), request

    def tell(
        self, state: SQPState, region: Region, answer: Answer, record: Array
    ) -> tuple[SQPState, Report]:
        state, done, shift = jacobian.told(
            state,
            lambda: _read_trial(state, region, answer, record),
            lambda own: _read_probes(own, region, answer),
            0 * state.weights,
        )
        state = rescaled(self, state, region)
        state = cond(state.probing | done, lambda: state, lambda: _aimed(state, region, shift))
        return state, Report(state.x, done, polish=np.False_)


def _read_probes(state: SQPState, region: Region, answer: Answer) -> tuple[SQPState, Array]:
    xp, lowest, m = backend_of(state.x), answer.values.argmin(), region.form.constraints
    evaluation = select(answer.request.wanted[0], jacobian.center_of(answer), state.evaluation)
    slopes = jacobian.measure(evaluation, answer, state.scale, region)
    lost = ~(evaluation[min(m, 1)] < np.inf)
    again = slopes.failed & ~state.two_sided
    variation = abs(slopes.gradient * region.reach(state.x) / state.scale).max()
    gauss_newton = None
    if region.form.residuals:
        gauss_newton = 2 * matmul(slopes.residuals, slopes.residuals.T)
    hessian, guessed = _learned(state, slopes, gauss_newton, held_variables(state, region))
    guess = jacobian.shortest_distance(state.x, evaluation[0], state.variation, region)
    reading = sqp_rounding.reading_of(state, slopes, evaluation, region)
    resolution = state.resolution.after(reading, _AIM, state.x, guess, region)
    again |= resolution.measuring
    measured = state._replace(
        gradient=slopes.gradient,
        normals=slopes.constraints.T,
        hessian=hessian,
        guessed=guessed,
        gauss_newton=gauss_newton,
        variation=xp.maximum(state.variation, variation),
        last_step=0 * state.last_step,
        neighbours=xp.concatenate([answer.values[1:, None], answer.vectors[1:, :m]], axis=1),
    )
    state = select(lost | again, state, measured)._replace(
        x=select(lost, answer.request.points[lowest], state.x),
        evaluation=xp.where(lost, UNKNOWN, evaluation),
        probing=lost | again,
        two_sided=state.two_sided | again,
        progress=state.progress.after_probes(),
        resolution=resolution,
    )
    if region.form.equalities and region.form.tolerance is None:
        allowance = cond(
            ~state.probing & (resolution.checked < np.inf),
            lambda: sqp_rounding.allowance(state, slopes, region),
            lambda: 0 * state.allowance,
        )
        state = state._replace(allowance=allowance)
    return state, (lost & ~(answer.values[lowest] < np.inf)) | state.progress.is_too_long(state.x)


def _learned(
    state: SQPState, slopes: jacobian.Jacobian, gauss_newton: Array | None, held: Array
) -> tuple[Array, Array]:
    """The Hessian after the last step, or a first guess at it; and whether it is still a guess."""
    xp, step, hessian = backend_of(state.x), state.last_step, state.hessian
    guess = norm(slopes.gradient) / (_FIRST_RADIUS * len(step) ** 0.5)
    diagonal = xp.where(slopes.curvature != 0, abs(slopes.curvature), guess)
    change = slopes.gradient - state.gradient
    change = change + matvec(slopes.constraints - state.normals.T, state.multipliers)
    if gauss_newton is not None:
        change = change - matvec(gauss_newton, step)
        diagonal = _GAUSS_NEWTON_SUPPLEMENT * xp.diagonal(gauss_newton)
    diagonal = xp.where(diagonal > 0, diagonal, choose(diagonal.max() > 0, diagonal.max(), 1))
    # An update mends one direction, so a guess that is far too flat would take n of them.
    growth = (step * xp.where(held, 0, change)).sum() / (step * matvec(hessian, step)).sum()
    resized = state.guessed & (growth > 1) & (growth < np.inf) & (state.restoring == 0)
    hessian = hessian * choose(resized, growth, 1)
    expected = matvec(hessian, step)
    change = xp.where(held, expected, change)
    bend, seen = (step * expected).sum(), (step * change).sum()
    share = choose(seen < _DAMPING * bend, (1 - _DAMPING) * bend / (bend - seen), 1)
    change = share * change + (1 - share) * expected
    gained, lost = change / xp.sqrt((step * change).sum()), expected / xp.sqrt(bend)
    updated = hessian + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    usable = xp.isfinite(updated).all() & (state.restoring == 0) & (xp.diagonal(updated) > 0).all()
    later = select(usable, updated, hessian), state.guessed & ~(usable & (seen > 0))
    first = xp.diag(diagonal), ~slopes.curvature.any() & (gauss_newton is None)
    return select(hessian.any(), later, first)


def _aimed(state: SQPState, region: Region, shift: Array) -> SQPState:
    """With the next trial. A correction has the `shift` by which the constraints curved."""
    xp, form, radii = backend_of(state.x), region.form, state.radii
    hessian = state.hessian if state.gauss_newton is None else state.hessian + state.gauss_newton
    constraints = state.evaluation[1 : 1 + form.constraints] + margins_of(state, region)
    model = Model(state.gradient, hessian, state.normals, constraints)
    if region.integer is not None:
        radii = xp.where(region.integer, xp.maximum(xp.round(radii), 1), radii)
    shifted = model._replace(constraints=constraints + shift)
    held, reach = (
        held_variables(state, region),
        region.short_of_bounds(state.x, state.avoids_bounds),
    )
    proposal = constrained_step.proposed(shifted, state.x, state.scale, radii, held, reach)

    weights = (
        _WEIGHT_PER_MULTIPLIER * abs(proposal.multipliers) + _LEAST_WEIGHT * proposal.exchange_rates
    )
    kept = xp.where(state.restoring > 0, 0, _WEIGHT_KEPT * state.weights)
    weights, step = xp.maximum(weights, kept), (proposal.trial - state.x) / state.scale
    relief = form.violations(constraints) - form.violations(model.constraints_after(step))
    planned = state._replace(
        multipliers=proposal.multipliers,
        weights=weights,
        predicted_gain=(weights * relief).sum() - xp.where(proposal.restoring, 0, model.rise(step)),
        restoring=xp.where(proposal.restoring, state.restoring + 1, 0),
    )
    aimed = select(state.corrections > 0, state, planned)._replace(trial=proposal.trial)
    return select(state.exchanging, state, aimed)


def _read_trial(
    state: SQPState, region: Region, answer: Answer, record: Array
) -> tuple[SQPState, Array, Array]:
    """Also gives the shift for a correction."""
    xp, m, evaluation = backend_of(state.x), region.form.constraints, jacobian.center_of(answer)
    three = xp.stack([state.evaluation, state.best_trial.evaluation, evaluation])
    here, before, now = merits_of(state, region, three)
    better = (state.corrections == 0) | (now < before)
    state = state._replace(
        best_trial=select(better, Trial(state.trial, evaluation), state.best_trial)
    )
    gain, step = here - select(better, now, before), (state.trial - state.x) / state.scale
    shift = evaluation[1 : 1 + m] - state.evaluation[1 : 1 + m] - matvec(state.normals, step)
    straightened = xp.concatenate([evaluation[:1], evaluation[1 : 1 + m] - shift])
    wanted = _SHARE_WORTH_CORRECTING * state.predicted_gain
    spoilt = (
        now - merits_of(state, region, straightened[None])[0] > (state.predicted_gain - wanted) / 2
    )
    corrects = better & spoilt & (gain < wanted) & (state.corrections < _MAX_CORRECTIONS)
    corrects &= (wanted > 0) & (now < np.inf) & (m > 0) & ~state.exchanging
    moved, done = _concluded(state, region, here, gain, answer, record)
    corrected = state._replace(corrections=state.corrections + 1)
    return select(corrects, (corrected, np.False_, shift), (moved, done, 0 * state.weights))


def _concluded(
    state: SQPState, region: Region, merit: Array, gain: Array, answer: Answer, record: Array
) -> tuple[SQPState, Array]:
    """Take the best trial or not, and resize the trust region."""
    xp, form, (trial, evaluation) = backend_of(state.x), region.form, state.best_trial
    predicted, step, held = state.predicted_gain, trial - state.x, held_variables(state, region)
    rounding = region.value_eps * abs(merit)
    settled = ~(predicted > trust_region.LEAST_GAIN * rounding) | trust_region.is_vanishing(
        state.x, trial, region
    )
    taken = gain > 0
    zoom = trust_region.zoom(choose(predicted > 0, gain / predicted, -np.inf))
    length = xp.minimum((abs(step) / state.radii).max(), 1)
    grown = xp.maximum(state.radii * xp.minimum(1, _MOST_RADII_PER_STEP * length), zoom * abs(step))
    radii = select(zoom < 1, state.radii * zoom * length, grown)
    radii = xp.where(held | (radii <= 0), state.radii, radii)
    progress = state.progress.after_trial(taken, gain)
    doubts = progress.doubts_the_slopes(state.wide, state.two_sided) & ~jacobian.is_exact(state)
    per_step = choose(state.wide, jacobian.WIDE_PER_STEP, jacobian.NEAR_PER_STEP)
    moved = state._replace(
        x=select(taken, trial, state.x),
        evaluation=select(taken, evaluation, state.evaluation),
        radii=radii,
        distances=per_step * xp.minimum(radii, length * state.radii),
        last_step=xp.where(taken, step / state.scale, 0),
        corrections=0 * state.corrections,
        probing=taken | doubts,
        two_sided=state.wide | doubts,
        progress=progress,
        avoids_bounds=state.avoids_bounds | region.fails_on_a_bound(state.x, trial, evaluation[0]),
        allowance=select(taken, 0 * state.allowance, state.allowance),
    )
    ended = settled | progress.is_stuck
    if form.constraints:
        missed = (form.violations(moved.evaluation[1:]) > answer.tolerances).any()
        retries = ended & missed & (state.restoring == 0) & (state.margin < _MAX_MARGIN)
        widened = moved._replace(
            margin=state.margin * _MARGIN_GROWTH,
            radii=xp.maximum(state.radii, _MAX_MARGIN * region.eps * abs(state.x)),
        )
        moved, ended = select(retries, widened, moved), ended & ~retries
    if region.integer is not None:
        gained = taken & ~settled
        moved, ended = lattice_steps.after_trial(state, moved, region, merit, record, gained, ended)
    value = moved.evaluation[0]
    checks = (
        ended & state.resolution.is_unchecked(value) & (value < record) & (state.restoring == 0)
    )
    checking = moved._replace(
        radii=xp.maximum(state.radii, _RADIUS_AFTER_A_CHECK * state.scale),
        probing=np.True_,
        wide=np.False_,
        two_sided=np.True_,
        progress=progress._replace(misses=0 * progress.misses),
    )
    guess = jacobian.shortest_distance(moved.x, value, state.variation, region)
    resolution = state.resolution.begun(
        checks, doubts & ~state.wide & moved.two_sided, value, guess
    )
    moved = select(checks, checking, moved)._replace(resolution=resolution)
    hopeless = progress.is_hopeless(merit - record) & (state.restoring == 0)
    return moved, (ended & ~checks) | hopeless | (state.restoring > _MAX_RESTORING_STEPS)
