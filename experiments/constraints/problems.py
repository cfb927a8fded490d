"""CEC 2006 and some rugged problems, which count evaluations and judge points themselves."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pymoo.problems import get_problem

from experiments.common import TrialOver

CEC_2006 = [f"g{number}" for number in range(1, 25) if number not in (20, 22)]
EVALS_PER_VARIABLE = 2_000
INEQUALITY_TOL, EQUALITY_TOL, VALUE_TOL = 1e-6, 1e-4, 1e-4
RUGGED_VARIABLES = 10

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each of some points: the value, the inequalities and the equalities."""


class Problem:
    """A value and its constraints at one point are one evaluation, and no point counts twice."""

    def __init__(
        self, rows: Callable[[np.ndarray], Rows], lower: np.ndarray, upper: np.ndarray, best: float
    ) -> None:
        self._rows, self.lower, self.upper, self._minimum = rows, lower, upper, best
        self.n, self.budget = len(lower), EVALS_PER_VARIABLE * len(lower)
        self.inequalities, self.equalities = (a.shape[1] for a in rows(upper[None])[1:])
        self.gap, self._known = np.inf, {}
        """Of the best feasible value, relative to the minimum unless that is 0."""

    @property
    def spent(self) -> int:
        return len(self._known)

    @property
    def solved(self) -> bool:
        return self.gap <= VALUE_TOL

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        x = np.clip(x, self.lower, self.upper)
        if (key := x.tobytes()) not in self._known:
            value, ineq, eq = self._known[key] = [part[0] for part in self._rows(x[None])]
            if (ineq <= INEQUALITY_TOL).all() and (abs(eq) <= EQUALITY_TOL).all():
                self.gap = min(self.gap, (value - self._minimum) / (abs(self._minimum) or 1))
            if self.solved or self.spent >= self.budget:
                raise TrialOver
        return self._known[key]


def _cec_2006(name: str, seed: int) -> Problem:
    given = get_problem(name)

    def rows(points: np.ndarray) -> Rows:
        values, ineq, eq = given.evaluate(points, return_values_of=["F", "G", "H"])
        return values[:, 0], ineq, eq

    return Problem(rows, given.xl, given.xu, float(given.pareto_front().min()))


def _rastrigin(z: np.ndarray) -> np.ndarray:
    return (z**2 + 20 * np.sin(np.pi * z) ** 2).sum(axis=1)


def _ackley(z: np.ndarray) -> np.ndarray:
    bowl = 20 - 20 * np.exp(-np.sqrt((z**2).mean(axis=1)))
    return bowl + np.e - np.exp(np.cos(10 * np.pi * z).mean(axis=1))


def _stairs(z: np.ndarray) -> np.ndarray:
    return (np.floor(4 * abs(z) + 0.5) ** 2).sum(axis=1) / 16


def _rugged(fun: Callable, rotated: bool, equalities: int, wavy: bool, seed: int) -> Problem:
    """Three curved constraints are active at a random minimum, since the value is tilted there."""
    # From the seed's own stream, which draws the solvers' starts, the minimum would lie by them.
    random, n = np.random.default_rng(seed).spawn(1)[0], RUGGED_VARIABLES
    best, normals = random.uniform(-3, 3, n), random.normal(size=(3, n)) / n**0.5
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0] if rotated else np.eye(n)

    def rows(points: np.ndarray) -> Rows:
        z = points - best
        waves = wavy * (np.sin(3 * z) ** 2).sum(axis=1)
        constraints = z @ normals.T + ((z**2).sum(axis=1) / 40 + waves / 4)[:, None]
        values = fun(z @ rotation) - 2 * constraints.sum(axis=1)
        return values, constraints[:, equalities:], constraints[:, :equalities]

    return Problem(rows, np.full(n, -5.0), np.full(n, 5.0), 0.0)


RUGGED = {
    "Rastrigin": partial(_rugged, _rastrigin, False, 0, False),
    "Rastrigin, one an equality": partial(_rugged, _rastrigin, False, 1, False),
    "rotated Rastrigin": partial(_rugged, _rastrigin, True, 0, False),
    "rotated Ackley": partial(_rugged, _ackley, True, 0, False),
    "rotated Ackley, one an equality": partial(_rugged, _ackley, True, 1, False),
    "rotated stairs": partial(_rugged, _stairs, True, 0, False),
    "a bowl, wavy constraints": partial(_rugged, lambda z: (z**2).sum(axis=1), False, 0, True),
}
PROBLEMS = {name: partial(_cec_2006, name) for name in CEC_2006} | RUGGED
