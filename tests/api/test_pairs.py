"""Any two features find the known minimum together, or are refused before the first evaluation."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qgrad_jax as qg

CENTRE = np.array([1.3, -0.6, 2.2])
FEATURES = "key noise jac constraints integers residuals workers checkpoint".split()
REFUSED = [{"jac", other} for other in ("key", "noise", "integers")]


def search(features, seed, calls, path):
    random = np.random.default_rng(seed)

    def fun(x, key=None):
        calls.append(x)
        offset = x - CENTRE
        if key is not None:
            offset = offset + 0.1 * np.random.default_rng(key).normal(size=3)
        if "noise" in features:
            offset = offset + 0.1 * random.normal(size=3)
        value = offset if "residuals" in features else offset @ offset
        return qg.Constrained(value, ineq=x[0] - 1) if "constraints" in features else value

    def jac(x):
        slope = np.eye(3) if "residuals" in features else 2 * (x - CENTRE)
        return qg.Constrained(slope, ineq=np.eye(3)[0]) if "constraints" in features else slope

    with ThreadPoolExecutor(2) as executor:
        options = {"lower": np.full(3, -4.0), "upper": 5, "host": True, "key": seed}
        for feature, own in {
            "key": {"takes_key": True},
            "noise": {"noisy": True},
            "jac": {"jac": jac},
            "integers": {"integer": [False, False, True]},
            "workers": {"executor": executor, "batch": 8},
            "checkpoint": {"checkpoint": path},
        }.items():
            options |= own if feature in features else {}
        solve = qg.least_squares if "residuals" in features else qg.minimize
        budget = 1500 if features & {"key", "noise"} else 300
        if "checkpoint" in features:
            solve(fun, max_evals=budget // 3, **options)
        return solve(fun, max_evals=budget, **options)


@pytest.mark.parametrize("pair", [*itertools.combinations(FEATURES, 2)], ids="-".join)
def test_a_pair(pair, tmp_path):
    features, calls = set(pair), []
    if features in REFUSED:
        with pytest.raises(ValueError, match="Leave out one of the two"):
            search(features, 0, calls, tmp_path / "search")
        assert not calls
        return
    best = np.where(
        [("constraints" in features), False, ("integers" in features)], [1, 0, 2], CENTRE
    )
    for seed in range(3):
        result = search(features, seed, calls, tmp_path / str(seed))
        assert result.success, result.message
        assert_allclose(result.x, best, atol=0.1 if features & {"key", "noise"} else 1e-4)
