import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qgrad_jax as qg
from experiments import paper
from qgrad_jax._arrays import rng
from qgrad_jax._study.cases import CASES
from qgrad_jax._study.figures import two_wells
from qgrad_jax._study.measure import run_case, summarize

X0 = np.linspace(-2, 2, 21)  # It includes a zero.


def numpy_rosenbrock(x):
    return np.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("two_sided", [False, True])
def test_follows_a_plain_numpy_loop(two_sided):
    method, fun = qg.QGradient(0.4, 0.3, 0.9, two_sided), qg.functions.rosenbrock
    state, x, key = qg.init(method, fun, X0, 5), X0, rng.fold_in(rng.key_data(5), 0)
    best = numpy_rosenbrock(x)
    for k in range(12):
        slopes = []
        for step in np.diag(0.4 * 0.9**k * np.asarray(rng.normals(key, k, 21), float)):
            back = x - step if two_sided else x
            slopes.append(
                (numpy_rosenbrock(x + step) - numpy_rosenbrock(back)) / (x + step - back).sum()
            )
        x = x - 0.3 * 0.9**k * np.array(slopes) / np.linalg.norm(slopes)
        best = min(best, numpy_rosenbrock(x))
        state, info = qg.step(method, fun, state)
        assert_allclose(state.x, x, atol=1e-10)
        assert_allclose([state.best_fun, info.fun], [best, numpy_rosenbrock(x)], rtol=1e-9)
    assert state.nfev == 1 + 12 * (43 if two_sided else 22)
    result = qg.minimize(fun, X0, method=method, key=5, max_evals=int(state.nfev) + 21)
    assert (result.nfev, result.nit) == (state.nfev, 12)
    assert_allclose(result.x, state.best_x, atol=1e-10)


def test_the_draws_are_independent_standard_normals():
    first, second = (rng.normals(rng.key_data(1), k, 20_001) for k in (0, 1))
    assert stats.kstest(first, "norm").pvalue > 1e-3
    for a, b in ((first, second), (first[1:], first[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 20_000**0.5


def test_escapes_the_well_that_traps_steepest_descent():
    trapped = jax.lax.fori_loop(0, 500, lambda _, x: x - 0.1 * jax.grad(two_wells)(x), 1.0)
    assert abs(trapped) < 0.01
    result = qg.minimize(
        two_wells, 1.0, method=qg.QGradient(2.0, 1.0, 0.995), runs=60, max_evals=4000
    )
    assert np.mean(np.abs(result.runs.x - 3) < 0.01) > 0.9


def test_grad_goes_through_steps():
    def outcome(method, x0):
        def advance(state, _):
            return qg.step(method, qg.functions.ellipsoidal, state)

        state = qg.init(method, qg.functions.ellipsoidal, x0, 0, lower=-9.0)
        return jax.lax.scan(advance, state, length=4)[0].best_fun

    method, value = qg.QGradient(0.4, 0.3, 0.9), jax.jit(outcome)
    by_method, by_start = jax.jit(jax.grad(outcome, (0, 1)))(method, X0)
    for index, slope in enumerate(jax.tree.leaves(by_method)):
        ahead, behind = (
            qg.QGradient(*(np.array([0.4, 0.3, 0.9]) + h * np.eye(3)[index])) for h in (1e-5, -1e-5)
        )
        assert_allclose(slope, (value(ahead, X0) - value(behind, X0)) / 2e-5, rtol=1e-4)
    assert_allclose(
        by_start.sum(), (value(method, X0 + 1e-6) - value(method, X0 - 1e-6)) / 2e-6, rtol=1e-4
    )


def test_a_state_refuses_another_kind_of_method():
    state = qg.init(qg.QGradient(0.4, 0.3, 0.9), qg.functions.rosenbrock, X0, 5)
    with pytest.raises(ValueError, match="call init"):
        qg.step(qg.QCG(), qg.functions.rosenbrock, state)


# The medians of an independent float64 implementation.
@pytest.mark.parametrize(
    ("name", "two_sided", "median"),
    [
        ("ellipsoidal", True, 7_094),
        ("ackley", False, 7_477),
        ("schwefel", False, 169_744),
        ("rotated_rastrigin", True, 399_649),
    ],
)
def test_reproduces_the_tables(name, two_sided, median):
    case = CASES[name]
    measured = summarize(case, "", run_case(case, qg.QGradient(*case.parameters, two_sided), 12, 0))
    assert measured.counts[1] == pytest.approx(median, rel=0.1)
    assert measured.in_basin == 12


def test_the_functions_are_the_printed_ones():
    x, rotation = X0[:20] + 0.3, np.kron(np.eye(10), [[0.8, 0.6], [-0.6, 0.8]])

    def rastrigin(y):
        return 200 + np.sum(y**2 - 10 * np.cos(2 * np.pi * y))

    printed = {
        "ellipsoidal": sum((i + 1) * x[i] ** 2 for i in range(20)),
        "schwefel": sum(sum(x[: i + 1]) ** 2 for i in range(20)),
        "rosenbrock": numpy_rosenbrock(x),
        "ackley": 20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * x))),
        "rastrigin": rastrigin(x),
        "rotated_rastrigin": rastrigin(rotation @ x),
    }
    for name, value in printed.items():
        assert_allclose(getattr(qg.functions, name)(jnp.asarray(x)), value, rtol=1e-13)


def test_the_experiments_have_the_set_up_of_the_study():
    assert {name: tuple(case) for name, case in paper.CASES.items()} == {
        name: (case.fun, case.parameters, case.target) for name, case in CASES.items()
    }


@pytest.mark.parametrize("name", ["ellipsoidal", "schwefel", "rosenbrock"])
def test_the_update_as_printed_diverges_with_the_papers_parameters(name):
    case, random = CASES[name], np.random.default_rng(0)
    (sigma, alpha, beta), x = case.parameters, random.uniform(-10, -5, 20)
    first, slopes = case.fun(x), qg.q_grad(case.fun)
    for cooling in beta ** np.arange(3):
        x = x - alpha * cooling * slopes(x, 1 + sigma * cooling * random.normal(size=20) / x)
    assert case.fun(x) > 1e6 * first
