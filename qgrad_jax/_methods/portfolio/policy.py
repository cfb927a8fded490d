"""What `Auto`, `QBFGS` and `QCG` will do on a problem: `print(policy(Facts(n=10)))`.

Every share of the budget is here, and every threshold on it or on n that says which phase runs.
Budgets are in evaluations a variable.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Literal

from qgrad_jax._methods.phases.global_.axis_scan import AxisScan
from qgrad_jax._methods.phases.global_.basin_hopping import BasinHopping
from qgrad_jax._methods.phases.global_.evolution import DifferentialEvolution
from qgrad_jax._methods.phases.global_.generation import most_frames
from qgrad_jax._methods.phases.global_.penalized import Penalized
from qgrad_jax._methods.phases.global_.random_directions import RandomDirections
from qgrad_jax._methods.phases.global_.rotating_frames import RotatingFrames
from qgrad_jax._methods.phases.global_.wide_vertex import WideVertex
from qgrad_jax._methods.phases.integer.enumeration import Enumeration
from qgrad_jax._methods.phases.local.conjugate_gradient import ConjugateGradient
from qgrad_jax._methods.phases.local.gauss_newton import GaussNewton
from qgrad_jax._methods.phases.local.gradient_first import GradientFirst
from qgrad_jax._methods.phases.local.model_descent import ModelDescent
from qgrad_jax._methods.phases.local.quasi_newton import QuasiNewton
from qgrad_jax._methods.phases.local.sqp import SQP
from qgrad_jax._methods.phases.phase import Phase
from qgrad_jax._methods.portfolio.strategy import Origin, Policy, Portfolio, Role, Strategy
from qgrad_jax._methods.protocol import Facts, refusal
from qgrad_jax._methods.region import MANY_VARIABLES

MethodName = Literal["Auto", "QBFGS", "QCG"]
ANYWHERE, BEST, NEAR_BEST, NEIGHBOUR = Origin

# The numbers of variables at which the strategies change, beside MANY_VARIABLES.
_FEW_VARIABLES = 3
"""Up to this, one frame has too few probes to be worth ranking."""
_MODEL_LED_VARIABLES = 6
"""Above this, BFGS is down a valley before a quadratic model has learned its shape."""
_INTERPOLATED_VARIABLES = 10
"""A step on that model takes O(n^6) time."""
_DENSE_VARIABLES = 200
"""Above this, an n x n metric costs more than it saves, and no population spans the space."""
_DESCENT_LED_VARIABLES = 500
"""Above this, one q-gradient costs too much to find out whether a descent pays."""
_MODEL_VARIABLES, _QBFGS_VARIABLES = 1_000, 2_000
"""A step on a q-Jacobian takes O(n^3) time, and one of BFGS O(n^2) memory."""

# The sizes of requests.
_DIRECTIONS, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 32, 4, 512
_DIRECTION_ELEMENTS = 2**22
"""Fewer directions give too rough a slope, and more buy fewer steps. Memory may allow fewer."""
_FEWEST_TRIAL_PAIRS = 8
"""Of the evolution. On the host a round costs much the same whatever its size."""
_FRAMES_SHARE_OF_BATCH = 0.65
"""The same as their share of the budget."""
_ROUNDS_PER_DESCENT_STEP = 6
"""One for the probes, and the others for a long line search."""

_CHEAP_RESTARTS = 5
"""On a Jacobian these come early. One search by frames costs dozens."""
_LOOKS = 40
"""Over n: the early restarts on exact gradients. Only in few variables can they cover the box."""
_SHORT_MEMORY, _LONG_MEMORY = 10, 40
"""The steps that L-BFGS keeps. Many learn a narrow valley, and cost less than a dense request."""

_MODEL_LEAD = 250
"""In evaluations. More would hold up the global phases by more than its restarts gain."""

# For the scheduler's rules.
REWARD = 3
"""A turn that lowers the best value is charged this many times less."""
LEAST_FOR_A_MODEL = 5
"""With less, one parabola along each axis gains more, so a descent opens."""
PACED_SHARE = 0.85
"""The most of what is left that one allowance may take. The rest is for a polish."""
ROOM_FOR_TWO_EVOLUTIONS = 4000
"""With less, the first takes all that it may, since a second could not be much larger."""
EXTENSION = 0.5
"""A search that outlasts its budget counts on this share of what it has spent."""

# For its rules where there is a planner.
HEAD_START = 24
"""A smaller budget is not worth dividing. It goes whole to the descent, or to the planner if there
are too many variables for a descent to lead."""
ROUGH_HEAD_START = 1200
"""In evaluations. With fewer, the planner does not beat even a descent that has to backtrack."""
FEWEST_PLANNED_STEPS = 10
"""With a budget for fewer, the planner would not get going at all."""
OPENING_SHARE, POLISH_SHARE = 0.25, 0.1
"""Of a large budget: what descents may take while the planner waits."""
OPENING_WORTH_A_SCAN = 6
"""A scan costs 4 before it can tell anything."""


@lru_cache(256)
def policy(facts: Facts, method: MethodName = "Auto") -> Policy:
    """Raises if the method cannot take such a problem."""
    n, descent = facts.n, _descent(facts, method)
    strategies = [*_descents(facts, descent, method)]
    if method == "Auto":
        strategies += _alternatives(facts, descent)
    if facts.only_integers and facts.bounded and n <= _DENSE_VARIABLES:
        # So that a small space comes to an end. With traced bounds, most of n may yet be fixed.
        strategies += [Strategy("enumeration", Enumeration(), 0.02, role=Role.ENUMERATION)]
    plans = any(Role.PLANNER in each.role for each in strategies)
    head_start = HEAD_START * n if plans and n <= _DESCENT_LED_VARIABLES else 0
    whole = Portfolio(n, tuple(strategies), head_start=head_start, jac=facts.jac)
    portfolios = _crews(facts, whole) if facts.batch > 1 else (whole,)
    if not facts.jac:
        return Policy(facts, portfolios)
    return Policy(facts, portfolios, "all" if _on_jacobian(descent) else "value")


def _descents(facts: Facts, descent: Phase, method: MethodName) -> Iterator[Strategy]:
    """The strategies that come first. All shares were tuned on BBOB and bbob-mixint."""
    first = _restart(descent) if method == "Auto" else _hop(descent, 1)
    if facts.jac:  # Then only the hops start wide.
        first = replace(first, multiplier=1)
    models = method == "Auto" and _affords_a_model(facts, descent)
    model = Strategy("model", ModelDescent(), 0, spread=(0.1, 0.2), role=Role.MODEL)
    if models and facts.n <= _MODEL_LED_VARIABLES:  # It takes over the restarts.
        yield replace(model, share=0.15, lead=_MODEL_LEAD, role=Role.MODEL | Role.OPENING)
        yield replace(first, share=0, role=Role.POLISH)
    else:
        yield replace(first, role=Role.OPENING | Role.POLISH)
        yield from [model] * models  # Only added evaluations call on it.
    if _on_jacobian(descent) and (facts.constraints or facts.residuals):
        yield from [replace(first, share=0.1)] * _CHEAP_RESTARTS
    if facts.jac and isinstance(descent, GaussNewton):  # With an allowance it goes on to the end.
        yield Strategy("finish", descent, 0.05, BEST, (0.02, 0.02), horizon=1)
    if _on_lattice(facts, descent):
        yield replace(first, name="neighbour", share=0.3, origin=NEIGHBOUR, spread=(0.03, 0.2))


def _alternatives(facts: Facts, descent: Phase) -> Iterator[Strategy]:
    """`Auto`'s other strategies, in the order of their first turns, each with when it runs."""
    n, on_lattice = facts.n, _on_lattice(facts, descent)
    few, many, dense = n <= _FEW_VARIABLES, n > MANY_VARIABLES, n <= _DENSE_VARIABLES
    by_gradients = isinstance(descent, GradientFirst)
    # Where probes are cheap, one whole point would take about as long as all of them.
    plans = many and not (_on_jacobian(descent) or facts.cheap_probes)
    # It needs a box to fill, and a budget of its own, which no member of a team knows.
    evolves = dense and facts.bounded and facts.batch == 1 and not facts.cheap_probes
    evolves &= not (facts.constraints or facts.residuals or facts.integers)

    look = replace(_restart(descent), name="look", share=0.1, horizon=1)
    scan = Strategy("scan", AxisScan(6 if many else 3), 0.07, BEST, role=Role.SCAN, growth=1.5)
    population = Strategy("population", DifferentialEvolution(n), 1, growth=1.7, horizon=100)
    directions = Strategy("directions", _directions(facts), 0.1, BEST, growth=2, horizon=200)
    vertex = Strategy("vertex", WideVertex(), 0.02, BEST, (2.5, 3), growth=2)
    frames = Strategy("frames", _frames(facts), 0.65, spread=(0.14, 0.14), growth=3, widening=3)
    hopping = Strategy("hopping", BasinHopping(_SHORT_MEMORY), 2, BEST, (0.1, 0.1), growth=1.5)
    narrow = Strategy(
        "narrow frames", frames.phase, 0.22, NEAR_BEST, (0.07, 0.3), growth=1.15, delay=800
    )
    trials = DifferentialEvolution(max(n, _FEWEST_TRIAL_PAIRS))
    evolution = Strategy("evolution", trials, 0.25, growth=5, least_budget=20, horizon=170)

    if few:  # Their generations start twice as large.
        frames = replace(frames, growth=2)
    if many:  # It must soon beat the record, since the planner is waiting for the same budget.
        evolution = replace(evolution, phase=DifferentialEvolution(_DIRECTIONS, 150 * n))
    if not dense:  # No other global phase can then follow a rotated valley.
        directions = replace(directions, share=0.5)
    if evolves:  # It makes more of a small budget. Frames must first learn n^2 entries of a metric.
        vertex = replace(vertex, least_budget=300)
        frames = replace(frames, least_budget=min(20 * n, 600))
    if on_lattice:  # Rounding blurs what they learn.
        frames, narrow = (replace(each, share=0.3 * each.share) for each in (frames, narrow))
    if facts.jac and isinstance(descent, GaussNewton):  # One of their turns buys dozens of fits.
        vertex, frames = (replace(each, delay=100) for each in (vertex, frames))
    if facts.constraints:  # They start early and wide, to get a stuck descent past a constraint.
        narrow = replace(narrow, spread=(0.3, 1), delay=0)

    for runs, strategy in (
        *[(by_gradients, look)] * math.ceil(_LOOKS / max(n, _FEW_VARIABLES)),
        (True, scan),
        (on_lattice, population),
        (by_gradients, hopping),
        (plans, replace(directions, role=Role.PLANNER)),
        (True, vertex),
        (dense, frames),
        # The fewer the variables, the more of the space local searches can cover.
        (True, _hop(descent, min(0.4, max(0.1, 1.6 / n)))),
        (dense, narrow),
        (evolves, replace(evolution, role=Role.EVOLUTION)),
    ):
        if runs:
            penalized = facts.constraints and strategy.phase != descent
            yield replace(strategy, phase=Penalized(strategy.phase)) if penalized else strategy


def _crews(facts: Facts, whole: Portfolio) -> tuple[Portfolio, ...]:
    """In a wide batch, frames get a crew of their own, which takes a generation in a round."""
    # Enough to fill the batch if all were in one-sided descents, which want the least.
    members = 1 + math.ceil(facts.batch * _ROUNDS_PER_DESCENT_STEP / (facts.n + 2))
    room, own = _room_for_frames(facts), _frames(facts)
    frames = tuple(each for each in whole.strategies if each.phase in (own, Penalized(own)))
    if not frames or room < 2:
        return (replace(whole, members=members),)
    polish = Strategy("polish", whole.phases[whole.descent], 0, role=Role.POLISH)
    others = tuple(each for each in whole.strategies if each not in frames)
    return (
        Portfolio(facts.n, (polish, *frames), room // own.at_once, jac=facts.jac),
        replace(whole, strategies=others, members=members),
    )


def _hop(descent: Phase, share: float) -> Strategy:
    """Basin hopping. With a multiplier above 1, some descents on a q-Jacobian start wide."""
    multiplier = 2 if _on_jacobian(descent) else 1
    return Strategy("hop", descent, share, NEAR_BEST, (0.03, 1), multiplier=multiplier)


def _restart(descent: Phase) -> Strategy:
    return replace(_hop(descent, 0.65), name="restart", origin=ANYWHERE, spread=(0.02, 0.2))


def _on_jacobian(descent: Phase) -> bool:
    return isinstance(descent, SQP | GaussNewton)


def _affords_a_model(facts: Facts, descent: Phase) -> bool:
    """Its steps take long, and ask for one point each."""
    plain = isinstance(descent, QuasiNewton) and facts.batch == 1
    return plain and facts.serial and facts.n <= _INTERPOLATED_VARIABLES


def _on_lattice(facts: Facts, descent: Phase) -> bool:
    return facts.integers and _on_jacobian(descent) and facts.n <= MANY_VARIABLES


def _descent(facts: Facts, method: MethodName) -> Phase:
    """The one that uses the most of what the problem offers, and fits in memory."""
    n, many = facts.n, facts.n > MANY_VARIABLES
    if method == "QCG" and facts.constraints:
        raise refusal(method, "constraints")
    if method == "QBFGS" and n > _QBFGS_VARIABLES:
        raise ValueError(
            f"QBFGS keeps an n x n matrix and takes at most {_QBFGS_VARIABLES:,} variables, but "
            f"x has {n:,}. Use QCG or Auto, which need O(n) memory at this size."
        )
    if facts.constraints and n > _MODEL_VARIABLES:
        raise ValueError(
            f"Constraints take n x n matrices and at most {_MODEL_VARIABLES:,} free variables, "
            f"but x has {n:,}. Add a penalty to the objective in their place."
        )
    if method != "QCG" and n <= _MODEL_VARIABLES:
        if facts.constraints or (facts.integers and (facts.residuals or not many)):
            return SQP(facts.jac)
        if facts.residuals:
            return GaussNewton(facts.jac)
    dense = method == "QBFGS" or (method == "Auto" and n <= _DENSE_VARIABLES)
    descent = (QuasiNewton if dense else ConjugateGradient)(cautious=many)
    return (
        GradientFirst(descent, _LONG_MEMORY if dense else _SHORT_MEMORY) if facts.jac else descent
    )


def _room_for_frames(facts: Facts) -> int:
    return int(_FRAMES_SHARE_OF_BATCH * facts.batch / (2 * facts.n))


def _frames(facts: Facts) -> RotatingFrames:
    if (room := _room_for_frames(facts)) >= 2:
        return RotatingFrames(at_once=min(room, most_frames(facts.n)))
    return RotatingFrames(at_once=2 if facts.n <= _FEW_VARIABLES else 1)


def _directions(facts: Facts) -> RandomDirections:
    """Their request fills whole rounds of a batch."""
    n, batch = facts.n, facts.batch
    rounds = max(1, round(2 * _DIRECTIONS / batch))
    wanted = (rounds * batch - 1) // 2 if batch > 1 else _DIRECTIONS
    room = max(_FEWEST_DIRECTIONS, _DIRECTION_ELEMENTS // n, batch)
    return RandomDirections(min(wanted, room, n, _MOST_DIRECTIONS) // 2 * 2)
