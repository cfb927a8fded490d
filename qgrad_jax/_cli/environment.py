"""What the commands need from the machine, checked before any long work."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import click
import jax

from qgrad_jax._api.figures import pyplot


def use_every_core() -> None:
    """Turn on float64 and ask for one CPU device a core, unless the user has chosen otherwise."""
    jax.config.update("jax_enable_x64", True)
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
