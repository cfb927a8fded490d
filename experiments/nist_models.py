"""Reads NIST's StRD nonlinear regression files, and gives their models."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np

Model = Callable[[jax.Array, jax.Array], jax.Array]

WHERE_FROM = "NIST's files, from https://www.itl.nist.gov/div898/strd/nls/data/LINKS/DATA/NAME.dat"


def _saturation(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    degree = len(b) // 2
    return jnp.polyval(b[degree::-1], x) / (1 + x * jnp.polyval(b[:degree:-1], x))


def _two_peaks(b: jax.Array, x: jax.Array) -> jax.Array:
    peaks = sum(b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + peaks


MODELS: dict[str, Model] = {
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Kirby2": _rational,
    "Lanczos1": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": _saturation,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    start: np.ndarray
    """NIST's "Start 1", the harder one."""
    certified: float
    x: np.ndarray
    y: np.ndarray

    @property
    def target(self) -> float:
        """Six digits of the certified sum; but that of Lanczos1 is only rounding."""
        return max(self.certified * (1 + 5e-7), 1e-20)


def read(folder: Path, name: str) -> Regression:
    if missing := [own for own in MODELS if not (folder / f"{own}.dat").is_file()]:
        raise click.ClickException(f"{folder} needs {WHERE_FROM}, for {', '.join(missing)}.")
    text = (folder / f"{name}.dat").read_text()
    start = [float(value) for value in re.findall(r"^\s*b\d+\s*=\s*(\S+)", text, re.MULTILINE)]
    certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    return Regression(np.array(start), certified, x, y)
