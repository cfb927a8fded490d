"""An evaluation carries its vector to the method, through both loops and a checkpoint."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from helpers import accelerator_branch, assert_same
from numpy.testing import assert_allclose

import qgrad_jax as qg
from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._methods.protocol import Method, Traits, as_pytree
from qgrad_jax._methods.request import Probes, Request

MATRIX, DATA = np.split(np.random.default_rng(0).normal(size=(7, 4)), [3], axis=1)
SOLUTION = np.linalg.lstsq(MATRIX, DATA[:, 0])[0]


def misfit(x):
    return MATRIX @ x - DATA[:, 0]


class Iterate(NamedTuple):
    x: Any
    restarts: Any


@as_pytree
@dataclass(frozen=True)
class GaussNewton(Method):
    """Its request is unlike any other method's: x twice, and one side of probes."""

    distance: Any = 0.5

    def _traits(self, facts):
        return Traits(draw_count=1, width=facts.n + 2, along_axes=True)

    def _is_valid(self):
        return self.distance > 0

    def _init(self, start, region):
        assert start.vector.shape in ((7,), (0,))  # The host first sizes a run with no vector.
        return Iterate(start.x, np.int32(0))

    def _step(self, state, region, draws):
        xp, x = backend_of(state.x), state.x
        answer = yield Request(xp.stack([x, x]), Probes(x, (x + self.distance)[None]))
        jacobian = (answer.vectors[2:] - answer.vectors[:1]).T / self.distance
        return state._replace(x=x - xp.linalg.lstsq(jacobian, answer.vectors[1])[0])


@pytest.mark.parametrize("way", ["host", "compiled", "accelerator", "callback"])
def test_probes_give_a_jacobian(way, tmp_path):
    def fun(x):
        if way == "callback":
            jax.debug.callback(lambda: None)
        return misfit(x)

    def search(budget, **options):
        options |= {"method": GaussNewton(), "host": way == "host", "runs": 2, "devices": 1}
        covariance = 7 * (way == "host")
        return qg.least_squares(fun, np.ones(3), max_evals=budget + covariance, **options)

    with accelerator_branch() if way == "accelerator" else contextlib.nullcontext():
        result = search(8)
        search(3, checkpoint=tmp_path / "run")
        assert_same(search(8, checkpoint=tmp_path / "run"), result)
    assert_allclose(result.x, SOLUTION, rtol=1e-10)
    with np.load(tmp_path / "run") as saved:
        assert_allclose(saved["best_vector"][0], misfit(SOLUTION), rtol=1e-9)
