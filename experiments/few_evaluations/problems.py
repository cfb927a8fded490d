"""Classic problems of two to ten variables, in boxes that are cut off-centre.

The first nine are the set of Dixon and Szegő ("Towards Global Optimisation 2", 1978), with the two
that Jones added for DIRECT. The others are as in Jamil and Yang's survey (arXiv:1308.4008).
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from experiments.common import TrialOver

PRECISION = 1e-4
"""A problem is solved within this of its minimum; relatively, if that is beyond 1."""
MOST_CUT = 0.4
"""Of the way from each bound to the minimizer."""
_TERMS = np.arange(1, 6)

_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}
_SHEKEL_WELLS = np.tile(
    [[4, 4], [1, 1], [8, 8], [6, 6], [3, 7], [2, 9], [5, 5], [8, 1], [6, 2], [7, 3.6]], 2
)
_SHEKEL_WELLS[6, 2:] = 3
_SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10


def branin(x: np.ndarray) -> float:
    valley = x[1] - 5.1 * (x[0] / (2 * np.pi)) ** 2 + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def goldstein_price(x: np.ndarray) -> float:
    u, v = x[0] + x[1], 2 * x[0] - 3 * x[1]
    first, second = 19 - 14 * u + 3 * u**2, 18 - 16 * v + 3 * v**2
    return (1 + (u + 1) ** 2 * first) * (30 + v**2 * second)


def camel(x: np.ndarray) -> float:
    a, b = x**2
    return (4 - 2.1 * a + a**2 / 3) * a + x.prod() + 4 * (b - 1) * b


def shubert(x: np.ndarray) -> float:
    return (np.cos(np.outer(x, _TERMS + 1) + _TERMS) @ _TERMS).prod()


def hansen(x: np.ndarray) -> float:
    return (np.cos(x[:, None] * [_TERMS - 1, _TERMS + 1] + _TERMS) @ _TERMS).prod()


def hartmann(x: np.ndarray) -> float:
    steepness, centres = map(np.array, _HARTMANN[len(x)])
    return -np.exp(-(steepness * (x - centres / 1e4) ** 2).sum(axis=1)) @ [1, 1.2, 3, 3.2]


def shekel(wells: int, x: np.ndarray) -> float:
    return -(1 / (((x - _SHEKEL_WELLS) ** 2).sum(axis=1) + _SHEKEL_WIDTHS))[:wells].sum()


def langermann(x: np.ndarray) -> float:
    squares = ((x - np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])) ** 2).sum(axis=1)
    return np.exp(-squares / np.pi) * np.cos(np.pi * squares) @ [1, 2, 5, 2, 3]


def michalewicz(x: np.ndarray) -> float:
    return -np.sin(x) @ np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20


def styblinski_tang(x: np.ndarray) -> float:
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


def levy(x: np.ndarray) -> float:
    w = (x - 1) / 4
    ends = np.sin(np.pi * w[0]) ** 2 + w[-1] ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return ends + w[:-1] ** 2 @ (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)


def colville(x: np.ndarray) -> float:
    a, b = x[1::2] - 1
    valleys = (x[::2] ** 2 - x[1::2]) ** 2 @ [100, 90] + ((x[::2] - 1) ** 2).sum()
    return valleys + 10.1 * (a**2 + b**2) + 19.8 * a * b


def powell(x: np.ndarray) -> float:
    a, b, c, d = x.reshape(-1, 4).T
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()


def trid(x: np.ndarray) -> float:
    return ((x - 1) ** 2).sum() - x[1:] @ x[:-1]


class Classic(NamedTuple):
    fun: Callable[[np.ndarray], float]
    lower: float | tuple[float, ...]
    upper: float | tuple[float, ...]
    minimizer: tuple[float, ...]
    """To a few digits."""


PROBLEMS = {
    "Branin": Classic(branin, (-5, 0), (10, 15), (3.142, 2.275)),
    "Goldstein-Price": Classic(goldstein_price, -2, 2, (0, -1)),
    "six-hump camel": Classic(camel, (-3, -2), (3, 2), (0.09, -0.713)),
    "Shubert": Classic(shubert, -10, 10, (-1.425, -0.8)),
    "Hartmann-3": Classic(hartmann, 0, 1, (0.115, 0.556, 0.853)),
    "Hartmann-6": Classic(hartmann, 0, 1, (0.202, 0.15, 0.477, 0.275, 0.312, 0.657)),
    **{f"Shekel-{m}": Classic(partial(shekel, m), 0, 10, (4,) * 4) for m in (5, 7, 10)},
    "Hansen": Classic(hansen, -10, 10, (-1.307, -1.425)),
    "Langermann": Classic(langermann, 0, 10, (2.793, 1.597)),
    "Michalewicz-5": Classic(michalewicz, 0, np.pi, (2.203, 1.571, 1.285, 1.923, 1.72)),
    "Styblinski-Tang-5": Classic(styblinski_tang, -5, 5, (-2.904,) * 5),
    "Levy-6": Classic(levy, -10, 10, (1,) * 6),
    "Colville": Classic(colville, -10, 10, (1,) * 4),
    "Rosenbrock-6": Classic(optimize.rosen, -5, 10, (1,) * 6),
    "Powell-8": Classic(powell, -4, 5, (0,) * 8),
    "Trid-10": Classic(trid, -100, 100, tuple(i * (11 - i) for i in range(1, 11))),
}


@cache
def minimum(name: str) -> float:
    fun, _, _, minimizer = PROBLEMS[name]
    return optimize.minimize(fun, minimizer, method="BFGS", jac="3-point", tol=1e-9).fun


class Instance:
    """On the unit cube, so that no peer suffers from unequal widths. It keeps the values."""

    def __init__(self, name: str, seed: int, budget: int, most_cut: float = MOST_CUT) -> None:
        self._fun, *box, minimizer = PROBLEMS[name]
        self.n, self.budget, self.regrets = len(minimizer), budget, []
        self._least, self._precision = minimum(name), PRECISION * max(1, abs(minimum(name)))
        cuts = np.random.default_rng([seed, *name.encode()]).uniform(0, most_cut, (2, self.n))
        self._lower, self._upper = (
            side + cut * np.subtract(minimizer, side) for side, cut in zip(box, cuts, strict=True)
        )

    @property
    def is_solved(self) -> bool:
        return self.regrets[-1] <= self._precision

    @property
    def is_over(self) -> bool:
        return bool(self.regrets) and (self.is_solved or len(self.regrets) >= self.budget)

    def __call__(self, unit: np.ndarray) -> float:
        if self.is_over:
            raise TrialOver
        value = float(self._fun(self._lower + np.asarray(unit) * (self._upper - self._lower)))
        self.regrets.append(value - self._least)
        return value
