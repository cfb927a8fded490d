"""Many small fits under `vmap`, beside Optimistix."""

from functools import partial

import jax
import jax.numpy as jnp

import qgrad_jax as qg
from examples.many_fits import decay, residuals
from experiments.common import show, side_by_side
from experiments.fits import LOCAL_BUDGET, levenberg_marquardt, noisy_curves, ours
from experiments.intervals import share_cell

CURVES, BUDGET, GROUPS, CLOSE = 10_000, 12, (10, 50, 250), 1e-6


def run(seeds: range, peers: bool) -> None:
    curves = noisy_curves(decay, 3.0, CURVES, seeds[0])[1]
    fit = partial(ours, residuals, lower=0)
    exact = partial(fit, jac="autodiff", max_evals=BUDGET)
    local = partial(levenberg_marquardt, residuals, jnp.ones((1, 3)))
    fits = {
        f"`QBFGS` with `jac`, {BUDGET} calls": jax.vmap(partial(exact, method=qg.QBFGS())),
        f"`Auto` with `jac`, {BUDGET} calls": jax.vmap(exact),
        f"`Auto` without, {LOCAL_BUDGET} calls": jax.vmap(partial(fit, max_evals=LOCAL_BUDGET)),
    } | {
        f"Optimistix in groups of {size}": partial(jax.lax.map, local, batch_size=size)
        for size in GROUPS
        if peers
    }
    work = {name: partial(jax.jit(each), curves) for name, each in fits.items()}
    timings = side_by_side(work)
    squares = jnp.array(
        [(jax.vmap(residuals)(w(), curves.data) ** 2).sum(1) for w in work.values()]
    )
    reached = (squares <= (1 + CLOSE) * squares.min(axis=0)).sum(axis=1)
    rows = [
        [name, f"{timing.warm:.2f}", share_cell(count, CURVES), f"{timing.compile:.1f}"]
        for (name, timing), count in zip(timings.items(), reached, strict=True)
    ]
    show(f"{CURVES:,} fits", ["", "s", f"within {CLOSE} of the least sum", "compile, s"], rows)
