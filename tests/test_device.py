"""The commands for a GPU, on the CPU."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

from experiments.gpu import cuda_loops
from experiments.paper import CASES, VARIABLES


def make(target, arguments, environment):
    command = [
        "make",
        "--no-print-directory",
        target,
        f"PYTHON={sys.executable}",
        "PLATFORM=cpu",
        f"ARGS={arguments}",
    ]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=1500
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_tests_of_a_device():
    shipped = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert " passed" in make("test-gpu", "-n 0", shipped).splitlines()[-1]


def test_the_benchmark(tmp_path):
    """Its table has a median of the best values, by which a contender's mistakes would show."""
    printed = make("speed-gpu", f"--small --repeats 1 --plot {tmp_path}/p.png", os.environ)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    for dtype in ("float32", "float64"):
        table = printed.split(f"cpu, {dtype}")[1].split("\n\n")[1]
        cells = [line.split("|")[5].strip() for line in table.splitlines()[2:]]
        values = [float(cell) for cell in cells if cell]
        study, auto, fits = values[:3], values[3:5], values[5:7]
        assert_allclose(study, study[0], rtol=0.15)
        assert_allclose(auto[0], auto[1], rtol=0.01)
        assert_allclose(fits[0], fits[1], rtol=0.05)


@pytest.mark.parametrize("name", CASES)
def test_the_functions_of_the_cuda_kernel(name):
    x = np.random.default_rng(0).normal(size=VARIABLES)
    for real in (np.float32, np.float64):
        value = cuda_loops.functions(real, jit=lambda function: function)[name](x.astype(real))
        assert_allclose(value, CASES[name].fun(x), rtol=1e-5)
