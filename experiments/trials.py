"""Runs trials in parallel, and keeps each one's outcome, so that an interrupted study resumes."""

import hashlib
import json
import multiprocessing
import os
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import qgrad_jax
from experiments.common import CACHE

FIRST_SEED = 301
"""The published figures take their seeds and instances from here on. Tune on others."""
SEEDS = 5

Case = tuple[Any, ...]
"""The arguments of a trial. The first is the name of the solver."""


def seeds(count: int = SEEDS, first: int = FIRST_SEED) -> range:
    return range(first, first + count)


def outcomes(
    suite: str, trial: Callable[..., Any], cases: Sequence[Case], jobs: int | None = None
) -> list[Any]:
    """`trial(*case)` for each case, as JSON gives it back."""
    paths = [_path(suite, case) for case in cases]
    missing = [(trial, *pair) for pair in zip(cases, paths, strict=True) if not pair[1].exists()]
    if missing:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        with multiprocessing.get_context("spawn").Pool(jobs) as pool:
            for _ in tqdm(pool.imap_unordered(_run, missing), total=len(missing), disable=None):
                pass
    return [json.loads(path.read_text()) for path in paths]


def _run(job: tuple[Callable[..., Any], Case, Path]) -> None:
    trial, case, path = job
    outcome = np.asarray(trial(*case)).tolist()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".partial")
    draft.write_text(json.dumps(outcome))
    draft.replace(path)


def _path(suite: str, case: Case) -> Path:
    solver, *others = (re.sub(r"\W+", "-", str(part)).strip("-") for part in case)
    if solver.startswith(tuple(qgrad_jax.__all__)):
        solver += f"_{_revision()}"
    return CACHE / suite / solver / f"{'_'.join(others) or solver}.json"


@cache
def _revision() -> str:
    """Our own outcomes are kept only as long as the library's source stays the same."""
    files = sorted(Path(qgrad_jax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]
