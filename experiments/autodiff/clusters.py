"""Lennard-Jones clusters, beside SciPy's `basinhopping`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qgrad_jax as qg
from experiments.autodiff.counting import Counted
from experiments.common import show, timed
from experiments.intervals import median_cell

CLUSTERS = {
    13: (-44.326801, 2_000),
    26: (-108.315616, 20_000),
    38: (-173.928427, 100_000),
    55: (-279.248470, 50_000),
}
"""The least energies, from Wales and Doye (J. Phys. Chem. A 101, 5111), and the budgets."""
MARGIN = 1e-3
SET_UPS = {
    "`basinhopping`": ({}, {}),
    "`basinhopping`, tuned": ({"stepsize": 0.4, "T": 0.8}, {"ftol": 1e-6}),
}
"""The second has Wales and Doye's step and temperature, and the best of three tolerances."""


def energy(x: jax.Array) -> jax.Array:
    """Over the whole matrix of pairs, whose gradient needs no scatter."""
    atoms = x.reshape(-1, 3)
    own = jnp.eye(len(atoms))
    inverse_sixth = (1 - own) / (((atoms[:, None] - atoms[None]) ** 2).sum(axis=2) + own) ** 3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


_both = jax.jit(jax.value_and_grad(energy))


def _start(atoms: int, seed: int) -> tuple[np.ndarray, float]:
    """And the half-width of our box."""
    half = 0.75 * atoms ** (1 / 3)
    return np.random.default_rng(seed).uniform(-half / 2, half / 2, 3 * atoms), half


def ours(atoms: int, seed: int, budget: int) -> tuple[float, int]:
    (x0, half), target = _start(atoms, seed), CLUSTERS[atoms][0] + MARGIN
    limits = {"lower": -half, "upper": half, "max_evals": budget, "target": target}
    result = qg.minimize(energy, x0, jac="autodiff", key=seed, progress=False, **limits)
    return float(result.fun), result.nfev


def hopping(name: str, atoms: int, seed: int, budget: int) -> tuple[float, int]:
    (options, local), counted = SET_UPS[name], Counted(_both, budget, CLUSTERS[atoms][0] + MARGIN)
    descent = {"method": "L-BFGS-B", "jac": True, "options": local}
    with counted.until_it_stops():
        x0 = _start(atoms, seed)[0]
        optimize.basinhopping(counted, x0, budget, minimizer_kwargs=descent, rng=seed, **options)
    return counted.lowest, counted.calls


def run(seeds: range, peers: bool) -> None:
    solvers = {"`Auto`": ours} | {name: partial(hopping, name) for name in SET_UPS if peers}
    rows = []
    for atoms, (least, budget) in CLUSTERS.items():
        for name, solve in solvers.items():
            first = timed(partial(solve, atoms, 0, 2))[0]
            seconds, found = zip(
                *(timed(partial(solve, atoms, s, budget)) for s in seeds), strict=True
            )
            energies, calls = np.array(found).T
            solved = f"{np.sum(energies <= least + MARGIN)} of {len(seeds)}"
            cells = median_cell(energies, ".2f"), solved, f"{np.median(calls):,.0f}"
            rows.append(
                [atoms, f"{budget:,}", name, *cells, f"{np.median(seconds):.2f}", f"{first:.1f}"]
            )
    headers = ["atoms", "budget", "", "median energy", "least found", "calls", "s", "compile, s"]
    show("Lennard-Jones clusters", headers, rows)
