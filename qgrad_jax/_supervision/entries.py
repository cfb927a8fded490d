"""A snapshot as the named arrays of a checkpoint, and back."""

import itertools
from typing import Any

import numpy as np

from qgrad_jax._arrays.form import Form
from qgrad_jax._runs.history import Samples
from qgrad_jax._runs.outcome import Estimate, Feasibility, Outcome
from qgrad_jax._runs.snapshot import Added, Asked, Snapshot, Told
from qgrad_jax._runs.witnesses import Witnesses

Entries = dict[str, np.ndarray]

_OUTCOME = Outcome._fields[: Outcome._fields.index("history")]
_FEASIBILITY = Feasibility._fields[1:]


def entries_of(snapshot: Snapshot) -> dict[str, Any]:
    outcome = snapshot.outcome
    told = [Told.nothing(1 + outcome.best_vector.shape[1]), *snapshot.told]
    parts = {
        "history": outcome.history,
        "estimate": outcome.estimate,
        "asked": snapshot.asked,
        "added": snapshot.added,
        "witnesses": snapshot.witnesses,
    }
    folders = {name: part._asdict() for name, part in parts.items() if part is not None}
    entries = {
        **{name: getattr(outcome, name) for name in _OUTCOME},
        **{name: getattr(outcome.feasibility, name, None) for name in _FEASIBILITY},
        "njev": outcome.njev,
        "starts": snapshot.starts,
        "told/slots": np.concatenate([each.places for each in told]),
        "told/values": np.concatenate([each.evaluations for each in told]),
        "told/counts": np.array([len(each.places) for each in snapshot.told], np.int64),
    }
    for run, each in enumerate(snapshot.told):
        entries |= {f"jacobians/{run}/{place}": rows for place, rows in each.jacobians.items()}
    for folder, arrays in (folders | {"state": snapshot.state}).items():
        entries |= {f"{folder}/{name}": array for name, array in arrays.items()}
    return {name: array for name, array in entries.items() if array is not None}


def snapshot_of(entries: Entries, form: Form, first_run: int, starts: tuple[int, ...]) -> Snapshot:
    """`starts` is their shape."""

    def under(folder: str) -> Entries:
        names = [name for name in entries if name.startswith(folder)]
        return {name.removeprefix(folder): entries[name] for name in names}

    def by_run(name: str) -> list[np.ndarray]:
        return np.split(entries[name], np.cumsum(entries["told/counts"]))[:-1]

    _require_shapes(entries, starts, form)
    samples, asked, witnesses = under("history/"), under("asked/"), under("witnesses/")
    feasibility = (entries[name] for name in _FEASIBILITY)
    outcome = Outcome(
        **{name: entries[name] for name in _OUTCOME},
        history=Samples(**samples) if samples else None,
        feasibility=Feasibility(form, *feasibility) if form.constraints else None,
        estimate=Estimate(**estimate) if (estimate := under("estimate/")) else None,
        njev=entries.get("njev"),
    )
    jacobians = (
        {int(place): rows for place, rows in under(f"jacobians/{run}/").items()}
        for run in itertools.count()
    )
    return Snapshot(
        outcome,
        under("state/"),
        first_run,
        list(map(Told, by_run("told/slots"), by_run("told/values"), jacobians)),
        Asked(**asked) if asked else None,
        form,
        Witnesses(**witnesses) if witnesses else None,
        entries.get("starts"),
        Added(**added) if (added := under("added/")) else None,
    )


def _require_shapes(entries: Entries, starts: tuple[int, ...], form: Form) -> None:
    runs, n = starts
    told, samples = int(entries["told/counts"].sum()), entries.get("history/nit", np.empty(0)).shape
    asked, witnesses = (len(entries.get(name, ())) for name in ("asked/runs", "witnesses/points"))
    added = len(entries.get("added/points", ()))
    shapes = (
        dict.fromkeys((*_OUTCOME, "njev"), (runs,))
        | {f"estimate/{name}": (runs,) for name in Estimate._fields}
        | dict.fromkeys(_FEASIBILITY, (runs, form.constraints))
        | {f"history/{name}": (runs, samples[-1]) for name in Samples._fields}
        | {"best_x": (runs, n), "starts": (runs, n), "best_vector": (runs, form.columns - 1)}
        | {"history/x": (runs, samples[-1], n), "asked/points": (asked, n)}
        | {"witnesses/points": (witnesses, n), "witnesses/evaluations": (witnesses, form.columns)}
        | {"added/points": (added, n), "added/evaluations": (added, form.columns)}
        | {"told/slots": (told,), "told/values": (told, form.columns)}
        | {"told/counts": (runs * bool(entries["told/counts"].size),)}
    )
    for name, array in entries.items():
        shape = shapes.get(name, array.shape)
        if name.startswith("state/.") and array.ndim:
            shape = (len(entries["state/.key"]), *array.shape[1:])
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(f"{name} is {array.dtype}{array.shape}, not numbers of shape {shape}")
