"""The checkpoint file: a NumPy `.npz` archive with a JSON header, and no pickle.

`docs/architecture.md` describes the format.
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
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qgrad_jax._arrays.checks import is_array, leaves_of
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import FilePath
from qgrad_jax._problem.search import Search
from qgrad_jax._runs.snapshot import Snapshot
from qgrad_jax._supervision.entries import Entries, entries_of, snapshot_of
from qgrad_jax._supervision.migrations import as_saved, migrated, migrated_header

FORMAT = "qgrad_jax checkpoint"
VERSION = 8
_MOST_ANCESTORS, _UNMARKED = 1024, ("ancestors", "asked/")
_BEHAVIOUR = "the behaviour of its "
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
    problem, method = search.problem, search.method
    layout, box = problem.layout, problem.box
    options = {f"method option {name}": value for name, value in method._options().items()}
    options |= {_BEHAVIOUR + name: value for name, value in method._behaviour().items()}
    return {
        "tree": [
            [path, list(shape)] for path, shape in zip(layout.paths, layout.shapes, strict=True)
        ],
        "dtypes": [dtype.name for dtype in layout.dtypes],
        "bounds": None if box.lower is None else _digest([box.lower, box.upper]),
        "scale": None if box.scale is None else _digest([box.scale]),
        "integer": None if box.integer is None else _digest([box.integer]),
        "method": method._name(),
        **{name: np.asarray(value).tolist() for name, value in options.items()},
        "key": np.asarray(problem.key).tolist(),
        "runs": problem.runs,
        "takes_key": search.facts.keyed,
        "args": _digest(leaves_of(args)),
    }


def _alike(here: Any, there: Any) -> bool:
    """Up to the rounding of another device, or another version of JAX."""
    close = partial(np.allclose, rtol=1e-3, atol=1e-30, equal_nan=True)
    return np.shape(here) == np.shape(there) and close(here, there)


def _mark(file: Any) -> int:
    """Stands for the search that an archive holds, and for how far that has got."""
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
    except zipfile.BadZipFile as error:
        if isinstance(error.__context__, OSError):  # It could not be read, and may yet be ours.
            raise error.__context__ from None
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
        self._identity, self._revision = _identity(search, args), search.method._revision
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

    def resumed(self, search: Search, waiting: bool) -> tuple[Search, Snapshot | None]:
        """What is saved, and the search that goes on from it.

        On the host, the saved form of the evaluations stands until the objective is called. An
        `Optimizer` goes on `waiting` for the values that it has asked for.
        """
        if (saved := self._read()) is None:
            return search, None
        saved = (saved if waiting else saved.without_waiting()).with_jac(search.jac)
        if search.noise or saved.outcome.estimate is not None:
            search, saved = search.found_noisy(), saved.under_noise()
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
        arrays = {"starts": self._starts} | entries_of(snapshot)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        arrays["ancestors"] = np.array(self.ancestors[-_MOST_ANCESTORS:], np.int64)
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
            if name.startswith(_BEHAVIOUR):
                if not _alike(self._identity.get(name, ()), saved):
                    return f"belongs to another method: it differs in {name}"
            elif self._identity.get(name) != saved:
                detail = {
                    "bounds": "",
                    "scale": "",
                    "integer": "",
                    "args": ", so the objective has changed",
                }.get(name, f" ({saved} there, {self._identity.get(name)} here)")
                return f"belongs to another problem: it differs in {name}{detail}"
        return None

    def _snapshot(self, header: dict[str, Any], entries: Entries) -> Snapshot:
        form, state = Form(**header["form"]), header["state"]
        saved = snapshot_of(migrated(header, entries), form, state["first_run"], self._starts.shape)
        return saved if state["revision"] == self._revision else saved._replace(state={}, told=())


def resumed_from(
    path: FilePath | None, search: Search, args: tuple[Any, ...] = (), waiting: bool = False
) -> tuple[Checkpoint | None, Search, Snapshot | None]:
    """The file, if there is to be one, and what `Checkpoint.resumed` gives."""
    if path is None:
        return None, search, None
    file = Checkpoint(path, search, args)
    return file, *file.resumed(search, waiting)
