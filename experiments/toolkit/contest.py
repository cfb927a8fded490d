"""Tunes a contestant, and runs it on instances that the tuning never saw."""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from experiments.toolkit.contestants import TARGET, Setting, iterations_of, run

SIGMAS = (0, 0.01, 0.1, 1, 10, 100, 1000)
BETAS = (0.999, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.8)
PATH = 300
"""The sum of all steps in the map. In the paper's Table 1 it is from 120 to 600."""

_AT_ONCE = 32
_FIRST_RANGE = np.log([[1e-2, 0.3, 1e-5, 0.3], [1e3, 100, 1e2, 100]])
_FIRST_CANDIDATES, _CANDIDATES, _RUNS, _ROUNDS = 192, 48, 4, 6
_ELITE, _FINALISTS, _FINAL_RUNS = 10, 12, 32

Trials = Callable[[np.ndarray, int, int], np.ndarray]


def _trials(function: str, optimizer: str, slopes: str) -> Trials:
    """From rows of settings, a number of runs and a seed, to best values and evaluations."""
    jax.config.update("jax_enable_x64", True)
    sweep = jax.jit(jax.vmap(partial(run, function, optimizer, slopes)))

    def trials(settings: np.ndarray, runs: int, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), runs)
        places = np.arange(len(settings) * runs)
        batches = np.resize(places, (-(-len(places) // _AT_ONCE), _AT_ONCE))
        ends = [sweep(Setting(*settings[own // runs].T), keys[own % runs]) for own in batches]
        return np.concatenate(ends, axis=1)[:, places].reshape(2, len(settings), runs)

    return trials


def _scores(best: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """Lower is better: by the decades left to go, by failures, and far less by the evaluations."""
    left = np.log10(np.clip(best, TARGET, 1e10) / TARGET)
    return (left + 2 * (best > TARGET) + 0.2 * np.log10(spent)).mean(axis=1)


def _tuned(trials: Trials) -> np.ndarray:
    """A random search whose candidates step along the differences between the best so far."""
    random = np.random.default_rng(0)
    tried = random.uniform(*_FIRST_RANGE, (_FIRST_CANDIDATES, 4))
    scores = _scores(*trials(np.exp(tried), 2, 0))
    for round_ in range(1, 1 + _ROUNDS):
        elite = tried[np.argsort(scores)[:_ELITE]]
        base, one, other = elite[random.integers(_ELITE, size=(3, _CANDIDATES))]
        new = base + 0.5 * (one - other) + 0.8**round_ * 0.5 * random.normal(size=base.shape)
        tried = np.vstack([tried, new])
        scores = np.append(scores, _scores(*trials(np.exp(new), _RUNS, round_)))
    finalists = np.exp(tried[np.argsort(scores)[:_FINALISTS]])
    return finalists[_scores(*trials(finalists, _FINAL_RUNS, 1 + _ROUNDS)).argmin()]


def contest(slopes: str, optimizer: str, function: str, runs: int, seed: int) -> np.ndarray:
    """The tuned setting, then each run's best value, then its evaluations."""
    trials = _trials(function, optimizer, slopes)
    setting = _tuned(trials)
    return np.append(setting, trials(setting[None], runs, seed))


def success_map(slopes: str, function: str, runs: int, seed: int) -> np.ndarray:
    """For the paper's method, the share of runs that reach the target; a row for each beta."""
    settings = []
    for beta, sigma in itertools.product(BETAS, SIGMAS):
        decades = -np.log10(beta) * iterations_of(slopes)
        settings.append([sigma, decades, PATH * (1 - beta), decades])
    best, _ = _trials(function, "the paper's step", slopes)(np.array(settings), runs, seed)
    return (best <= TARGET).mean(axis=1).reshape(len(BETAS), len(SIGMAS))
