"""Runs the code in the README, the manual, the docstrings and the examples."""

import doctest
import importlib
import re
import shlex
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import ROOT, free_address

import qgrad_jax as qg
from qgrad_jax._cli.app import command

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def blocks(page, language):
    """The code of each, and the output that the page shows after it."""
    pattern = rf"```{language}\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block, shown in blocks(page, "python"):
        if script := re.match(r"# (\w+\.py)", block):  # It needs a process of its own.
            (tmp_path / script[1]).write_text(block)
            line = [sys.executable, script[1], free_address(), "1", "0"]
            printed = subprocess.check_output(line, text=True, timeout=240)
        else:
            with jax.enable_x64(False):  # JAX's default.
                exec(block, names)
            printed = capsys.readouterr().out
        assert printed == shown
    plt.close("all")
    for block, _ in blocks(page, "console"):
        for line in block.splitlines():
            assert not command.main(shlex.split(line)[2:], standalone_mode=False)


@pytest.mark.parametrize(
    "name", [name for name in qg.__all__ if ">>>" in getattr(qg, name).__doc__]
)
def test_docstring(name):
    names = {"qg": qg, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(getattr(qg, name).__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: qgrad_jax\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(qg.__all__)


@pytest.mark.parametrize(
    ("name", "size", "holds"),
    [
        (
            "ode_fit",
            {"steps": 80},
            lambda rates: abs(rates["birth"] - 1.1) < 0.1,
        ),
        (
            "ode_calibration",
            {"runs": 3},
            lambda rates: np.allclose([*rates.values()], [3.0, 1.0, 1.7], rtol=0.03),
        ),
        ("pressure_vessel", {}, lambda best: best.feasible and abs(best.fun - 6059.714) < 0.01),
        ("lennard_jones", {"atoms": 4, "runs": 1, "max_evals": 3000}, lambda e: abs(e + 6) < 1e-6),
        ("optax_network", {"steps": 60}, lambda errors: errors[1] < 0.7 * errors[0]),
        ("many_fits", {"curves": 30}, lambda share: share == 1),
    ],
)
def test_example(name, size, holds, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    assert holds(importlib.import_module(name).main(**size))


def test_controller_example(monkeypatch):
    """One key in five stays in a poor basin; hence the median."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    main = importlib.import_module("controller").main
    before, after = np.median([main(seconds=100, max_evals=300, seed=s) for s in range(7)], 0)
    assert after < 0.7 * before


def test_swing_up_example(monkeypatch, tmp_path):
    """On so small a budget, two seeds in five stay near a constant torque; hence the mean."""
    pytest.importorskip("gymnax")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    main = importlib.import_module("swing_up").main
    costs = [main(width=8, max_evals=2500)]
    monkeypatch.setattr(plt.Figure, "savefig", lambda *_: None)  # One picture is enough.
    costs += [main(width=8, max_evals=2500, seed=seed) for seed in range(1, 16)]
    before, after = np.mean(costs, 0)
    plt.close("all")
    assert after < 0.8 * before
