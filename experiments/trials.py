"""Runs trials in parallel, and keeps each one's outcome, so that an interrupted study resumes."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import qgrad_jax
from experiments.common import CACHE, in_processes

FIRST_SEED = 301
"""The published figures take their seeds and instances from here on. Tune on others."""
SEEDS = 5

_ROOT = Path(__file__).parent.parent
_PACKAGES = (
    "cma coco-experiment evosax fcmaes gymnax ioh jax minionpy nlopt numpy optax pymoo "
    "scikit-optimize scipy"
).split()
_NO_PART_OF_A_TRIAL = ("experiments.common", "experiments.intervals", "experiments.trials")

Case = tuple[Any, ...]
"""The arguments of a trial. The first is the name of the solver; ours start with a method's,
or with a distribution's."""


def seeds(count: int = SEEDS) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def outcomes(
    suite: str, trial: Callable[..., Any], cases: Sequence[Case], jobs: int | None = None
) -> list[Any]:
    """`trial(*case)` for each case, as JSON gives it back.

    An outcome is kept for as long as the experiment's source and the solvers stay the same, so
    edit neither while this runs.
    """
    folder = CACHE / f"{suite}_{_set_up(Path(inspect.getfile(trial)))}"
    paths = [_path(folder, case) for case in cases]
    missing = [(trial, *pair) for pair in zip(cases, paths, strict=True) if not pair[1].exists()]
    if missing:
        in_processes(_run, missing, jobs)
    return [json.loads(path.read_text()) for path in paths]


def _run(trial: Callable[..., Any], case: Case, path: Path) -> None:
    outcome = np.asarray(trial(*case)).tolist()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".partial")
    draft.write_text(json.dumps(outcome))
    draft.replace(path)


def _path(folder: Path, case: Case) -> Path:
    solver = case[0].strip("`")
    if solver.startswith(("Auto", "QGradient", "QDescent", "normal, ", "Cauchy, ")):
        solver += _library()
    return folder / re.sub(r"\W+", "_", solver) / f"{_digest(repr(case))}.json"


@cache
def _set_up(source: Path) -> str:
    installed = {each.name: each.version for each in metadata.distributions()}
    texts = [path.read_text() for path in sorted(_with_imports(source))]
    return _digest(*texts, *(installed.get(name, "") for name in _PACKAGES))


def _with_imports(source: Path) -> set[Path]:
    names = re.findall(r"^from ((?:experiments|examples)\.[\w.]+) import", source.read_text(), re.M)
    paths = [_ROOT / f"{n.replace('.', '/')}.py" for n in names if n not in _NO_PART_OF_A_TRIAL]
    return {source}.union(*(_with_imports(path) for path in paths if path.exists()))


@cache
def _library() -> str:
    files = sorted(Path(qgrad_jax.__file__).parent.rglob("*.py"))
    return " " + _digest(*(path.read_text() for path in files))


def _digest(*texts: str) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]
