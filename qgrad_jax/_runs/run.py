"""One run: its best point and its counts, around any method. Both loops are made of these."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.backends import across_rows, backend_of, select
from qgrad_jax._arrays.form import PLAIN, Form
from qgrad_jax._arrays.layout import Layout
from qgrad_jax._arrays.types import Array
from qgrad_jax._methods.protocol import Facts, Method, MethodState, Start, Traits
from qgrad_jax._methods.region import Region
from qgrad_jax._methods.request import Answer, Probes, Request
from qgrad_jax._problem.scales import Box, is_valid, region_for
from qgrad_jax._problem.search import Search
from qgrad_jax._problem.subspace import Subspace
from qgrad_jax._runs import history, tolerances
from qgrad_jax._runs.assessment import Assessment
from qgrad_jax._runs.history import Samples
from qgrad_jax._runs.known_points import KnownPoints
from qgrad_jax._runs.outcome import Estimate, Feasibility, Outcome, ranked
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.visited import Visited, capacity_for


@jax.tree_util.register_static
@dataclass(frozen=True)
class Setup:
    """What shapes a run's arrays and its code."""

    layout: Layout
    subspace: Subspace | None
    facts: Facts
    traits: Traits
    value_eps: float
    history: int = 0
    remembers: bool = False
    """Whether it keeps `KnownPoints`."""
    debug_nans: bool = False
    by_point: bool = False
    """As in `Placement`."""
    form: Form = PLAIN
    visits: int = 0
    """With integer variables, the points that it has room for in `Visited`."""

    @property
    def jacobian_shape(self) -> tuple[int, int]:
        return self.form.columns if self.traits.jacobian == "all" else 1, self.layout.size


class LastGain(NamedTuple):
    """The moment at which the best value last fell by more than `tol`."""

    value: Array
    restarts: Array
    nfev: Any
    """None for a method whose patience has no limit."""
    violation: Any = None
    """With constraints: until a point is feasible, a gain is a fall in this."""


class Run(NamedTuple):
    setup: Setup
    outcome: Outcome
    method: Method
    state: MethodState
    region: Region
    key: Array
    last_gain: LastGain
    known: KnownPoints | Visited | None
    paid: Any
    """In the compiled loop, the evaluations counted of a request that the budget cut short."""
    nan_at: Any = None
    """Under `jax_debug_nans`, a point where the objective was NaN; infinite until there is one."""
    assessment: Assessment | None = None

    @property
    def bare(self) -> "Run":
        """Without its method, which comes from each call."""
        return self._replace(method=None)  # type: ignore[arg-type]


class Seed(NamedTuple):
    key: Array
    uniform: Array
    """The draws for the method's start."""


def setup_for(search: Search, value_eps: float, **options: Any) -> Setup:
    problem, form, visits = search.problem, search.form, 0
    if problem.box.integer is not None and not search.noise:
        visits = capacity_for(search.most_points, form.columns)
    shapes = problem.layout, search.subspace, search.facts, search.traits
    return Setup(*shapes, value_eps, form=form, visits=visits, **options)


def seeds(setup: Setup, keys: Array, dtype: Any) -> Seed:
    """For the key of one run, or for a row of keys at once."""
    return Seed(keys, rng.uniforms(keys, rng.FOR_THE_METHOD, setup.facts.n, dtype))


def start(
    setup: Setup, method: Method, x: Array, evaluation: Array, box: Box, seed: Seed, budget: Array
) -> Run:
    """A run whose first evaluation was at `x`. Its counts get the dtype of `budget`."""
    xp, subspace = backend_of(x), setup.subspace
    valid = is_valid(x, box) & method._is_valid()
    nan_at = xp.where(xp.isnan(evaluation[0]), x, np.inf) if setup.debug_nans else None
    evaluation = ranked(evaluation[None], valid[None])[0]
    value, vector, zero = evaluation[0], evaluation[1:], xp.zeros((), budget.dtype)
    status = select(valid, code(Status.RUNNING), code(Status.INVALID_INPUT))
    feasibility = Feasibility.at_first(setup.form, vector)
    samples = history.blank(setup.history, x, zero, feasibility is not None)
    counts = zero + 1, zero, status, zero + ~(value < np.inf), abs(x).max(), zero
    estimate = Estimate.of_one(value) if setup.facts.noisy else None
    njev = zero if setup.facts.jac else None
    outcome = Outcome(x, value, vector, *counts, samples, feasibility, estimate, njev)

    free, region = x, region_for(x, box, setup.layout, setup.value_eps, setup.form)
    if subspace is not None:
        free, region = subspace.restrict(x), subspace.restrict_region(region)
    state = method._init(
        Start(free, value, vector, budget - 1, seed.uniform, seed.key, setup.facts), region
    )

    gain_nfev = None if setup.traits.patience is None else zero
    never = xp.full((), np.inf, x.dtype)
    last_gain = LastGain(never, xp.zeros((), np.int32), gain_nfev, feasibility and never)
    known: KnownPoints | Visited | None = None
    if setup.visits:
        known = Visited.with_only(x, evaluation, setup.visits, region.lattice_points)
    elif setup.remembers:
        known = KnownPoints.with_only(x, evaluation)
    paid = zero if setup.traits.fixed_cost is None else None
    run = Run(setup, outcome, method, state, region, seed.key, last_gain, known, paid, nan_at)
    if setup.facts.noisy:
        run = run._replace(assessment=Assessment.at_first(evaluation, zero))
    return noted(run, np.True_)


def admitted(run: Run, request: Request) -> Request:
    """Whatever a method asks for, the objective sees only finite points inside the box.

    They have all the variables, each rounded to its own dtype, or to a whole number.
    """
    subspace, best = run.setup.subspace, run.outcome.best_x
    xp, fallback = backend_of(best), best if subspace is None else subspace.restrict(best)

    def admit(points: Array) -> Array:
        finite = xp.where(xp.isfinite(points), points, across_rows(fallback, points))
        points, layout = run.region.whole(run.region.clip(finite)), run.setup.layout
        if subspace is None or not layout.rounds(points.dtype):
            return layout.round(points)
        return subspace.restrict(layout.round(subspace.embed(points, best)))

    points, probes, *rest = request
    if probes is not None:
        probes = Probes(admit(probes.center), admit(probes.positions))
    request = Request(None if points is None else admit(points), probes, *rest)
    return request if subspace is None else subspace.embed_request(request, best)


def competes(run: Run, request: Request) -> bool:
    """The paper reports the best iterate, never a probe. Under noise no single value counts."""
    if run.assessment is not None:
        return False
    return run.setup.traits.fixed_cost is None or request.size == request.point_count == 1


def with_tolerances(run: Run, request: Request, evaluations: Array) -> Run:
    """Only once a request is complete, so that the order of its evaluations does not matter."""
    outcome, subspace = run.outcome, run.setup.subspace
    if outcome.feasibility is None or run.setup.form.tolerance is not None or run.setup.facts.noisy:
        return run
    xp = backend_of(evaluations)
    points = xp.concatenate([outcome.best_x[None], request.at(xp.arange(request.size))])
    points = points if subspace is None else subspace.restrict(points)
    vectors = xp.concatenate([outcome.best_vector[None], evaluations[:, 1:]])
    shown = tolerances.shown_by(points, vectors, run.region)
    wider = outcome.feasibility._replace(
        tolerances=xp.maximum(outcome.feasibility.tolerances, shown)
    )
    return run._replace(outcome=outcome._replace(feasibility=wider))


def with_state(run: Run, state: Any, assessment: Assessment | None = None) -> Run:
    """At the end of an iteration. The point that the method claims may become the best."""
    outcome, form, subspace = run.outcome, run.setup.form, run.setup.subspace
    if (
        outcome.feasibility is not None
        and form.equalities
        and form.tolerance is None
        and assessment is None
    ):
        (x, evaluation, allowance), feasibility = state.claim, outcome.feasibility
        misses = form.violations(evaluation[1:])
        granted = backend_of(x).where(misses > feasibility.tolerances, allowance, 0)
        holds = ((misses <= feasibility.tolerances) | (misses <= granted)).all() & granted.any()
        offer = outcome._replace(
            best_x=x if subspace is None else subspace.embed(x, outcome.best_x),
            best_fun=evaluation[0],
            best_vector=evaluation[1:],
            feasibility=feasibility._replace(granted=granted),
        )
        outcome = select(holds & (evaluation[0] < outcome.feasible_fun), offer, outcome)
    return run._replace(outcome=outcome, state=state, assessment=assessment)


def answer_to(run: Run, request: Request, evaluations: Array, jacobians: Any) -> Answer:
    """For the method, from an `admitted` request and its `ranked` evaluations."""
    subspace, best = run.setup.subspace, run.outcome.best_x
    if subspace is not None:
        request, best = subspace.restrict_request(request), subspace.restrict(best)
        jacobians = None if jacobians is None else subspace.restrict(jacobians)
    feasibility, record = run.outcome.feasibility, run.outcome.feasible_fun
    allowed = None if feasibility is None else feasibility.tolerances
    return Answer(request, evaluations[:, 0], evaluations[:, 1:], best, record, allowed, jacobians)


def position(run: Run) -> Array:
    subspace = run.setup.subspace
    return run.state.x if subspace is None else subspace.embed(run.state.x, run.outcome.best_x)


def noted(run: Run, wanted: Any) -> Run:
    """Offer the present moment to the history."""
    outcome = run.outcome
    if outcome.history is None:
        return run
    sample = Samples(outcome.nit, outcome.nfev, outcome.best_fun, position(run), outcome.violation)
    return with_history(run, history.record(outcome.history, sample, wanted))


def with_history(run: Run, history: Samples | None) -> Run:
    return run._replace(outcome=run.outcome._replace(history=history))
