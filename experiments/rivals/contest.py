"""Each method's settings on each function, what the paper reports for it, and what we measure."""

from typing import Any, NamedTuple

import jax
import numpy as np

import qgrad_jax as qg
from experiments.intervals import median_interval
from experiments.paper import CASES, MAX_EVALS
from experiments.rivals import steady_state
from experiments.rivals.g3_pcx import G3PCX
from experiments.rivals.spc import SPC, pnx, vsbx

METHODS = ("G3-PCX", "SPC-vSBX", "SPC-PNX", "q-gradient", "q-gradient, one-sided")
CHECKPOINTS = np.geomspace(100, MAX_EVALS, 201).round().astype(int)
_RIVALS_TARGETS = {"ackley": 1e-10}
"""The paper asks less of them there than of its own method."""

RIVALS: dict[str, tuple[steady_state.Algorithm, ...]] = {
    "ellipsoidal": (G3PCX(), SPC(vsbx, 6), SPC(pnx, 35)),
    "schwefel": (G3PCX(), SPC(vsbx, 6), SPC(pnx, 35)),
    "rosenbrock": (G3PCX(), SPC(vsbx, 12), SPC(pnx, 80)),
    "ackley": (G3PCX(), SPC(vsbx, 8), SPC(pnx, 45)),
    "rastrigin": (G3PCX(), SPC(vsbx, 20, children=3), SPC(pnx, 400, children=4)),
    "rotated_rastrigin": (G3PCX(), SPC(vsbx, 75, children=3), SPC(pnx, 400, children=4)),
}


class Published(NamedTuple):
    median: int | None
    """Of the evaluations; None if no run reached the target."""
    best_value: float
    success: str


# From Tables 2 and 3 of Soterroni, Galski and Ramos, in the order of `METHODS`.
_TABLES = {
    "ellipsoidal": (
        (6_800, 1e-20, "10/10"),
        (50_952, 1e-20, "10/10"),
        (39_360, 1e-20, "10/10"),
        (7_053, 1e-20, "50/50"),
    ),
    "schwefel": (
        (15_602, 1e-20, "10/10"),
        (294_231, 1e-20, "10/10"),
        (283_321, 1e-20, "10/10"),
        (296_103, 1e-20, "50/50"),
    ),
    "rosenbrock": (
        (21_452, 1e-20, "36/50"),
        (None, 1e-4, "48/50"),
        (None, 1e-10, "38/50"),
        (None, 1e-10, "50/50"),
    ),
    "ackley": (
        (None, 3.959, "0"),
        (63_899, 1e-10, "10/10"),
        (48_095, 1e-10, "10/10"),
        (12_465, 1e-15, "50/50"),
    ),
    "rastrigin": (
        (None, 15.936, "0"),
        (306_819, 1e-20, "6/10"),
        (None, 4.975, "0"),
        (692_450, 1e-20, "48/50"),
    ),
    "rotated_rastrigin": (
        (None, 309.429, "0"),
        (None, 8.955, "0"),
        (None, 3.980, "0"),
        (545_957, 1e-20, "20/50"),
    ),
}
PUBLISHED = {
    (method, name): Published(*row)
    for name, rows in _TABLES.items()
    for method, row in zip(METHODS, rows, strict=False)
}


def measure(method: str, name: str, runs: int, seed: int) -> dict[str, Any]:
    """The counts are of the runs that reached the target, and None if none did."""
    jax.config.update("jax_enable_x64", True)
    case, index = CASES[name], METHODS.index(method)
    if index < len(RIVALS[name]):
        target = _RIVALS_TARGETS.get(name, case.target)
        keys = jax.random.split(jax.random.key(seed), runs)
        nfev, curves = steady_state.run(RIVALS[name][index], case.fun, target, CHECKPOINTS, keys)
    else:
        paper = qg.QGradient(*case.parameters, two_sided=method == "q-gradient")
        target, found = case.target, case.run(paper, runs, seed, history=4096).runs
        nfev, curves = np.asarray(found.nfev), _at_checkpoints(found.history)
    counts = nfev[curves[:, -1] <= target]
    summaries = ("best", min), ("median", np.median), ("worst", max), ("interval", median_interval)
    published = PUBLISHED.get((method, name))
    return {
        **{key: np.asarray(of(counts)).tolist() if any(counts) else None for key, of in summaries},
        "target": target,
        "runs": runs,
        "reached": len(counts),
        "best_value": float(curves[:, -1].min()),
        "median_value": float(np.median(curves[:, -1])),
        "published": published and published._asdict(),
        "curve": np.median(curves, axis=0).tolist(),
    }


def _at_checkpoints(history: qg.History) -> np.ndarray:
    pairs = zip(np.asarray(history.nfev), np.asarray(history.fun), strict=True)
    return np.array([fun[np.searchsorted(nfev, CHECKPOINTS, "right") - 1] for nfev, fun in pairs])
