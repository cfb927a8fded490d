import contextlib
import socket
import subprocess
import sys
import textwrap
from functools import cache
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np

import qgrad_jax as qg

ROOT = Path(__file__).parent.parent
METHODS = {
    "QGradient": qg.QGradient(0.5, 1.0, 0.97, two_sided=True),
    "QCG": qg.QCG(),
    "QBFGS": qg.QBFGS(),
    "Auto": qg.Auto(),
}
PAPER = METHODS["QGradient"]
# Every host run of this shape shares one compilation for each method.
OPEN = {"lower": -np.inf, "upper": np.inf}


def bowl(x):
    return ((x - 0.5) ** 2).sum()


def rippled(x):
    return float(bowl(x) + np.sin(7 * x).sum())


@cache
def instance(n):
    random = np.random.default_rng(n)
    return random.uniform(-2, 2, n), np.linalg.qr(random.normal(size=(n, n)))[0]


def rotated(x):
    optimum, rotation = instance(x.shape[-1])
    return (x - optimum) @ rotation


def saved_search(fun, path, max_evals=1500, **options):
    options = {"method": PAPER, "host": True, **OPEN, **options}
    return qg.minimize(
        fun, np.array([3.0, -2.0, 1.0]), checkpoint=path, max_evals=max_evals, **options
    )


def python(code, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def output_of(process):
    try:
        output, _ = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0
    return output


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def accelerator_branch():
    """The code that a GPU would get, run on the CPU."""
    return mock.patch.object(jax, "default_backend", return_value="gpu")


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
