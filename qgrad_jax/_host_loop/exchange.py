"""Ask and tell for all the runs of a search at once, on flat NumPy vectors."""

from functools import partial
from typing import Any, Self

import jax
import numpy as np

from qgrad_jax._arrays import rng
from qgrad_jax._host_loop.additions import corrected, owes, with_added
from qgrad_jax._host_loop.best_aux import BestAux
from qgrad_jax._host_loop.confirmation import Confirmation, agrees
from qgrad_jax._host_loop.iteration import HostRun, quietly
from qgrad_jax._problem.limits import Limits
from qgrad_jax._problem.memory import require_memory
from qgrad_jax._problem.search import Search
from qgrad_jax._runs import noise
from qgrad_jax._runs import run as runs
from qgrad_jax._runs.history import history_size
from qgrad_jax._runs.outcome import Outcome, ranked
from qgrad_jax._runs.run import Run, setup_for
from qgrad_jax._runs.snapshot import (
    Asked,
    Snapshot,
    Told,
    best_evaluations,
    restored,
    saved_state,
    stacked,
    unstacked,
)
from qgrad_jax._runs.status import Status, code
from qgrad_jax._runs.witnesses import Witnesses

_MAX_ROUND_ELEMENTS = 2**22
_COPIES_OF_A_RUN = 4
_START, _REPEAT, _ZERO = np.zeros(1, np.int64), np.full(1, -1), np.int64(0)
VALUE_EPS = float(np.finfo(np.float64).eps)


def host_limits(search: Search) -> Limits:
    return search.limits(np.dtype(np.float64), np.int64)


def _by_place(
    by_row: dict[int, Any] | None, places: np.ndarray, rows: np.ndarray
) -> dict[int, Any]:
    if not by_row:
        return {}
    pairs = zip(places.tolist(), rows.tolist(), strict=True)
    return {place: by_row[row] for place, row in pairs if row in by_row}


class Exchange:
    """An immutable value. A run is None until it has an evaluation.

    A round is one `ask`: what the runs are waiting for, as far as their budgets and a bound on
    memory allow. A request that does not fit spans rounds.
    """

    def __init__(self, search: Search, saved: Snapshot | None) -> None:
        self.search, self.limits, problem = search, host_limits(search), search.problem
        samples = history_size(search, None if saved is None else saved.outcome.history)
        self._methods = search.methods(np.float64)
        remembers = search.traits.fixed_cost is None
        self._setup = setup_for(search, search.form.eps, history=samples, remembers=remembers)
        self._blank = self._start(
            0, problem.starts[0], np.full(search.form.columns, np.inf), _ZERO + 1
        )
        require_memory(
            _COPIES_OF_A_RUN * problem.runs * sum(a.nbytes for a in jax.tree.leaves(self._blank)),
            f"{problem.runs:,} runs on the host",
            "Use fewer runs in one call.",
        )
        self.restarted = False
        """Whether a saved run had to start afresh from its best point."""
        self._runs: list[HostRun | None] = [
            self._resume(index, saved) if saved and saved.outcome.has_begun[index] else None
            for index in range(problem.runs)
        ]
        self._confirmations = [Confirmation.as_saved(saved, i) for i in range(problem.runs)]
        self._round, self._rounds = self._next_round(), 0
        self._witnesses = saved and saved.witnesses
        self.aux = BestAux(problem.runs)

    @property
    def finished(self) -> bool:
        return not self._round

    @property
    def has_values(self) -> bool:
        """Until it has, an objective may yet show that it gives more than a value."""
        return any(run is not None and run.outcome().best_fun < np.inf for run in self._runs)

    def ask(self) -> np.ndarray:
        return np.concatenate([self._points(index, places) for index, places in self._round])

    def keys(self) -> np.ndarray | None:
        """For each point of `ask`, if the objective takes them."""

        def of_run(index: int, places: np.ndarray) -> np.ndarray:
            run, key = self._runs[index], self.search.problem.key
            return noise.first_keys(key, np.array([index])) if run is None else run.keys(places)

        if not self.search.facts.keyed:
            return None
        return np.concatenate([of_run(*share) for share in self._round])

    def differentiated(self) -> np.ndarray | None:
        """For each point of `ask`, with `jac`: whether it wants its derivatives."""

        def of_run(index: int, places: np.ndarray) -> np.ndarray:
            if (run := self._runs[index]) is None or places[0] == _REPEAT[0]:
                return np.zeros(1, bool)
            return run.differentiated(places)

        if not self.search.jac:
            return None
        return np.concatenate([of_run(*share) for share in self._round])

    def asked(self) -> Asked:
        owners = [np.full(len(places), index) for index, places in self._round]
        return Asked(np.concatenate(owners), self.ask())

    def values_to_beat(self) -> np.ndarray:
        """For each point of `ask`, a value above which its aux will not be needed."""
        values = self.aux.values + (np.inf if self.search.noise else 0)
        return np.concatenate([np.full(len(places), values[i]) for i, places in self._round])

    def after(
        self,
        evaluations: np.ndarray,
        known: np.ndarray | None = None,
        aux: dict[int, Any] | None = None,
        search: Search | None = None,
        jacobians: dict[int, np.ndarray] | None = None,
    ) -> Self:
        """Once it has a row for each point of `ask`, or for those that are `known`.

        `search` is in the form that the rows have.
        """
        if search is not None and search.form != self.search.form:
            return self._after_in_another_form(search, evaluations, known, aux or {})
        later, first = self.with_aux(self.aux), 0
        later._runs, repeats = list(self._runs), {}
        for index, places in self._round:
            rows, first = np.arange(first, first + len(places)), first + len(places)
            if known is not None:
                places, rows = places[known[rows]], rows[known[rows]]
            if len(places) == 0:
                continue
            if (run := self._runs[index]) is None:
                begun = self._start(index, self.search.problem.starts[index], evaluations[rows[0]])
                run = HostRun.of(begun, self.limits)
            elif self._owes_its_start(index):
                start = partial(self._start, index)
                run = with_added(
                    run.charged(), self._points(index, places), evaluations[rows], start
                )
            elif places[0] == _REPEAT[0]:
                run, repeats[index] = run.charged(), evaluations[rows[0]]
            else:
                run = run.after(Told(places, evaluations[rows], _by_place(jacobians, places, rows)))
            later._runs[index] = run
        if aux:
            later.aux = self.aux.after(self.asked(), evaluations, aux, later._outcome_of, known)
        if repeats:
            later._confirmations = list(self._confirmations)
            if not all(later._takes_repeat(*repeat) for repeat in repeats.items()):
                return later._under_noise(repeats)
        later._round, later._rounds = later._next_round(), self._rounds + 1
        if self._rounds % (1 << self._rounds.bit_length() >> 3 or 1) == 0:  # Ever more seldom.
            told = np.ones(len(evaluations), bool) if known is None else known
            if (keys := self.keys()) is not None:  # A resumed search evaluates with this one.
                told = told & (keys == noise.first_keys(self.search.problem.key, 0)).all(axis=1)
            new, best = Witnesses(self.ask()[told], evaluations[told]), later._runs[0]
            x = self.search.problem.starts[0] if best is None else best.run.outcome.best_x
            with quietly():
                if told.any():
                    later._witnesses = new.chosen(self._witnesses, x, self.search.problem.region())
        return later

    def offered(
        self, search: Search, asked: Asked, evaluations: np.ndarray, aux: dict[int, Any]
    ) -> Self:
        """As by `Snapshot.offered`."""
        later = type(self)(search, self.snapshot().in_form(search.form).offered(asked, evaluations))
        return later.with_aux(self.aux.after(asked, evaluations, aux, later._outcome_of))

    def added(self, search: Search, points: np.ndarray, evaluations: np.ndarray) -> Self:
        """With evaluations made elsewhere. The first run gets them, and the others stay apart."""
        if search.form != self.search.form:
            self = type(self)(search, self.snapshot().in_form(search.form))
        later, start = self.with_aux(self.aux), partial(self._start, 0)
        if (run := self._runs[0]) is None:
            if (values := ranked(evaluations)[:, 0]).min() == np.inf:
                return self
            begun = start(points[values.argmin()], evaluations[values.argmin()])
            begun = begun._replace(outcome=begun.outcome._replace(nfev=_ZERO))
            run = HostRun.of(runs.noted(begun, np.True_), self.limits)
        later._runs = [with_added(run, points, evaluations, start), *self._runs[1:]]
        if later._outcome_of(0).best_fun != self._outcome_of(0).best_fun:
            later._confirmations = [self._confirmations[0].second_hand(), *self._confirmations[1:]]
        later._round = later._next_round()
        return later

    def with_aux(self, aux: BestAux) -> Self:
        other = object.__new__(type(self))  # `copy.copy` is slow, and this runs every round.
        vars(other).update(vars(self), aux=aux)
        return other

    def outcome(self) -> Outcome:
        return stacked([*map(self._outcome_of, range(len(self._runs)))])

    def snapshot(self) -> Snapshot:
        nothing = Told.nothing(self.search.form.columns)
        state = saved_state(stacked([run.run if run else self._blank for run in self._runs]))
        told = [nothing if run is None else run.told for run in self._runs]
        positions = [run and run.positions for run in self._runs]
        if (some := next((own for own in positions if own is not None), None)) is not None:
            state["positions"] = np.array([some if own is None else own for own in positions])
        if any(agreed := [each.agreed for each in self._confirmations]):
            state["agreed"] = np.array(agreed)
        return Snapshot(self.outcome(), state, 0, told, None, self.search.form, self._witnesses)

    def _outcome_of(self, index: int) -> Outcome:
        if (run := self._runs[index]) is None:
            start, status = self.search.problem.starts[index], code(Status.RUNNING)
            return self._blank.outcome._replace(
                best_x=start, nfev=_ZERO, failures=_ZERO, status=status
            )
        return self._confirmations[index].shown(run.outcome(), self.limits.max_evals)

    def _takes_repeat(self, index: int, again: np.ndarray) -> bool:
        """In place, while `after` builds it. False if the repeat shows noise."""
        outcome, run, own = self._outcome_of(index), self._runs[index], self._confirmations[index]
        assert run is not None
        if agrees(outcome, again, self.limits.target, self.search.form):
            self._confirmations[index] = own.after_agreeing(outcome, self._witnesses)
        elif own.is_second_hand:
            self._runs[index] = corrected(run, again, partial(self._start, index))
            self._confirmations[index] = own._replace(agreed=0)
        else:
            return False
        return True

    def _under_noise(self, repeats: dict[int, np.ndarray]) -> Self:
        """The second values stand in for the lucky first ones, until there are means."""
        saved = self.snapshot()
        for index, again in repeats.items():
            saved.outcome.best_fun[index] = ranked(again[None])[0, 0]
        later = type(self)(self.search.found_noisy(), saved.under_noise())
        later.restarted = False
        return later.with_aux(self.aux)

    def _after_in_another_form(
        self, search: Search, evaluations: np.ndarray, known: np.ndarray | None, aux: dict[int, Any]
    ) -> Self:
        """Runs that have begun have only failed so far, and start afresh with their counts."""
        if not any(self._runs):
            return type(self)(search, None).after(evaluations, known, aux)
        asked = self.asked()
        rows = np.arange(len(evaluations)) if known is None else np.flatnonzero(known)
        told = Asked(*(field[rows] for field in asked))
        saved = Snapshot(self.outcome(), {}, asked=told, form=self.search.form)
        later = type(self)(search, saved.in_form(search.form).after(evaluations[rows]))
        return later.with_aux(later.aux.after(asked, evaluations, aux, later._outcome_of, known))

    def _next_round(self) -> list[tuple[int, np.ndarray]]:
        """The runs that take part, with the places that each has in its iteration."""
        shares, turns, room = [], list(enumerate(self._runs)), self.search.batch
        if room is None:
            room = max(1, _MAX_ROUND_ELEMENTS // self.search.problem.layout.size)
        else:  # Otherwise the first run would fill every batch until it had finished.
            turns.sort(key=lambda turn: 0 if turn[1] is None else turn[1].run.outcome.nfev)
        for index, run in turns:
            if room and len(places := self._places(index, run, room)):
                shares.append((index, places))
                room -= len(places)
        return shares

    def _places(self, index: int, run: HostRun | None, room: int) -> np.ndarray:
        if run is None or self._owes_its_start(index):
            return _START
        if run.run.outcome.status != Status.TARGET.value:
            return run.open_places(room)
        return _REPEAT[: int(self._outcome_of(index).status == Status.RUNNING)]

    def _owes_its_start(self, index: int) -> bool:
        run, start = self._runs[index], self.search.problem.starts[index]
        return run is not None and not self.search.noise and owes(run, start)

    def _points(self, index: int, places: np.ndarray) -> np.ndarray:
        if (run := self._runs[index]) is None or self._owes_its_start(index):
            return self.search.problem.starts[index][None]
        return run.outcome().best_x[None] if places[0] == _REPEAT[0] else run.points(places)

    def _start(self, index: int, x: np.ndarray, evaluation: np.ndarray, budget: Any = None) -> Run:
        problem, method = self.search.problem, jax.tree.map(lambda a: a[index], self._methods)
        seed = runs.seeds(self._setup, rng.fold_in(problem.key, index), x.dtype)
        with quietly():
            return runs.start(
                self._setup,
                method,
                x,
                evaluation,
                problem.box,
                seed,
                budget or self.limits.max_evals,
            )

    def _resume(self, index: int, saved: Snapshot) -> HostRun:
        outcome = saved.outcome
        fresh = self._start(index, outcome.best_x[index], best_evaluations(outcome)[index])
        taken_up, (found,) = restored(stacked([fresh]), np.array([index]), saved)
        self.restarted |= not found
        (run,) = unstacked(taken_up._replace(paid=stacked([fresh.paid])))
        if not (found and saved.told):
            return HostRun.of(run, self.limits)
        told, positions = saved.told[index], saved.state.get("positions")
        begun = len(told.places) or outcome.status[index] == Status.RUNNING
        own = positions[index] if begun and positions is not None else None
        return HostRun.of(run, self.limits, told, own)
