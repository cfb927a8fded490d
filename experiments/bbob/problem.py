"""A BBOB problem that records when each target is first reached."""

from collections.abc import Callable

import ioh
import numpy as np

from experiments.common import TrialOver

FUNCTIONS = range(1, 25)
BUDGETS = (100, 1_000, 10_000)
TARGETS = np.logspace(2, -8, 51)
EVALS_PER_VARIABLE = 10_000
LOWER, UPPER = -5.0, 5.0


class Problem:
    """Counts evaluations itself, so that every solver is measured in the same way."""

    evals_per_variable = EVALS_PER_VARIABLE

    def __init__(self, function: int, n: int, instance: int) -> None:
        self._values, self._optimum = self._load(function, n, instance)
        self.n = n
        self.budget = self.evals_per_variable * n
        self.spent = 0
        self.hits: list[int] = []

    @staticmethod
    def _load(function: int, n: int, instance: int) -> tuple[Callable, float]:
        """The function, of a point or of rows, and its minimum."""
        values = ioh.get_problem(function, instance, n, ioh.ProblemClass.BBOB)
        return values, values.optimum.y

    def __call__(self, x: np.ndarray) -> float:
        value = self._values(x)
        self._record(value)
        return value

    def batch(self, points: np.ndarray) -> list[float]:
        values = np.atleast_1d(self._values(np.asarray(points))).tolist()
        for value in values:
            self._record(value)
        return values

    def _record(self, value: float) -> None:
        self.spent += 1
        while value - self._optimum <= TARGETS[len(self.hits)]:
            self.hits.append(self.spent)
            if len(self.hits) == len(TARGETS):
                raise TrialOver
        if self.spent >= self.budget:
            raise TrialOver
