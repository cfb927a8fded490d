"""Brings the entries of an older checkpoint up to the present format."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qgrad_jax._problem.search import Search
from qgrad_jax._runs.snapshot import AS_AT_LAUNCH, Snapshot
from qgrad_jax._supervision.entries import Entries

_STATE_NAMES_OF_VERSION_2 = {
    "state/.tally.": "state/.outcome.",
    "state/.search.": "state/.state.",
    "state/.words": "state/.key",
    "state/.mark_restarts": "state/.last_gain.restarts",
    "state/.mark": "state/.last_gain.value",
}
_ELEMENTS_IN_AN_ASK_OF_VERSION_2 = 2**22
_PHASES_REVISION_OF_VERSION_4 = 3
_NEW_IN_DESCENTS = ("resolution", "shy", "exchanging", "allowance")
_STATE_NAMES_OF_VERSION_6 = {
    ".ledger.": ".schedule.",
    ".timetable.stuck": ".schedule.stalled",
    ".timetable.": ".schedule.",
    ".effort": ".multiplier",
    ".wary": ".cautious",
    ".shy": ".avoids_bounds",
    ".wildness": ".ruggedness",
    ".stuck": ".stalled",
}


def migrated_header(header: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3 there were no integers, constraints or residuals; up to 7, no keys."""
    header = header | {"problem": {"takes_key": False} | header["problem"]}
    if header["version"] > 3:
        return header
    return header | {"problem": header["problem"] | {"integer": None}, "form": {}}


def migrated(header: dict[str, Any], entries: Entries) -> Entries:
    if header["version"] <= 1:
        entries = _from_version_1(entries)
    if header["version"] <= 2:
        entries = _from_version_2(header, entries)
    if header["version"] <= 4 and header["state"]["revision"] == _PHASES_REVISION_OF_VERSION_4:
        entries = _from_version_4(entries)
    if header["version"] <= 5:
        entries = _from_version_5(entries)
    if header["version"] <= 6 and header["state"]["revision"] == _PHASES_REVISION_OF_VERSION_4:
        entries = _from_version_6(entries)
    return entries


def as_saved(search: Search, saved: Snapshot | None) -> Search:
    """A search that keeps its state goes on as it began: with a model or without, and if it is of
    version 1 or 2, probing its fixed variables.
    """
    if saved is None or (x := saved.state.get(".state.x")) is None:
        return search
    search = replace(search, serial=any(".archive." in name for name in saved.state))
    return replace(search, subspace=None) if x.shape[1] == search.problem.layout.size else search


def _from_version_1(entries: Entries) -> Entries:
    """Its values came in order."""
    slots = [np.arange(count) for count in (0, *entries["told/counts"])]
    return entries | {"told/slots": np.concatenate(slots)}


def _from_version_2(header: dict[str, Any], entries: Entries) -> Entries:
    """It had no vectors, and left the points of a waiting `Optimizer` to its inner state."""
    later = {_renamed(name, _STATE_NAMES_OF_VERSION_2): array for name, array in entries.items()}
    later["told/values"] = entries["told/values"][:, None]
    for prefix in ("", "state/.outcome."):
        if (values := later.get(f"{prefix}best_fun")) is not None:
            later[f"{prefix}best_vector"] = np.empty((len(values), 0), values.dtype)
    if (used := entries.get("state/request.used")) is not None and used.ndim == 1:
        later["state/positions"] = entries["state/request.rows"][:, 1:]
    if header["state"]["asked"] and (asked := list(_asked_in_version_2(entries))):
        runs, points = zip(*asked, strict=True)
        later |= {"asked/runs": np.array(runs), "asked/points": np.array(points)}
    return later


def _from_version_4(entries: Entries) -> Entries:
    """It kept the evolution's points in order, and the probes of the frames in place of seeds."""
    later = dict(entries)
    for frames in _paths_with(entries, ".filled"):
        del later[f"{frames}.draws"]
        fields = ("first_axes", "seeds", "excess", "variation")
        later |= {f"{frames}.{field}": AS_AT_LAUNCH for field in fields}
    for evolution in _paths_with(entries, ".first_parent"):
        points, count = later.pop(f"{evolution}.points"), entries[f"{evolution}.controls"].shape[2]
        trials = entries["state/.state.request.points"][:, 1 : 1 + count]
        places = np.tile(np.arange(points.shape[1] + count, dtype=np.int32), (len(points), 1))
        later |= {
            f"{evolution}.points.rows": np.concatenate([points, trials], axis=1),
            f"{evolution}.points.places": places[:, -count:],
            f"{evolution}.points.latest": trials,
            f"{evolution}.places": places,
            f"{evolution}.start": points[:, 0],
        }
    return later


def _from_version_5(entries: Entries) -> Entries:
    """It counted no failures, kept no starts, and its tolerances held for every point."""
    later = dict.fromkeys(("failures", "grown_at"), 0 * entries["nfev"])
    later["extent"] = abs(entries["best_x"]).max(axis=1)
    if "tolerances" in entries:
        later["granted"] = 0 * entries["tolerances"]
    for descent in _paths_with(entries, ".progress.pace"):
        later |= {f"{descent}.{field}": AS_AT_LAUNCH for field in _NEW_IN_DESCENTS}
        if (hessian := entries.get(f"{descent}.hessian")) is not None:
            sizes, axes = np.linalg.eigh(np.nan_to_num(hessian))
            later[f"{descent}.triangle"] = (axes * np.sqrt(abs(sizes))[..., None, :]).mT
    return entries | later


def _from_version_6(entries: Entries) -> Entries:
    """It counted the budget twice: down in a ledger for the evolution, and up in a timetable."""
    later = {_renamed(name, _STATE_NAMES_OF_VERSION_6): array for name, array in entries.items()}
    for search in _paths_with(entries, ".ledger.spent"):
        spent = entries[f"{search}.ledger.spent"]
        earlier = entries[f"{search}.ledger.charged"].sum(axis=-1)
        budget = earlier + np.nan_to_num(entries.get(f"{search}.ledger.left", 0), posinf=0)
        if (used := entries.get(f"{search}.timetable.spent")) is not None:
            earlier, budget = used - spent, entries[f"{search}.timetable.budget"]
            later[f"{search}.schedule.hopped"] = AS_AT_LAUNCH
        counts = {"budget": budget, "earlier": earlier, "spent": spent}
        later |= {f"{search}.schedule.{field}": count for field, count in counts.items()}
    for phase in _paths_with(entries, ".members.factors"):
        later |= {phase: AS_AT_LAUNCH, f"{phase}.points.rows": _only_the_best(entries, phase)}
    population = entries.get("state/.state.phases[4].points.rows")
    if population is not None and population.shape[2] > 200:
        later |= _without_the_evolution(later, "state/.state")
    return later


def _without_the_evolution(entries: Entries, search: str) -> Entries:
    """Above 200 variables it was the last strategy. A scan that is about to end takes its turn."""
    scan, books = np.int32(1), (f"{search}.schedule.{name}" for name in ("charged", "launches"))
    later = {name: entries[name][:, :-1] for name in books}
    evolving, idle = entries[f"{search}.active"] == 4, f"{search}.phases[{scan}].idle"
    later[idle] = np.where(evolving, np.int32(2**20), entries[idle])
    for name, last in ((f"{search}.active", 4), (f"{search}.schedule.strategy", 5)):
        later[name] = np.where(entries[name] == last, scan, entries[name])
    return later


def _only_the_best(entries: Entries, phase: str) -> np.ndarray:
    """Integers had an evolution of their own. Its turn ends with a descent from its best member."""
    points, values = (entries[f"{phase}.members.{field}"] for field in ("points", "values"))
    best, n = values.argmin(axis=-1)[..., None, None], points.shape[-1]
    return np.take_along_axis(points, best, -2).repeat(min(512, 64 * n) + 2 * n, -2)


def _paths_with(entries: Entries, field: str) -> list[str]:
    return [name.removesuffix(field) for name in entries if name.endswith(field)]


def _renamed(name: str, names: dict[str, str]) -> str:
    return next((name.replace(old, new) for old, new in names.items() if old in name), name)


def _asked_in_version_2(entries: Entries) -> Iterator[tuple[int, np.ndarray]]:
    room = max(1, _ELEMENTS_IN_AN_ASK_OF_VERSION_2 // entries["best_x"].shape[1])
    told = np.split(entries["told/slots"], np.cumsum(entries["told/counts"]))
    for run, nfev in enumerate(entries["nfev"]):
        if nfev == 0:
            points: Any = [entries["best_x"][run]]
        elif entries["state/.tally.status"][run] == 0:
            request = entries["state/request.rows"][run], entries["state/request.used"][run]
            points = _open_points_in_version_2(*request, told[run])
        else:
            continue
        for point in points:
            if (room := room - 1) < 0:
                return
            yield run, point


def _open_points_in_version_2(
    rows: np.ndarray, used: np.ndarray, told: np.ndarray
) -> Iterator[np.ndarray]:
    """`rows` were points with a mask; or a centre above probe positions, and whether to probe.

    After the probes came the centre. `QGradient` asked for its next point then, but it keeps its
    inner state, and so is told by place.
    """
    if used.ndim:
        yield from np.delete(rows[used], told, axis=0)
        return
    center, positions = rows[0], rows[1:].reshape(-1)
    slots = np.setdiff1d(np.arange(len(positions) if used else 0), told)
    for slot in slots:
        yield np.where(np.arange(len(center)) == slot % len(center), positions[slot], center)
    if len(slots) == 0:
        yield center
