"""One run whose objective is evaluated outside JAX, as an immutable value.

All of it is NumPy in float64, so nothing waits for a compilation.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._arrays.rng import Draws
from qgrad_jax._arrays.vectors import repeated
from qgrad_jax._methods.protocol import Step
from qgrad_jax._methods.request import Answer, Request
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs import known_points, noise
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.known_points import Recall
from qgrad_jax._runs.outcome import Outcome, ranked, with_best
from qgrad_jax._runs.run import Run
from qgrad_jax._runs.snapshot import Told
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.stopping import with_status

_DRAWS_AT_ONCE = 2**12


def quietly() -> np.errstate:
    """Our own arithmetic uses infinities and NaN on purpose. The objective must not run in here."""
    return np.errstate(all="ignore")


class _Block(NamedTuple):
    """The draws of several iterations, since one call costs about as much as the draws."""

    first: int
    draws: Draws

    @classmethod
    def covering(cls, run: Run, known: Self | None) -> Self:
        nit, count = int(run.outcome.nit), run.setup.traits.draw_count
        if known is not None and nit < known.first + len(known.draws.normal):
            return known
        iterations = np.arange(nit, nit + max(1, _DRAWS_AT_ONCE // count))
        return cls(nit, rng.draws(run.key, iterations, count, np.float64))

    def of(self, run: Run) -> Draws:
        row = run.outcome.nit - self.first
        return Draws(self.draws.normal[row], self.draws.uniform[row])


class _PausedStep:
    """A generator can be neither copied nor resumed twice. Whoever finds it gone replays it."""

    def __init__(self, step: Step[Any] | None = None) -> None:
        self._step = step

    def take(self, replay: Callable[[], Step[Any]]) -> Step[Any]:
        step, self._step = self._step, None
        return replay() if step is None else step

    def __reduce__(self) -> tuple[Any, ...]:
        return _PausedStep, ()


class _Pending(NamedTuple):
    """A request that waits for its evaluations."""

    run: Run
    """With the iteration's earlier requests counted in."""
    earlier: tuple[Answer, ...]
    step: _PausedStep
    request: Request
    wanted: np.ndarray
    recalled: Recall | None
    due: np.ndarray
    """The wanted slots, what is known of those, and the slots that must be paid for."""


class HostRun(NamedTuple):
    """An iteration that has begun, and the evaluations told since. The rest follows from those."""

    run: Run
    limits: Limits
    told: Told
    pending: _Pending
    block: _Block

    @classmethod
    def of(cls, run: Run, limits: Limits, told: Told | None = None, positions: Any = None) -> Self:
        """Begin an iteration, or take up one that has been `told` something about `positions`."""
        with quietly():
            begun = cls._begin(with_status(run, limits), limits, None, positions)
            return (begun if told is None else begun._replace(told=told))._advanced()

    @property
    def waiting(self) -> int:
        """How many evaluations it can take now."""
        if self.run.outcome.status != Status.RUNNING.value:
            return 0
        budget = self.limits.max_evals - self.run.outcome.nfev
        return max(0, int(min(self._end, budget)) - len(self.told.places))

    @property
    def positions(self) -> Any:
        """Of the probes that began the iteration, if any. Another JAX would round the draws
        differently, so a checkpoint keeps them.
        """
        earlier = self.pending.earlier
        probes = (earlier[0] if earlier else self.pending).request.probes
        return None if probes is None else probes.positions

    def open_places(self, most: int) -> np.ndarray:
        """The first places in the iteration that have no evaluation yet."""
        told, most = self.told.places, min(most, self.waiting)
        places = np.arange(len(told) + most)
        return np.setdiff1d(places, told, assume_unique=True)[:most] if len(told) else places

    def points(self, places: np.ndarray) -> np.ndarray:
        """Probes are written out only when they are wanted."""
        return self.pending.request.at(self.pending.due[places - self._first])

    def keys(self, places: np.ndarray) -> np.ndarray:
        request = self.pending.request
        samples = np.broadcast_to(request.samples, request.size)
        return noise.keys_for(self.run.key, samples[self.pending.due[places - self._first]])

    def differentiated(self, places: np.ndarray) -> np.ndarray:
        return _differentiated(self.pending.request, self.pending.due[places - self._first])

    def charged(self) -> Self:
        """For one evaluation outside its iteration."""
        own, pending = (
            run._replace(outcome=run.outcome.counting(1, 1)) for run in (self.run, self.pending.run)
        )
        return self._replace(run=own, pending=self.pending._replace(run=pending))

    def after(self, new: Told) -> Self:
        """The run once it has been told these evaluations too."""
        with quietly():
            return self._replace(told=self.told.merged(new))._advanced()

    def outcome(self) -> Outcome:
        """With the evaluations of the unfinished iteration counted in."""
        pending, (places, evaluations, jacobians) = self.pending, self.told
        if len(places) == 0:
            return self.run.outcome
        places, evaluations = places[self._first :], ranked(evaluations[self._first :])
        outcome = pending.run.outcome.counting(len(places), (evaluations[:, 0] < np.inf).sum())
        outcome = outcome.differentiating(len(jacobians))
        if len(places) and runs.competes(self.run, pending.request):
            outcome = with_best(outcome, evaluations, lambda index: self.points(places[index]))
        if outcome.reaches(self.limits.target):
            return outcome._replace(status=code(Status.TARGET))
        if self.waiting or outcome.status != Status.RUNNING.value:
            return outcome
        with quietly():
            return with_status(self.run._replace(outcome=outcome), self.limits).outcome

    @property
    def _first(self) -> int:
        """The places that the iteration's earlier requests took."""
        return int(self.pending.run.outcome.nfev - self.run.outcome.nfev)

    @property
    def _end(self) -> int:
        return self._first + len(self.pending.due)

    @classmethod
    def _begin(cls, run: Run, limits: Limits, known: _Block | None, positions: Any = None) -> Self:
        known = _Block.covering(run, known)
        step = noise.step_of(run, known.of(run), noise.is_assessing(run))
        request, nothing = next(step), Told.nothing(1 + len(run.outcome.best_vector))
        if positions is not None and request.probes is not None:
            request = request._replace(probes=request.probes._replace(positions=positions))
        return cls(run, limits, nothing, _pending(run, (), step, request), known)

    def _advanced(self) -> Self:
        """Answer requests for as long as all that they need is known."""
        while len(self.told.places) >= self._end:
            pending = self.pending
            paid = self.told.evaluations[self._first : self._end]
            run, answer = _answered(pending, paid, self.told.jacobians)
            step = pending.step.take(self._replayed)
            try:
                request = step.send(answer)
            except StopIteration as end:
                if self.run.outcome.status != Status.RUNNING.value:
                    break  # New limits have ended it here, but what it was told is kept.
                outcome = run.outcome._replace(nit=run.outcome.nit + 1)
                run = with_status(
                    runs.with_state(run._replace(outcome=outcome), *end.value), self.limits
                )
                self = self._begin(runs.noted(run, np.True_), self.limits, self.block)
            else:
                earlier = (*pending.earlier, answer)
                self = self._replace(pending=_pending(run, earlier, step, request))
        return self

    def _replayed(self) -> Step[Any]:
        run = self.run
        step = noise.step_of(run, self.block.of(run), noise.is_assessing(run))
        next(step)
        for answer in self.pending.earlier:
            step.send(answer)
        return step


def _pending(run: Run, earlier: tuple[Answer, ...], step: Step[Any], request: Request) -> _Pending:
    wanted = np.arange(request.size) if request.wanted is None else request.wanted.nonzero()[0]
    if len(wanted) == 1 < request.size and request.probes is None:
        # A line search wants one point of many, and should not pay for the others.
        alone = runs.admitted(run, Request(request.points[wanted]))
        request = Request(repeated(alone.points[0], request.size), None, *request[2:])
    else:
        alone, request = None, runs.admitted(run, request)
    recalled, due = None, wanted
    if run.known is not None:
        hashes = known_points.hashes_of(alone or request)
        hashes = hashes if alone else hashes[wanted]
        recalled = run.known.recall(hashes, np.ones(len(wanted), bool))
        if request.differentiated is not None:
            recalled = recalled.anew(_differentiated(request, wanted))
        due, most = wanted[recalled.due], run.setup.traits.most_paid
        if most is not None and len(due) > most:
            request = request._replace(
                wanted=request.wanted & (np.arange(request.size) < due[most])
            )
            due, wanted = due[:most], request.wanted.nonzero()[0]
            recalled = Recall(*(field[: len(wanted)] for field in recalled))
    return _Pending(run, earlier, _PausedStep(step), request, wanted, recalled, due)


def _differentiated(request: Request, slots: np.ndarray) -> np.ndarray:
    if (mask := request.differentiated) is None:
        return np.zeros(len(slots), bool)
    return (slots < len(mask)) & mask[slots % len(mask)]


def _answered(
    pending: _Pending, paid: np.ndarray, told: Mapping[int, np.ndarray]
) -> tuple[Run, Answer]:
    """`told` has the Jacobians, by their rows in `paid`."""
    run, request, recalled = pending.run, pending.request, pending.recalled
    evaluations = np.full((request.size, paid.shape[1]), np.inf)
    evaluations[pending.due] = paid = ranked(paid)
    outcome = run.outcome.counting(len(paid), np.count_nonzero(paid[:, 0] < np.inf))
    outcome, known, jacobians = outcome.differentiating(len(told)), run.known, None
    if request.differentiated is not None:
        jacobians = np.full((len(request.differentiated), *run.setup.jacobian_shape), np.nan)
        for row, jacobian in told.items():
            jacobians[pending.due[row]] = jacobian
    if len(paid) and runs.competes(run, request):
        outcome = with_best(outcome, paid, lambda index: request.at(pending.due[index]))
    if known is not None and recalled is not None:
        wanted = evaluations[pending.wanted]
        if len(paid) < len(wanted):
            evaluations[pending.wanted] = known_points.filled_in(recalled, wanted)
        known = known_points.remembering(known, recalled, wanted, np.True_)
    run = runs.with_tolerances(run._replace(outcome=outcome, known=known), request, evaluations)
    return run, runs.answer_to(run, request, evaluations, jacobians)
