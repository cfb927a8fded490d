"""Every solver, and one trial of one."""

import warnings
from contextlib import suppress

from experiments.bbob.ours import OURS
from experiments.bbob.peers import PEERS
from experiments.bbob.problem import Problem
from experiments.common import TrialOver

SOLVERS = OURS | PEERS


def trial(solver: str, n: int, function: int, instance: int) -> list[int]:
    """The evaluation at which each target was reached, for those that were."""
    problem = Problem(function, n, instance)
    with suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](problem, 1000 * instance + function)
        raise RuntimeError(f"{solver} returned before the trial was over.")
    return problem.hits
