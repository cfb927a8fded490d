"""Runs trials in parallel, and keeps each one's outcome so that an interrupted study resumes."""

import contextlib
import hashlib
import json
import multiprocessing
import os
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

import qgrad_jax
from experiments.bbob.ours import OURS
from experiments.bbob.peers import PEERS
from experiments.bbob.problem import Problem, TrialOver
from experiments.common import CACHE


class Trial(NamedTuple):
    solver: str
    n: int
    function: int
    instance: int

    @property
    def path(self) -> Path:
        folder = self.solver.replace(" ", "_") + ("" if self.solver in PEERS else f"_{_revision()}")
        return CACHE / "bbob" / folder / f"n{self.n}_f{self.function}_i{self.instance}.json"

    def hits(self) -> list[int]:
        """The evaluation at which each target was reached, for those that were."""
        return json.loads(self.path.read_text())


@cache
def _revision() -> str:
    """Our own results are kept only as long as the library's source stays the same."""
    files = sorted(Path(qgrad_jax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]


def _run(trial: Trial) -> None:
    problem = Problem(trial.function, trial.n, trial.instance)
    with contextlib.suppress(TrialOver), warnings.catch_warnings(action="ignore"):
        (PEERS | OURS)[trial.solver](problem, 1000 * trial.instance + trial.function)
        raise KeyboardInterrupt  # Nothing else makes a solver return.
    trial.path.parent.mkdir(parents=True, exist_ok=True)
    draft = trial.path.with_suffix(".partial")
    draft.write_text(json.dumps(problem.hits))
    draft.replace(trial.path)


def run_missing(trials: list[Trial], jobs: int | None) -> None:
    missing = [trial for trial in trials if not trial.path.exists()]
    if not missing:
        return
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        for _ in tqdm(
            pool.imap_unordered(_run, missing, chunksize=6), total=len(missing), disable=None
        ):
            pass
