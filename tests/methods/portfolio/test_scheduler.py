"""How the budget is shared, and what a little more of it does to the answer."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import rotated

import qgrad_jax as qg
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._methods.phases.local.quasi_newton import QuasiNewton
from qgrad_jax._methods.portfolio import scheduler
from qgrad_jax._methods.portfolio.policy import policy
from qgrad_jax._methods.portfolio.scheduler import Ending
from qgrad_jax._methods.portfolio.strategy import Portfolio, Role, Strategy
from qgrad_jax._methods.protocol import Facts
from qgrad_jax._problem.scales import Box, region_for

N = 2
REGION = region_for(np.ones(N), Box(np.zeros(N), np.full(N, 3.0), None), Layout.of([0.0, 0]), 2e-16)
FIRST = Strategy("first", QuasiNewton(), 1, role=Role.OPENING | Role.POLISH)
OTHER = Strategy("other", QuasiNewton(), 1)


@np.errstate(all="ignore")
def turns(strategies, count, budget=1e9, paying=None):
    """The strategy of each, if all take 10 evaluations."""
    portfolio, order = Portfolio(N, tuple(strategies)), []
    schedule = scheduler.opening(portfolio, np.float64(budget))
    for _ in range(count):
        order.append(int(schedule.strategy))
        ending = Ending(np.False_, np.bool_(order[-1] == paying), np.True_)
        schedule = schedule._replace(spent=np.float64(10))
        schedule, _ = scheduler.next_turn(portfolio, schedule, ending, REGION)
    return np.array(order)


def test_the_budget_follows_the_shares_and_moves_to_what_pays():
    strategies = FIRST, replace(OTHER, share=2), OTHER, replace(OTHER, share=0)
    assert np.bincount(turns(strategies, 400)) == pytest.approx([100, 200, 100], abs=2)
    assert np.bincount(turns(strategies, 600, paying=2)) == pytest.approx([100, 200, 300], abs=3)


def test_a_strategy_waits_out_its_delay_and_then_catches_up():
    order = turns([FIRST, replace(OTHER, delay=100)], 60)
    assert not order[: 100 * N // 10].any()
    assert order.sum() == pytest.approx(30, abs=1)


def test_what_needs_more_than_is_left_waits_until_the_search_is_extended():
    order = turns([FIRST, replace(OTHER, least_budget=300)], 200, budget=1000)
    assert order[:40].any()
    assert not order[41:100].any()
    assert order[100:].any()


@pytest.mark.parametrize(
    ("wants_polish", "improved", "polished", "follows"),
    [
        (True, False, False, scheduler.POLISH_ITS_POINT),
        (True, True, False, scheduler.POLISH_ITS_POINT),
        (False, True, False, scheduler.POLISH_THE_BEST),
        (False, True, True, 1),
        (False, False, False, 1),
    ],
)
def test_a_new_best_point_is_not_left_until_it_is_polished(
    wants_polish, improved, polished, follows
):
    portfolio = Portfolio(N, (FIRST, OTHER))
    schedule = scheduler.opening(portfolio, np.float64(1000))
    ending = Ending(*map(np.bool_, (wants_polish, improved, polished)))
    assert scheduler.next_turn(portfolio, schedule, ending, REGION)[1] == follows


@pytest.mark.parametrize("multiplier", [1, 5])
def test_an_allowance_fits_the_budget_and_never_jumps_with_it(multiplier):
    (portfolio,) = policy(Facts(N, bounded=True)).portfolios
    budgets, allowances = N * 1.002 ** np.arange(1500, 5000), []
    for budget in budgets:
        schedule = scheduler.opening(portfolio, budget)
        schedule = schedule._replace(strategy=portfolio.roles[Role.EVOLUTION])
        allowances.append(scheduler.allowance(portfolio, schedule, np.int32(multiplier), REGION))
    assert ((np.array(allowances) > 0) & (allowances < budgets)).all()
    assert abs(np.diff(np.log(allowances))).max() < 0.1


SHAPES = {
    "ellipsoid": lambda z: (np.logspace(0, 1, z.shape[1]) * z**2).sum(axis=1),
    "log cosh": lambda z: np.log(np.cosh(z)).sum(axis=1),
    "kinks": lambda z: abs(z).sum(axis=1),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("n", "budgets"),
    [(80, [8, 9, 23, 25, 39, 42]), (200, [16, 17, 23, 25]), (250, [2.5, 2.7, 12, 14])],
)
def test_a_little_more_budget_gives_no_much_worse_answer(n, budgets, shape):
    def median(budget):
        options = {"lower": np.full(n, -5.0), "upper": 5, "max_evals": int(budget * n), "runs": 3}
        runs = qg.minimize(lambda x: SHAPES[shape](rotated(x)), vectorized=True, **options).runs
        return max(np.median(runs.fun), 1e-12)

    values = np.array([*map(median, budgets)])
    assert (values < 2 * np.minimum.accumulate(values)).all()


@pytest.mark.parametrize(("n", "runs"), [(80, 7), (210, 3)])
def test_an_evolution_does_not_take_the_budget_for_rotated_ripples(n, runs):
    """It ends near 1 on these, and random directions near 0.01."""

    def schaffer(x):
        z = rotated(x) * np.logspace(0, 0.5, n)
        radii = np.hypot(z[:, 1:], z[:, :-1])
        return (np.sqrt(radii) * (1 + np.sin(50 * radii**0.2) ** 2)).mean(axis=1) ** 2

    options = {"lower": np.full(n, -5.0), "upper": 5, "max_evals": 300 * n, "runs": runs}
    assert np.median(qg.minimize(schaffer, vectorized=True, **options).runs.fun) < 0.1
