import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from helpers import PAPER, bowl, rippled
from numpy.testing import assert_allclose

import qgrad_jax as qg
from qgrad_jax._study.cases import CASES, start
from qgrad_jax._study.measure import run_case


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_tuning_by_default_is_quicker_than_table_1_and_seldom_fails():
    case = CASES["ellipsoidal"]
    options = {"init": start, "target": case.target, "max_evals": 2e4}
    ours, paper = (
        qg.minimize(case.fun, method=method, runs=1000, key=123, **options).runs
        for method in (qg.tune(case.fun, **options), qg.QGradient(*case.parameters))
    )
    assert ours.success.mean() >= 0.98
    assert np.median(ours.nfev) <= np.median(paper.nfev)


def test_tuning_beats_table_1_on_fresh_seeds():
    case = CASES["ellipsoidal"]
    # To match a method that never fails takes more runs than the default.
    tuned = qg.tune(case.fun, init=start, target=case.target, max_evals=2e4, runs=32)
    ours, paper = (
        run_case(case, method, 30, 123).runs for method in (tuned, qg.QGradient(*case.parameters))
    )
    assert ours.success.sum() >= paper.success.sum()
    assert np.median(ours.nfev) <= np.median(paper.nfev)
    table = tuned.table
    best_of_the_final = table.success[table.runs > 32].max()
    assert (table.sigma0[0], table.success[0]) == (tuned.sigma0, best_of_the_final)
    assert best_of_the_final > 0.99
    assert len(jax.tree.leaves(tuned)) == 3

    (marker,) = qg.plots.tuning(tuned, y="beta").lines
    assert_allclose(marker.get_xydata(), [[tuned.sigma0, 1 - tuned.beta]])


def test_convergence_and_path():
    result = qg.minimize(bowl, [3.0, 2.0], method=PAPER, runs=5, max_evals=500, history=True)
    ax = qg.plots.convergence(result, label="$cost_{")
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [8.5, np.median(result.runs.fun)])
    for fun, own in ((bowl, result), (rippled, jax.device_get(result))):
        assert_allclose(qg.plots.path(fun, own).lines[0].get_xydata()[[0, -1]], [[3, 2], result.x])


def test_plots_show_the_violation():
    def fun(x):
        return qg.Constrained(bowl(x), ineq=2 - x[0])

    line = scipy.optimize.LinearConstraint([1, -1], 0, 0)
    result = qg.minimize(fun, [-1.0, 0.0], constraints=line, host=True, max_evals=60, history=True)
    ax = qg.plots.convergence(result, ax=qg.plots.convergence(result))
    (twin,) = set(ax.figure.axes) - {ax}
    assert len(twin.lines) == 2
    assert_allclose(twin.lines[0].get_ydata()[[0, -1]], [3, 0], atol=1e-6)
    _, hatched, equality = qg.plots.path(fun, result, constraints=line).collections
    assert hatched.get_paths()[0].vertices[:, 0].max() == pytest.approx(2)
    assert_allclose(*equality.get_paths()[0].vertices.T, atol=1e-9)


def test_a_plot_needs_a_history():
    with pytest.raises(ValueError, match="history=True"):
        qg.plots.convergence(qg.minimize(bowl, [3.0, 2.0], method=PAPER, max_evals=1))


def test_tuning_on_the_host_tries_what_the_compiled_loop_does():
    options = {"target": 1e-3, "max_evals": 150, "runs": 2, "candidates": 6, "rounds": 2}
    compiled = qg.tune(bowl, [3.0, 2.0], **options)
    on_the_host = qg.tune(lambda x: float(bowl(x)), [3.0, 2.0], host=True, **options)
    in_batches = qg.tune(lambda x: [*map(bowl, x)], [3.0, 2.0], vectorized=True, **options)
    assert len(np.unique(compiled.table.fun)) > 6
    confirmed = compiled.table._replace(nfev=compiled.table.nfev + 1)
    for tuned in (on_the_host, in_batches):
        assert_allclose(tuned.table, confirmed, rtol=1e-6)
