"""The checkpoint file: a NumPy `.npz` archive with a JSON header, and no pickle.

`docs/long-runs.md` describes the format.
"""

import contextlib
import hashlib
import io
import json
import os
import re
import secrets
import shutil
import time
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_array, leaves_of
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import FilePath
from qgrad_jax._methods.protocol import hyperparameters
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.history import Samples
from qgrad_jax._runs.outcome import Feasibility, Outcome
from qgrad_jax._runs.snapshot import Asked, Snapshot, Told
from qgrad_jax._runs.witnesses import Witnesses
from qgrad_jax._supervision.migrations import as_saved, migrated, migrated_header

FORMAT = "qgrad_jax checkpoint"
VERSION = 6
_OUTCOME = Outcome._fields[: Outcome._fields.index("history")]
_MOST_ANCESTORS, _UNMARKED = 1024, ("ancestors", "asked/")
_FEASIBILITY = Feasibility._fields[1:]
_ABANDONED_SECONDS = 3600
"""A draft of this age was left by a process that was killed."""
_LONGEST_STEM_BYTES = 200
_UNTOUCHED = "The file is left as it is; pass another path, or delete it to start afresh."


def _digest(leaves: list[Any]) -> str:
    """Of the arrays, numbers and strings. Other objects have no stable contents to hash."""
    digest = hashlib.sha256()
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, str):
            digest.update(repr(leaf).encode())
        elif is_array(leaf) or hasattr(leaf, "__array__"):
            with contextlib.suppress(Exception):  # An xarray Dataset, say, is no single array.
                if is_array(array := np.asarray(leaf)):
                    contents = array.ravel().view(np.uint8).data
                    digest.update(f"{array.dtype.name}{array.shape}".encode())
                    digest.update(contents)
    return digest.hexdigest()


def _identity(search: Search, args: tuple[Any, ...]) -> dict[str, Any]:
    """What must match for a checkpoint to belong to this problem. It is all plain JSON."""
    problem, method = search.problem, search.method._as_given()
    layout, box = problem.layout, problem.box
    options = {f.name: getattr(method, f.name) for f in hyperparameters(type(method))}
    return {
        "tree": [
            [path, list(shape)] for path, shape in zip(layout.paths, layout.shapes, strict=True)
        ],
        "dtypes": [dtype.name for dtype in layout.dtypes],
        "bounds": None if box.lower is None else _digest([box.lower, box.upper]),
        "scale": None if box.scale is None else _digest([box.scale.astype(np.float32)]),
        "integer": None if box.integer is None else _digest([box.integer]),
        "method": method._name(),
        **{f"method option {name}": np.asarray(value).tolist() for name, value in options.items()},
        "key": np.asarray(problem.key).tolist(),
        "runs": problem.runs,
        "args": _digest(leaves_of(args)),
    }


def _mark(file: Any) -> int:
    """Stands for the search that an archive holds, and for how far that has got."""
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
    except zipfile.BadZipFile:
        return -1
    sums = sorted((e.filename, e.CRC) for e in entries if not e.filename.startswith(_UNMARKED))
    return int(_digest([repr(sums)])[:15], 16)


class Checkpoint:
    def __init__(
        self,
        path: FilePath,
        search: Search,
        args: tuple[Any, ...] = (),
        ancestors: list[int] | None = None,
    ) -> None:
        """`ancestors` are the marks of the search's earlier saves, which alone it may replace."""
        self.ancestors, self._starts = [] if ancestors is None else ancestors, search.problem.starts
        # Resolved, to write through a link, and since the objective may change directory.
        self.path = Path(os.path.realpath(path))
        self._identity, self._revision = (
            _identity(search, args),
            search.method._as_given()._revision,
        )
        folder = self.path.parent
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                "checkpoint must be a file in a folder that exists and is writable, "
                f"but got {path}."
            )

    def refusal(self, objection: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} {objection}. {_UNTOUCHED}")

    def _read(self) -> Snapshot | None:
        self._remove_abandoned_drafts()
        try:
            file = io.BytesIO(self.path.read_bytes())
        except FileNotFoundError:
            return None
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                header = migrated_header(header)
                objection = self._objection(header)
                snapshot = None if objection else self._snapshot(header, dict(archive))
                self.ancestors += [*map(int, archive.get("ancestors", ())), _mark(file)]
        except (
            zipfile.BadZipFile,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
            NotImplementedError,
        ) as error:
            objection = (
                f"is cut short, damaged or not a checkpoint ({type(error).__name__}: {error})"
            )
        if objection:
            raise self.refusal(objection)
        return snapshot

    def resumed(self, search: Search) -> tuple[Search, Snapshot | None]:
        """What is saved, and the search that goes on from it.

        On the host, the saved form of the evaluations stands until the objective is called.
        """
        if (saved := self._read()) is None:
            return search, None
        if search.host:
            search = search.in_form(saved.form)
        elif saved.form.sizes != search.form.sizes and np.isfinite(saved.outcome.best_fun).any():
            raise self.refusal(
                f"does not fit. The objective has changed, since it gave {saved.form.described()}, "
                f"and now gives {search.form.described()}"
            )
        return as_saved(search, saved), saved.in_form(search.form)

    def write(self, snapshot: Snapshot) -> None:
        """A reader, or a process killed at any moment, sees the whole old file or the whole new."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._identity,
            "form": asdict(snapshot.form),
            "state": {"revision": self._revision, "first_run": snapshot.first_run},
        }
        outcome = snapshot.outcome
        asked, witnesses, history = (
            {} if part is None else part._asdict()
            for part in (snapshot.asked, snapshot.witnesses, outcome.history)
        )
        told = [Told.nothing(1 + outcome.best_vector.shape[1]), *snapshot.told]
        feasibility = outcome.feasibility
        arrays = {
            **(
                {} if feasibility is None else dict(zip(_FEASIBILITY, feasibility[1:], strict=True))
            ),
            **{f"witnesses/{name}": value for name, value in witnesses.items()},
            "starts": self._starts if snapshot.starts is None else snapshot.starts,
            "ancestors": np.array(self.ancestors[-_MOST_ANCESTORS:], np.int64),
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            **{name: getattr(outcome, name) for name in _OUTCOME},
            **{f"history/{name}": value for name, value in history.items() if value is not None},
            **{f"state/{name}": value for name, value in snapshot.state.items()},
            **{f"asked/{name}": value for name, value in asked.items()},
            "told/slots": np.concatenate([each.places for each in told]),
            "told/values": np.concatenate([each.evaluations for each in told]),
            "told/counts": np.array([len(each.places) for each in snapshot.told], np.int64),
        }
        draft = self.path.with_name(f"{self._draft_stem}.{secrets.token_hex(4)}.partial")
        try:
            with draft.open("wb") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(self.path, draft)
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            if (mark := _mark(draft)) not in self.ancestors[-1:]:
                self.ancestors.append(mark)
            with contextlib.suppress(FileNotFoundError):
                if self.path.stat().st_size and _mark(self.path) not in reversed(self.ancestors):
                    raise self.refusal("holds something that this search does not continue")
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    @property
    def _draft_stem(self) -> str:
        """Cut so that a draft's name fits wherever the file's own does."""
        return os.fsencode(self.path.name)[:_LONGEST_STEM_BYTES].decode(errors="ignore")

    def _remove_abandoned_drafts(self) -> None:
        draft = re.compile(re.escape(self._draft_stem) + r"\.[0-9a-f]{8}\.partial")
        with contextlib.suppress(OSError):
            for name in filter(draft.fullmatch, os.listdir(self.path.parent)):
                path = self.path.with_name(name)
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()

    def _objection(self, header: dict[str, Any]) -> str | None:
        if header["version"] > VERSION:
            return (
                f"has format version {header['version']}, newer than the {VERSION} that this "
                "release reads; upgrade qgrad_jax"
            )
        # Only what the file names is compared, so that a method can gain options.
        for name, saved in header["problem"].items():
            if self._identity.get(name) != saved:
                detail = {
                    "bounds": "",
                    "scale": "",
                    "integer": "",
                    "args": ", so the objective has changed",
                }.get(name, f" ({saved} there, {self._identity.get(name)} here)")
                return f"belongs to another problem: it differs in {name}{detail}"
        return None

    def _snapshot(self, header: dict[str, Any], entries: dict[str, np.ndarray]) -> Snapshot:
        entries = migrated(header, entries)

        def under(folder: str) -> dict[str, np.ndarray]:
            names = [name for name in entries if name.startswith(folder)]
            return {name.removeprefix(folder): entries[name] for name in names}

        def by_run(name: str) -> list[np.ndarray]:
            return np.split(entries[name], np.cumsum(entries["told/counts"]))[:-1]

        samples, asked, witnesses = under("history/"), under("asked/"), under("witnesses/")
        form = Form(**header["form"])
        _require_shapes(entries, self._starts.shape, form)
        feasibility = map(entries.__getitem__, _FEASIBILITY)
        outcome = Outcome(
            **{name: entries[name] for name in _OUTCOME},
            history=Samples(**samples) if samples else None,
            feasibility=Feasibility(form, *feasibility) if form.constraints else None,
        )
        snapshot = Snapshot(
            outcome,
            {},
            asked=Asked(**asked) if asked else None,
            form=form,
            witnesses=Witnesses(**witnesses) if witnesses else None,
            starts=entries.get("starts"),
        )
        if header["state"]["revision"] != self._revision:
            return snapshot
        return snapshot._replace(
            state=under("state/"),
            first_run=header["state"]["first_run"],
            told=list(map(Told, by_run("told/slots"), by_run("told/values"))),
        )


def _require_shapes(entries: dict[str, np.ndarray], starts: tuple[int, ...], form: Form) -> None:
    runs, n = starts
    told, samples = int(entries["told/counts"].sum()), entries.get("history/nit", np.empty(0)).shape
    asked, witnesses = (len(entries.get(name, ())) for name in ("asked/runs", "witnesses/points"))
    shapes = (
        dict.fromkeys(_OUTCOME, (runs,))
        | dict.fromkeys(_FEASIBILITY, (runs, form.constraints))
        | {f"history/{name}": (runs, samples[-1]) for name in Samples._fields}
        | {"best_x": (runs, n), "starts": (runs, n), "best_vector": (runs, form.columns - 1)}
        | {"history/x": (runs, samples[-1], n), "asked/points": (asked, n)}
        | {"witnesses/points": (witnesses, n), "witnesses/evaluations": (witnesses, form.columns)}
        | {"told/slots": (told,), "told/values": (told, form.columns)}
        | {"told/counts": (runs * bool(entries["told/counts"].size),)}
    )
    for name, array in entries.items():
        shape = shapes.get(name, array.shape)
        if name.startswith("state/.") and array.ndim:
            shape = (len(entries["state/.key"]), *array.shape[1:])
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(f"{name} is {array.dtype}{array.shape}, not numbers of shape {shape}")


def resumed_from(
    path: FilePath | None, search: Search, args: tuple[Any, ...] = ()
) -> tuple[Checkpoint | None, Search, Snapshot | None]:
    """The file, if there is to be one, and what `Checkpoint.resumed` gives."""
    if path is None:
        return None, search, None
    file = Checkpoint(path, search, args)
    return file, *file.resumed(search)
