"""The commands for a GPU, on the CPU and with the compiler options that users get."""

import os
import subprocess
import sys

from helpers import ROOT


def make(target, arguments):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = ["make", target, f"PYTHON={sys.executable}", "PLATFORM=cpu", f"ARGS={arguments}"]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=1500
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_tests_of_a_device():
    assert " passed" in make("test-gpu", "-n 0").splitlines()[-1]
