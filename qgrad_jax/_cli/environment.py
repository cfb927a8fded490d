"""What the commands need from the machine, checked before any long work."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Set
from pathlib import Path
from typing import Any

import click
import jax

from qgrad_jax._api.figures import pyplot

_KINDS = ("cpu", "gpu", "tpu")


def hardware_options(command: Callable[..., Any]) -> Callable[..., Any]:
    device = click.option(
        "--device",
        metavar="KIND[:N]",
        help="Where compiled searches run: cpu, gpu or tpu, or one of those such as gpu:1. By "
        "default, on all of JAX's default devices.",
    )
    single = click.option("--float32", is_flag=True, help="Compile in float32, not in float64.")
    return device(single(command))


def use_hardware(device: str | None, float32: bool) -> None:
    jax.config.update("jax_enable_x64", not float32)
    _use_every_core()
    if device is None:
        return
    kind, colon, index = device.lower().partition(":")
    if kind not in _KINDS or (colon and not index.isdecimal()):
        raise click.ClickException(f"--device must be like cpu, gpu or gpu:1, but got {device!r}.")
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        devices = jax.local_devices(backend=kind)
        if colon:
            jax.config.update("jax_default_device", devices[int(index)])
    except (RuntimeError, IndexError):
        found = ", ".join(f"{own.platform}:{i}" for i, own in enumerate(jax.local_devices()))
        raise click.ClickException(
            f"JAX has no device {device}. It has {found}. For a GPU, install the cuda extra."
        ) from None


def _use_every_core() -> None:
    """Ask for one CPU device a core, unless the user has chosen otherwise."""
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # JAX has started, and its devices are fixed.
            jax.config.update("jax_num_cpu_devices", cores or 1)


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.ClickException(
            f"Cannot create the folder {folder}: {error.strerror}."
        ) from None
    if not os.access(folder, os.W_OK):
        raise click.ClickException(f"Cannot write to the folder {folder}; choose another.")


def prepare_json(path: Path, fields: Set[str]) -> None:
    """It replaces only an earlier result, which has these `fields`."""
    prepare_folder(path.parent)
    if path.is_file() and path.stat().st_size:
        with contextlib.suppress(ValueError, TypeError):
            if fields <= set(json.loads(path.read_bytes())):
                return
        raise click.ClickException(
            f"--json would overwrite {path}, which is no result of this command. Name another file."
        )


@contextlib.contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Compiled code and child processes too."""
    kept = os.dup(1)
    try:
        os.dup2(2, 1)
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def prepare_plots(folder: Path) -> None:
    try:
        pyplot().switch_backend("agg")
    except ImportError as error:
        raise click.ClickException(str(error)) from None
    prepare_folder(folder)


def write_json(path: Path, content: Any) -> None:
    """To standard output if the path is `-`."""
    with click.open_file(path, "w") as file:
        file.write(json.dumps(content, indent=2, allow_nan=False) + "\n")
