"""The policy, read like a table."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qgrad_jax._methods.portfolio.policy import policy
from qgrad_jax._methods.portfolio.strategy import Role
from qgrad_jax._methods.protocol import Facts

FRAMED = "restart, scan, vertex, frames, hop, narrow frames"
PLANNED = "restart, scan, directions, vertex, frames, hop, narrow frames"
MIXED = "restart, neighbour, scan, population, vertex, frames, hop, narrow frames"
TABLE = [
    # n, what holds, the descent, the strategies of each crew
    (10, "", "QuasiNewton", FRAMED),
    (10, "bounded", "QuasiNewton", f"{FRAMED}, evolution"),
    (50, "", "QuasiNewton", FRAMED),
    (51, "", "QuasiNewton", PLANNED),
    (200, "bounded", "QuasiNewton", f"{PLANNED}, evolution"),
    (201, "bounded", "ConjugateGradient", "restart, scan, directions, vertex, hop"),
    (201, "cheap_probes", "ConjugateGradient", "restart, scan, vertex, hop"),
    (10, "bounded residuals", "GaussNewton", FRAMED),
    (1001, "residuals", "ConjugateGradient", "restart, scan, directions, vertex, hop"),
    (60, "bounded constraints", "SQP", FRAMED),
    (10, "bounded integers", "SQP", MIXED),
    (10, "bounded integers only_integers", "SQP", f"{MIXED}, enumeration"),
    (51, "integers", "QuasiNewton", PLANNED),
]


def names(own):
    crews = (dict.fromkeys(each.name for each in crew.strategies) for crew in own.portfolios)
    return " | ".join(map(", ".join, crews))


@pytest.mark.parametrize(("n", "holds", "descent", "strategies"), TABLE)
def test_what_auto_runs(n, holds, descent, strategies):
    own = policy(Facts(n, **dict.fromkeys(holds.split(), True)))
    (portfolio,) = own.portfolios
    assert (type(portfolio.phases[portfolio.descent]).__name__, names(own)) == (descent, strategies)


def test_frames_get_a_crew_of_their_own_in_a_wide_batch():
    narrow, wide = (names(policy(Facts(10, bounded=True, batch=batch))) for batch in (16, 128))
    assert narrow == FRAMED
    assert wide == "polish, frames, narrow frames | restart, scan, vertex, hop"


@pytest.mark.parametrize("method", ["QBFGS", "QCG"])
def test_the_local_methods_only_hop(method):
    assert names(policy(Facts(100, bounded=True), method)) == "hop"


FACTS = st.builds(
    Facts,
    n=st.integers(1, 1000),
    batch=st.sampled_from([1, 2, 48, 1000]),
    **dict.fromkeys(("bounded", "constraints", "residuals", "integers"), st.booleans()),
)


@given(FACTS, st.sampled_from(["Auto", "QBFGS"]))
def test_every_portfolio_has_the_roles_that_the_scheduler_calls_on(facts, method):
    portfolios = policy(facts, method).portfolios
    assert [Role.OPENING in each.roles for each in portfolios] in ([True], [False, True])
    for portfolio in portfolios:
        roles = [role for each in portfolio.strategies for role in each.role]
        assert len(set(roles)) == len(roles)
        assert Role.POLISH in roles
        assert portfolio.members > 0
        assert any(each.share > 0 and each.least_budget == 0 for each in portfolio.strategies)


def test_it_prints_a_row_for_each_strategy():
    lines = str(policy(Facts(60, bounded=True))).splitlines()
    assert lines[0].split()[:4] == ["members", "name", "phase", "share"]
    (row,) = (line.split() for line in lines if " directions " in line)
    assert {"0.1", "best", "planner"} <= set(row)
