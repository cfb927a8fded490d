"""Every solver, and one trial of one. Each goes on until its instance stops it."""

import warnings
from contextlib import suppress

import nlopt
import numpy as np
import skopt
from scipy import optimize

import qgrad_jax as qg
from experiments.common import TrialOver
from experiments.few_evaluations.problems import MOST_CUT, Instance

FIRST_STEP, LAST_STEP = 0.25, 1e-6
"""Of the restarted peers, in widths of the box: BOBYQA's best of seven pairs, on other seeds."""
PROCESS = "Gaussian process"
PROCESS_BUDGET = 200


def auto(instance: Instance, seed: int) -> None:
    box = {"lower": np.zeros(instance.n), "upper": 1}
    qg.minimize(instance, **box, key=seed, max_evals=instance.budget, host=True, progress=False)


def bobyqa(instance: Instance, seed: int) -> None:
    """NLopt lets no exception through, so it gets zeros once the trial is over."""
    rng = np.random.default_rng(seed)
    while not instance.is_over:
        solver = nlopt.opt(nlopt.LN_BOBYQA, instance.n)
        solver.set_min_objective(lambda x, _: 0.0 if instance.is_over else instance(x))
        solver.set_lower_bounds(0)
        solver.set_upper_bounds(1)
        solver.set_initial_step(FIRST_STEP)
        solver.set_xtol_abs(LAST_STEP)
        with suppress(nlopt.RoundoffLimited):
            solver.optimize(rng.uniform(size=instance.n))


def cobyqa(instance: Instance, seed: int) -> None:
    rng, box = np.random.default_rng(seed), [(0, 1)] * instance.n
    options = {"initial_tr_radius": FIRST_STEP, "final_tr_radius": LAST_STEP}
    while True:
        x0 = rng.uniform(size=instance.n)
        optimize.minimize(instance, x0, method="COBYQA", bounds=box, options=options)


def direct(instance: Instance, seed: int) -> None:
    limits = {"maxfun": 2 * instance.budget, "maxiter": instance.budget, "vol_tol": 0, "len_tol": 0}
    optimize.direct(instance, [(0, 1)] * instance.n, eps=1e-6, **limits)


def annealing(instance: Instance, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        optimize.dual_annealing(instance, [(0, 1)] * instance.n, rng=rng)


def process(instance: Instance, seed: int) -> None:
    """Expected improvement, with a length for each axis, and told that there is no noise."""
    options = {"acq_func": "EI", "xi": 0, "noise": 1e-10, "n_points": 2000}
    box = [(0.0, 1.0)] * instance.n
    skopt.gp_minimize(instance, box, n_calls=instance.budget, random_state=seed, **options)


SOLVERS = {
    "Auto": auto,
    "BOBYQA": bobyqa,
    "COBYQA": cobyqa,
    "DIRECT": direct,
    "dual_annealing": annealing,
    PROCESS: process,
}


def trial(
    solver: str, name: str, seed: int, budget: int, most_cut: float = MOST_CUT
) -> tuple[bool, float]:
    """Whether it was solved, and the least regret."""
    instance = Instance(name, seed, budget, most_cut)
    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](instance, seed)
    return instance.is_solved, min(instance.regrets)
