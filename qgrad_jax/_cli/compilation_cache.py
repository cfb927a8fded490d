"""Keeps the commands' compilations on disk, with JAX's persistent cache."""

import os
import warnings

import click
import jax
from platformdirs import user_cache_path

option = click.option(
    "--cache/--no-cache",
    default=True,
    help="Keep compilations in your cache folder, or in JAX_COMPILATION_CACHE_DIR if that is set.",
)


def configure(wanted: bool) -> None:
    """A cache only saves time, so nothing that goes wrong with it is reported."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("qgrad-jax", appauthor=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # The second, if there is no home folder.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
